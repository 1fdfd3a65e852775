"""The array types that cross module borders."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Places: TypeAlias = NDArray[np.uint32]  # of a sparse vector's values
Records: TypeAlias = NDArray[Any]  # a structured array
Matrix: TypeAlias = Any  # a 2-D float64 array, or a SciPy sparse array


def frozen(x: NDArray[Any]) -> NDArray[Any]:
    """A view that cannot be written to."""
    view = x.view()
    view.flags.writeable = False
    return view


def cells(array: NDArray[Any]) -> Any:
    """A view that is far quicker to index, one element at a time."""
    return array.data


def aligned(*shape: int, dtype: Any = np.float64) -> Floats:
    """An empty array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    room = np.empty(size + 16, dtype)
    skip = -room.ctypes.data % 64 // room.itemsize
    return room[skip : skip + size].reshape(shape)
