"""Inner loops. Indices count up from zero over a slice, which lets LLVM vectorise them."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from asyncsim.foundations.arrays import Floats, Places
from asyncsim.jit import intrinsics
from asyncsim.jit.intrinsics import intrinsic_or
from asyncsim.jit.struct import compiled, vectorised

LEAST, MOST = -708.0, 710.0
LOG2_E = 1 / math.log(2)
LN2_HIGH, LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # n · LN2_HIGH is exact
ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in a float's last bits
TAYLOR = tuple(1 / math.factorial(k) for k in range(14))


@compiled
def exp(x: float) -> float:
    """To within one unit in the last place, but never below exp(LEAST), the end of normal floats.

    It is 2ⁿ · exp(r), where x = n ln 2 + r and |r| ≤ ½ ln 2.
    """
    x = LEAST if x < LEAST else MOST if x > MOST else x  # a NaN passes through
    rounded = _multiply_add(x, LOG2_E, ROUNDER)
    n = rounded - ROUNDER
    r = _multiply_add(n, -LN2_LOW, _multiply_add(n, -LN2_HIGH, x))
    r2 = r * r
    r4 = r2 * r2
    tail = _multiply_add(r4, _multiply_add(r4, _cubic(r, 10), _cubic(r, 6)), _cubic(r, 2))
    exponent: Any = np.float64(rounded).view(np.int64)
    half_power: Any = np.int64((exponent + 1022) << 52).view(np.float64)  # 2ⁿ itself may overflow
    return 2.0 * (1.0 + _multiply_add(r2, tail, r)) * half_power


@compiled
def _cubic(r: float, k: int) -> float:
    """Four terms of the series from the k-th on, over rᵏ, by Estrin's scheme."""
    low = _multiply_add(r, TAYLOR[k + 1], TAYLOR[k])
    return _multiply_add(r * r, _multiply_add(r, TAYLOR[k + 3], TAYLOR[k + 2]), low)


@intrinsic_or(lambda a, b, c: a * b + c)
def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c, in one instruction where the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        double = ir.DoubleType()
        kind = ir.FunctionType(double, [double] * 3)
        return builder.call(builder.module.declare_intrinsic("llvm.fmuladd", [double], kind), args)

    return types.float64(*[types.float64] * 3), generate


@vectorised
def dot(left: Floats, right: Floats) -> float:
    """Over the length of `left`."""
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@compiled
def sparse_dot(places: Places, values: Floats, dense: Floats) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k] * dense[places[k]]
    return total


@compiled
def copy(source: Floats, target: Floats) -> None:
    """Over the length of `source`. Kernels cannot assign to a slice, which may allocate."""
    for k in range(len(source)):
        target[k] = source[k]


@compiled
def prefetch_row(matrix: Floats, row: int) -> None:
    """Its first few cache lines: the processor then sees the pattern, and fetches the rest."""
    for line in range(8):
        intrinsics.prefetch(matrix, row * matrix.shape[1] + 8 * line)


@compiled
def soft_threshold(value: float, threshold: float) -> float:
    return value - min(max(value, -threshold), threshold)
