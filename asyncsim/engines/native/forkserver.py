"""An interpreter that is kept between runs, and forks each run's first process.

It has imported the package and started numba, which is most of a worker's start-up. It never loads
a user's code or maps a run's memory, so no run inherits anything from another. The standard
library's fork server would not do: there is one for the whole program, with its own preloads.
"""

import atexit
import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import suppress
from multiprocessing import reduction
from multiprocessing.connection import Connection, wait
from pathlib import Path

from asyncsim.engines.native import sync
from asyncsim.engines.native.worker import end_with_parent, serve
from asyncsim.jit import Struct

POLL = 0.05  # seconds


class ForkServer:
    """To a pool it stands for the process that it has forked, as a `multiprocessing.Process`."""

    def __init__(self, surroundings: object) -> None:
        self.surroundings = surroundings
        self._control, theirs = multiprocessing.Pipe()
        path = [folder for folder in sys.path if isinstance(folder, str)]
        script = f"import sys; sys.path[:] = {path!a}; import {__name__} as server; server.main"
        flags = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
        with theirs:
            command = [sys.executable, *flags, "-c", f"{script}({theirs.fileno()})"]
            self._process = subprocess.Popen(command, pass_fds=[theirs.fileno()])
        self.pid = self._process.pid
        self._exitcode: int | None = None
        _servers.append(self)

    def fork(
        self,
        pipes: dict[int, Connection],
        shutdown: Connection,
        plugin_files: list[Path],
        modules: set[str],
    ) -> None:
        """Have a new process call `serve`."""
        self._exitcode = None
        with suppress(ConnectionError):  # `exitcode` reports the loss
            key = bytes(multiprocessing.current_process().authkey)
            self._control.send((sys.argv, key))  # as multiprocessing gives any child
            self._control.send(([*pipes], plugin_files, modules))
            for pipe in [shutdown, *pipes.values()]:
                reduction.send_handle(self._control, pipe.fileno(), self.pid)
        os.set_blocking(self._control.fileno(), True)  # which a default socket timeout undoes

    @property
    def exitcode(self) -> int | None:
        self.join(0)
        return self._exitcode

    def join(self, seconds: float | None = None) -> None:
        if self._exitcode is None and self._control.poll(seconds):
            try:
                self._exitcode = self._control.recv()
            except (EOFError, OSError):
                self._exitcode = self._process.wait()

    def kill(self) -> None:
        if self.exitcode is None:
            self._process.kill()  # which takes its child with it

    def close(self) -> None:
        """Keep it for the next run, unless another is kept."""
        if _idle or not self.is_alive():
            self.end()
        else:
            _idle.append(self)

    def is_alive(self) -> bool:
        return self._process.poll() is None

    def end(self) -> None:
        self._control.close()
        self._process.kill()
        self._process.wait()
        _servers.remove(self)


_servers: list[ForkServer] = []
_idle: list[ForkServer] = []


def fork_server() -> ForkServer:
    """The one that was kept, if a fresh one would inherit the same. Call it in `plain_children`."""
    surroundings = _surroundings()
    while _idle:
        server = _idle.pop()
        if server.surroundings == surroundings and server.is_alive():
            return server
        server.end()
    return ForkServer(surroundings)


def _surroundings() -> object:
    files = [_identity(file) for file in (".", 0, 1, 2)]
    return files, dict(os.environ), list(sys.path), os.sched_getaffinity(0), os.nice(0)


def _identity(file: str | int) -> tuple[int, int] | None:
    with suppress(OSError):
        status = os.stat(file)  # noqa: PTH116 (it may be a descriptor)
        return status.st_dev, status.st_ino
    return None


@atexit.register
def _end_all() -> None:
    _idle.clear()
    while _servers:
        _servers[-1].end()


def _disown() -> None:
    """A copy of this process must neither use its servers nor keep them alive."""
    for server in _servers:
        server._control.close()
        server._process.returncode = 0  # or it would warn that it was never waited for
    _servers.clear()
    _idle.clear()


if sys.platform == "linux":
    os.register_at_fork(after_in_child=_disown)


def main(descriptor: int) -> None:
    """In the server. It ends when the other end of this pipe closes, however its parent ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    control = Connection(descriptor)
    with suppress(EOFError, OSError):
        while True:
            sys.argv, multiprocessing.current_process().authkey = control.recv()
            control.send(_run(control, *control.recv()))
    os._exit(0)


def _run(control: Connection, cores: list[int], files: list[Path], modules: set[str]) -> int | None:
    """Fork, and return the child's exit code."""
    shutdown, *pipes = (Connection(reduction.recv_handle(control)) for _ in range(len(cores) + 1))
    _preload(modules)

    def begin() -> None:
        end_with_parent()
        control.close()
        importlib.invalidate_caches()
        serve(dict(zip(cores, pipes, strict=True)), shutdown, files)

    child = multiprocessing.get_context("fork").Process(target=begin)
    child.start()
    for pipe in [shutdown, *pipes]:
        pipe.close()
    # A killed child's own children keep its sentinel open, so that is not enough to wait for.
    while child.exitcode is None:
        if control in wait([control, child.sentinel], POLL):
            raise EOFError
    return child.exitcode


def _preload(modules: set[str]) -> None:
    for module in modules:
        if module.startswith("asyncsim."):
            importlib.import_module(module)
    if Struct.__module__ in modules:  # numba sets itself up when it loads its first function
        sync.store.compile(sync.new_counters(1, 0), 0, 0)
