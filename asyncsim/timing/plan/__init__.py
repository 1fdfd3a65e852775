"""A machine set up for one workload: what the schedulers and the event loop have in common."""

import math

import numpy as np

from asyncsim.foundations.arrays import Floats, Records
from asyncsim.timing.plan.clock import speeds_of, tolerance_of
from asyncsim.timing.plan.durations import draws_for
from asyncsim.timing.plan.journal import journal_for, take_chunk
from asyncsim.timing.plan.stalls import Pricing
from asyncsim.timing.schedule import DRAWS, Chunk, power_of_two
from asyncsim.timing.specs.machine import Machine
from asyncsim.timing.specs.topology import Routes
from asyncsim.timing.workload import Workload

LINE_BYTES = 64


class Plan:
    def __init__(
        self, machine: Machine, workload: Workload, seed: int, partition: bool = False
    ) -> None:
        self.machine, self.workload = machine, workload
        routes = _routes(machine, workload)
        self.draws = draws_for(machine, workload, seed)
        self.tolerance = tolerance_of(machine)
        self.speeds = speeds_of(machine, self.tolerance)
        self.pricing = Pricing(machine, workload, routes, partition)
        self.stalls = self.pricing.stalls

        longest_lag = float(routes.lag.max())
        self.expected_delay = machine.cores - 1.0
        if machine.gap and not machine.sync:  # commits that fall in a gap make nothing stale
            windows = self.draws.typical / self.speeds.nominal + routes.access.mean()
            gaps = machine.gap / self.speeds.nominal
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
        return self.speeds.nominal / (self.draws.typical + self.machine.gap)

    def outages(self) -> list[list[tuple[float, float]]]:
        """When each core fails and rejoins, in order, ending with a failure that never comes."""
        outages = [[(math.inf, math.inf)] for _ in range(self.machine.cores)]
        for failure in self.machine.failures:
            outages[failure.core].append((failure.at, failure.rejoin or math.inf))
        return [sorted(own) for own in outages]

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


def gaps_after(commits: Records, machine: Machine) -> Floats:
    """The seconds that each commit's core then spent in the machine's gap."""
    speeds, ends = speeds_of(machine, tolerance_of(machine)), commits[["core", "end"]].tolist()
    return np.array([speeds.elapse(core, end, machine.gap) for core, end in ends])


def _routes(machine: Machine, workload: Workload) -> Routes:
    if machine.topology is None or workload.links:
        return Routes.flat(machine.cores)
    read, written = (
        LINE_BYTES * float(np.mean(n)) for n in (workload.read_lines, workload.write_lines)
    )
    return machine.topology.routes(machine.cores, read, written)
