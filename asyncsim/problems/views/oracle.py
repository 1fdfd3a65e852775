"""A problem as a method in plain Python sees it: whole gradients, and a proximal map."""

import sys
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, Protocol, Self

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import SettingError
from asyncsim.foundations.statistics import Statistics

UNSHARED = 2 if sys.version_info < (3, 14) else 1  # references to what one local alone holds
MOST_CLASSES = 20  # targets with more values than this are real numbers
BINS = 10
USUAL_ALPHA = 0.5


@dataclass(frozen=True, eq=False)
class Sampling:
    """Holds for any number of cores, so runs on different machines share one problem."""

    batch_size: int | None = None
    by: str | None = None
    """How the samples are split; None if every core has them all."""
    groups: Ints | None = None
    """Each sample's class or owner, numbered from 0 without gaps."""
    alpha: float | None = None

    @property
    def is_partial(self) -> bool:
        """Whether a gradient may be of less than all the samples."""
        return bool(self.batch_size or self.by)

    def split(self, count: int, cores: int, random: np.random.Generator) -> list[Ints]:
        """Each core's samples, in rising order."""
        if self.groups is None:
            _require_enough(count, "training sample", cores)
            owners = random.permutation(count) % cores
        elif self.by == "label":
            _require_enough(count, "training sample", cores)
            owners = _skewed(self.groups, cores, self.alpha or USUAL_ALPHA, random)
        else:
            _require_enough(self._owners, "owner", cores)
            owners = self.groups % cores
        return np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])

    def notes(self, cores: int) -> list[str]:
        notes = []
        if self.alpha and self.by != "label":
            notes.append('problem.shards.alpha has no effect; for a skew, set by = "label".')
        if self.by == "column" and self._owners > cores:
            notes.append(
                f"problem.shards: the {self._owners:,} owners were dealt out in turn to "
                f"{_counted(cores, 'core')}; for a core each, set machine.cores = {self._owners}."
            )
        return notes

    @property
    def _owners(self) -> int:
        return 0 if self.groups is None else int(self.groups.max()) + 1


def binned(targets: Floats) -> Ints:
    """Classes for numeric targets: their values if those are few, and otherwise their deciles."""
    values, classes = np.unique(targets, return_inverse=True)
    if len(values) <= MOST_CLASSES:
        return classes
    return np.searchsorted(np.quantile(targets, np.arange(1, BINS) / BINS), targets)


def _require_enough(count: int, noun: str, cores: int) -> None:
    if count < cores:
        other = 'split with shards = "even"' if noun == "owner" else "remove shards"
        raise SettingError(
            "problem.shards",
            f"{_counted(count, noun)} for {cores:,} cores would leave a shard empty; "
            f"set machine.cores to at most {count}, or {other}",
        )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _skewed(classes: Ints, cores: int, alpha: float, random: np.random.Generator) -> Ints:
    """Each sample's core, in shards of equal size whose mixes of classes are Dirichlet draws.

    Every core asks for samples by its own mix. A class that is asked for too often is shared out
    by lot, and the cores that fall short ask again among the classes that are left.
    """
    left = np.bincount(classes)
    room = np.bincount(np.arange(len(classes)) % cores)
    log_mixes = _log_gammas(alpha * (left / left.mean()), cores, random)
    held = np.zeros((len(left), cores), np.int64)
    while len(open_ := np.flatnonzero(left)):
        logs = log_mixes[:, open_]
        mixes = np.exp(logs - logs.max(axis=1, keepdims=True))
        requests = random.multinomial(room, mixes / mixes.sum(axis=1, keepdims=True))
        for label, asked in zip(open_, requests.T, strict=True):
            granted = random.multivariate_hypergeometric(asked, min(left[label], asked.sum()))
            held[label] += granted
            left[label] -= granted.sum()
            room -= granted
    owners = np.empty(len(classes), np.int64)
    by_class = np.lexsort((random.random(len(classes)), classes))
    owners[by_class] = np.repeat(np.tile(np.arange(cores), len(held)), held.ravel())
    return owners


