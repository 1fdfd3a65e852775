"""The user's data, as batches of the rows that are asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils import data as loading

from asyncsim.foundations.arrays import Ints
from asyncsim.foundations.spec import SettingError
from asyncsim.problems.kinds.network.nested import leaves, mapped, on_tensors

AT_ONCE = 256  # samples, when only their targets are wanted
_KINDS = "give a pair (inputs, targets), a Dataset with a length, or a DataLoader"
_PLAIN_SAMPLERS = loading.SequentialSampler, loading.RandomSampler


@dataclass(frozen=True, eq=False)
class Indexed:
    """Samples that are fetched one at a time."""

    dataset: Any
    collate_fn: Callable[[Any], Any] | None = None

    def __len__(self) -> int:
        return len(self.dataset)

    @property
    def __name__(self) -> str:
        """For a stored scenario."""
        return type(self.dataset).__name__


def checked(data: Any) -> tuple[Any, ...] | Indexed:
    """As the table keeps it. No array is copied, so one that is mapped from a file stays there."""
    if isinstance(data, tuple) or (isinstance(data, list) and len(data) == 2):
        return _columns(data)
    if isinstance(data, Mapping):
        return _columns((data,))
    if isinstance(data, loading.DataLoader):
        data = _from_loader(data)
    if not isinstance(data, Indexed):
        data = Indexed(data)
    is_one_array = hasattr(data.dataset, "dtype") or hasattr(data.dataset, "dtypes")
    has_rows = all(hasattr(data.dataset, name) for name in ("__len__", "__getitem__"))
    if is_one_array or not has_rows or isinstance(data.dataset, str | loading.IterableDataset):
        raise ValueError(_KINDS)
    if not len(data):
        raise ValueError("it has no samples; give some")
    return data


def _from_loader(loader: Any) -> Indexed:
    if isinstance(loader.dataset, loading.IterableDataset):
        raise ValueError("batches are drawn at random, so give a Dataset that can be indexed")
    sampler, is_usual = loader.sampler, loader.collate_fn is loading.default_collate
    if type(sampler) not in _PLAIN_SAMPLERS or not loader.batch_size:
        raise ValueError(
            "batches are drawn uniformly, and its sampler would be ignored; give the loader's "
            ".dataset or a Subset of it, and put any class weights in the loss"
        )
    return Indexed(loader.dataset, None if is_usual else loader.collate_fn)


def _columns(parts: Any) -> tuple[Any, ...]:
    """A tuple of arrays is several inputs and a list is one's rows, if the lengths allow that."""
    if len(parts) < 2 and not (parts and isinstance(parts[0], Mapping)):
        raise ValueError(_KINDS)
    found = []
    for containers in (tuple, (), (tuple, list)):
        columns = tuple(_as_columns(part, containers) for part in parts)
        found.append([[len(leaf) for leaf in leaves(part)] for part in columns])
        if len(counts := {count for part in found[-1] for count in part}) == 1 and 0 not in counts:
            return columns
    *inputs, targets = (" and ".join(f"{n:,}" for n in dict.fromkeys(own)) for own in found[0])
    if not inputs:
        raise ValueError(f"its entries have {targets or 0} samples; match them")
    raise ValueError(f"it has {' and '.join(inputs)} inputs and {targets} targets; match them")


def _as_columns(part: Any, containers: Any) -> Any:
    if isinstance(part, Mapping):
        return {name: _as_columns(column, containers) for name, column in part.items()}
    if isinstance(part, containers) and all(map(_has_rows, part)):
        columns = [_as_columns(column, containers) for column in part]
        return getattr(type(part), "_make", tuple)(columns)
    if torch.is_tensor(part) and part.ndim:
        return part.detach().cpu()
    try:
        array = np.asarray(part)
    except (ValueError, TypeError, RuntimeError):  # samples of different sizes, say
        array = np.fromiter(part, object)
    if not array.ndim:
        remedy = "give arrays or tensors with a row for each sample, or a Dataset"
        raise ValueError(f"it holds a {type(part).__name__}; {remedy}")
    return tensor_over(array) if array.dtype.kind in "biufc" else array.astype(object)


def _has_rows(part: Any) -> bool:
    return isinstance(part, Mapping | tuple) or bool(getattr(part, "ndim", 0))


