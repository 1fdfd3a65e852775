"""Where each trainable tensor lies in x."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch

from asyncsim.foundations.arrays import Floats, aligned
from asyncsim.problems.kinds.network.samples import tensor_over

_HALVES = torch.float16, torch.bfloat16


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
        """None, for a tensor that has no gradient, becomes negative zeros: see `gradients`."""
        x = np.empty(self.bounds[-1], self.dtype)
        for view, span, tensor in zip(self.views(x), self._spans, tensors, strict=True):
            if tensor is None:
                x[span] = -0.0
            else:
                view.copy_(tensor.detach().to_dense())
        return x

    def gradients(self, flat: Floats) -> list[Any]:
        """With None for a tensor that the loss did not use. Optimisers skip it, but not a zero."""
        pairs = zip(self._spans, self.views(flat), strict=True)
        return [None if _is_absent(flat[span]) else view for span, view in pairs]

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


def _is_absent(values: Floats) -> bool:
    return all(not part.any() and np.signbit(part).all() for part in (values[:1], values))
