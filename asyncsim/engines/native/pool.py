"""Start the worker processes, talk to them, and notice when one is lost."""

import multiprocessing
import os
import pickle
import select
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import wait
from types import ModuleType
from typing import Any

from asyncsim.engines.native import host
from asyncsim.engines.native.forkserver import fork_server
from asyncsim.engines.native.segment import Layout, Segment, pack
from asyncsim.engines.native.worker import death, serve
from asyncsim.errors import InputError, RunError
from asyncsim.foundations import limits
from asyncsim.usercode import plugins, process_settings

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_one_at_a_time = threading.Lock()  # what is changed below belongs to the whole process


@contextmanager
def plain_children() -> Iterator[None]:
    """Children get one BLAS thread and no Ctrl-C. They compile, and never run the user's script."""
    with _one_at_a_time, ExitStack() as undo:
        main, this = sys.modules["__main__"], multiprocessing.current_process()
        sys.modules["__main__"] = ModuleType("__main__")
        undo.callback(sys.modules.__setitem__, "__main__", main)
        for key, value in (ONE_THREAD | {"NUMBA_DISABLE_JIT": "0"}).items():
            undo.callback(_set_variable, key, os.environ.get(key))
            os.environ[key] = value
        # A pool's process may have no children, lest they be orphaned. Ours end with their parent.
        undo.callback(setattr, this, "daemon", this.daemon)
        this.daemon = False
        # Spawning fixes the program's default start method, which is not ours to choose.
        method = multiprocessing.get_start_method(allow_none=True)
        undo.callback(multiprocessing.set_start_method, method, force=True)
        if os.name == "posix":
            resource_tracker.ensure_running()  # first, since starting it unblocks SIGINT
            blocked = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, blocked)
        yield


def _set_variable(key: str, value: str | None) -> None:
    if value is None:
        del os.environ[key]
    else:
        os.environ[key] = value


INTERPRETER_BYTES = 120 * 2**20  # with numba loaded
AT_ONCE = 60  # pipes; Windows cannot wait on many more
GRACE = 2.0  # seconds for workers to leave by themselves


