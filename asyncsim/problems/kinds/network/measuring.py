"""The loss of many samples as if they were one batch, computed a piece at a time."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import SettingError
from asyncsim.foundations.statistics import Statistics
from asyncsim.problems.kinds.network.calling import drawing_from, loss_of
from asyncsim.problems.kinds.network.layout import Gradient
from asyncsim.problems.kinds.network.nested import mapped, on_tensors, tensors
from asyncsim.problems.kinds.network.replica import Blueprint, Replica
from asyncsim.problems.kinds.network.samples import Samples
from asyncsim.problems.kinds.network.trial import (
    MOST_BYTES,
    Findings,
    Joining,
    joined,
    rows_of,
    uncompiled,
)
from asyncsim.problems.kinds.network.watching import Watch

Metrics = Mapping[str, Callable[[Any, Any], Any]]

IN_PIECES = (
    "{} could not be computed on all the samples at once, so the history has its {} over pieces of "
    "the data. That is exact only if every sample counts alike, and alone."
)


@dataclass
class Measurement:
    loss: float = math.nan
    gradient: Gradient | None = None
    accuracy: float | None = None
    metrics: dict[str, float] = field(default_factory=dict)


@dataclass
class Piece:
    rows: Ints
    outputs: Any
    targets: Any
    loss: Any
    divisor: float
    hits: tuple[int, int] | None


class Measurer:
    """Each piece has its own seed, so the same samples always meet the same augmentation."""

    def __init__(self, blueprint: Blueprint, found: Findings, seed: int) -> None:
        self.found, self._seed = found, seed
        self.replica = Replica(blueprint, found.in_training_mode)
        self.notes: dict[str, None] = {}

    @contextmanager
    def at(self, x: Floats, statistics: Statistics) -> Iterator[None]:
        with uncompiled(), drawing_from(self._seed), self.replica.at(x, statistics):
            yield

    def measure(
        self,
        x: Floats,
        statistics: Statistics,
        samples: Samples,
        *,
        standing_for: int | None = None,
        is_held_out: bool = False,
        metrics: Metrics | None = None,
    ) -> Measurement:
        """Of held-out samples it has the accuracy, and of the others the gradient.

        A loss that is a sum is scaled up to the number of samples that these are `standing_for`.
        """
        count, found = standing_for or len(samples), self.found
        tally = _Tally(metrics or {})
        with self.at(x, statistics):
            is_one_piece = count == len(samples) <= found.at_once
            if found.can_join(count) and not is_one_piece:
                with suppress(Unjoinable):
                    return self._by_outputs(samples, count, is_held_out, tally)
                tally = _Tally(metrics or {})
            return self._by_losses(samples, count, is_held_out, tally)

    def pieces(self, samples: Samples, at_once: int, with_hits: bool = False) -> Iterator[Piece]:
        """Of nearly equal sizes, and shuffled, in case a layer mixes the samples of a batch."""
        order, count = np.arange(len(samples)), -(-len(samples) // at_once)
        if count > 1:
            np.random.default_rng(self._seed).shuffle(order)
        for number, rows in enumerate(np.array_split(order, count)):
            with drawing_from(self._seed + 4 * number), Watch() as watch:
                outputs, targets = self.found.calling.outputs(self.replica, samples, rows)
                loss = loss_of(self.replica, outputs, targets)
            call = watch.behind(loss)
            hits = watch.hits(outputs, targets, loss, len(rows)) if with_hits else None
            yield Piece(rows, outputs, targets, loss, call.divisor() if call else len(rows), hits)

    def _by_losses(
        self, samples: Samples, count: int, is_held_out: bool, tally: "_Tally"
    ) -> Measurement:
        found, at_once = self.found, self.found.at_once
        if found.joining is not Joining.WEIGHTED:
            at_once = found.at_most
            if len(samples) > at_once:
                self.notes[IN_PIECES.format("The loss", "sum" if found.is_sum else "mean")] = None
        total = weights = 0.0
        for piece in self.pieces(samples, at_once, is_held_out):
            tally.add(piece)
            if piece.divisor:  # or else all of its labels are ignored
                weight = 1.0 if found.is_sum else piece.divisor / len(samples)
                total, weights = total + weight * piece.loss.item(), weights + weight
                if not is_held_out and piece.loss.requires_grad:
                    (weight * piece.loss).backward()
        scale = count / len(samples) if found.is_sum else 1 / (weights or math.nan)
        gradient = None if is_held_out else self.replica.gradient(scale)
        return Measurement(scale * total, gradient, *tally.results(self.notes))

    def _by_outputs(
        self, samples: Samples, count: int, is_held_out: bool, tally: "_Tally"
    ) -> Measurement:
        """The loss's slopes at the joined outputs then go back through each piece in turn."""
        _, outputs, targets = self.joined_outputs(samples, tally, is_held_out)
        whole = outputs, targets
        if count > len(samples):
            whole = rows_of(whole, np.arange(count) % len(samples))
        loss, results = loss_of(self.replica, *whole), tally.results(self.notes)
        if is_held_out:
            return Measurement(loss.item(), None, *results)
        loss.backward()
        first = 0
        for piece in self.pieces(samples, self.found.at_once):
            span = slice(first, first := first + len(piece.rows))
            pairs = zip(tensors(piece.outputs), tensors(outputs), strict=True)
            used = [(own, of) for own, of in pairs if own.requires_grad and of.grad is not None]
            torch.autograd.backward([own for own, _ in used], [of.grad[span] for _, of in used])
        return Measurement(loss.item(), self.replica.gradient(), *results)

    def joined_outputs(
        self, samples: Samples, tally: "_Tally | None" = None, with_hits: bool = False
    ) -> tuple[Ints, Any, Any]:
        """The rows in their new order, their outputs as the leaves of a graph, and the targets."""
        rows, pairs = [], []
        for piece in self.pieces(samples, self.found.at_once, with_hits):
            rows.append(piece.rows)
            pairs.append(on_tensors(torch.detach, (piece.outputs, piece.targets)))
            if tally:
                tally.add(piece)
        try:
            outputs, targets = joined(pairs)
        except RuntimeError:  # each batch is padded to its own length
            raise Unjoinable from None
        return np.concatenate(rows), on_tensors(_as_leaf, outputs), targets


