"""How long updates compute for, drawn ahead so that compiled code can take one at a time."""

from functools import cached_property

import numpy as np

from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.jit import Struct, entry
from asyncsim.timing.schedule import DRAWS, power_of_two
from asyncsim.timing.specs.laws import Constant, CoreLaw
from asyncsim.timing.specs.machine import Machine
from asyncsim.timing.workload import Workload

OWN_DRAWS = 2**21  # held for all the cores together, where each has a law of its own
TILE = 8  # cores whose draws share a cache line


class Durations(Struct):
    """Seconds of computing at speed 1. Updates take draws in the order in which they start."""

    draws: Floats
    luck: Floats  # a uniform number beside each draw, if there are stragglers
    used: Ints
    fixed: float  # seconds in every update
    seconds: Floats  # more for each block's work; empty where that would only slow the scheduler
    batches: Floats
    visits: Ints  # of each block
    turn_slow: float
    stay_slow: float
    slowdown: float
    slow: Ints  # whether each core is

    def exhausted(self) -> bool:
        return self.used[0] == len(self.draws)

    def take(self, core: int, k: int) -> float:
        return self.draws[k]

    def draw(self, core: int, block: int) -> float:
        k = self.used[0]
        self.used[0] = k + 1
        duration = self.fixed
        if len(self.seconds):
            batch = self.batches[min(self.visits[block], len(self.batches) - 1)]
            self.visits[block] += 1
            duration += batch * self.seconds[block]
        duration *= self.take(core, k)
        if len(self.luck):
            self.slow[core] = self.luck[k] < (self.stay_slow if self.slow[core] else self.turn_slow)
            if self.slow[core]:
                duration *= self.slowdown
        return duration


class OwnDurations(Durations):
    """Each core takes its draws from a ring of its own."""

    rings: Floats  # a column for each, so that cores which start together read one row
    taken: Ints
    filled: Ints
    dry: Ints  # whether some core has taken its last

    def exhausted(self) -> bool:
        return self.used[0] == len(self.draws) or self.dry[0] != 0

    def take(self, core: int, k: int) -> float:
        taken = self.taken[core]
        self.taken[core] = taken + 1
        self.dry[0] |= taken + 1 >= self.filled[core]
        return self.rings[taken & (len(self.rings) - 1), core]


class Draws:
    """A machine's `durations`, and the random streams that refill them."""

    def __init__(self, machine: Machine, workload: Workload, seed: int) -> None:
        law = machine.compute or machine.work.jitter
        self._law, self._cores = Constant() if isinstance(law, CoreLaw) else law, machine.cores
        self._timing = seeds.generator(seed, "timing")
        self._straggling = seeds.generator(seed, "stragglers")
        stragglers = machine.stragglers
        turn_slow = stragglers.probability if stragglers else 0.0
        recover = stragglers.recover if stragglers else None
        fixed, seconds = 1.0, np.empty(0)
        if not machine.compute:
            fixed, seconds = machine.work.overhead, machine.work.unit * workload.work
        fixed, seconds = machine.crowding * fixed, machine.crowding * seconds
        self._typical = self._law.typical() * (fixed + seconds.sum() / workload.blocks)
        if len(seconds) and len(workload.batches) == 1 and np.ptp(seconds) == 0:
            fixed, seconds = fixed + float(workload.batches[0] * seconds[0]), np.empty(0)
        self.durations = Durations(
            draws=np.empty(DRAWS),
            luck=np.empty(DRAWS if stragglers else 0),
            used=np.full(1, DRAWS),
            fixed=fixed,
            seconds=seconds,
            batches=np.asarray(workload.batches, np.float64),
            visits=np.zeros(workload.blocks, np.int64),
            turn_slow=turn_slow,
            stay_slow=turn_slow if recover is None else 1 - recover,
            slowdown=stragglers.slowdown if stragglers else 1.0,
            slow=np.zeros(machine.cores, np.int64),
        )

    def refill(self, count: int = DRAWS) -> None:
        first = self.durations.used[0] = max(DRAWS - count, 0)
        self.durations.draws[first:] = self._law.sample(self._timing, DRAWS - first)
        self._straggling.random(out=self.durations.luck[first:])

    def provide(self, updates: int) -> None:
        """Make sure of so many draws, for workers that take them while this process waits."""
        if self.durations.used[0] + updates > DRAWS:
            self.refill()

    @cached_property
    def typical(self) -> Floats:
        """Seconds of each core's average update, at speed 1."""
        return np.full(self._cores, float(self._typical))


class OwnDraws(Draws):
    """A core draws ahead about as many as it has taken, since a draw may be a call to Python."""

    durations: OwnDurations

    def __init__(self, machine: Machine, workload: Workload, seed: int) -> None:
        super().__init__(machine, workload, seed)
        assert isinstance(machine.compute, CoreLaw)
        self._own, cores = machine.compute, machine.cores
        self._ring = min(max(power_of_two(OWN_DRAWS / cores), 8), DRAWS)
        self.durations = OwnDurations(
            **self.durations._asdict(),  # type: ignore[attr-defined]
            rings=np.empty((self._ring, cores)),
            taken=np.zeros(cores, np.int64),
            filled=np.zeros(cores, np.int64),
            dry=np.ones(1, np.int64),
        )

    def refill(self, count: int = DRAWS) -> None:
        if self.durations.used[0] == DRAWS:
            super().refill(count)
        if self.durations.dry[0]:
            self._top_up(2)

    def provide(self, updates: int) -> None:
        if self.durations.used[0] + updates > DRAWS:
            super().refill()
        self._top_up(updates)

    def _top_up(self, least: int) -> None:
        own = self.durations
        sizes = 2 ** np.ceil(np.log2(np.clip(own.taken, least, self._ring // 2))).astype(np.int64)
        low = own.filled - own.taken < sizes
        for size in np.unique(sizes[low]).tolist():
            cores = np.flatnonzero(low & (sizes == size))
            _append(
                own,
                cores,
                self._own.sample_cores(self._timing, cores, size).astype(float, copy=False),
            )
        own.dry[0] = 0

    @cached_property
    def typical(self) -> Floats:
        random, cores = np.random.default_rng(0), np.arange(self._cores)
        size = int(np.clip(1024 // self._cores, 2, 64))
        return self._typical * self._own.sample_cores(random, cores, size).mean(axis=1)


@entry
def _append(own: OwnDurations, cores: Ints, draws: Floats) -> None:
    for first in range(0, len(cores), TILE):
        for column in range(draws.shape[1]):
            for row in range(first, min(first + TILE, len(cores))):
                core = cores[row]
                own.rings[own.filled[core] & (len(own.rings) - 1), core] = draws[row, column]
                own.filled[core] += 1


def draws_for(machine: Machine, workload: Workload, seed: int) -> Draws:
    return (OwnDraws if isinstance(machine.compute, CoreLaw) else Draws)(machine, workload, seed)
