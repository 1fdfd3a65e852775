"""The keys of a machine whose cores behave as a log's workers did, and where that is in doubt."""

from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

import numpy as np

from asyncsim.data.job_log import Jobs
from asyncsim.data.names import listed
from asyncsim.foundations.arrays import Floats, Ints

FORMAT = 1  # of the summary
MOST_VALUES = 1000  # kept of a worker's durations, and of its gaps
INSTANT = 1e-9  # of a worker's mean, for a job too short for the log's clock
FEWEST_ROUNDS = 4
MISFIT = 0.05  # of the throughput, beyond which a note is due
OUTLIER = 100  # times the usual length of a job and its gap
IDLE = 0.25  # of the workers' time


class LoggedMachine:
    def __init__(self, jobs: Jobs) -> None:
        self._jobs, self._cores = jobs, len(jobs.workers)
        self.throughput = len(jobs.start) / float(jobs.end.max())
        """The log's jobs a second."""
        after_barrier = _gaps_after_barrier(jobs)
        self._sync = after_barrier is not None
        self._gap = jobs.gap if after_barrier is None else after_barrier
        self._durations = self._by_worker(jobs.duration)
        # A worker with one job shows no gap, and takes those of the others.
        gaps = self._by_worker(self._gap)
        pooled = _condensed(np.concatenate(gaps)) if any(map(len, gaps)) else np.zeros(1)
        self._gaps = [own if len(own) else pooled for own in gaps]
        self.notes = [*jobs.notes, *self._doubts()]

    @property
    def keys(self) -> dict[str, Any]:
        jobs = self._jobs
        durations = (np.where(own > 0, own, INSTANT * own.mean()) for own in self._durations)
        laws = [
            {"law": "empirical", "values": own} if isinstance(own, list) else own
            for own in map(_stored, durations)
        ]
        keys = {
            "description": f"{len(jobs.start):,} jobs in {PurePath(jobs.origin.name).name}, "
            f"by the workers {listed(jobs.workers)}",
            "cores": self._cores,
            "compute": {"law": "repeating", "laws": laws},
        }
        if any(own.any() for own in self._gaps):
            keys["gap"] = [*map(_stored, self._gaps)]
        return keys | ({"sync": True} if self._sync else {})

    def summary(self) -> dict[str, Any]:
        own = zip(self._jobs.workers, self._durations, self._gaps, strict=True)
        workers = [
            {"core": core, "worker": name, "jobs": len(durations)}
            | {"mean_duration": float(durations.mean()), "mean_gap": float(gaps.mean())}
            for core, (name, durations, gaps) in enumerate(own)
        ]
        about = {"format": FORMAT, "throughput": self.throughput, "sync": self._sync}
        return about | {"workers": workers, "notes": self.notes}

    def _by_worker(self, values: Floats) -> list[Floats]:
        parts = np.split(values, np.flatnonzero(np.diff(self._jobs.worker)) + 1)
        return [own[~np.isnan(own)] for own in parts]

    def _doubts(self) -> Iterator[str]:
        jobs, gap = self._jobs, np.nan_to_num(self._gap)
        if instant := np.count_nonzero(jobs.duration == 0):
            yield (
                f"{instant:,} jobs end as they start, so the log's clock is too coarse to show how "
                "durations vary, on which a barrier's cost depends; log the times with more digits."
            )
        if len(lone := np.flatnonzero(np.bincount(jobs.worker)[jobs.worker] == 1)):
            yield (
                f"{jobs.place(lone[0])}: this is the only job of worker "
                f"{jobs.workers[jobs.worker[lone[0]]]!r}, whose gaps are therefore unknown; check "
                "that the column names workers, and each in one way."
            )
        cycles = jobs.duration + gap
        longest = int(cycles.argmax())
        usual = float(np.median(cycles[(jobs.worker == jobs.worker[longest]) & (cycles > 0)]))
        if cycles[longest] > max(OUTLIER * usual, MISFIT * jobs.end.max()):
            yield (
                f"{jobs.place(longest)}: this job and the gap before it took {cycles[longest]:.3g} "
                f"s, where {usual:.3g} s is usual, and the machine will do so now and then. If "
                "the run was stopped or the clock changed there, use the log of one side only."
            )
        if self._sync:
            yield (
                "The jobs go in rounds, so the machine has sync = true, and a gap is counted from "
                "the end of a round. Work that a worker did while it waited does not show, so "
                "without the barrier the machine may be too fast."
            )
            return
        if self._cores > 1 and (idle := gap.sum() / cycles.sum()) > IDLE:
            yield (
                f"The workers spent {idle:.0%} of their time between jobs, which is taken for work "
                "of their own. If they waited for each other or for a server, the machine will "
                "misjudge a barrier and more workers."
            )
        own = zip(self._durations, self._gaps, strict=True)
        means = np.array([durations.mean() + gaps.mean() for durations, gaps in own])
        # A log's end may cut off a job of each worker.
        missed = jobs.end.max() / means - np.bincount(jobs.worker)
        if (missed - 1).clip(0).sum() > MISFIT * len(jobs.start):
            yield (
                f"Some workers, such as {jobs.workers[missed.argmax()]!r}, are in only a part of "
                f"the log. The machine has them all throughout, so it makes {(1 / means).sum():.3g}"
                f" jobs a second where the log has {self.throughput:.3g}. If one took another's "
                "place, give both one name."
            )


