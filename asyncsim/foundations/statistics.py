"""Running statistics: what a model learns as it computes gradients, and is no part of x."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from asyncsim.foundations.arrays import Floats

Statistics: TypeAlias = dict[str, NDArray[Any]]
"""Neither it nor its arrays ever change, so any number of jobs can share one."""


class Iterate(np.ndarray):
    """An x that knows the statistics that went with it. So does its copy, but no other array."""

    statistics: Statistics | None

    def __array_finalize__(self, source: Any) -> None:
        is_whole = getattr(source, "shape", None) == self.shape
        self.statistics = statistics_of(source) if is_whole else None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return with_statistics, (np.asarray(self), self.statistics)


def with_statistics(x: Floats, statistics: Statistics | None) -> Floats:
    if statistics is None:
        return x
    iterate = x.view(Iterate)
    iterate.statistics = statistics
    return iterate


def statistics_of(x: Any) -> Statistics | None:
    return x.statistics if isinstance(x, Iterate) else None