def _log_gammas(shapes: Floats, rows: int, random: np.random.Generator) -> Floats:
    """Gamma draws of a small shape underflow, so use Gamma(a) = Gamma(a + 1) · U^(1/a)."""
    shapes, size = np.clip(shapes, 1e-100, 1e100), (rows, len(shapes))
    return np.log(random.gamma(shapes + 1, size=size)) - random.exponential(size=size) / shapes


WHOLE = slice(None)
POWER_STEPS = 20
REACH = 1e-4  # of a difference, as a share of 1 + ‖x‖
BATCH_REACH = 1e-2  # over a shorter one, a single ReLU's kink would pass for a batch's curvature
PROBES = 8  # mini-batches whose curvature is measured


class Caller(Protocol):
    """Whoever asks for a stochastic gradient."""

    core: int

    @property
    def random(self) -> np.random.Generator: ...


class Oracle:
    """x has the user's `shape` wherever a method meets it, and is flat in an engine."""

    start: Floats
    shape: tuple[int, ...]
    has_prox = False
    """Whether a method must take proximal steps to minimise all of the objective."""
    notes_on_cores: tuple[str, ...] = ()
    """Left by `for_cores`."""
    keeps_x = True
    """Whether its code may hold on to an x, and expect it to stay as it is."""
    gradients_per_pass = 1.0
    notes_on_blocks: tuple[str, ...] = ()
    """For a run whose method takes them."""
    users_functions: tuple[str, ...] = ()
    """Its attributes that hold them. Such a function may be an object that `commit` changes."""
    statistics: Statistics | None = None
    """At the start, if its gradients change any. A job reads them with x, and carries them back."""

    @property
    def block_bounds(self) -> Ints:
        """A read sees each of these runs of x at one instant."""
        return np.arange(len(self.start) + 1)

    @property
    def block_rows(self) -> Ints:
        """For a method of blocks: their bounds along the first axis of x."""
        return self.block_bounds

    @property
    def block_work(self) -> Floats:
        """Of each one's gradient, in multiply-adds."""
        return self.gradient_work * np.diff(self.block_rows) / self.shape[0]

    @property
    def gradient_work(self) -> float:
        """In multiply-adds."""
        return float(len(self.start))

    def for_cores(self, cores: int, random: np.random.Generator) -> Self:
        """As a run on so many cores sees it."""
        return self

    def gradient(self, x: Floats) -> Floats:
        """Of the smooth part, in an array of its own."""
        raise NotImplementedError

    def sample_gradient(self, x: Floats, caller: Caller) -> Floats:
        return self.gradient(x)

    def own_gradient(self, x: Floats, caller: Caller) -> Any:
        """The same, in whatever form `descend` takes."""
        return self.sample_gradient(x, caller)

    def descend(self, x: Floats, step: float, own_gradient: Any) -> None:
        """x ← prox(x − step · gradient), in place."""
        x[:] = self.prox(x - step * own_gradient, step)

    def block_gradient(self, x: Floats, block: slice, caller: Caller) -> Floats:
        return self.sample_gradient(x, caller)[block].copy()

    def prox(self, x: Floats, step: float) -> Floats:
        return np.array(x, self.start.dtype)

    def absorb(
        self, x: Floats, current: Statistics, read: Statistics, changes: Statistics
    ) -> Statistics:
        """After a commit: the server's new statistics, given the job's. It may also round x."""
        return current | changes

    def block_prox(self, values: Floats, block: slice, step: float) -> Floats:
        """The penalty is taken to be a sum over the blocks, so the others' values do not matter."""
        x = self.start.reshape(self.shape).copy()
        x[block] = values
        return self.prox(x, step)[block].copy()

    def block_smoothness(self) -> tuple[Floats, bool]:
        """As `smoothness`, for each block. One that shows no curvature gets the largest."""
        blocks = (slice(*ends) for ends in pairwise(self.block_rows.tolist()))
        constants = np.array([self._curvature(self.gradient, REACH, block) for block in blocks])
        return np.where(constants > 0, constants, constants.max() or 1.0), False

    def smoothness(self) -> tuple[float, bool]:
        """A constant L that makes 1/L a safe step, and whether it is more than an estimate."""
        return self._curvature(self.gradient, REACH) or 1.0, False

    def _curvature(
        self, gradient: Callable[[Floats], Floats], reach: float, block: slice = WHOLE
    ) -> float:
        """The largest at the start, by power iteration on differences."""
        x = self.start.reshape(self.shape)
        reach, curvature = reach * (1 + float(np.linalg.norm(x))), 0.0
        direction, at_start = np.random.default_rng(0).standard_normal(x[block].shape), gradient(x)
        for _ in range(POWER_STEPS):
            nearby = x.copy()
            nearby[block] += reach / np.linalg.norm(direction) * direction
            direction = (gradient(nearby) - at_start)[block] / reach
            if not 0 < (length := float(np.linalg.norm(direction))) < np.inf:
                break
            curvature = length
        return curvature


