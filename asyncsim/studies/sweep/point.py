"""Run one point into a row, and do so for each task that a child process is sent."""

import os
import pickle
import shutil
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any, NoReturn

from asyncsim import __version__
from asyncsim.data.files import file_hash
from asyncsim.engines.runner import execute
from asyncsim.errors import InputError, RunError
from asyncsim.foundations.arrays import aligned
from asyncsim.problems import Problem
from asyncsim.scenario import Scenario
from asyncsim.studies.sweep import store
from asyncsim.studies.sweep.store import column_of
from asyncsim.studies.sweep.workers import Row, Task, Unsendable, failure
from asyncsim.usercode import plugins, process_settings
from asyncsim.usercode.fingerprints import fingerprint
from asyncsim.usercode.modules import is_numba_function
from asyncsim.usercode.pickling import importing_copies

_blobs: dict[str, Any] = {}
_copies: list[Path] = []
_problems: dict[tuple[str, ...], Problem | None] = {}  # the last one, under its blobs


def run_point(scenario: Scenario, engine: str, problem: Problem | None) -> Row:
    if problem is None:
        with plugins.blame():
            problem = scenario.problem.build(scenario.seed)
    if scenario.record.trace is None:  # a row has no use for the default trace
        record = scenario.record.model_copy(update={"trace": 0})
        scenario = scenario.model_copy(update={"record": record})
    result = execute(scenario, engine, problem=problem)
    staleness = result.staleness
    return {
        "status": result.status,
        "objective": result.objective,
        "stationarity": result.stationarity,
        **{column_of(name): value for name, value in result.metrics.items()},
        "updates": result.updates,
        "time": result.time,
        "throughput": result.updates / result.time if result.time else None,
        "wall_time": result.wall_time,
        "staleness_mean": staleness and staleness.mean,
        "staleness_max": staleness and staleness.max,
        "passes": result.passes,
        "gradient_evaluations": result.gradient_evaluations,
        "prox_evaluations": result.prox_evaluations,
        "lost_updates": result.lost_updates,
        "step": result.step,
        "cores": result.cores,
        "engine": engine,
        "seed": scenario.seed,
        "time_unit": result.time_unit,
        "notes": " ".join(result.notes),
        "history": store.packed(result.history),
    }


@cache
def local_file(path: str, blob: str) -> Path:
    """The file itself, if this computer has it unchanged, and otherwise a copy."""
    with suppress(InputError):
        if file_hash(Path(path)) == blob:
            return Path(path)
    copy = Path(tempfile.mkdtemp(prefix="asyncsim-")) / Path(path).name
    _copies.append(copy.parent)
    copy.write_bytes(_blobs[blob])
    return copy


@cache
def _load_plugin(path: str, blob: str) -> None:
    plugins.load(local_file(path, blob))


class _Source(SourceFileLoader):
    """Bypasses __pycache__, which misses an edit that keeps the size within one second."""

    def get_code(self, name: str) -> Any:
        return self.source_to_code(self.get_data(self.path), self.path)


class _SentModules:
    """Imports the user's modules as the sweep saw them, whatever this computer has."""

    def __init__(self) -> None:
        self.files: dict[str, tuple[str, str]] = {}

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name in self.files:
            file = str(local_file(*self.files[name]))
            return spec_from_file_location(name, file, loader=_Source(name, file))
        if any(sent.startswith(f"{name}.") for sent in self.files):  # a folder with no __init__.py
            return PathFinder.find_spec(name, path) or ModuleSpec(name, None, is_package=True)
        return None


_sent = _SentModules()


def _unpack(task: Task) -> tuple[Scenario, Problem | None]:
    """The user's own objects are made anew, so that no point feels those that ran before it."""
    _set_globals(*task.globals)
    content, *arrays = task.problem
    names = {*arrays, *task.arrays}
    memory = {name: _as_memory(_blobs[name]) if task.has_state else _blobs[name] for name in names}
    problem = None if task.has_state else _problems.get(task.problem)
    if problem is None:
        problem = pickle.loads(_blobs[content], buffers=[memory[name] for name in arrays])
    if not task.has_state:
        _problems[task.problem] = problem
    return pickle.loads(task.scenario, buffers=[memory[name] for name in task.arrays]), problem


def _set_globals(content: str, *arrays: str) -> None:
    """Only those that differ, since a copy of a sentinel, say, would not stand for it."""
    sent = pickle.loads(_blobs[content], buffers=[_as_memory(_blobs[name]) for name in arrays])
    for (home, name), value in sent.items():
        own = vars(import_module(home))
        is_same = own.get(name, ...) is value
        if not is_same and fingerprint(own.get(name, ...)) != fingerprint(value):
            own[name] = value


def _as_memory(content: bytes) -> memoryview:
    """On a cache line, for speed; and writable, or numba would compile for another type."""
    room = aligned(len(content) // 8 + 1).data.cast("B")[: len(content)]
    room[:] = content
    return room


def _perform(task: Task, news: dict[str, Any]) -> Row:
    if task.problem not in _problems:
        _problems.clear()
    for name in _blobs.keys() - task.needs:
        del _blobs[name]
    while news:
        name, content = news.popitem()
        _blobs[name] = _as_memory(content)
    if task.version != __version__:
        raise RunError(f"a worker has asyncsim {__version__}; install {task.version} there")
    _sent.files |= {name: (path, task.files[path]) for name, path in task.modules.items()}
    for name in task.unimported & sys.modules.keys():  # afresh, unless that would compile again
        held = vars(sys.modules[name]).values()
        if not any(map(is_numba_function, held)):
            del sys.modules[name]
    process_settings.adopt(task.settings)
    for path in task.plugins:
        _load_plugin(path, task.files[path])
    try:
        scenario, problem = _unpack(task)
    except MemoryError:
        raise
    except Exception as error:  # a metaclass, say, that wants the whole of a class's body
        raise Unsendable(f"{type(error).__name__}: {error}") from None
    process_settings.adopt(task.settings)  # again, since an import may have changed them
    with importing_copies():
        return run_point(scenario, task.engine, problem)


def serve() -> NoReturn:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a plug-in prints must not be taken for a reply
    sys.meta_path.insert(0, _sent)
    inbox: SimpleQueue[tuple[Task, dict[str, Any]]] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    reply: Any = True
    while True:
        with suppress(BrokenPipeError):  # the sweep is gone, and `_listen` is about to notice
            pickle.dump(reply, replies)
            replies.flush()
        try:
            reply = _perform(*inbox.get())
        except (Exception, SystemExit) as error:
            reply = failure(error)


def _listen(requests: IO[bytes], inbox: SimpleQueue[Any]) -> NoReturn:
    """In a thread of its own, so that a killed sweep leaves no point running."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        for folder in _copies:
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)