class Unjoinable(Exception):
    """The pieces' outputs differ in shape."""


def _as_leaf(tensor: Any) -> Any:
    return tensor.requires_grad_(tensor.is_floating_point() or tensor.is_complex())


class _Tally:
    """Gathers the accuracy and the user's metrics, which get all the outputs if those fit."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics, self._hits = metrics, list[tuple[int, int] | None]()
        self._pairs, self._counts, self._bytes = list[Any](), list[int](), 0
        self._values: list[tuple[int, dict[str, float]]] = []

    def add(self, piece: Piece) -> None:
        self._hits.append(piece.hits)
        if self._metrics:
            self._pairs.append(on_tensors(torch.detach, (piece.outputs, piece.targets)))
            self._counts.append(len(piece.rows))
            self._bytes += sum(t.numel() * t.element_size() for t in tensors(self._pairs[-1]))
            if self._bytes > MOST_BYTES:
                self._evaluate()

    def results(self, notes: dict[str, None]) -> tuple[float | None, dict[str, float]]:
        self._evaluate()
        if len(self._values) > 1:
            notes[IN_PIECES.format("Each of problem.metrics", "mean")] = None
        counts = [count for count, _ in self._values]
        metrics = {
            name: float(np.average([row[name] for _, row in self._values], weights=counts))
            for name in self._metrics
        }
        certain = [hits for hits in self._hits if hits]
        labels = sum(count for _, count in certain) * (len(certain) == len(self._hits))
        return sum(hits for hits, _ in certain) / labels if labels else None, metrics

    def _evaluate(self) -> None:
        groups = list(zip(self._counts, self._pairs, strict=True))
        if len(groups) > 1:
            with suppress(RuntimeError, KeyError):
                groups = [(sum(self._counts), mapped(self._joined_leaf, *self._pairs))]
        with torch.no_grad():
            self._values += [(count, self._row(*pair)) for count, pair in groups]
        self._pairs, self._counts, self._bytes = [], [], 0

    def _joined_leaf(self, *own: Any) -> Any:
        if all(leaf is None for leaf in own):
            return None
        shapes = [leaf.shape[:1] if torch.is_tensor(leaf) else None for leaf in own]
        if shapes == [(count,) for count in self._counts]:
            return torch.cat(own)
        if all(shape == () for shape in shapes):  # such as the loss in a library's output
            return sum(n * leaf for n, leaf in zip(self._counts, own, strict=True)) / sum(
                self._counts
            )
        raise RuntimeError("it has no row for each sample")

    def _row(self, outputs: Any, targets: Any) -> dict[str, float]:
        return {
            name: _number(name, metric(outputs, targets)) for name, metric in self._metrics.items()
        }


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, RuntimeError):
        what = " ".join(repr(value).split())[:60]
        raise SettingError(
            f"problem.metrics.{name}", f"it returned {what}; return one number"
        ) from None
