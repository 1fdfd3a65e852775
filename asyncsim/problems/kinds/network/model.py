"""A network as the monitor measures it, and as a method asks it for gradients."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch

from asyncsim.errors import InputError
from asyncsim.foundations import limits, seeds
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import SettingError
from asyncsim.foundations.statistics import Statistics, statistics_of
from asyncsim.problems.base import Problem
from asyncsim.problems.keys.held_out import split_rows
from asyncsim.problems.kinds.network import Network
from asyncsim.problems.kinds.network.buffers import Averages, Buffers, normalisations
from asyncsim.problems.kinds.network.calling import drawing_from, loss_of
from asyncsim.problems.kinds.network.copies import independent_copy, trainable
from asyncsim.problems.kinds.network.layout import Gradient, Window
from asyncsim.problems.kinds.network.measuring import Measurer
from asyncsim.problems.kinds.network.replica import Blueprint, Replica
from asyncsim.problems.kinds.network.samples import Samples
from asyncsim.problems.kinds.network.shares import shares_of
from asyncsim.problems.kinds.network.trial import MOST_ROWS, findings_on, require_gradient
from asyncsim.problems.views.oracle import Caller, FiniteSum
from asyncsim.usercode.tracebacks import users_code

SAMPLED_SHARE, FEWEST_SAMPLED = 1 / 48, 128
HELD_OUT_TIMES = 4  # as many held-out samples are measured, since they need no gradient
CHEAP = 2**24  # samples times the bytes or parameters of one, which are always measured whole
_OF_A_RUN = "_trainer", "_window"
_USERS_CODE = "the network, its loss or its data"


class NetworkModel(Problem, FiniteSum):
    """Its stationarity is ‖∇f(x)‖₂ over all the training samples, in eval mode."""

    keeps_x = False

    def __init__(self, given: Network, seed: int) -> None:
        self._given, self._seed = given, seeds.derive(seed, "measuring") >> 1
        self.blueprint = Blueprint(given.module, given.loss)
        self.start, self._averages = self.blueprint.start(), Averages(self.blueprint.whole)
        if self._averages.has_any or self.blueprint.layout.is_rounded:
            self.statistics = {}
        with users_code(_USERS_CODE):
            self._notes = dict.fromkeys(self._split(seed))
            self.shape, self.count = self.start.shape, len(self._training)
            batch = min(given.batch_size or self.count, self.count)
            is_whole = batch == self.count <= MOST_ROWS and not given.shards
            self._found = findings_on(
                self.blueprint, self.start, self._training, None if is_whole else batch
            )
        self._notes |= dict.fromkeys(self._first_notes())
        self._columns: list[str] = []
        self._weights: dict[int, float] = {}  # by each shard's first row
        self._choose_samples()

    def _split(self, seed: int) -> tuple[str, ...]:
        given = self._given
        samples = Samples.of(given.data, given.collate_fn)
        owners, notes = given._listed_owners(len(samples))
        if isinstance(given.holdout, int | float):
            kept, apart = split_rows(given.holdout, len(samples), seed)
            self._training, self._held_out = samples.only(kept), samples.only(apart)
            owners = None if owners is None else owners[kept]
        else:
            self._training, self._held_out = samples, Samples.of(given.holdout, given.collate_fn)
            if self._held_out.collate_fn is None:
                self._held_out = Samples.of(given.holdout, samples.collate_fn)
        labels = np.empty(0)
        if given.shards and given.shards.by == "label":
            with drawing_from(self._seed):
                labels = self._training.labels()
        classes: Any = None if labels.dtype.kind == "f" else labels
        self.sampling = given._sampling(labels, classes, owners)
        return notes

    def _first_notes(self) -> Iterator[str]:
        if own := [name for name in self.blueprint.names if name.startswith("loss.")]:
            yield (
                f"The loss's own parameters are trained too, at the end of x: {_listed(own)}. "
                "To keep them fixed, call requires_grad_(False) on them."
            )
        if kept := self.blueprint.kept_in_eval_mode:
            outermost = [name for name in kept if name.rpartition(".")[0] not in kept]
            yield (
                f"These parts of the module were given in eval mode, and train in it: "
                f"{_listed(outermost)}. If they should not, call module.train() first."
            )
        if self._found.in_training_mode:
            yield (
                "In eval mode the module gives no loss with a gradient, so it is measured in "
                "training mode, with any dropout."
            )

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """Some come to light only as it computes."""
        return (*self._notes, *self._measurer.notes)

    @cached_property
    def _measurer(self) -> Measurer:
        return Measurer(self.blueprint, self._found, self._seed)

    @cached_property
    def _trainer(self) -> Replica:
        return Replica(self.blueprint, training=True)

    @cached_property
    def _window(self) -> Window:
        return Window(self.blueprint.layout)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process makes working copies of its own."""
        held = {k: v for k, v in vars(self).items() if k not in (*_OF_A_RUN, "_measurer")}
        return object.__new__, (type(self),), held

    def __copy__(self) -> Self:
        """Each run trains a fresh working copy."""
        twin = object.__new__(type(self))
        held = {k: v for k, v in vars(self).items() if k not in _OF_A_RUN}
        vars(twin).update(held, _measurer=self._measurer)
        return twin

    def starting_at(self, x: Floats) -> Self:
        moved = super().starting_at(x)
        if self.statistics is not None:
            moved.statistics = self.statistics_at(x)
        return moved

    def from_user(self, x: Floats) -> Floats:
        return x.astype(self.start.dtype)

    # What a method asks.

    @property
    def block_bounds(self) -> Ints:
        return self.blueprint.layout.bounds

    def for_cores(self, cores: int, random: np.random.Generator) -> Self:
        oracle = super().for_cores(cores, random)
        sizes = np.array([len(shard) for shard in oracle.shards])
        batches = np.array([self._batch_size(shard) for shard in oracle.shards])
        what = f"a batch of {batches.max():,} samples"
        needed = batches.max() * self._found.sample_bytes / 2  # views were counted too
        limits.require_memory(needed, what, "lower problem.batch_size")
        is_like_unsplit = self.sampling.by == "even" and (batches < sizes).all()
        if len(sizes) > 1 and not is_like_unsplit:
            oracle._weigh_shards(sizes, batches)
        return oracle

    def _weigh_shards(self, sizes: Ints, batches: Ints) -> None:
        with users_code(_USERS_CODE), self._measurer.at(self.start, self.statistics or {}):
            shares = shares_of(self._measurer, self._training, self.shards)
        if shares is None:
            self.notes_on_cores = (
                "problem.loss is not known to be a weighted sum of the shards' losses, so each "
                "shard counts by its size, and the cores may minimise something other than the "
                'objective. To avoid that, use shards = "even" with batches smaller than a shard.',
            )
            return
        weights = shares * len(sizes)
        if shares.sum() > 1.5:  # a sum, whose batches must have the scale that they have unsplit
            weights *= sizes / batches * self._batch_size(np.arange(self.count)) / self.count
        self._weights = {int(s[0]): float(w) for s, w in zip(self.shards, weights, strict=True)}

    def _weight(self, shard: Ints) -> float:
        return self._weights[int(shard[0])] if self._weights else super()._weight(shard)

    def gradient(self, x: Floats) -> Floats:
        found = self._measurer.measure(self._checked(x), self.statistics or {}, self._training)
        assert found.gradient is not None
        return self.blueprint.layout.flat(found.gradient.tensors)

    def sample_gradient(self, x: Floats, caller: Caller) -> Floats:
        return self.blueprint.layout.flat(self.own_gradient(x, caller).tensors)

    def descend(self, x: Floats, step: float, own_gradient: Gradient) -> None:
        own_gradient.subtract_from(self._window.on(x), step)

    def own_gradient(self, x: Floats, caller: Caller) -> Gradient:
        trainer, samples, (rows, weight) = self._trainer, self._training, self._draw(caller)
        carried = getattr(caller, "_statistics", None)
        with (
            drawing_from(int(caller.random.integers(2**63)), samples.runs_users_code),
            trainer.at(self._checked(x), carried or self.statistics or {}) as changes,
        ):
            outputs, targets = self._found.calling.outputs(trainer, samples, rows)
            require_gradient(trainer, loss_of(trainer, outputs, targets))
            gradient = trainer.gradient(weight)
        if carried is not None:
            carried.update(changes)
        if trainer.is_checking and (names := trainer.unregistered_state()):
            note = (
                f"Training changes {_listed(names)}, which measurements and module_at do not see. "
                "If it matters to them, keep it in a buffer, with register_buffer."
            )
            self._notes[note] = None
        return gradient

    def absorb(
        self, x: Floats, current: Statistics, read: Statistics, changes: Statistics
    ) -> Statistics:
        if self.blueprint.layout.is_rounded:
            self.blueprint.layout.round_off(x)
        return self._averages.combined(current, read, changes) if changes else current

    def _checked(self, x: Floats) -> Floats:
        if np.shape(x) != self.shape:
            raise InputError(
                f"job.gradient was given shape {np.shape(x)}; give that of x, {self.shape}"
            )
        return np.asarray(x)

    # What the monitor asks.

    def _choose_samples(self) -> None:
        size = max(FEWEST_SAMPLED, round(SAMPLED_SHARE * self.count))
        random, cost = np.random.default_rng(self._seed), self._found.sample_bytes
        self._sampled, self.sample_note = (self._training, self._held_out), None
        most = max(self.count, len(self._held_out) // HELD_OUT_TIMES)
        if not cost or most <= 2 * size or most * max(cost, len(self.start)) <= CHEAP:
            return
        training, held_out = self._sampled = (
            self._training.only(np.sort(random.permutation(self.count)[:size])),
            self._held_out.only(
                np.sort(random.permutation(len(self._held_out))[: HELD_OUT_TIMES * size])
            ),
        )
        self.sample_note = f"{len(training):,} of the {self.count:,} training samples"
        if len(held_out) < len(self._held_out):
            self.sample_note += f" and {len(held_out):,} of the {len(self._held_out):,} held out"

    def measure(self, x: Floats) -> dict[str, float]:
        return self._row(x, self._training, self._held_out)

    def estimate(self, x: Floats) -> dict[str, float]:
        """Only all the data can show divergence, since the sample may just have no labels."""
        row = self._row(x, *self._sampled)
        return row if math.isfinite(row["objective"] + row["stationarity"]) else self.measure(x)

    def _row(self, x: Floats, training: Samples, held_out: Samples) -> dict[str, float]:
        """Every row has the columns of the first, and the user's code never meets NaN in x."""
        row = dict.fromkeys(self._columns or ("objective", "stationarity"), math.nan)
        if not np.isfinite(x).all():
            return row
        try:
            with users_code(_USERS_CODE):
                found = self._measures(np.asarray(x), statistics_of(x), training, held_out)
        except OverflowError:
            return row
        self._columns[:] = self._columns or found
        return {name: found.get(name, math.nan) for name in self._columns}

    def _measures(
        self, x: Floats, statistics: Statistics | None, training: Samples, held_out: Samples
    ) -> dict[str, float]:
        at = x, (self.statistics or {}) if statistics is None else statistics
        metrics, measure = self._given.metrics, self._measurer.measure
        found = measure(
            *at, training, standing_for=self.count, metrics={} if len(held_out) else metrics
        )
        assert found.gradient is not None
        slopes = (slope.to_dense() for slope in found.gradient.tensors if slope is not None)
        norms = (float(slope.abs().double().norm()) for slope in slopes)
        row = {"objective": found.loss, "stationarity": math.hypot(*norms)}
        if found.loss and not row["stationarity"] and np.array_equal(x, self.blueprint.start()):
            raise SettingError(
                "problem.module",
                f"at the start its loss is {found.loss:.3g} and its gradient is exactly 0, so it "
                "cannot learn; look for a rounding or a sign, or for layers that are all zeros",
            )
        if len(held_out):
            found = measure(
                *at, held_out, standing_for=len(self._held_out), is_held_out=True, metrics=metrics
            )
            row["held_out_loss"] = found.loss
            row |= {} if found.accuracy is None else {"accuracy": found.accuracy}
        return row | found.metrics

    def statistics_at(self, x: Floats) -> Statistics:
        """The run's, if x came from one. Or else as one pass over the data estimates them."""
        if (known := statistics_of(x)) is not None:
            return known
        replica = Replica(self.blueprint, training=True)
        layers = [part for _, part in normalisations(replica.whole) if part.training]
        if not layers or np.array_equal(x, self.blueprint.start()):
            return {}
        order = np.random.default_rng(self._seed).permutation(self.count)
        batches = np.array_split(
            order, max(self.count // (self._given.batch_size or self.count), 1)
        )
        with drawing_from(self._seed), replica.at(np.asarray(x), {}) as changes:
            for number, rows in enumerate(batches, 1):
                for layer in layers:
                    layer.momentum = 1 / number
                self._found.calling.outputs(replica, self._training, rows)
        return changes


def module_at(given: Network, x: Any) -> Any:
    blueprint = Blueprint(given.module, given.loss)
    if np.shape(x) != (size := int(blueprint.layout.bounds[-1]),):
        raise InputError(f"x has shape {np.shape(x)}; give the {size:,} parameters, flat")
    module, statistics = independent_copy(given.module), statistics_of(x)
    if statistics is None and next(normalisations(module), None):
        statistics = NetworkModel(given, 0).statistics_at(x)
    Buffers(*(torch.nn.ModuleDict({"module": m}) for m in (module, given.module))).load(
        statistics or {}
    )
    values = blueprint.layout.tensors(np.asarray(x, blueprint.layout.dtype))
    with torch.no_grad():
        for parameter, tensor in zip(trainable(module), values, strict=False):  # but the loss's
            parameter.copy_(tensor)
    module.eval()
    return module


def _listed(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
