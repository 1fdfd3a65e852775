"""Try the module and its loss on a few samples, to learn how to call them and measure them."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
import torch

from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import SettingError
from asyncsim.problems.kinds.network.calling import Calling, drawing_from, loss_of
from asyncsim.problems.kinds.network.nested import leaves, mapped, on_tensors, tensors
from asyncsim.problems.kinds.network.replica import Blueprint, Replica
from asyncsim.problems.kinds.network.samples import Samples
from asyncsim.problems.kinds.network.watching import Watch

FEW = 4  # samples in a batch of the trial
USUAL_BYTES = 2**24  # of a piece's activations, which should stay in the cache
MOST_BYTES = 2**30  # of what must be held at once to get a loss exactly
MOST_ROWS = 4096  # in a piece of the usual size


class Joining(Enum):
    """How the loss of many samples follows from pieces of them."""

    WEIGHTED = auto()
    """It is one of PyTorch's own means or sums, so the pieces' losses combine."""
    OUTPUTS = auto()
    """It depends only on the outputs, the targets and x, so it is given all the pieces' outputs."""
    UNKNOWN = auto()


@dataclass(frozen=True)
class Findings:
    calling: Calling
    in_training_mode: bool
    """Whether measurements must be."""
    joining: Joining = Joining.UNKNOWN
    is_sum: bool = False
    sample_bytes: float = 0.0
    """Of activations."""
    at_once: int = sys.maxsize
    """Samples in a piece."""
    at_most: int = sys.maxsize
    """Samples in a piece, where fewer pieces are more exact."""
    joined_bytes: tuple[float, ...] = (0.0,)
    """That the loss of joined outputs takes, as a polynomial in their number."""

    def can_join(self, count: int) -> bool:
        fits = np.polyval(self.joined_bytes, count) <= MOST_BYTES
        return self.joining is Joining.OUTPUTS and bool(fits)


def findings_on(blueprint: Blueprint, x: Floats, samples: Samples, batch: int | None) -> Findings:
    """`batch` is None if the module is only ever given all the samples, which it may rely on."""
    failures: list[Exception] = []
    for training in False, True:  # some modules give a loss, or its gradient, only in training
        trial = _Trial(Replica(blueprint, training), x, samples, batch)
        try:
            calling = trial.calling(tensors(blueprint.layout.tensors(x))[0].real.dtype)
        except Exception as error:
            failures.append(error)
            continue
        return trial.extended(Findings(calling, training))
    raise next((own for own in failures if isinstance(own, InputError)), failures[-1])


def require_gradient(replica: Replica, loss: Any) -> None:
    """Make the backward pass."""
    if replica.is_checking:
        replica.require_no_strays(loss)
    if loss.requires_grad:
        loss.backward()
    if replica.is_checking and not replica.has_gradient:
        raise SettingError(
            "problem.loss",
            "no parameter of the module gets a gradient from it; look for a detach, a no_grad, an "
            "argmax or a NumPy array between the two",
        )


@contextmanager
def uncompiled() -> Iterator[None]:
    """`torch.compile` would compile again for each size of batch, and for being watched."""
    stance = "torch._dynamo" in sys.modules and getattr(torch.compiler, "set_stance", None)
    with stance("force_eager") if stance else nullcontext():
        yield


def joined(pieces: list[Any]) -> Any:
    return mapped(lambda *own: torch.cat(own) if torch.is_tensor(own[0]) else own[0], *pieces)


def rows_of(tree: Any, rows: Ints) -> Any:
    return on_tensors(lambda tensor: tensor[torch.from_numpy(rows)], tree)


def has_a_row_each(tree: Any, count: int) -> bool:
    return all(
        leaf is None or (torch.is_tensor(leaf) and leaf.shape[:1] == (count,))
        for leaf in leaves(tree)
    )


@dataclass
class _Pass:
    outputs: Any
    targets: Any
    loss: float
    divisor: float | None
    """If the loss is one of PyTorch's own."""
    is_sum: bool
    bytes: int