def _stored(values: Floats) -> float | list[float]:
    return float(values[0]) if np.ptp(values) == 0 else _condensed(values).tolist()


def _condensed(values: Floats) -> Floats:
    """In order. Too many give way to the means of equal shares, which keeps the mean of all."""
    values, count = np.sort(values), len(values)
    if count <= MOST_VALUES:
        return values
    edges = np.linspace(0, count, MOST_VALUES + 1)
    sums = np.interp(edges, np.arange(count + 1), np.append(0, values.cumsum()))
    return (np.diff(sums) * MOST_VALUES / count).clip(values[0], values[-1])


def _gaps_after_barrier(jobs: Jobs) -> Floats | None:
    """From the end of the round before to each job's start, if the workers met at a barrier."""
    if len(jobs.workers) < 2 or (rounds := _rounds(jobs)) is None:
        return None
    sizes = np.bincount(rounds)
    if len(sizes) < FEWEST_ROUNDS or np.mean(sizes[1:-1] == len(jobs.workers)) < 0.9:
        return None
    opened, closed = np.full(len(sizes), np.inf), np.zeros(len(sizes))
    np.minimum.at(opened, rounds, jobs.start)
    np.maximum.at(closed, rounds, jobs.end)
    # The pause that all share counts by its mean: drawn apart, the longest draw would always count.
    gaps = jobs.start - opened[rounds] + np.mean(opened[1:] - closed[:-1])
    known = ~np.isnan(jobs.gap) & (rounds > 0)
    since_round = (jobs.start - closed[rounds - 1])[known]
    return gaps if _have_waited(jobs.worker[known], jobs.gap[known], since_round) else None


def _have_waited(worker: Ints, since_own: Floats, since_round: Floats) -> bool:
    """Steady workers keep in step by themselves. At a barrier, one that ends early waits longer.

    Then starts follow the end of the round more closely than that of the worker's own last job.
    """

    def scatter(values: Floats) -> float:
        means = np.bincount(worker, values) / np.bincount(worker).clip(1)
        return float(np.var(values - means[worker]))

    if np.std(since_own) < 1e-6 * np.mean(since_own):  # no more than rounding
        return False
    is_long = len(worker) > 10 * FEWEST_ROUNDS * (worker.max() + 1)
    is_steadier = is_long and scatter(since_round) < 0.8 * scatter(since_own)
    return bool(is_steadier or np.var(since_round) < 0.25 * np.var(since_own))


def _rounds(jobs: Jobs) -> Ints | None:
    """Each job's round, if no worker starts again until a moment at which no job is under way."""
    order = np.lexsort((jobs.end, jobs.start))
    busy_until = np.maximum.accumulate(jobs.end[order])
    lulls = np.flatnonzero(jobs.start[order][1:] >= busy_until[:-1]) + 1
    if len(lulls) > 0.75 * len(order):  # the workers take turns, as under a lock
        return None
    rounds, number, seen = np.empty(len(order), np.int64), 0, set[int]()
    for spell in np.split(order, lulls):
        workers = set(jobs.worker[spell].tolist())
        if len(workers) < len(spell):
            return None
        if workers & seen:
            number, seen = number + 1, set()
        rounds[spell], seen = number, seen | workers
    return rounds
