"""How wrong a predicted speedup may be, from the errors of past ones, and how to say it.

Each width held 80% of some measurements, and the script that is named beside it prints it.
"""

import math
from typing import NamedTuple

from scipy.sparse import issparse

from asyncsim.problems import Problem
from asyncsim.timing.specs.machine import Machine

Interval = tuple[float, float]

SUPERLINEAR = 1.1  # few measurements beat perfect scaling by more
VAGUE = 4.0  # a range whose ends are further apart than this factor says little


class Widths(NamedTuple):
    """Logarithms of the factor by which a prediction is multiplied and divided."""

    blind: float
    """On twice the baseline's cores. It grows as the root of the number of doublings."""
    forecast: float
    """For each doubling beyond the last measurement."""


WIDTHS = {
    "dense": Widths(0.29, 0.14),  # analysis/many_cores.py
    "sparse": Widths(0.60, 0.14),
    "shared": Widths(0.59, 0.14),  # either of those
    "ideal": Widths(0.67, 0.14),  # where no cost of sharing is modelled
    "network": Widths(0.10, 0.05),  # analysis/parameter_server.py
}
CALIBRATED = 0.19  # the blind width on the cores that were calibrated; analysis/prediction.py


def kind_of(machine: Machine, problem: Problem | None = None) -> str:
    """The measurements that are most like a run."""
    topology = machine.topology
    if topology and (topology.has_queues or topology.kind == "all-reduce"):
        return "network"
    if not (machine.latency or machine.cache_line or machine.contention_cores):
        return "ideal"
    if problem is None:
        return "shared"
    return "sparse" if issparse(getattr(problem, "matrix", None)) else "dense"


def blind_interval(
    predicted: float, cores: int, baseline: int, machine: Machine, problem: Problem | None = None
) -> Interval:
    was_calibrated = max(cores, baseline) <= (machine.contention_cores or 0)
    width = CALIBRATED if was_calibrated else WIDTHS[kind_of(machine, problem)].blind
    return around(predicted, cores / baseline, width)


def around(predicted: float, times: float, width: float) -> Interval:
    """A blind prediction for so many times the baseline's cores."""
    factor = math.exp(width * math.sqrt(abs(math.log2(times))))
    most = SUPERLINEAR * max(predicted, times) if times > 1 else math.inf
    return predicted / factor, min(predicted * factor, most)


def is_vague(interval: Interval) -> bool:
    return interval[1] > VAGUE * interval[0]


def with_range(value: float, interval: Interval | None) -> str:
    """As in "1.8 (1.6 to 2.1)", to the digit that the range supports. A vague one stands alone."""
    low, high = interval or (value, value)
    if not low < high:
        return f"{value:.3g}"
    place = math.floor(math.log10((high - low) / 3))

    def digits(number: float) -> str:
        own = min(place, math.floor(math.log10(number))) if number else 0
        return f"{round(number, -own):,.{max(-own, 0)}f}"

    ends = f"{digits(low)} to {digits(high)}"
    return ends if is_vague(interval or (1, 1)) else f"{digits(value)} ({ends})"


def what_to_measure(cores: int) -> str:
    return (
        f"To narrow that, time a real run on {max(cores // 2, 2):,} cores and on one, "
        "and give those to validate as measured timings."
    )
