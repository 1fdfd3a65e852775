"""A machine set up for one workload: what the schedulers and the event loop have in common."""

import math

import numpy as np

from asyncsim.foundations.arrays import Floats, Records
from asyncsim.timing.plan.clock import speeds_of, tolerance_of
from asyncsim.timing.plan.durations import draws_for
from asyncsim.timing.plan.gaps import gaps_for, mean_gaps
from asyncsim.timing.plan.journal import journal_for, take_chunk
from asyncsim.timing.plan.routes import Routes
from asyncsim.timing.plan.stalls import Pricing
from asyncsim.timing.plan.tolls import tolls_for
from asyncsim.timing.schedule import DRAWS, Chunk, Scheduler, power_of_two
from asyncsim.timing.specs.machine import Machine
from asyncsim.timing.workload import Workload

NO_OUTAGE = math.inf, math.inf


class Plan:
    def __init__(
        self,
        machine: Machine,
        workload: Workload,
        seed: int,
        partition: bool = False,
        can_follow_messages: bool = False,
    ) -> None:
        self.machine, self.workload = machine, workload
        self.routes = routes = Routes(machine, workload)
        self.follows_messages = can_follow_messages and routes.has_queues and routes.are_awaited
        """Whether each message is followed through its queues, and so is not among the stalls."""
        self.tolls = tolls_for(routes, are_due=bool(machine.topology) and not self.follows_messages)
        self.draws = draws_for(machine, workload, seed)
        self.gaps, self._mean_gaps = gaps_for(machine, seed), mean_gaps(machine)
        self.tolerance = tolerance_of(machine)
        self.speeds = speeds_of(machine, self.tolerance)
        self.pricing = Pricing(machine, workload, self.tolls, partition)
        self.stalls = self.pricing.stalls

        longest_lag = float(routes.lag.max())
        self.expected_delay = machine.cores - 1.0
        if machine.gap and not machine.sync:  # commits that fall in a gap make nothing stale
            windows = self.draws.typical / self.speeds.nominal + routes.access.mean()
            gaps = self._mean_gaps / self.speeds.nominal
            self.expected_delay *= float(np.mean(windows / (windows + gaps)))
        if longest_lag and not machine.sync:
            self.expected_delay += longest_lag * self.rates.sum()
        self.history = 0
        if machine.misses_writes or longest_lag:
            unevenness = float(self.rates.mean() / self.rates.min())
            ample = min(16 * (self.expected_delay + 1) * unevenness, 2**22)
            self.history = power_of_two(machine.history or max(1024, ample))
        self.journal = journal_for(machine, workload, routes, self.history, self.tolerance)

        # A barrier is over when the last message has arrived.
        self.barrier_time = machine.barrier_time + longest_lag
        updates = workload.stage_work / max(float(workload.work.mean()), 1.0) / machine.cores
        self.stage_time = updates and float(
            np.max(updates * self.draws.typical / self.speeds.nominal)
        )
        self.writer_hand_over = machine.hand_over if machine.lock == "readers-writer" else 0.0
        self.lead = 0 if machine.sync else machine.max_lead
        self._commits_at_refill, self._real_writes_at_refill = 0, 0.0

    @property
    def rates(self) -> Floats:
        """Each core's updates a second, if it never waits."""
        return self.speeds.nominal / (self.draws.typical + self._mean_gaps)

    def shares(self, work: float) -> tuple[float, float]:
        """Of a drawn duration, spent computing and writing by a job that states this much work.

        It has already spent its read.
        """
        left = max(work - self.machine.sweep_share, 0.0)
        writing = self.machine.store_share
        return max(left - writing, 0.0), writing if work >= 1 else min(writing, left)

    def transit(self, commits: Records) -> Floats | None:
        """For a `Trace`. Each is taken to have waited in queues for as long as the average one."""
        if not self.tolls.are_due:
            return None
        routes, cell = self.routes, self.routes.cell(commits["core"], commits["block"])
        alone = [routes.fetch.seconds[routes.fetch_way(cell)], routes.send.seconds[cell], 0 * cell]
        waits = self.tolls.waits[:-1] / max(self.tolls.waits[-1], 1.0)
        return routes.in_order(np.column_stack(alone) + waits)

    def notes(self, pace: float, sizes: tuple[float, float] | None = None) -> list[str]:
        """On a run of so many updates a second, with messages of these mean sizes or the usual."""
        if self.machine.topology is None:
            return []
        cycles = 1 / self.rates + self.routes.mean_access
        return list(self.routes.overloads(pace / cycles / (1 / cycles).sum(), sizes))

    def outages(self) -> dict[int, list[tuple[float, float]]]:
        """Of each core that has any: when it fails and rejoins, in order, and then `NO_OUTAGE`."""
        outages: dict[int, list[tuple[float, float]]] = {}
        for failure in self.machine.failures:
            own = outages.setdefault(failure.core, [NO_OUTAGE])
            own.append((failure.at, failure.rejoin or math.inf))
        return {core: sorted(own) for core, own in outages.items()}

    def refill(self, commits: int, real_writes: float) -> None:
        """Draw more durations if they have run out, and price the stalls anew."""
        if not self.draws.durations.exhausted():
            return
        # Where writes cost time, look often at first: their share changes fastest then.
        self.draws.refill(max(commits // 8, 32) if self.stalls.costly else DRAWS)
        if self.stalls.costly:
            made, real = (
                commits - self._commits_at_refill,
                real_writes - self._real_writes_at_refill,
            )
            self.pricing.update(1 / float(self.rates.mean()), real / made if made else None)
        self._commits_at_refill, self._real_writes_at_refill = commits, real_writes

    def chunk(self, alive: bool) -> Chunk | None:
        chunk = take_chunk(self.journal)
        return chunk if alive or len(chunk.events) else None


class MachineScheduler(Scheduler):
    def __init__(self, plan: Plan) -> None:
        self.slots, self.history, self.plan = plan.machine.cores, plan.history, plan

    def stalls(self) -> dict[str, float]:
        return self.plan.pricing.spent()

    def transit(self, commits: Records) -> Floats | None:
        return self.plan.transit(commits)

    def notes(self, pace: float) -> list[str]:
        return self.plan.notes(pace)

    def truncated(self) -> int:
        return int(self.plan.journal.totals[0]["truncated"])
