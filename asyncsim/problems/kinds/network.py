"""A PyTorch module, a loss and a data set. x is the module's trainable parameters, flattened."""

from copy import deepcopy
from numbers import Real
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator, field_validator

from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import Count, SettingError, described
from asyncsim.problems.base import PlainProblem, Problem
from asyncsim.problems.keys.held_out import share_or_count, split_rows
from asyncsim.problems.keys.sharded import Sharded
from asyncsim.problems.kinds.function import Code
from asyncsim.problems.views.oracle import Caller, FiniteSum, Sampling
from asyncsim.usercode.tracebacks import users_code

AT_ONCE = 4096  # samples, when all of them are measured

Object = Annotated[Any, PlainSerializer(described, Any)]
Samples = tuple[Any, Any]  # tensors of inputs and of targets


def _torch() -> ModuleType:
    try:
        import torch
    except ImportError:
        raise InputError('a network needs PyTorch; pip install "asyncsim[torch]"') from None
    return torch


def _samples(data: Any) -> Samples:
    torch = _torch()
    if isinstance(data, torch.utils.data.DataLoader):
        raise ValueError("give the loader's .dataset, and its batch size as batch_size")
    if isinstance(data, torch.utils.data.Dataset):
        data = torch.utils.data.default_collate([data[k] for k in range(len(data))])
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise ValueError("give a pair (inputs, targets), or a torch Dataset of such pairs")
    inputs, targets = (p if torch.is_tensor(p) else torch.tensor(np.asarray(p)) for p in data)
    if not 0 < len(inputs) == len(targets):
        raise ValueError(f"it has {len(inputs):,} inputs and {len(targets):,} targets; match them")
    return inputs.detach(), targets.detach()


class Network(Sharded, PlainProblem):
    """The mean loss of a PyTorch module over a data set, from the module's present parameters."""

    kind: str = "network"
    module: Object
    loss: Code
    """Of (outputs, targets): the mean over a batch, as PyTorch's losses give by default."""
    data: Annotated[Any, PlainValidator(_samples), PlainSerializer(described, Any)]
    holdout: Object = 0
    """A count or a share of the samples, chosen by the seed; or data of its own."""
    batch_size: Count | None = 32

    if TYPE_CHECKING:  # keys are given in looser types than they are kept in

        def __init__(self, **keys: Any) -> None: ...

    @field_validator("module")
    @classmethod
    def _private_copy(cls, module: Any) -> Any:
        if not isinstance(module, _torch().nn.Module) or not _trainable(module):
            raise ValueError("give a torch.nn.Module with parameters to train")
        return deepcopy(module).cpu()

    @field_validator("holdout")
    @classmethod
    def _number_or_samples(cls, given: Any) -> Any:
        return share_or_count(given) if isinstance(given, Real) else _samples(given)

    def identity(self, seed: int) -> str:
        return f"{id(self.module)} {seed}"  # the copy is this table's own

    def build(self, seed: int) -> "NetworkModel":
        training, held_out = self.data, self.holdout
        owners, notes = self._listed_owners(len(training[0]))
        if not isinstance(held_out, tuple):
            kept, apart = split_rows(held_out, len(training[0]), seed)
            training, held_out = (tuple(part[rows] for part in training) for rows in (kept, apart))
            owners = None if owners is None else owners[kept]
        by_label = self.shards and self.shards.by == "label"
        labels: Any = _labels(training[1]) if by_label else np.empty(0)
        sampling = self._sampling(labels, None if labels.dtype.kind == "f" else labels, owners)
        model = NetworkModel(self, training, held_out, sampling)
        model.notes += notes
        return model

    def module_at(self, x: Floats) -> Any:
        """A copy of the module with these parameters, such as a result's x."""
        module = _without_running_statistics(deepcopy(self.module))
        _load(_trainable(module), x)
        return module.eval()


