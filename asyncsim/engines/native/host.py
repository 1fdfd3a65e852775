"""The operating system's clock, sleep and wake-ups, for compiled code.

They are reached through named symbols: a function's address would keep its caller out of the cache.
Where the system lacks a call, its symbol names a Python function instead.
"""

import ctypes
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from asyncsim.foundations import limits

DOZE, WAKE = 9, 10  # Linux's FUTEX_WAIT_BITSET and FUTEX_WAKE_BITSET

_PROCESSOR = binding.get_process_triple().partition("-")[0]
_FUTEX = {"x86_64": 202, "aarch64": 98}.get(_PROCESSOR, 0)
_CLOCK = getattr(time, "CLOCK_UPTIME_RAW", getattr(time, "CLOCK_MONOTONIC", 0))  # perf_counter's
_WORD, _INT = ir.IntType(64), ir.IntType(32)
_Timespec = ctypes.POINTER(ctypes.c_int64)


def system() -> str:
    """One of linux, posix and other. Setting ASYNCSIM_PORTABLE takes every fallback."""
    if os.environ.get("ASYNCSIM_PORTABLE") or os.name != "posix":
        return "other"
    return "linux" if sys.platform == "linux" else "posix"


def cores() -> int:
    """How many this process may keep busy, by its affinity and its container's or job's quota."""
    present = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return max(int(min(present, limits.cpu_quota())), 1)


def crowding(workers: int) -> list[str]:
    """A note, if there are more workers than cores."""
    note = (
        f"{workers} workers took turns on {cores()} cores, so time and staleness are not those of "
        "a larger computer; see the paced engine."
    )
    return [note] if workers > cores() else []


@contextmanager
def pinned(place: int) -> Iterator[None]:
    """Tie this thread to the core of that number for a while, where the system allows it."""
    with ExitStack() as stack:
        if system() == "linux":
            with suppress(OSError):
                allowed = sorted(os.sched_getaffinity(0))
                os.sched_setaffinity(0, [allowed[place % len(allowed)]])
                stack.callback(os.sched_setaffinity, 0, allowed)
        yield


def step_aside(place: int) -> None:
    """Linux tends to wake threads on one core, and takes many milliseconds to spread them out."""
    with pinned(place):
        pass


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, _Timespec)
def _portable_clock(_: int, timespec: Any) -> int:
    timespec[0], timespec[1] = divmod(time.perf_counter_ns(), 10**9)
    return 0


@ctypes.CFUNCTYPE(ctypes.c_int, _Timespec, ctypes.c_int64)
def _portable_sleep(timespec: Any, _: int) -> int:
    time.sleep(timespec[0] + 1e-9 * timespec[1])
    return 0


@ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_int64] * 7)
def _portable_futex(_: int, address: int, operation: int, *rest: int) -> int:
    if operation == DOZE:
        time.sleep(5e-5)  # nobody will wake it, so it looks again soon
    return 0


def _link(symbol: str, name: str, available: bool, portable: Any) -> None:
    function = getattr(ctypes.CDLL(None), name) if available else portable
    binding.add_symbol(symbol, ctypes.cast(function, ctypes.c_void_p).value)


_link("asyncsim_clock", "clock_gettime", system() != "other", _portable_clock)
_link("asyncsim_sleep", "nanosleep", system() != "other", _portable_sleep)
_link("asyncsim_futex", "syscall", system() == "linux" and _FUTEX > 0, _portable_futex)


def _call(builder: Any, symbol: str, *args: Any, returns: Any = _INT) -> None:
    kind = ir.FunctionType(returns, [argument.type for argument in args])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), args)


def _timespec(builder: Any, nanoseconds: Any) -> Any:
    timespec = cgutils.alloca_once(builder, _WORD, size=2)
    builder.store(builder.sdiv(nanoseconds, _WORD(10**9)), timespec)
    builder.store(builder.srem(nanoseconds, _WORD(10**9)), builder.gep(timespec, [_WORD(1)]))
    return timespec


@intrinsic
def nanoseconds(_: Any) -> Any:
    """A clock that all processes share: `time.perf_counter_ns`."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        timespec = cgutils.alloca_once(builder, _WORD, size=2)
        _call(builder, "asyncsim_clock", _INT(_CLOCK), timespec)
        seconds, rest = (builder.load(builder.gep(timespec, [_WORD(k)])) for k in range(2))
        return builder.add(builder.mul(seconds, _WORD(10**9)), rest)

    return types.int64(), generate


@intrinsic
def sleep(_: Any, nanoseconds: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        _call(builder, "asyncsim_sleep", _timespec(builder, args[0]), _WORD(0))
        return context.get_dummy_value()

    return types.none(types.int64), generate


@intrinsic
def futex(_: Any, counters: Any, cell: Any, operation: Any, value: Any, bits: Any, end: Any) -> Any:
    """DOZE while the cell holds `value`, until the time `end` or a WAKE with one of these `bits`.

    WAKE rouses up to `value` sleepers. A sleeper may also wake for no reason.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, cell, operation, value, bits, end = args
        address = builder.gep(context.make_array(counters)(context, builder, array).data, [cell])
        request = address, operation, value, _timespec(builder, end), _WORD(0), bits
        _call(builder, "asyncsim_futex", _WORD(_FUTEX), *request)
        return context.get_dummy_value()

    return types.none(counters, *[types.int64] * 5), generate


@intrinsic
def relax(_: Any) -> Any:
    """Tell the processor that this loop only waits, so that it spares the core's other thread."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        if _PROCESSOR == "x86_64":
            _call(builder, "llvm.x86.sse2.pause", returns=ir.VoidType())
        return context.get_dummy_value()

    return types.none(), generate
