"""What a trace shows of delays, selection, reads and waiting.

`uniformity`, `independence` and `memorylessness` are tests on the sequence of chosen blocks and
their delays. Each returns a p-value.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtrc

from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Ints, Records
from asyncsim.result import Result
from asyncsim.studies.audit.limits import time_shares
from asyncsim.timing.schedule import CANCEL, COMMIT, DROP, READ
from asyncsim.timing.trace import Trace

LEAST_EXPECTED = 10  # in a cell, for the chi-squared law to hold far into its tail
COARSE = 16  # runs of neighbouring blocks; a partition's owners show at this scale
DELAY_BINS = 4


@dataclass(frozen=True)
class Measures:
    updates: int
    """The number of updates in the trace, which is the beginning of the run."""
    blocks: int
    """The number of blocks that an update could choose among."""
    false_alarm_rate: float
    """The greatest chance that each of the three tests fails on independent, uniform draws."""
    max_delay: int
    """The greatest staleness of any update in the whole run."""
    min_selection_probability: float
    """The share of the updates that went to the least chosen block."""
    max_selection_probability: float
    """The share of the updates that went to the most chosen block."""
    uniform: bool | None
    """Whether a test found no evidence that some blocks are chosen more often than others.

    It is None if the engine chose no blocks of x, as for a method of whole gradients.
    """
    independent: bool | None
    """Whether a test found no evidence that an update's delay depends on its block.

    It is None if the engine chose no blocks of x.
    """
    memoryless: bool | None
    """Whether a test found no evidence that a choice of block depends on earlier choices.

    A cyclic order fails it. It is None if the engine chose no blocks of x.
    """
    p_values: dict[str, float]
    """The p-values of the three tests, under "uniform", "independent" and "memoryless"."""
    in_passes: bool
    """Whether each pass took every block exactly once."""
    partitioned: bool
    """Whether no block was updated by two cores, or under a delay model twice within a delay."""
    inconsistent_share: float
    """The share of the reads that saw a write but missed an earlier one, or saw part of one.

    Real reads cannot be watched, so on real cores this is an upper bound: the share of the updates
    that met another's commit.
    """
    lost_updates: int | None
    """The number of commits in the whole run that overwrote another's change.

    It is None on real cores, where that cannot be seen.
    """
    dropped_updates: int
    """The number of updates that were begun by a core which then failed."""
    cancelled_updates: int
    """The number of updates that were begun and then given up, by the method or by a `Model`."""
    cancelled_share: float
    """The share of the cores' time that went on updates which were then cancelled."""
    idle_share: float | None
    """The share of the cores' time that they spent at a barrier, too far ahead, or down.

    It is None under a delay model, which has no cores.
    """
    lock_share: float | None
    """The share of the cores' time that they spent waiting for a lock.

    It is None under a delay model, which has no cores.
    """

    @classmethod
    def of(cls, result: Result, false_alarm_rate: float) -> Self:
        trace = trace_of(result)
        updates, abstract = trace.updates, result.time_unit == "ticks"
        chosen, delays = (updates[name].astype(np.int64) for name in ("block", "staleness"))
        if result.staleness and not result.staleness.max:  # others' commits left x as it was
            delays[:] = 0
        shares = np.bincount(chosen, minlength=trace.blocks) / len(chosen)
        repeats_too_rare = avoids_repeats(chosen, trace.blocks)
        p_values = {
            "uniform": uniformity(chosen, trace.blocks),
            "independent": independence(chosen, delays, trace.blocks, trace.cores),
            "memoryless": 0.0 if repeats_too_rare else memorylessness(chosen),
        }
        watched = result.lost_updates is not None
        time = {} if abstract else time_shares(trace)
        chooses = trace.blocks > 1 and "disagreement" not in result.history  # not just neighbours
        return cls(
            updates=len(updates),
            blocks=trace.blocks,
            false_alarm_rate=false_alarm_rate,
            max_delay=result.staleness.max if result.staleness else int(delays.max()),
            min_selection_probability=float(shares.min()),
            max_selection_probability=float(shares.max()),
            **{name: p > false_alarm_rate if chooses else None for name, p in p_values.items()},
            p_values=p_values,
            in_passes=_in_passes(chosen, trace.blocks),
            partitioned=_partitioned(updates, abstract),
            inconsistent_share=_inconsistent_share(trace)
            if watched
            else float(np.mean(delays > 0)),
            lost_updates=result.lost_updates,
            dropped_updates=int(np.sum(trace.events["kind"] == DROP)),
            cancelled_updates=int(np.sum(trace.events["kind"] == CANCEL)),
            cancelled_share=time.get("cancelled work", 0.0),
            idle_share=time.get("idle"),
            lock_share=time.get("lock"),
        )


def trace_of(result: Result) -> Trace:
    if result.trace is None:
        raise InputError("the run kept no trace; run it again with record.trace = 10000")
    if not (result.trace.events["kind"] == COMMIT).any():
        raise InputError(
            f"the run ended as '{result.status}' before its first update, so its trace is empty; "
            "check [stop] and machine.failures"
        )
    return result.trace


