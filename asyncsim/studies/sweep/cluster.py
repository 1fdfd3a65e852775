"""A pool on Dask. Its workers need the same asyncsim, and none of this computer's files."""

import asyncio
import sys
import threading
from concurrent.futures import CancelledError, Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from distributed import Client, KilledWorker, SchedulerPlugin, WorkerPlugin, get_worker
from distributed.system import MEMORY_LIMIT

from asyncsim.errors import InputError, RunError
from asyncsim.studies.sweep.workers import Blobs, Row, Task, Workers, failure

LOSSES_EACH = 5  # more than Dask allows one task, so that a point that kills fails alone
PAUSED_COUNTS = 30
_MORE_MEMORY = "give each more (--memory-limit), or use a smaller problem"


@dataclass(frozen=True)
class Census:
    workers: int = 0
    threads: int = 0
    memory: int = 0
    """The least that any worker may use."""
    lost: int = 0
    """Workers that the scheduler has ever lost."""
    paused: int = 0
    """Workers that Dask holds idle, because their memory is nearly full."""


class Watch:
    """Dask restarts a worker for ever, and pauses one for ever, with no word to its client."""

    def __init__(self, first: Census) -> None:
        self.census, self._lost_before = first, first.lost
        self._most_workers, self._losses_in_vain, self._paused_counts = first.workers, 0, 0
        if not first.workers:
            say("Waiting for a Dask worker to join.")

    def point_finished(self) -> None:
        self._losses_in_vain = 0

    def update(self, census: Census) -> None:
        """Say what is amiss, and raise if there is no sense in going on."""
        earlier, lost = self.census.lost - self._lost_before, census.lost - self._lost_before
        self.census, self._most_workers = census, max(self._most_workers, census.workers)
        self._losses_in_vain += lost - earlier
        if lost.bit_length() > earlier.bit_length():  # ever more rarely
            waiting = "" if census.workers else " Waiting for one to join."
            say(f"A Dask worker died or left ({lost:,} so far); its points run again.{waiting}")
        if self._losses_in_vain >= LOSSES_EACH * max(self._most_workers, 1):
            raise RunError(
                f"Dask workers died {self._losses_in_vain:,} times while no point finished, and "
                f"their logs say why; if it is memory, {_MORE_MEMORY}"
            )
        self._paused_counts = self._paused_counts + 1 if 0 < census.workers == census.paused else 0
        if self._paused_counts >= PAUSED_COUNTS:
            raise RunError(f"Dask has paused every worker for lack of memory; {_MORE_MEMORY}")


def say(text: str) -> None:
    print(text, file=sys.stderr)


RECOUNT_SECONDS = 1.0  # workers come and go
# Shares of a worker's memory. Dask counts only the blobs, of which one in transit has copies; a
# batch system counts the children too.
BLOBS_SHARE, CHILDREN_SHARE = 0.15, 0.6
CHILD_BYTES = 250 * 2**20  # Python and numba, before any problem

_workers = Workers()  # in a Dask worker: a child for each of its threads, if they fit


class _Blob(WorkerPlugin):
    """Dask gives a plug-in once to every worker, including those that join or restart later."""

    def __init__(self, content: Any) -> None:
        self.content = bytes(content)


