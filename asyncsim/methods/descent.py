"""The step that most methods take."""

from asyncsim.foundations.arrays import Floats
from asyncsim.methods.job import Job

STRIP = 2**16  # numbers, which stay in the cache


def descend(x: Floats, step: float, gradient: Floats, job: Job) -> None:
    """x ← prox(x − step · gradient). With no penalty, a long x needs no temporary of its size."""
    if len(x) <= STRIP or job._cores.oracle.has_prox or getattr(gradient, "shape", 0) != x.shape:
        x[:] = job.prox(x - step * gradient, step)
        return
    job._cores.proxes += 1
    for first in range(0, len(x), STRIP):
        x[first : first + STRIP] -= step * gradient[first : first + STRIP]