class FiniteSum(Oracle):
    """A mean over samples. A core's gradient is that of its shard, or of a mini-batch from it."""

    count: int
    sampling: Sampling
    shards: list[Ints]
    """Set by `for_cores`: each core's samples, or a single shard that all of them use."""

    def for_cores(self, cores: int, random: np.random.Generator) -> Self:
        oracle, sampling = copy(self), self.sampling
        oracle.shards = (
            sampling.split(self.count, cores, random) if sampling.by else [np.arange(self.count)]
        )
        return oracle

    @property
    def gradients_per_pass(self) -> float:  # type: ignore[override]
        return self.count / float(np.mean([self._batch_size(shard) for shard in self.shards]))

    @property
    def gradient_work(self) -> float:
        return self.sample_work * self.count / self.gradients_per_pass

    @property
    def sample_work(self) -> float:
        return 3.0 * len(self.start)

    def batch_gradient(self, x: Floats, rows: Ints, caller: Caller) -> Floats:
        """Of the mean loss of these samples, in an array of its own."""
        raise NotImplementedError

    def sample_gradient(self, x: Floats, caller: Caller) -> Floats:
        rows, weight = self._draw(caller)
        gradient = self.batch_gradient(x, rows, caller)
        gradient *= weight
        return gradient

    def _draw(self, caller: Caller) -> tuple[Ints, float]:
        """Uniformly and independently; but a batch as large as the shard is the shard."""
        rows = shard = self.shards[caller.core % len(self.shards)]
        if (size := self._batch_size(shard)) < len(shard):
            rows = shard[caller.random.integers(len(shard), size=size)]
        return rows, self._weight(shard)

    def smoothness(self) -> tuple[float, bool]:
        """The worst of a few batches, from the largest shards."""
        by_size = np.argsort([-len(shard) for shard in self.shards], kind="stable")
        is_random = self._batch_size(self.shards[by_size[0]]) < len(self.shards[by_size[0]])
        cores = np.resize(by_size, PROBES) if is_random else by_size[:PROBES]
        probes = (partial(self._probe, int(core), seed) for seed, core in enumerate(cores))
        return max(self._curvature(probe, BATCH_REACH) for probe in probes) or 1.0, False

    def _probe(self, core: int, seed: int, x: Floats) -> Floats:
        """The gradient of the same batch at every x."""
        return self.sample_gradient(
            x, SimpleNamespace(core=core, random=np.random.default_rng(seed))
        )

    def _batch_size(self, shard: Ints) -> int:
        return min(self.sampling.batch_size or len(shard), len(shard))

    def _weight(self, shard: Ints) -> float:
        """So that the mean over the cores is the whole gradient, whatever the shards' sizes."""
        return len(shard) * len(self.shards) / self.count