class _Trial:
    def __init__(self, replica: Replica, x: Floats, samples: Samples, batch: int | None) -> None:
        self._replica, self._x, self._samples, self._batch = replica, x, samples, batch
        self._rows = np.arange(len(samples))
        if batch is not None:
            self._rows = np.resize(np.random.default_rng(0).permutation(len(samples)), 3 * FEW)
        self._first = self._rows if batch is None else self._rows[: 1 if batch == 1 else FEW]

    @contextmanager
    def _trying(self) -> Iterator[None]:
        with uncompiled(), drawing_from(0), self._replica.at(self._x, {}, check=True):
            yield

    def calling(self, real: Any) -> Calling:
        """With the data's own types if they will do, and else with the fewest conversions."""
        with drawing_from(0):
            inputs, targets = self._samples.batch(self._first)
            is_per_sample = isinstance(inputs, list) and self._grows(inputs)
        plain = Calling.of(self._replica.module, inputs, inputs is targets)
        plain = Calling() if is_per_sample else plain
        failures: list[Exception] = []
        for types in (None, None), (None, real), (real, None), (real, real):
            calling = replace(plain, input_type=types[0], target_type=types[1])
            try:
                with self._trying():
                    # Twice, to tell a stray parameter from a tensor of one batch.
                    for check in Replica.require_no_strays, require_gradient:
                        pair = self._outputs(calling, self._first)
                        check(self._replica, loss_of(self._replica, *pair))
                return calling
            except (RuntimeError, IndexError, ValueError, TypeError, AttributeError) as error:
                if isinstance(error, InputError):
                    raise
                failures.append(error)
            except OverflowError as error:
                complaint = "at the start the outputs are not finite; look for NaN in the data"
                raise SettingError("problem.module", complaint) from error
        raise self._explained(failures, plain, inputs)

    def _grows(self, inputs: list[Any]) -> bool:
        """Whether the list has an item for each sample, and not for each argument."""
        return (
            len(inputs) == len(self._first) > 1
            and len(self._samples.batch(self._first[:1])[0]) == 1
        )

    def _explained(self, failures: list[Exception], calling: Calling, inputs: Any) -> Exception:
        """The last attempt's failure is the one that types cannot mend, unless it is of types."""
        error = failures[0 if "type" in str(failures[-1]) else -1]
        is_nested = isinstance(inputs, Mapping | tuple | list)
        if not is_nested or calling.spreads or not isinstance(error, TypeError | AttributeError):
            return error
        parts = (
            f"the entries {list(inputs)}" if isinstance(inputs, Mapping) else f"{len(inputs)} parts"
        )
        refusal = SettingError(
            "problem.data",
            f"its inputs have {parts}, which are not the arguments of the module's `forward`, and "
            f"given them whole it failed ({error}); make them match, or give one tensor",
        )
        refusal.__cause__ = error
        return refusal

    def _outputs(self, calling: Calling, rows: Ints) -> tuple[Any, Any]:
        return calling.outputs(self._replica, self._samples, rows)

    def extended(self, found: Findings) -> Findings:
        if self._batch is None:
            return found
        self._calling, rows = found.calling, self._rows
        try:
            with self._trying():
                both, second, first = (self._pass(own) for own in (rows, rows[FEW:], rows[:FEW]))
        except Exception:  # samples of different sizes, say
            return replace(found, at_once=self._batch, at_most=self._batch)
        sample_bytes = max((both.bytes - first.bytes) / (2 * FEW), 1.0)
        growth = _growth([own.bytes for own in (first, second, both)], FEW)
        least, counts = max(min(self._batch, 8 * FEW), FEW), np.geomspace(1, 2**30, 121)
        at_once, at_most = (
            int(counts[np.polyval([*growth[:2], 0], counts) <= room].max(initial=least))
            for room in (USUAL_BYTES, MOST_BYTES)
        )
        found = replace(
            found, sample_bytes=sample_bytes, at_once=min(at_once, MOST_ROWS), at_most=at_most
        )
        if _combine(first, second, both):
            return replace(found, joining=Joining.WEIGHTED, is_sum=both.is_sum)
        with suppress(Exception), self._trying():
            doubled = self._pass(np.tile(rows[:FEW], 2)).loss
            found = replace(found, is_sum=abs(doubled - 2 * first.loss) < abs(first.loss) / 3)
            if self._depends_only_on_outputs(first, both):
                return replace(found, joining=Joining.OUTPUTS, joined_bytes=self._loss_bytes(both))
        return found

    def _pass(self, rows: Ints) -> _Pass:
        with drawing_from(0), _weighing() as (watch, weight):
            outputs, targets = self._outputs(self._calling, rows)
            with drawing_from(0):
                loss = loss_of(self._replica, outputs, targets)
        call, outputs = watch.behind(loss), on_tensors(torch.detach, outputs)
        divisor, is_sum = (call.divisor(), call.is_sum) if call else (None, False)
        return _Pass(outputs, targets, loss.item(), divisor, is_sum, weight())

    def _depends_only_on_outputs(self, first: _Pass, both: _Pass) -> bool:
        """And not on something that the last batch has left in the module, such as a KL term."""
        for own, count in (first, FEW), (both, 3 * FEW):
            if not has_a_row_each((own.outputs, own.targets), count):
                return False
        joined([(own.outputs, own.targets) for own in (first, both)])
        with drawing_from(0):
            again = loss_of(self._replica, both.outputs, both.targets).item()
        return again == both.loss or (math.isnan(again) and math.isnan(both.loss))

    def _loss_bytes(self, example: _Pass) -> tuple[float, ...]:
        counts, sizes = [3 * FEW * times for times in (1, 2, 3)], []
        for count in counts:
            with _weighing() as (_, weight):
                whole = example.outputs, example.targets
                loss_of(self._replica, *rows_of(whole, np.arange(count) % (3 * FEW)))
            sizes.append(weight())
        return _growth(sizes, 3 * FEW)


def _growth(sizes: list[int], count: int) -> tuple[float, float, float]:
    """The polynomial through the bytes of one, two and three times so many samples.

    A loss that compares every pair of samples grows as a square.
    """
    square = max(sizes[2] - 2 * sizes[1] + sizes[0], 0) / (2 * count**2)
    return square, max((sizes[2] - sizes[0]) / (2 * count) - 4 * count * square, 1.0), sizes[0]


@contextmanager
def _weighing() -> Iterator[tuple[Watch, Callable[[], int]]]:
    """And the bytes that were used. TorchScript shows only those that it saves for the gradient."""
    sizes: list[int] = []

    def noting(tensor: Any) -> Any:
        sizes.append(tensor.numel() * tensor.element_size())
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(noting, lambda kept: kept), Watch() as watch:
        yield watch, lambda: max(watch.bytes, sum(sizes))


def _combine(first: _Pass, second: _Pass, both: _Pass) -> bool:
    """Even PyTorch's own loss does not, if it is given numbers that mix the samples."""
    if first.divisor is None or second.divisor is None or both.divisor is None:
        return False
    totals = [
        (own.loss if own.is_sum else own.loss * own.divisor) if own.divisor else 0.0
        for own in (first, second, both)
    ]
    return math.isclose(totals[0] + totals[1], totals[2], rel_tol=1e-5)
