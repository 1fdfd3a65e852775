"""Points run in child processes, so that one that crashes takes nothing with it."""

import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from asyncsim.engines.native.pool import ONE_THREAD
from asyncsim.errors import InputError, RunError
from asyncsim.usercode.modules import is_library_file
from asyncsim.usercode.process_settings import Settings

Row = dict[str, Any]
Blobs = Mapping[str, Any]
"""Bytes, by their hash. A process is sent each once, however many tasks need it."""

ATTEMPTS = 2  # a process may have been killed from outside, through no fault of its point
_PROGRAM = """
import signal
signal.signal(signal.SIGINT, signal.SIG_IGN)  # the sweep decides what Ctrl-C does
from asyncsim.studies.sweep.point import serve
serve()
"""


@dataclass(frozen=True)
class Task:
    """A point, packed for a process that may share no file with this one."""

    version: str
    engine: str
    scenario: bytes
    arrays: tuple[str, ...]
    """The blobs of the scenario's large arrays."""
    problem: tuple[str, ...]
    """The blobs of its pickle, and then of its large arrays."""
    globals: tuple[str, ...]
    """Likewise, of the globals of the user's modules that go by name."""
    has_state: bool
    """Whether it carries the user's own objects, which a run may change."""
    files: dict[str, str]
    """The blob of each file that a run reads."""
    plugins: tuple[str, ...]
    """Those of the files that must be loaded before anything is unpickled."""
    modules: dict[str, str]
    """Those that can be imported, by their modules' names."""
    unimported: set[str]
    """Those of the modules that the sweep's own process has yet to import."""
    settings: Settings

    @property
    def needs(self) -> set[str]:
        return {*self.problem, *self.globals, *self.arrays, *self.files.values()}

    @property
    def sources(self) -> dict[str, str]:
        """Each module's blob."""
        return {name: self.files[path] for name, path in self.modules.items()}


class Unsendable(Exception):
    """It holds what belongs to this process, such as a lock, or what another cannot rebuild."""


def failure(error: BaseException) -> Row:
    if isinstance(error, Unsendable):
        return {"status": "unsent", "error": str(error)}
    explained = isinstance(error, InputError | RunError)
    message = str(error) if explained else f"{type(error).__name__}: {error}"
    if not message.startswith("plug-in ") and (place := _users_place(error)):
        message = f"{place}: {message}"
    line = " ".join(message.split())[:1000]
    return {"status": "failed", "error": line, "bad_input": isinstance(error, InputError)}


def _users_place(error: BaseException) -> str:
    """The last few calls in the user's own code, from the outermost."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not is_library_file(frame.filename)][-3:]
    places = " > ".join(f"{frame.filename}, line {frame.lineno}, in {frame.name}" for frame in own)
    return places or (_users_place(error.__cause__) if error.__cause__ else "")


class _Child:
    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        self._requests: Any = self._process.stdin
        self._replies: Any = self._process.stdout
        self._holds: set[str] = set()
        self._sources: dict[str, str] = {}
        self.ready = False

    def suits(self, task: Task) -> bool:
        """Not if it may have imported another version of one of the task's modules."""
        return all(self._sources.get(name, blob) == blob for name, blob in task.sources.items())

    def run(self, task: Task, blobs: Blobs) -> Row:
        if not self.ready:
            self.ready = pickle.load(self._replies)
        news = {name: pickle.PickleBuffer(blobs[name]) for name in task.needs - self._holds}
        pickle.dump((task, news), self._requests, protocol=5)
        self._requests.flush()
        self._holds = task.needs
        self._sources |= task.sources
        return pickle.load(self._replies)

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> int:
        """The child ends, and tidies up, when its requests do."""
        with suppress(OSError):
            self._requests.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        self.kill()
        self._replies.close()
        return self._process.wait()


class Workers:
    """As many children as there are threads in `run` at once."""

    def __init__(self) -> None:
        self._idle: list[_Child] = []
        self._busy: set[_Child] = set()
        self._lock = threading.Condition()
        self._stopped = False

    def run(self, task: Task, blobs: Blobs, most: int = sys.maxsize) -> Row:
        """Waits, if need be, so that there are at most `most` children."""
        for attempt in range(ATTEMPTS):
            child = self._take(task, most, fresh=attempt > 0)
            try:
                row = child.run(task, blobs)
            except (EOFError, OSError, pickle.UnpicklingError):
                ending = _ending(child.close())
                self._release(child, alive=False)
            else:
                self._release(child, alive=True)
                return row
        if not child.ready:
            raise RunError(f"a worker process could not start ({ending})")
        return failure(RunError(f"its process died ({ending}), and again in a second attempt"))

    def _take(self, task: Task, most: int, fresh: bool) -> _Child:
        with self._lock:
            self._lock.wait_for(lambda: len(self._busy) < most)
            if self._stopped:
                raise RunError("the sweep has stopped")
            while self._idle and (
                len(self._idle) + len(self._busy) > most or not self._idle[-1].suits(task)
            ):
                self._idle.pop().close()
            child = self._idle.pop() if self._idle and not fresh else _Child()
            self._busy.add(child)
            return child

    def _release(self, child: _Child, alive: bool) -> None:
        with self._lock:
            self._busy.discard(child)
            self._idle += [child] * alive
            self._lock.notify_all()

    def stop(self) -> None:
        """Abandon the points that are running, and take no more."""
        with self._lock:
            self._stopped = True
            for child in list(self._busy):
                child.kill()

    def dismiss_idle(self) -> None:
        with self._lock:
            idle, self._idle = self._idle, []
        for child in idle:
            child.close()


def _ending(code: int) -> str:
    return f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"
