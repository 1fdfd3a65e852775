"""A core's own work between its commit and its next read, in seconds at speed 1."""

from collections.abc import Callable
from functools import partial

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints, Records
from asyncsim.jit import Struct, entry
from asyncsim.jit.stream import Stream, stream_keys
from asyncsim.timing.plan.clock import speeds_of, tolerance_of
from asyncsim.timing.specs.machine import Machine


class EqualGaps(Struct):
    seconds: float

    def draw(self, core: int) -> float:
        return self.seconds


class OwnGaps(Struct):
    """Each core draws once for each commit, from its own stream, so any engine gives the same."""

    values: Floats
    first: Ints  # of each core's values
    count: Ints
    streams: np.ndarray

    def draw(self, core: int) -> float:
        return self.values[self.first[core] + Stream(self.streams, core).below(self.count[core])]


Gaps = EqualGaps | OwnGaps


def gaps_for(machine: Machine, seed: int) -> Gaps:
    if not isinstance(machine.gap, tuple):
        return EqualGaps(machine.gap)
    counts = np.array([np.size(own) for own in machine.gap], np.int64)
    return OwnGaps(
        values=np.hstack(machine.gap),
        first=np.resize(np.cumsum(counts) - counts, machine.cores),
        count=np.resize(counts, machine.cores),
        streams=stream_keys(seed, "gaps", machine.cores),
    )


def mean_gaps(machine: Machine) -> Floats:
    listed = machine.gap if isinstance(machine.gap, tuple) else (machine.gap,)
    return np.resize([np.mean(own) for own in listed], machine.cores)


def drawing(gaps: Gaps) -> Callable[[int], float]:
    """`gaps.draw`, for callers in plain Python."""
    return gaps.draw if isinstance(gaps, EqualGaps) else partial(_draw.compile(gaps, 0), gaps)


@entry
def _draw(gaps: OwnGaps, core: int) -> float:
    return gaps.draw(core)


def gaps_after(commits: Records, machine: Machine, seed: int) -> Floats:
    """The seconds that each of a run's first commits was followed by on its core."""
    speeds, draw = speeds_of(machine, tolerance_of(machine)), drawing(gaps_for(machine, seed))
    ends = commits[["core", "end"]].tolist()
    return np.array([speeds.elapse(core, end, draw(core)) for core, end in ends])
