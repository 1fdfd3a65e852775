"""Give one batch to the module and to its loss, as the user's own loop would."""

import inspect
import random
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Ints
from asyncsim.foundations.spec import SettingError
from asyncsim.problems.kinds.network.nested import on_tensors, tensors
from asyncsim.problems.kinds.network.replica import Replica
from asyncsim.problems.kinds.network.samples import Samples, targets_of


@dataclass(frozen=True)
class Calling:
    spreads: bool = False
    """Whether the inputs' parts are `forward`'s arguments."""
    names: tuple[str, ...] | None = None
    """The entries that it takes, if the batch is one dictionary."""
    input_type: Any = None
    """If the module refuses the data's own types: the one for real numbers. Integers get longs."""
    target_type: Any = None

    @classmethod
    def of(cls, module: Any, inputs: Any, is_whole_batch: bool) -> "Calling":
        """Inputs are spread if `forward` can take them that way, and otherwise given whole."""
        signature = _signature(module)
        is_packed = isinstance(inputs, torch.nn.utils.rnn.PackedSequence)
        if isinstance(inputs, tuple | list) and not is_packed:
            return cls(_binds(signature, *inputs))
        if not isinstance(inputs, Mapping):
            return cls()
        kinds = {name: parameter.kind for name, parameter in signature.parameters.items()}
        takes_any = inspect.Parameter.VAR_KEYWORD in kinds.values()
        if not is_whole_batch or (takes_any and not kinds.keys() & inputs.keys()):
            return cls(_binds(signature, **{str(name): None for name in inputs}))
        names = tuple(
            n for n in inputs if n in kinds or (takes_any and n not in ("labels", "label"))
        )
        return cls(bool(names) and _binds(signature, **dict.fromkeys(names)), names)

    def outputs(self, replica: Replica, samples: Samples, rows: Ints) -> tuple[Any, Any]:
        """With the targets."""
        inputs, targets = samples.batch(rows)
        if targets is inputs:  # they must survive a first layer that works in place
            targets = on_tensors(torch.clone, targets_of(inputs, targets))
        inputs, targets = _typed(inputs, self.input_type), _typed(targets, self.target_type)
        try:
            return self._call(replica.module, inputs), targets
        except ValueError as error:
            if len(rows) == 1 and "more than 1 value per channel" in str(error):
                raise SettingError(
                    "problem.batch_size",
                    "batch normalisation cannot train on one sample; make it at least 2, and give "
                    "each of any shards two samples, with fewer machine.cores",
                ) from None
            if re.search(r"\b(nan|inf)\b", str(error)):  # as a distribution checks its parameters
                raise OverflowError(str(error)) from error
            raise

    def _call(self, module: Any, inputs: Any) -> Any:
        if not self.spreads:
            return module(inputs)
        if isinstance(inputs, Mapping):
            return module(**{name: inputs[name] for name in self.names or inputs})
        return module(*inputs)


def loss_of(replica: Replica, outputs: Any, targets: Any) -> Any:
    try:
        loss = replica.loss(outputs, targets)
    except (RuntimeError, ValueError) as error:
        if not all(tensor.isfinite().all() for tensor in tensors(outputs)):
            raise OverflowError(str(error)) from error  # which ends a run as diverged
        raise
    if not torch.is_tensor(loss) or loss.numel() != 1:
        what = f"shape {tuple(loss.shape)}" if torch.is_tensor(loss) else f"a {type(loss).__name__}"
        remedy = "return a tensor of one number, such as a batch's mean loss"
        raise SettingError("problem.loss", f"it returned {what}; {remedy}")
    return loss


@contextmanager
def drawing_from(seed: int, everywhere: bool = True) -> Iterator[None]:
    """Dropout draws from PyTorch's generator, and augmentation from NumPy's and Python's too."""
    generators: list[Any] = [torch.default_generator]
    generators += [np.random.mtrand._rand, random] if everywhere else []
    with seeds.seeded_with(generators, [seed, seed >> 1, seed >> 2]):
        yield


def _signature(module: Any) -> inspect.Signature:
    module = getattr(module, "_orig_mod", module)  # that `torch.compile` has wrapped
    if schema := getattr(module.forward, "schema", None):  # of TorchScript
        usual = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature(
            [inspect.Parameter(own.name, usual, default=None) for own in schema.arguments[1:]]
        )
    return inspect.signature(module.forward)


def _binds(signature: inspect.Signature, /, *positional: Any, **named: Any) -> bool:
    try:
        signature.bind(*positional, **named)
    except TypeError:
        return False
    return True


def _typed(tree: Any, real: Any) -> Any:
    def converted(tensor: Any) -> Any:
        if tensor.is_floating_point():
            return tensor.to(real)
        return tensor if tensor.is_complex() or tensor.dtype in kept else tensor.long()

    if real is None:
        return tree
    # Among other tensors, these are masks and images.
    kept = (torch.bool, torch.uint8) if len(tensors(tree)) > 1 else ()
    return on_tensors(converted, tree)
