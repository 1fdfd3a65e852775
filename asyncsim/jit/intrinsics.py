"""Intrinsics that plain Python can call too, so that a debugger can stop in a user's kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def interpret(function: Callable[..., Any], *args: Any) -> Any:
    with np.errstate(all="ignore"):  # compiled code overflows in silence, and streams rely on it
        return function(*_with_attributes(args))


def _with_attributes(value: Any) -> Any:
    """numba reads a record's fields as attributes, which NumPy does only in a record array."""
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_with_attributes, value))
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view(np.recarray)
    return value


def intrinsic_or(in_python: Callable[..., Any]) -> Callable[[Any], Any]:
    """Like numba's `intrinsic`, with the function that Python calls in its place."""

    def decorate(definition: Any) -> Any:
        made = intrinsic(definition)
        made.__class__ = type("Intrinsic", (type(made),), {"__call__": staticmethod(in_python)})
        return made

    return decorate


@intrinsic_or(lambda array, first, length: array[first : first + length])
def window(_: Any, array: Any, first: Any, length: Any) -> Any:
    """window(vector, first, length) is vector[first : first + length], never cut to fit.

    So the compiler knows its length, and removes loops over a single coordinate.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        view.data = builder.gep(view.data, [args[1]])
        view.shape, view.nitems = cgutils.pack_array(builder, [args[2]]), args[2]
        if context.enable_nrt:
            context.nrt.incref(builder, array, args[0])
        return view._getvalue()

    is_vector = isinstance(array, types.Array) and (array.ndim, array.layout) == (1, "C")
    return (array(array, types.intp, types.intp), generate) if is_vector else None


@intrinsic_or(lambda array, index: None)
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """prefetch(array, flat index) asks for a cache line without waiting. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        for_reading, keep_near, as_data = (cgutils.int32_t(flag) for flag in (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, for_reading, keep_near, as_data])

    return types.void(array, types.intp), generate