def uniformity(chosen: Ints, blocks: int) -> float:
    """Pearson's test that all blocks are equally likely, on single blocks and on runs of them."""
    counts, most = np.bincount(chosen, minlength=blocks), len(chosen) // LEAST_EXPECTED
    # With equal cells the law also holds for small counts, if many pairs of draws coincide.
    fine = blocks if len(chosen) ** 2 >= 2000 * blocks else min(blocks, most)
    values = []
    for runs in {min(blocks, most, COARSE), fine} - {0, 1}:
        run = np.arange(blocks) * runs // blocks
        expected = np.bincount(run) * len(chosen) / blocks
        values.append(_pearson(np.bincount(run, counts), expected, runs - 1))
    return _bonferroni(values)


def independence(chosen: Ints, delays: Ints, blocks: int, cores: int) -> float:
    """That an update's delay has the same law whichever block it chose.

    Delays may follow each other in any pattern: only the blocks need be independent draws.
    """
    bins = _classes(delays, len(delays) // (2 * DELAY_BINS))
    smallest = LEAST_EXPECTED * len(bins) // np.bincount(bins).min()
    sizes = {smallest, max(smallest, len(bins) // COARSE)}
    values = [_association(_classes(chosen, size), bins) for size in sizes]
    runs = min(blocks, cores if cores > 1 else COARSE)
    run = np.searchsorted(np.arange(1, runs) * blocks // runs, chosen, "right")
    return _bonferroni([*values, _outlying_group(run, delays)])


def memorylessness(chosen: Ints) -> float:
    """That a block says nothing about the next one."""
    size = max(len(chosen) // COARSE, int(np.sqrt(LEAST_EXPECTED * len(chosen))))
    run = _classes(chosen, size)
    return _association(run[:-1], run[1:]) if len(run) > 1 else 1.0


def avoids_repeats(chosen: Ints, blocks: int) -> bool:
    """Whether blocks recur within a pass under half as often as independent draws would.

    Independent draws do that less than once in a million, given the 120 repeats asked for here.
    """
    turn = np.arange(len(chosen)) // blocks
    expected = _pairs(turn) * _pairs(chosen) / max(_pairs(0 * turn), 1)
    return expected >= 120 and _pairs(turn * blocks + chosen) < expected / 2


def _pairs(values: Ints) -> float:
    counts = np.unique(values, return_counts=True)[1].astype(np.float64)
    return float(counts @ (counts - 1)) / 2


def _classes(values: Ints, size: int) -> Ints:
    """Number the values by ranges that each hold at least `size` of them, ties together."""
    distinct, counts = np.unique(values, return_counts=True)
    totals, size, tops = np.cumsum(counts), max(size, 1), []
    last = np.searchsorted(totals, size)
    while last < len(totals) and totals[-1] - totals[last] >= size:
        tops.append(distinct[last])
        last = np.searchsorted(totals, totals[last] + size)
    return np.searchsorted(tops, values)


def _association(rows: Ints, columns: Ints) -> float:
    height, width = rows.max() + 1, columns.max() + 1
    table = np.bincount(rows * width + columns, minlength=height * width).reshape(height, width)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / len(rows)
    return _pearson(table, expected, (height - 1) * (width - 1))


def _outlying_group(groups: Ints, values: Ints) -> float:
    """Bernstein's bound on each group's sum of ranks. It finds one too small for a table's cell."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(counts) == 1:
        return 1.0
    ranks = ((np.cumsum(counts) - counts / 2) / len(values) - 0.5)[place]
    sizes = np.bincount(groups)
    excess = np.abs(np.bincount(groups, ranks))[sizes > 0]
    spread = sizes[sizes > 0] * ranks.var() + np.abs(ranks).max() * excess / 3
    return _bonferroni((2 * np.exp(-(excess**2) / (2 * spread))).tolist())


def _pearson(observed: np.ndarray, expected: np.ndarray, freedom: int) -> float:
    if freedom == 0:
        return 1.0
    return float(chdtrc(freedom, ((observed - expected) ** 2 / expected).sum()))


def _bonferroni(values: list[float]) -> float:
    """The p-value of a test at several scales: the least times their number (Bonferroni)."""
    return min(1.0, len(values) * min(values)) if values else 1.0


def _in_passes(chosen: Ints, blocks: int) -> bool:
    visits = np.arange(len(chosen)) // blocks * blocks + chosen
    return len(np.unique(visits)) == len(visits)


def _partitioned(updates: Records, abstract: bool) -> bool:
    order = np.argsort(updates["block"], kind="stable")
    earlier, later = updates[order[:-1]], updates[order[1:]]
    clash = np.diff(order) <= later["staleness"] if abstract else earlier["core"] != later["core"]
    return not (clash & (earlier["block"] == later["block"])).any()


def _inconsistent_share(trace: Trace) -> float:
    """A read is of a state that once existed if it missed just the latest writes, and wholly."""
    events, missed = trace.events, trace.missed
    event = np.repeat(np.arange(len(events)), events["missed"])
    age = np.arange(len(missed)) - (np.cumsum(events["missed"]) - events["missed"])[event]
    latest = np.cumsum(events["kind"] == COMMIT)[event] - 1
    odd = (missed["commit"] != latest - age) | (missed["seen"] > 0)
    reads = events["kind"] == READ
    return float(reads[np.unique(event[odd])].sum() / reads.sum())
