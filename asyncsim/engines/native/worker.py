"""What runs in a worker process."""

import ctypes
import mmap
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection, wait
from pathlib import Path

import numpy as np

from asyncsim.engines.native import segment
from asyncsim.engines.native.segment import Layout
from asyncsim.errors import RunError
from asyncsim.usercode import plugins

PR_SET_PDEATHSIG = 1  # asks Linux for a signal when the parent dies


def serve(pipes: dict[int, Connection], shutdown: Connection, plugin_files: list[Path]) -> None:
    """Load the kernel, and be the worker on each of these pipes until told to shut down."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C does
    first = min(pipes)
    with _until_exit(pipes[first], first):
        for file in plugin_files:
            plugins.load(file)
        layout: Layout = pipes[first].recv()
        for module in layout.modules:  # their files are part of the compile cache's key
            with suppress(ImportError):
                import_module(module)
        memory = segment.receive(pipes[first], layout.size)
        shared = layout.open(memory)
        shared.prepare()

        def be(core: int) -> None:
            end_with_parent()
            threading.Thread(target=_await_shutdown, args=(shutdown,), daemon=True).start()
            with _until_exit(pipes[core], core):
                pages = np.frombuffer(memory, np.uint8)[:: mmap.PAGESIZE]
                pages.sum()  # take the page faults off the clock
                shared.answer(pipes[core], core)

        if len(pipes) == 1:
            be(first)
        else:
            _fork(be, pipes)


def _fork(be: Callable[[int], None], pipes: dict[int, Connection]) -> None:
    """Copies of this fresh, threadless process spare each worker a second of imports.

    When the first of them ends, tell the parent why, and end the rest.
    """
    multiprocessing.current_process().daemon = False
    context = multiprocessing.get_context("fork")
    workers = {core: context.Process(target=be, args=(core,)) for core in pipes}
    for process in workers.values():
        process.start()
    ended = wait([process.sentinel for process in workers.values()])
    core = next(core for core, process in workers.items() if process.sentinel in ended)
    workers[core].join()
    with suppress(OSError):
        pipes[core].send(death(f"worker {core}", workers[core].exitcode))
    for process in workers.values():
        process.kill()
    for process in workers.values():
        process.join()


def end_with_parent() -> None:
    """Even in a call that holds the GIL, which no thread of ours could end. Only Linux can."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def _await_shutdown(shutdown: Connection) -> None:
    """Leave when the parent says so, or dies. Compiled code has released the GIL."""
    with suppress(OSError):
        wait([shutdown])
    os._exit(0)


@contextmanager
def _until_exit(pipe: Connection, core: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        with suppress(OSError):  # the error may be that the parent has gone
            pipe.send(RunError(f"worker {core} failed: {type(error).__name__}: {error}"))
    os._exit(0)  # nothing here needs tidying, and tearing down numba is slow


def death(who: str, code: int | None) -> RunError:
    if code is None or code >= 0:
        return RunError(f"{who} ended with status {code}")
    name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
    hints = {"SIGKILL": ", perhaps for want of memory", "SIGSEGV": "; check the kernel's indices"}
    return RunError(f"{who} was killed by {name}{hints.get(name, '')}")
