"""How far apart a machine's cores are, and how many cache misses each can have under way."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from asyncsim.data.measurements import read_latencies
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import Count, NonNegative, Positive, Spec, locate

SIBLINGS = 13e-9  # CPUs nearer than this are hyperthreads of one core
FURTHER = 1.5  # by this factor, latencies belong to another kind of group


class Overlap(Spec):
    """The cache misses that a core can have under way at once."""

    loads: Positive = 10.0
    """The number of loads that a core can wait for at once."""
    stores: Positive = 10.0
    """The number of plain stores that a core can wait for at once."""
    atomics: Positive = 1.0
    """The number of atomic writes that a core can wait for at once."""


class Group(Spec):
    """One level of the nested groups in which a machine's cores sit."""

    cores: Count
    """The number of cores in each group of this level."""
    seconds: NonNegative
    """The seconds that a cache line takes between two cores of such a group that share no smaller
    one.
    """


def _as_groups(value: Any) -> Any:
    if isinstance(value, str | Path):
        return groups_in(read_latencies(locate(value)))
    is_number = isinstance(value, int | float)
    return (
        () if is_number and value == 0 else [{"cores": 1, "seconds": value}] if is_number else value
    )


def _nested(groups: tuple[Group, ...]) -> tuple[Group, ...]:
    if any(inner.cores >= outer.cores for inner, outer in pairwise(groups)):
        raise ValueError("list the groups from the smallest to the largest")
    return groups


Latency = Annotated[tuple[Group, ...], BeforeValidator(_as_groups), AfterValidator(_nested)]


def groups_in(latencies: Floats) -> tuple[Group, ...]:
    """Join the nearest CPUs first, and close a kind of group wherever the distance jumps."""
    from scipy.cluster.hierarchy import fcluster, linkage

    if len(cores := _without_siblings(latencies)) > 1:
        latencies = latencies[np.ix_(cores, cores)]
    first, second = np.triu_indices(len(latencies), 1)
    pairs = latencies[first, second]
    tree = linkage(pairs, "single")
    heights, groups, apart = tree[:, 2], {}, np.ones(len(pairs), bool)
    for height in heights[np.append(heights[1:] > FURTHER * heights[:-1], True)]:
        labels = fcluster(tree, height, "distance")
        joined = apart & (labels[first] == labels[second])
        size, apart = int(np.bincount(labels).max()), apart & ~joined
        groups[size] = Group(cores=size, seconds=float(f"{pairs[joined].mean():.3g}"))
    return tuple(groups.values())


def _without_siblings(latencies: Floats) -> list[int]:
    near = np.argwhere(np.triu(latencies < SIBLINGS, 1))
    sibling: dict[int, int] = {}
    for one, other in near[np.argsort(latencies[tuple(near.T)], kind="stable")].tolist():
        if one not in sibling and other not in sibling:
            sibling |= {one: other, other: one}
    return [cpu for cpu in range(len(latencies)) if sibling.get(cpu, cpu) >= cpu]


def seats(
    cores: int, groups: tuple[Group, ...], sockets: int | None, packed: bool
) -> tuple[Ints, Ints]:
    """Each core's place in the hardware, and its socket. Too many cores add sockets."""
    sizes = [group.cores for group in groups if group.cores > 1]
    sockets = sockets or (-(-sizes[-1] // sizes[-2]) if len(sizes) > 1 else 1)
    width, order = -(-(sizes[-1] if sizes else cores) // sockets), np.arange(cores)
    if sockets == 1 and len(sizes) < 2:
        return order, np.zeros(cores, np.int64)
    sockets = max(sockets, -(-cores // width))
    places = order if packed else order % sockets * width + order // sockets
    return places, places // width


def mean_latency(groups: tuple[Group, ...], places: Ints) -> float:
    """Between two of the cores in these places."""
    if len(places) < 2 or not groups:
        return 0.0
    counts = [np.bincount(places // group.cores) for group in groups[:-1]]
    within = np.array([0, *(n @ (n - 1) for n in [*counts, np.array([len(places)])])])
    pairs = np.diff(np.maximum.accumulate(within))
    return float(pairs @ [group.seconds for group in groups] / within[-1])
