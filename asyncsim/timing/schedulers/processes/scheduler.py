"""What an engine calls. It stands apart from `Model`, whose subclasses may use any plain name."""

import math

from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats, Ints, Records
from asyncsim.timing.plan import MachineScheduler, Plan
from asyncsim.timing.schedule import Chunk, Client
from asyncsim.timing.schedulers.processes import Model, blaming
from asyncsim.timing.specs.machine import ObeyedBy, keys_obeyed_by

PATIENCE = 1_000_000  # events


class ModelScheduler(MachineScheduler):
    def __init__(self, model: Model, plan: Plan) -> None:
        super().__init__(plan)
        self._model = model

    @property
    def pays_tolls(self) -> bool:
        return "update" in self._model._used

    @property
    def pays_for_work(self) -> bool:
        return self.pays_tolls or "stated work" in self._model._used

    @property
    def overran(self) -> int:
        """The jobs that stated less work than their reads had taken."""
        return self._model._overran

    def serve(self, client: Client) -> None:
        model = self._model
        model._client, model._roster = client, client.roster
        model._lead = model._new_lead()

    def advance(self, commits: int, real_writes: float) -> Chunk | None:
        made = int(self._model._totals["commits"])
        self.plan.refill(made, real_writes)
        self._model._last_commit = made + commits
        with blaming(self.plan.machine.process):
            return self.plan.chunk(alive=self._fill_journal())

    def restart(self, cores: Ints, now: float, end: float) -> None:
        model, lead = self._model, self._model._lead
        recalled = model._roster.recalled() if self.plan.machine.sync else ()
        for core in cores.tolist():
            is_early = core in recalled  # for the next round
            if model.cancel(core, end - now + self.plan.barrier_time * is_early):
                model._others_restarted = True
                if lead and is_early:
                    lead.finish(core)

    def wake(self, cores: Ints, now: float, end: float) -> None:
        model, lead = self._model, self._model._lead
        for core in cores.tolist():
            if lead:
                lead.join(core, next_round=self.plan.machine.sync)
            model._queues.wake(core, None if lead and lead.is_ahead(core) else end - now)
            model._others_restarted = True

    def transit(self, commits: Records) -> Floats | None:
        return super().transit(commits) if self.pays_tolls else None

    def notes(self, pace: float) -> list[str]:
        return super().notes(pace) if self.pays_tolls else []

    def keys_obeyed(self) -> set[str] | None:
        used = self._model._used
        if "update" in used or not any(self._model._started):
            return None
        runners = [ObeyedBy.OWN_UPDATE, *[ObeyedBy.DURATION] * ("duration" in used)]
        return used.union(*map(keys_obeyed_by, runners))

    def _fill_journal(self) -> bool:
        """Say whether any core can still act."""
        model, plan = self._model, self.plan
        while model._totals["commits"] < model._last_commit:
            if plan.journal.full() or plan.draws.durations.exhausted():
                break
            if model.env.peek() == math.inf:
                return False
            model.env.step()
            model._steps_in_vain += 1
            if model._steps_in_vain > PATIENCE + 8 * self.slots:
                raise InputError(
                    f"{plan.machine.process}: a million events passed without a commit; look for a "
                    "deadlock in the model, or for updates that it always cancels"
                )
        return True