class NetworkModel(Problem, FiniteSum):
    """Its stationarity is ‖∇f(x)‖₂ over all the training samples, without dropout."""

    def __init__(
        self, given: Network, training: Samples, held_out: Samples, sampling: Sampling
    ) -> None:
        self._given, self._module = given, _without_running_statistics(deepcopy(given.module))
        parameters = _trainable(self._module)
        self._training, self._held_out = (
            _typed(samples, parameters[0].dtype) for samples in (training, held_out)
        )
        self.start = _flat([parameter.detach() for parameter in parameters])
        self.shape, self.count, self.sampling = self.start.shape, len(training[0]), sampling
        self._bounds = np.cumsum([0, *(parameter.numel() for parameter in parameters)])
        if any(getattr(part, "track_running_stats", False) for part in given.module.modules()):
            self.notes = (
                "Running statistics are no part of x, so normalisation uses each batch's own.",
            )

    @property
    def block_bounds(self) -> Ints:
        return self._bounds

    def gradient(self, x: Floats) -> Floats:
        return self._evaluate(x, self._training, train=False)[1]

    def batch_gradient(self, x: Floats, rows: Ints, caller: Caller) -> Floats:
        torch, (inputs, targets) = _torch(), self._training
        with torch.random.fork_rng(devices=[]):  # dropout follows the core's stream
            torch.default_generator.manual_seed(int(caller.random.integers(2**63)))
            return self._evaluate(x, (inputs[rows], targets[rows]), train=True)[1]

    def measure(self, x: Floats) -> dict[str, float]:
        with users_code("the network or its loss"):
            value, gradient, accuracy = self._evaluate(x, self._training, train=False)
            row = {"objective": value, "stationarity": float(np.linalg.norm(gradient))}
            if len(self._held_out[0]):
                with _torch().no_grad():
                    row["held_out_loss"], _, accuracy = self._evaluate(x, self._held_out, False)
                row |= {} if accuracy is None else {"accuracy": accuracy}
        return row

    def _evaluate(
        self, x: Floats, samples: Samples, train: bool
    ) -> tuple[float, Floats, float | None]:
        """The mean loss, its gradient and, if the targets are classes, the accuracy."""
        module, count = self._module.train(train), len(samples[0])
        parameters, value, hits = _trainable(module), 0.0, []
        _load(parameters, x)
        module.zero_grad(set_to_none=False)
        for inputs, targets in zip(*(part.split(AT_ONCE) for part in samples), strict=True):
            outputs = module(inputs)
            loss = self._given.loss(outputs, targets)
            if getattr(loss, "ndim", None) != 0:
                raise InputError("problem.loss must return one tensor number: a batch's mean loss")
            value += loss.item() * len(targets) / count
            if loss.requires_grad:
                (loss * (len(targets) / count)).backward()
            elif not train:
                hits.append(_hits(outputs, targets))
        slopes = [p.new_zeros(p.shape) if p.grad is None else p.grad for p in parameters]
        return value, _flat(slopes), sum(hits) / count if hits and None not in hits else None  # type: ignore[arg-type]


def _labels(targets: Any) -> Any:
    """One number for each sample: its target, or the class of a one-hot row."""
    rows = (targets.double() if targets.is_floating_point() else targets).numpy()
    rows = rows.reshape(len(rows), -1)
    if rows.shape[1] == 1:
        return rows[:, 0]
    if (rows >= 0).all() and np.allclose(rows.sum(axis=1), 1, atol=1e-3):
        return rows.argmax(axis=1)
    complaint = f"a sample has {rows.shape[1]:,} targets, and so no label"
    raise SettingError("problem.shards", f'{complaint}; use "even", or give an array of owners')


def _hits(outputs: Any, targets: Any) -> int | None:
    """Of scores for each class, or of one score whose sign is the class."""
    if not targets.is_floating_point() and outputs.ndim == 2 and targets.ndim == 1:
        return int((outputs.argmax(1) == targets).sum())
    if outputs.shape == targets.shape and ((targets == 0) | (targets == 1)).all():
        threshold = 0.5 if ((outputs >= 0) & (outputs <= 1)).all() else 0.0
        return int(((outputs > threshold) == targets).sum()) if outputs[0].numel() == 1 else None
    return None


def _trainable(module: Any) -> list[Any]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def _flat(tensors: list[Any]) -> Floats:
    return np.concatenate([tensor.numpy().ravel() for tensor in tensors], dtype=np.float64)


def _load(parameters: list[Any], x: Floats) -> None:
    sizes = [parameter.numel() for parameter in parameters]
    if np.shape(x) != (sum(sizes),):
        raise InputError(f"x has shape {np.shape(x)}; give the {sum(sizes):,} parameters, flat")
    for parameter, values in zip(parameters, np.split(x, np.cumsum(sizes)), strict=False):
        parameter.detach().numpy()[...] = values.reshape(parameter.shape)


def _typed(samples: Samples, dtype: Any) -> Samples:
    """NumPy's floats are doubles, and most modules' are not. Losses want classes as longs."""
    inputs, targets = (p.to(dtype) if p.is_floating_point() else p.long() for p in samples)
    return inputs, targets


def _without_running_statistics(module: Any) -> Any:
    for part in module.modules():
        if getattr(part, "track_running_stats", False):
            part.track_running_stats, part.running_mean, part.running_var = False, None, None
    return module