class WorkerPool:
    def __init__(self, layout: Layout, size: int) -> None:
        self._modules, self._layout = layout.modules, process_settings.carried_by(layout.pickled())
        # Each group is one new process, which forks its workers if it has several.
        self._forks = host.system() == "linux"
        self._groups = [range(size)] if self._forks else [range(k, k + 1) for k in range(size)]
        self._context = multiprocessing.get_context("spawn")
        self._processes: list[Any] = []
        self._pipes: list[Any] = []
        self._their_shutdown, self._shutdown = self._context.Pipe(duplex=False)
        self._ready = False
        self._poll = select.poll() if sys.platform == "linux" else None
        self._cores: dict[int, int] = {}  # by their pipes' descriptors

    def start(self) -> None:
        """They import what they need while the parent compiles."""
        what = f"starting {len(self._groups)} workers"
        limits.require_memory(INTERPRETER_BYTES * len(self._groups), what, "lower machine.cores")
        files = [file for name, file in plugins.loaded.items() if name in self._modules]
        try:
            with plain_children():
                for group in self._groups:
                    self._spawn(group, files)
        except OSError as error:
            raise RunError(
                f"cannot start the workers: {error.strerror}; lower machine.cores, or see ulimit"
            ) from None

    def _spawn(self, group: range, files: list[Any]) -> None:
        ours, theirs = zip(*(self._context.Pipe() for _ in group), strict=True)
        self._pipes += ours
        for core, pipe in zip(group, ours, strict=True) if self._poll else ():
            self._cores[pipe.fileno()] = core
            self._poll.register(pipe, select.POLLIN)  # type: ignore[union-attr]
        arguments = dict(zip(group, theirs, strict=True)), self._their_shutdown, files
        if self._forks:
            self._processes.append(server := fork_server())
            server.fork(*arguments, self._modules)
        else:
            process = self._context.Process(target=serve, args=arguments, daemon=True)
            process.start()
            self._processes.append(process)
        for pipe in theirs:
            pipe.close()

    def share(self, segment: Segment) -> None:
        """Hand over the shared memory, and wait until all are ready."""
        for group, process in zip(self._groups, self._processes, strict=True):
            with suppress(OSError, RuntimeError):  # `listen` reports the loss
                self._pipes[group[0]].send_bytes(self._layout)
                segment.send(self._pipes[group[0]], process.pid)
        self.replies()
        self._ready = True

    def tell(self, message: Any, core: int | None = None) -> None:
        """One worker, or else all."""
        for pipe in self._pipes if core is None else [self._pipes[core]]:
            with suppress(OSError):
                pipe.send_bytes(pickle.dumps(message))  # `send` takes twice as long

    def ask(self, question: Any, core: int) -> Any:
        """One worker, which is idle."""
        self.tell(question, core)
        if (answer := self._receive(core)) is EOFError:
            raise RunError(f"worker {core} ended unexpectedly")
        if isinstance(answer, RunError):
            raise answer
        return answer

    def replies(self, meanwhile: Callable[[], None] = lambda: None) -> list[Any]:
        """One from each worker, in their order."""
        replies: dict[int, Any] = {}
        while len(replies) < len(self._pipes):
            meanwhile()
            replies |= self.listen(0.1)
        return [replies[core] for core in sorted(replies)]

    def listen(self, seconds: float) -> dict[int, Any]:
        """What workers say within this time. Raises if one has failed or is gone."""
        heard = {core: self._receive(core) for core in self._speaking(seconds)}
        losses = [reply for reply in heard.values() if isinstance(reply, RunError)]
        gone = [core for core, reply in heard.items() if reply is EOFError]
        for group, process in zip(self._groups, self._processes, strict=True):
            if any(core in group for core in gone):
                process.join(GRACE)
            elif heard or process.exitcode is None:
                continue
            who = f"worker {group[0]}" if len(group) == 1 else "the workers' supervisor"
            losses.append(death(who, process.exitcode))
        if losses:
            raise losses[0]
        return heard

    def _speaking(self, seconds: float) -> list[int]:
        if self._poll:  # kept, since `wait` spends most of its time in making one
            return [self._cores[descriptor] for descriptor, _ in self._poll.poll(1000 * seconds)]
        return [
            self._pipes.index(pipe)
            for first in range(0, len(self._pipes), AT_ONCE)
            for pipe in wait(self._pipes[first : first + AT_ONCE], 0 if first else seconds)
        ]

    def _receive(self, core: int) -> Any:
        try:
            return self._pipes[core].recv()
        except (EOFError, OSError):
            return EOFError

    def close(self) -> None:
        self._shutdown.send(None)  # closing it is not enough if the program has forked meanwhile
        for pipe in [self._shutdown, self._their_shutdown, *self._pipes]:
            pipe.close()
        for process in self._processes:
            process.join(GRACE if self._ready else 0)
            process.kill()
        for process in self._processes:
            process.join()
            process.close()


def require_few_enough(workers: int) -> None:
    if workers > limits.NATIVE_WORKERS:
        raise InputError(
            f"machine.cores = {workers}: real runs take at most {limits.NATIVE_WORKERS} "
            "workers; simulate instead"
        )


@contextmanager
def workers_on(work: Any, workers: int) -> Iterator[tuple[WorkerPool, Any]]:
    """Workers that call `work.prepare()` and `work.answer(pipe, core)`; and their shared `work`."""
    layout, arrays = pack(work)
    with closing(WorkerPool(layout, workers)) as pool:
        pool.start()
        with closing(Segment(layout.size)) as segment:
            memory = segment.map()
            layout.fill(memory, arrays)
            pool.share(segment)
        yield pool, layout.open(memory)
