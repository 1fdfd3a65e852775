"""Play a method on a SimPy machine, which needs to hear what each job states."""

import math
from dataclasses import replace
from typing import Any

from asyncsim.engines.base import Horizon
from asyncsim.engines.methods.messages import Messages
from asyncsim.engines.methods.player import Player
from asyncsim.methods import Job
from asyncsim.methods.server import PlainKernel
from asyncsim.timing.schedule import Chunk
from asyncsim.timing.schedulers.processes.scheduler import ModelScheduler
from asyncsim.timing.trace import Trace


class ModelPlayer(Player):
    """A SimPy model has each read and each loss played at once, since the method has a say."""

    _scheduler: ModelScheduler

    def __init__(self, kernel: PlainKernel, scheduler: ModelScheduler, *others: Any) -> None:
        super().__init__(kernel, scheduler, *others)
        plan = self._plan = scheduler.plan
        self._messages = Messages(plan) if plan.tolls.are_due and plan.routes.are_awaited else None
        if self._messages and self._recorder and not plan.routes.has_queues:
            self._commit = self._commit_with_transit
        scheduler.serve(self)

    def _run(self, horizon: Horizon) -> bool:
        self._horizon, self._is_past = horizon, False
        self._error: BaseException | None = None
        out_of_time = super()._run(horizon)
        if self._error:
            raise self._error
        self.stalled &= not self._is_past
        return out_of_time or self._is_past

    def catch_up(self, chunk: Chunk) -> None:
        try:
            self._is_past |= self._follow(chunk, self._horizon)
        except BaseException as error:  # SimPy would raise a copy, and blame the model
            self._error = error

    def _follow(self, chunk: Chunk, horizon: Horizon) -> bool:
        return self._error is not None or super()._follow(chunk, horizon)

    def bill(self, core: int, stall: float) -> tuple[float, float]:
        job = self._jobs[core]
        if self._messages:
            self._messages.fetch(job)
            stall = self._messages.stall(job, stall)
        return 1.0 if job._work is None else job._work, stall

    def _commit_with_transit(self, result: Any, job: Job, *times: Any) -> None:
        if self._messages and self._recorder and self._scheduler.pays_tolls:
            self._recorder.keep_transit(self._messages.transit(job))
        self._server.commit(result, job, *times)

    def _trace(self) -> Trace | None:
        trace = super()._trace()
        if trace and trace.transit is None:
            return replace(trace, transit=self._scheduler.transit(trace.updates))
        return trace

    def _stalls(self) -> dict[str, float]:
        stalls = super()._stalls()
        return self._messages.among(stalls, 0) if self._messages and stalls else stalls

    def _notes(self) -> list[str]:
        scheduler, stated, routes = self._scheduler, self._server.cores.stated, self._plan.routes
        notes = self._notes_on_the_clock(self._plan, scheduler.overran)
        if "spend" in stated and not scheduler.pays_for_work:
            notes.append(
                "The machine's model ignores job.spend; in its update, call `self.duration` after "
                "`self.read`."
            )
        if not scheduler.pays_tolls:
            return notes
        if routes.has_queues and routes.are_awaited:
            notes.append(
                "A SimPy machine pays for shared links and the server's time in the mean, as if "
                'every message had the usual size; engine = "sim" without a model follows each.'
            )
        pace = self.updates / (self.time or math.inf)
        return notes + (self._messages or self._plan).notes(pace)
