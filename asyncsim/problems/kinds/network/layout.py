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
        return [view.to(kind) for view, kind in zip(self.views(x), self._types, strict=True)]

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

    def subtract(self, x: Floats, step: float, gradient: Gradient) -> None:
        """With the very operations of PyTorch's SGD, and so with its rounding."""
        for view, slope in zip(self.views(x), gradient.tensors, strict=True):
            if slope is not None and slope.dtype == view.dtype:
                view.add_(slope, alpha=-step)
            elif slope is not None:
                view.copy_(view.to(slope.dtype).add_(slope, alpha=-step))

    def private(self, x: Floats) -> Floats:
        """A copy that starts on a cache line, since libraries round by their operands' places."""
        own = aligned(len(x), dtype=self.dtype)
        own[:] = x
        return own

    def round_off(self, x: Floats) -> None:
        """As a step on tensors of half precision would have."""
        for view, kind in zip(self.views(x), self._types, strict=True):
            if kind in _HALVES:
                view.copy_(view.to(kind))
