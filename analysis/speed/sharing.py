"""What it costs to follow every message over a shared link, and to keep clients parked."""

import tracemalloc
from functools import partial
from time import perf_counter

from measuring import Options, Row, Rows, interleave, nanoseconds, ratio_row
from plain import Descent, quadratic

import asyncsim

UPDATES = 100_000
SERVER = {"kind": "server", "latency": 0.01, "bandwidth": 1e5, "server_bandwidth": 1e5}


def update(problem: asyncsim.Function, solver, updates: int = UPDATES, **machine) -> float:
    """Seconds an update, of the whole call."""
    began, machine = perf_counter(), {"compute": "exponential"} | machine
    asyncsim.run(problem=problem, solver=solver, machine=machine, stop={"updates": updates})
    return (perf_counter() - began) / updates


def shared_link(options: Options) -> Rows:
    for size in (100, 10):
        saturated = SERVER | {"fetch_bytes": 800, "send_bytes": 800}
        timed = partial(update, quadratic(size), Descent)
        timed(1000, cores=10, topology=saturated)
        times = interleave(
            options.repeats,
            free=partial(timed, cores=1000),
            shared=partial(timed, cores=1000, topology=saturated),
            crowded=partial(timed, cores=10_000, topology=saturated),
        )
        for ours, theirs, measure, most in (
            ("shared", "free", "1,000 workers on a saturated link against no network", 5),
            ("crowded", "shared", "10,000 workers on it against 1,000", 2),
        ):
            detail = nanoseconds(times[ours], times[theirs])
            yield ratio_row(
                f"{measure}, d = {size}", times[ours] / times[theirs], detail, most=most
            )


def parked_clients(options: Options) -> Rows:
    solver = {"name": "fedavg", "cohort": 100, "step": 1e-4}
    timed = partial(update, quadratic(100), solver, topology=SERVER)
    timed(1000, cores=100)
    times = interleave(
        options.repeats, alone=partial(timed, cores=100), among=partial(timed, cores=10_000)
    )
    measure, detail = (
        "100 of 10,000 clients against 100 of 100",
        nanoseconds(*[*times.values()][::-1]),
    )
    yield ratio_row(f"Time for {measure}", times["among"] / times["alone"], detail)
    wide = asyncsim.Function(
        start=[1.0] * 100_000, objective=lambda x: x @ x / 2, gradient=lambda x: x
    )
    peaks = []
    for cores in (10_000, 100):
        tracemalloc.start()
        update(wide, solver, 3000, cores=cores, topology=SERVER)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    detail = " against ".join(f"{peak / 1e6:.0f}" for peak in peaks) + " MB, with an x of 0.8 MB"
    yield Row(f"Peak memory for {measure}", "", f"{peaks[0] / peaks[1]:.2f}", None, detail)