def tensor_over(array: Any) -> Any:
    """On the same memory where it can be, without PyTorch's warning if that is read-only."""
    if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array if array.flags.writeable else np.asarray(_Writable(array)))


class _Writable:
    def __init__(self, array: Any) -> None:
        self._owner, layout = array, array.__array_interface__
        self.__array_interface__ = layout | {"data": (layout["data"][0], False)}


@dataclass(frozen=True, eq=False)
class Samples:
    """Some rows of the data, numbered from 0."""

    source: tuple[Any, ...] | Indexed
    rows: Ints
    collate_fn: Callable[[Any], Any] | None

    @classmethod
    def of(cls, source: tuple[Any, ...] | Indexed, collate_fn: Any) -> "Samples":
        """With the data's own way to collate, unless another is given."""
        if not isinstance(source, Indexed):
            return cls(source, np.arange(len(next(leaves(source)))), collate_fn)
        whole = source.dataset
        while isinstance(whole, loading.Subset):
            whole = whole.dataset
        collate_fn = collate_fn or source.collate_fn or getattr(whole, "collate_fn", None)
        return cls(source, np.arange(len(source)), collate_fn)

    def __len__(self) -> int:
        return len(self.rows)

    def only(self, rows: Ints) -> "Samples":
        return Samples(self.source, self.rows[rows], self.collate_fn)

    @property
    def runs_users_code(self) -> bool:
        return isinstance(self.source, Indexed) or self.collate_fn is not None

    def batch(self, rows: Ints) -> tuple[Any, Any]:
        """The inputs and the targets, in tensors of their own. A whole batch may be both."""
        batch = self._collated(self.rows[rows])
        if not isinstance(batch, tuple | list) or len(batch) == 1:
            whole = batch[0] if isinstance(batch, tuple | list) else batch
            return whole, whole
        return batch[0] if len(batch) == 2 else tuple(batch[:-1]), batch[-1]

    def _collated(self, rows: Ints) -> Any:
        if not self.runs_users_code:
            index = torch.from_numpy(rows)
            return mapped(lambda column: _taken(column, index), self.source)
        if not isinstance(self.source, Indexed):
            items = [_sample(self.source, row) for row in rows.tolist()]
        elif fetch_all := getattr(self.source.dataset, "__getitems__", None):
            items = fetch_all(rows.tolist())
        else:
            items = [self.source.dataset[row] for row in rows.tolist()]
        if self.collate_fn:  # it may pass on the data's own tensors, to a layer that works in place
            return on_tensors(torch.clone, self.collate_fn(items))
        try:
            return loading.default_collate(items)
        except (RuntimeError, TypeError) as error:
            complaint = f"the samples cannot be stacked ({error}); give a function that does it"
            raise SettingError("problem.collate_fn", complaint) from None

    def labels(self) -> Any:
        """One number for each sample: its target, or the class of a one-hot row."""
        pieces = np.array_split(np.arange(len(self)), -(-len(self) // AT_ONCE))
        return np.concatenate([_labels(targets_of(*self.batch(rows))) for rows in pieces])


def targets_of(inputs: Any, targets: Any) -> Any:
    """A batch that is one dictionary may have an entry for them."""
    if targets is inputs and isinstance(inputs, Mapping):
        return next((inputs[name] for name in ("labels", "label") if name in inputs), inputs)
    return targets


def _taken(column: Any, index: Any) -> Any:
    if not torch.is_tensor(column):
        return column[index.numpy()].tolist()
    return column.index_select(0, index) if column.is_sparse else column[index]


def _sample(columns: tuple[Any, ...], row: int) -> Any:
    sample = mapped(lambda column: column[row], columns)
    return sample if len(sample) > 1 else sample[0]


def _labels(targets: Any) -> Any:
    parts, remedy = list(leaves(targets)), 'use "even", or give an array of owners'
    if len(parts) != 1 or not torch.is_tensor(only := parts[0]):
        raise SettingError("problem.shards", f"the targets are not one tensor of labels; {remedy}")
    rows = (only.double() if only.is_floating_point() else only).numpy().reshape(len(only), -1)
    if rows.shape[1] == 1:
        return rows[:, 0]
    if (rows >= 0).all() and np.allclose(rows.sum(axis=1), 1, atol=1e-3):
        return rows.argmax(axis=1)
    complaint = f"a sample has {rows.shape[1]:,} targets, and so no label"
    raise SettingError("problem.shards", f"{complaint}; {remedy}")
