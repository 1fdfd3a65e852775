"""The compiled scheduler: the machine of `processes`, with each core a state machine."""

import math

import numpy as np

from asyncsim.jit import entry
from asyncsim.timing.plan import NO_OUTAGE, MachineScheduler, Plan
from asyncsim.timing.schedule import Chunk
from asyncsim.timing.schedulers.compiled.cores import (
    CORE,
    LOCKS,
    PARKED,
    PROGRESS,
    UNBOUNDED,
    Cores,
    Ideal,
    WaitingCores,
)
from asyncsim.timing.schedulers.compiled.queues import NOBODY, empty_calendar, free_locks
from asyncsim.timing.specs.selection import Selector


@entry
def _advance(machine: Cores, commits: int) -> bool:
    """Fill the journal, and say whether any core can still act."""
    progress, totals, calendar = machine.progress[0], machine.journal.totals[0], machine.calendar
    if not progress.begun:
        progress.begun = True
        machine.open()
    last_commit = totals.commits + commits
    while totals.commits < last_commit:
        if machine.journal.full() or machine.durations.exhausted():
            break
        if calendar.soonest() == math.inf:
            return False
        machine.take_turn(calendar.first(), calendar.advance(), last_commit)
    return True


class CompiledScheduler(MachineScheduler):
    def __init__(self, plan: Plan, selector: Selector) -> None:
        super().__init__(plan)
        cores = _cores(plan, selector)
        if _can_wait(plan):
            cores = _with_waiting(cores, plan)
        elif plan.speeds.steady_at_one and not plan.stalls.costly:
            cores = cores.replace(speeds=Ideal(), stalls=Ideal())
        self._cores = cores
        self._advance = _advance.compile(self._cores, 0)

    def advance(self, commits: int, real_writes: float) -> Chunk | None:
        self.plan.refill(int(self.plan.journal.totals[0]["commits"]), real_writes)
        return self.plan.chunk(alive=self._advance(self._cores, commits))


def _cores(plan: Plan, selector: Selector) -> Cores:
    count = plan.machine.cores
    cores, progress = np.zeros(count, CORE), np.zeros(1, PROGRESS)
    cores["next"], cores["lock"] = PARKED, NOBODY
    progress["at_floor"] = count
    progress["stage_end"] = 0 if plan.workload.stage_length else UNBOUNDED
    return Cores(
        cores=cores,
        progress=progress,
        calendar=empty_calendar(count, tolerant=plan.tolerance > 0),
        selector=selector,
        durations=plan.draws.durations,
        speeds=plan.speeds,
        stalls=plan.stalls,
        journal=plan.journal,
        sweep_share=plan.machine.sweep_share,
        gaps=plan.gaps,
    )


def _can_wait(plan: Plan) -> bool:
    machine = plan.machine
    coordinated = machine.lock != "none" or plan.lead is not None or plan.workload.stage_length
    return bool(coordinated or machine.failures or machine.store_share)


def _with_waiting(cores: Cores, plan: Plan) -> WaitingCores:
    machine, workload = plan.machine, plan.workload
    failing = plan.outages()
    outages = [failing.get(core, [NO_OUTAGE]) for core in range(machine.cores)] if failing else []
    if outages:
        cores.cores["outage"] = np.cumsum([0, *map(len, outages[:-1])])
    return WaitingCores(
        **cores._asdict(),  # type: ignore[attr-defined]
        locks=free_locks(workload.blocks if machine.lock == "block" else 1, machine.cores),
        outages=np.array([row for own in outages for row in own], np.float64).reshape(-1, 2),
        locking=LOCKS[machine.lock],
        store_share=machine.store_share,
        hand_over=plan.writer_hand_over,
        sync=machine.sync,
        lead=UNBOUNDED if plan.lead is None else plan.lead,
        barrier_time=plan.barrier_time,
        stage_length=workload.stage_length,
        stage_time=plan.stage_time,
        tolerance=plan.tolerance,
    )
