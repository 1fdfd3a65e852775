"""Atomic operations on one element of a shared array. Uncompiled, they are for one process only."""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils

from asyncsim.jit.intrinsics import intrinsic_or


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return cgutils.get_item_pointer(context, builder, signature.args[0], array, [args[1]])


def _read_modify_write(
    operation: str, float_operation: str, combine: Callable[[Any, Any], Any]
) -> Callable[..., Any]:
    def in_python(array: Any, index: int, value: Any) -> Any:
        old = array[index]
        array[index] = combine(old, value)
        return old

    @intrinsic_or(in_python)
    def modify(_: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            name = float_operation if isinstance(array.dtype, types.Float) else operation
            pointer = _element(context, builder, signature, args)
            return builder.atomic_rmw(name, pointer, args[2], "seq_cst")

        return array.dtype(array, types.intp, array.dtype), generate

    return modify


add = _read_modify_write("add", "fadd", operator.add)
"""add(array, index, amount) returns the value that was there before."""

exchange = _read_modify_write("xchg", "xchg", lambda _, value: value)
"""exchange(array, index, value) returns the value that was there before."""


def _compare_and_swap(array: Any, index: int, expected: float, value: float) -> bool:
    if same := array[index].tobytes() == array.dtype.type(expected).tobytes():
        array[index] = value
    return bool(same)


@intrinsic_or(_compare_and_swap)
def compare_and_swap(_: Any, array: Any, index: Any, expected: Any, value: Any) -> Any:
    """Store a float only if the element has the very bits of `expected`, and say whether it had."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = context.get_value_type(types.int64)
        pointer = builder.bitcast(_element(context, builder, signature, args), word.as_pointer())
        old, new = (builder.bitcast(number, word) for number in args[2:])
        return builder.extract_value(builder.cmpxchg(pointer, old, new, "seq_cst", "seq_cst"), 1)

    is_floats = array.dtype == types.float64
    return (
        (types.boolean(array, types.intp, array.dtype, array.dtype), generate)
        if is_floats
        else None
    )


@intrinsic_or(operator.getitem)
def load(_: Any, array: Any, index: Any) -> Any:
    """load(array, index) reads memory afresh, even inside a loop."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_element(context, builder, signature, args), "seq_cst", 8)

    return array.dtype(array, types.intp), generate


@intrinsic_or(operator.setitem)
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """store(array, index, value) lands after every earlier write, but does not wait for them."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store_atomic(args[2], _element(context, builder, signature, args), "release", 8)

    return types.void(array, types.intp, array.dtype), generate
