"""A module's buffers as running statistics, and how those of several jobs combine."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from asyncsim.foundations.statistics import Statistics

LARGE = 2**14  # numbers, in a buffer that is too slow to compare after every batch
_COUNT, _AVERAGES = "num_batches_tracked", ("running_mean", "running_var")


class Buffers:
    """Those of one copy, with its frozen parameters, since `forward` may change both alike.

    Statistics hold only the ones that differ from the source's.
    """

    def __init__(self, module: Any, source: Any) -> None:
        self._slots = {key: (table, name) for key, table, name in _slots(module)}
        self._first = {key: _values(table[name]) for key, table, name in _slots(source)}
        self._held = dict(self._first)
        self._marks: dict[str, Any] = {}
        self._caches = {
            _key(prefix, name)
            for prefix, part in module.named_modules()
            for name in part._non_persistent_buffers_set
        }

    def load(self, statistics: Mapping[str, Any]) -> None:
        for key, (table, name) in self._slots.items():
            if (wanted := statistics.get(key, self._first[key])) is self._held[key]:
                continue
            self._held[key], tensor = wanted, table[name]
            if wanted is None or tensor is None:
                table[name] = None if wanted is None else torch.tensor(wanted)
            elif tensor.shape == wanted.shape and tensor.grad_fn is None:
                tensor.data.copy_(torch.from_numpy(wanted))
            else:
                table[name] = torch.tensor(wanted, dtype=tensor.dtype)

    def changes(self, thoroughly: bool) -> Statistics:
        """Since they were loaded. Not every change leaves a mark, so most are compared."""
        changed = {}
        for key, (table, name) in list(self._slots.items()):
            if (tensor := table[name]) is None:
                continue
            held, first = self._held[key], self._first[key]
            seems_constant = held is first and tensor.numel() > LARGE
            if seems_constant and self._is_unmarked(key, tensor) and not thoroughly:
                continue
            if key in self._caches and (first is None or first.shape != tensor.shape):
                del self._slots[key]  # a table that grows as it is needed
            elif held is None or not np.array_equal(_values(tensor), held):
                changed[key] = self._held[key] = _values(tensor).copy()
        return changed

    def _is_unmarked(self, key: str, tensor: Any) -> bool:
        before, self._marks[key] = self._marks.get(key), (tensor.data_ptr(), tensor._version)
        return before == self._marks[key]


class Averages:
    """Combines a job's statistics with those that the server has by the time it commits.

    Adding stale changes would make a running average oscillate, and taking the job's own would
    forget the batches of all the other cores. So the job's batches enter the server's averages.
    """

    def __init__(self, module: Any) -> None:
        self.has_any = next(_slots(module), None) is not None
        self._momenta = {prefix: part.momentum for prefix, part in normalisations(module)}
        self._first = {
            _key(prefix, name): _values(tensor)
            for prefix, part in normalisations(module)
            for name, tensor in part._buffers.items()
        }

    def combined(self, current: Statistics, read: Statistics, changes: Statistics) -> Statistics:
        new = current | changes
        if current is read:
            return new
        now, then, left = (self._first | own for own in (current, read, read | changes))
        for prefix, momentum in self._momenta.items():
            count, keys = _key(prefix, _COUNT), [_key(prefix, name) for name in _AVERAGES]
            batches = int(left[count] - then[count])
            if batches:
                new[count] = np.asarray(now[count] + batches)
            for key in changes.keys() & keys:
                if momentum is None:  # a plain mean of all the batches
                    added = int(left[count]) * left[key] - int(then[count]) * then[key]
                    new[key] = (int(now[count]) * now[key] + added) / max(int(new[count]), 1)
                else:
                    kept = (1 - momentum) ** max(batches, 1)
                    new[key] = left[key] + kept * (now[key] - then[key])
        return new


def normalisations(module: Any) -> Iterator[tuple[str, Any]]:
    """PyTorch's own layers that keep running averages, scripted or not."""
    for prefix, part in module.named_modules():
        is_scripted = getattr(part, "original_name", "").startswith(("BatchNorm", "InstanceNorm"))
        is_known = is_scripted or isinstance(part, torch.nn.modules.batchnorm._NormBase)
        if is_known and hasattr(part, "momentum") and getattr(part, _COUNT, None) is not None:
            yield prefix, part


def _slots(module: Any) -> Iterator[tuple[str, Any, str]]:
    for prefix, part in module.named_modules():
        for table in part._buffers, part._parameters:
            for name, tensor in table.items():
                is_dense = tensor is not None and tensor.layout == torch.strided
                is_state = is_dense and not (tensor.requires_grad or tensor.is_quantized)
                if is_state or (tensor is None and table is part._buffers):
                    yield _key(prefix, name), table, name


def _key(prefix: str, name: str) -> str:
    return f"{prefix}.{name}"


def _values(tensor: Any) -> Any:
    if tensor is None:
        return None
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
