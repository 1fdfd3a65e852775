"""Where each trainable tensor lies in x."""

from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch

from asyncsim.foundations.arrays import Floats, aligned
from asyncsim.problems.kinds.network.samples import tensor_over

_HALVES = torch.float16, torch.bfloat16


class Gradient:
    """A tensor for each parameter, or None if the loss did not use it. Nothing else holds them."""

    def __init__(self, parts: list[Any]) -> None:
        self.tensors = [torch.from_numpy(p) if isinstance(p, np.ndarray) else p for p in parts]

    def subtract_from(self, views: list[Any], step: float) -> None:
        """With the very operations of PyTorch's SGD, and so with its rounding."""
        for view, slope in zip(views, self.tensors, strict=True):
            if slope is not None and slope.dtype == view.dtype:
                view.add_(slope, alpha=-step)
            elif slope is not None:
                view.copy_(view.to(slope.dtype).add_(slope, alpha=-step))

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Gradient, ([_quick_to_pickle(tensor) for tensor in self.tensors],)


def _quick_to_pickle(tensor: Any) -> Any:
    is_array = tensor is not None and not tensor.is_sparse and tensor.dtype != torch.bfloat16
    return tensor.numpy(force=True) if is_array else tensor


class Layout:
    """x is in double precision if any tensor is, and else in single. A complex number takes two."""

    def __init__(self, parameters: list[Any]) -> None:
        self._shapes = [parameter.shape for parameter in parameters]
        self._types = [parameter.dtype for parameter in parameters]
        self.bounds = np.cumsum([0, *(p.numel() * (1 + p.is_complex()) for p in parameters)])
        self._spans = [slice(*ends) for ends in pairwise(self.bounds.tolist())]
        is_double = bool({torch.float64, torch.complex128} & {*self._types})
        self.dtype = np.dtype(np.float64 if is_double else np.float32)
        self.is_rounded = bool({*_HALVES} & {*self._types})

    def tensors(self, x: Floats) -> list[Any]:
        """Views of x, or copies where their type is not that of x."""
        return self.typed(self.views(x))

    def typed(self, views: list[Any]) -> list[Any]:
        pairs = zip(views, self._types, strict=True)
        return [view if view.dtype is kind else view.to(kind) for view, kind in pairs]

    def views(self, x: Floats) -> list[Any]:
        whole, views = tensor_over(x).numpy(), []
        for span, shape, kind in zip(self._spans, self._shapes, self._types, strict=True):
            values = whole[span].view(f"c{2 * x.itemsize}") if kind.is_complex else whole[span]
            views.append(torch.from_numpy(values.reshape(shape)))
        return views

    def flat(self, tensors: list[Any]) -> Floats:
        """None counts as zeros."""
        x = np.empty(self.bounds[-1], self.dtype)
        for view, span, tensor in zip(self.views(x), self._spans, tensors, strict=True):
            if tensor is None:
                x[span] = 0
            else:
                view.copy_(tensor.detach().to_dense())
        return x

    def round_off(self, x: Floats) -> None:
        """As a step on tensors of half precision would have."""
        for view, kind in zip(self.views(x), self._types, strict=True):
            if kind in _HALVES:
                view.copy_(view.to(kind))


class Window:
    """Views of an x, which are kept for as long as it is the same array that is looked at."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._views = layout, list[Any]()
        self._x: Floats | None = None
        self._own: Floats | None = None

    def on(self, x: Floats) -> list[Any]:
        if x is not self._x:
            self._x, self._views = x, self._layout.views(x)
        return self._views

    def for_reading(self, x: Floats, of_a_copy: bool) -> list[Any]:
        """From the start of a cache line, since libraries round by their operands' places."""
        if x is self._x and not of_a_copy:
            return self._views
        dtype = self._layout.dtype
        if of_a_copy or x.dtype != dtype or not x.flags.c_contiguous or x.ctypes.data % 64:
            self._own = aligned(len(x), dtype=dtype) if self._own is None else self._own
            self._own[:], x = x, self._own
        return self.on(x)