class _Bookkeeping(SchedulerPlugin):
    """Counts lost workers, and takes back a sweep's blobs when it leaves, even if it was killed."""

    name, idempotent, lost = "asyncsim", True, 0

    async def start(self, scheduler: Any) -> None:
        # `run_on_scheduler` would write a line to the scheduler's log for each call.
        scheduler.handlers["asyncsim_census"] = lambda: vars(self._census(scheduler))

    def _census(self, scheduler: Any) -> Census:
        workers = list(scheduler.workers.values())
        limits = (worker.memory_limit or MEMORY_LIMIT // len(workers) for worker in workers)
        return Census(
            workers=len(workers),
            threads=sum(worker.nthreads for worker in workers),
            memory=min(limits, default=0),
            lost=self.lost,
            paused=sum(w.status.name == "paused" and not w.executing for w in workers),
        )

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        self.lost += 1

    def remove_client(self, scheduler: Any, client: str) -> None:
        names = [name for name in scheduler.worker_plugins if name.startswith(_prefix(client))]
        if names:
            removals = (scheduler.unregister_worker_plugin(None, name=name) for name in names)
            self._removing = asyncio.gather(*removals, return_exceptions=True)


def _prefix(client: str) -> str:
    return f"asyncsim-{client}-"


def _children(memory: int, size: int) -> int:
    """How many fit, if each has a copy of the problem and its solver makes another."""
    return max(int(CHILDREN_SHARE * memory // (CHILD_BYTES + 2 * size)), 1)


def point(task: Task, prefix: str) -> Row:
    worker: Any = get_worker()
    blobs = {name: worker.plugins[prefix + name].content for name in task.needs}
    memory = worker.memory_manager.memory_limit or MEMORY_LIMIT
    return _workers.run(task, blobs, most=_children(memory, sum(map(len, blobs.values()))))


def _dismiss() -> None:
    _workers.dismiss_idle()


class DaskPool:
    def __init__(self, scheduler: Any) -> None:
        """`scheduler` is an address, a cluster, or a client, which stays the caller's."""
        self._ours = not isinstance(scheduler, Client)
        self._client = _connect(scheduler) if self._ours else scheduler
        self._prefix = _prefix(self._client.id)
        self._running: dict[Any, tuple[set[str], Future[Row]]] = {}  # each task's blobs and row
        self._stocked: dict[str, int] = {}  # the blobs that the workers have, and their sizes
        self._changed, self._closed = threading.Condition(), threading.Event()
        self._fault: RunError | None = None
        self._has_said_crowded = False
        try:
            self._client.register_plugin(_Bookkeeping())
            self._watch = Watch(self._census())
        except Exception as error:
            self.close()
            raise RunError(f"Dask: {error}; install asyncsim where the scheduler runs") from error
        threading.Thread(target=self._keep_watch, daemon=True).start()

    def room(self, size: int) -> int:
        census = self._watch.census
        fit = census.workers * _children(census.memory, size)
        if fit < census.threads and not self._has_said_crowded:
            self._has_said_crowded = True
            say(f"The Dask workers' memory holds {fit:,} of {census.threads:,} threads' points.")
        return 4 * census.threads + 16

    def submit(self, task: Task, blobs: Blobs) -> Future[Row]:
        """Waits until the workers have memory for the task's blobs."""
        future: Future[Row] = Future()
        sizes = {name: len(blobs[name]) for name in task.needs}
        with self._changed:
            self._changed.wait_for(lambda: self._fault or self._fits(sizes))
        if self._fault:
            raise self._fault
        if 0 < (memory := self._watch.census.memory) < 2 * sum(sizes.values()):
            complaint = (
                f"its problem takes {sum(sizes.values()) / 2**20:,.0f} MiB, and a Dask worker with "
                f"{memory / 2**20:,.0f} MiB cannot hold it and run it; raise --memory-limit"
            )
            future.set_result(failure(RunError(complaint)))
            return future
        try:
            self._stock(task.needs, blobs)
            remote = self._client.submit(point, task, self._prefix, pure=False)
        except Exception as error:
            raise _lost(error) from error
        with self._changed:
            self._running[remote] = task.needs, future
        remote.add_done_callback(partial(self._deliver, future))
        return future

    def _in_use(self) -> set[str]:
        with self._changed:
            return {name for needs, _ in self._running.values() for name in needs}

    def _fits(self, sizes: dict[str, int]) -> bool:
        if not self._running or sizes.keys() <= self._stocked.keys():
            return True
        held = {name: self._stocked[name] for name in self._in_use()}
        if (
            sum(size for name, size in sizes.items() if name not in held)
            < 2**20
            < sum(sizes.values())
        ):
            return True  # another weight or loss on the same large data
        return sum((held | sizes).values()) <= BLOBS_SHARE * self._watch.census.memory

    def _stock(self, needs: set[str], blobs: Blobs) -> None:
        missing = needs - self._stocked.keys()
        if not missing:
            return
        for name in self._stocked.keys() - needs - self._in_use():
            del self._stocked[name]
            with suppress(OSError):
                self._client.unregister_worker_plugin(self._prefix + name)
        for name in missing:
            self._stocked[name] = len(blobs[name])
            with suppress(OSError):  # a worker died meanwhile; the scheduler has it for the rest
                self._client.register_plugin(_Blob(blobs[name]), name=self._prefix + name)

    def _deliver(self, future: Future[Row], remote: Any) -> None:
        try:
            row = remote.result()
            self._watch.point_finished()
        except KilledWorker:
            row = failure(RunError("every Dask worker that took it was lost; run it again"))
        except (Exception, CancelledError) as error:
            self._give_up(_lost(error))
            return
        remote.release()  # or Dask would run it again, if the worker that holds the row were lost
        with self._changed:
            del self._running[remote]
            self._changed.notify()
        with suppress(InvalidStateError):  # the sweep has given up meanwhile
            future.set_result(row)

    def _census(self) -> Census:
        return Census(**self._client.sync(self._client.scheduler.asyncsim_census))

    def _keep_watch(self) -> None:
        while not self._closed.wait(RECOUNT_SECONDS):
            try:
                self._watch.update(self._census())
            except RunError as fault:
                self._give_up(fault)
            except Exception:  # the tasks will tell if the scheduler is gone
                continue
            with self._changed:
                self._changed.notify()

    def _give_up(self, fault: RunError) -> None:
        with self._changed:
            self._fault = self._fault or fault
            futures = [future for _, future in self._running.values()]
            self._changed.notify()
        for future in futures:
            with suppress(InvalidStateError):
                future.set_exception(self._fault)

    def close(self) -> None:
        self._closed.set()
        with suppress(Exception):  # a scheduler that is gone has nothing left to tidy
            if self._client.status == "running":
                self._client.cancel(list(self._running))
                for name in self._stocked:
                    with suppress(OSError):
                        self._client.unregister_worker_plugin(self._prefix + name)
                self._client.run(_dismiss, on_error="ignore")
        if self._ours:
            self._client.close()


def _connect(scheduler: Any) -> Client:
    try:
        return Client(scheduler, set_as_default=False, name="asyncsim")
    except (ValueError, TypeError):
        raise InputError(
            f"scheduler = {scheduler!r}: give an address, such as tcp://HOST:8786"
        ) from None
    except (OSError, RuntimeError):
        raise RunError(
            f"no Dask scheduler answers at {scheduler}; start one with `dask scheduler`"
        ) from None


def _lost(error: BaseException) -> RunError:
    reason = f"{type(error).__name__}: {error}".rstrip(": ")
    return RunError(f"the Dask cluster failed ({reason}); run the sweep again to go on")
