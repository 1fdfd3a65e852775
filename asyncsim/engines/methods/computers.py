"""When a job's `compute` is called: as the job reads, or only once it has lasted."""

from collections import ChainMap
from collections.abc import Iterable
from sys import getrefcount
from typing import Any, Protocol

import numpy as np

from asyncsim.foundations.arrays import Ints
from asyncsim.methods import Job
from asyncsim.methods.server import ComputedTooLate, Server
from asyncsim.problems.views.oracle import UNSHARED
from asyncsim.usercode.copies import copied

PENDING = object()
_ARRAY = np.ndarray


class Computer(Protocol):
    def start(self, job: Job, now: float) -> Any:
        """The job reads x. Returns what `compute` returned, as it was then, or else PENDING."""

    def hear(self, job: Job) -> Iterable[float]:
        """Wait, if need be, until the job has stated its work and its size."""
        return ()

    def finish(self, job: Job) -> Any:
        """The result that was pending."""

    def abandon(self, job: Job, is_cancelled: bool) -> None:
        """The job is cancelled, or else lost. It may not have read yet."""


def computer_for(server: Server, reads_are_whole: bool) -> Computer:
    """`reads_are_whole`: each core has one job at a time, which reads the server's one x."""
    if reads_are_whole and server.method.lazy_compute is True and server.kernel.may_compute_late:
        return Late(server)
    return AtOnce(server, reads_are_whole)


class AtOnce(Computer):
    """Where a job could have been computed late, it gives back its random numbers if cancelled."""

    def __init__(self, server: Server, gives_back: bool) -> None:
        self._server, self._gives_back = server, gives_back
        is_plain = server.statistics is None
        self._compute = server.method.compute if is_plain else server.compute_with_statistics

    def start(self, job: Job, now: float) -> Any:
        server, compute = self._server, self._compute
        job.number = server.updates
        job.time = now
        job.staleness = job.delay = job._gradients = 0
        job._work = job._sent = None
        job._gives_back = self._gives_back
        try:
            result = compute(server.read(job.core), job)
        except Exception as error:
            server.fail(error, f"compute, for {job}")
        # An array that nothing else can reach, as most are, needs no copy.
        if type(result) is _ARRAY and result.base is None and getrefcount(result) == UNSHARED:
            return result
        return copied(result, server.method, server.method)

    def finish(self, job: Job) -> Any:
        raise AssertionError("no result is ever pending")

    def abandon(self, job: Job, is_cancelled: bool) -> None:
        job._end(is_cancelled)


class Late(Computer):
    """A cancelled job costs next to nothing, and the jobs that read one x share it."""

    def __init__(self, server: Server) -> None:
        self._server, self._reads = server, np.empty(server.core_count, object)

    def start(self, job: Job, now: float) -> Any:
        server = self._server
        self._reads[job.core] = server.read(job.core), server.statistics, server.updates, now
        return PENDING

    def start_all(self, cores: Ints, now: float) -> None:
        read, server = np.empty((), object), self._server
        read[()] = server.read_all(cores), server.statistics, server.updates, now
        self._reads[cores] = read

    def finish(self, job: Job) -> Any:
        server = self._server
        (x, statistics, job.number, job.time), self._reads[job.core] = self._reads[job.core], None
        if statistics is not None:
            job._statistics = ChainMap({}, statistics)
        job.staleness = job.delay = job._gradients = 0
        try:
            result = server.method.compute(x, job)
        except Exception as error:
            server.fail(error, f"compute, for {job}")
        if job._work is not None or job._sent is not None:
            raise ComputedTooLate
        return copied(result, server.method, server.method)

    def abandon(self, job: Job, is_cancelled: bool) -> None:
        self._reads[job.core] = None
