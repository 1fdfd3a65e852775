"""Methods in plain Python, against the scripts that they replace."""

import heapq
import tracemalloc
from functools import partial
from time import perf_counter

import numpy as np
import simpy
from measuring import Options, Row, Rows, interleave, nanoseconds, ratio_row

import asyncsim

STEP = 1e-4


class Descent(asyncsim.Method):
    def compute(self, x, job):
        return job.gradient(x)

    def commit(self, x, gradient, job):
        x -= STEP * gradient


def quadratic(size: int) -> asyncsim.Function:
    factor = np.random.default_rng(0).standard_normal((size, size)) / size**0.5
    hessian, linear = factor.T @ factor, np.ones(size)
    return asyncsim.Function(
        start=np.zeros(size),
        objective=lambda x: x @ (0.5 * (hessian @ x) - linear),
        gradient=lambda x: hessian @ x - linear,
    )


def as_method(problem: asyncsim.Function, cores: int, updates: int) -> float:
    """Seconds an update, of the whole call: with its checks, history and trace."""
    began, machine = perf_counter(), {"cores": cores, "compute": "exponential"}
    asyncsim.run(problem=problem, solver=Descent, machine=machine, stop={"updates": updates})
    return (perf_counter() - began) / updates


def with_heapq(problem: asyncsim.Function, cores: int, updates: int) -> float:
    began, random = perf_counter(), np.random.default_rng(0)
    x, gradient = problem.start.copy(), problem.gradient
    jobs = [(random.exponential(), core, gradient(x)) for core in range(cores)]
    heapq.heapify(jobs)
    for _ in range(updates):
        now, core, result = heapq.heappop(jobs)
        x -= STEP * result
        heapq.heappush(jobs, (now + random.exponential(), core, gradient(x)))
    return (perf_counter() - began) / updates


def with_simpy(problem: asyncsim.Function, cores: int, updates: int) -> float:
    began, random, env = perf_counter(), np.random.default_rng(0), simpy.Environment()
    x, gradient = problem.start.copy(), problem.gradient

    def core(x):
        while True:
            result = gradient(x)
            yield env.timeout(random.exponential())
            x -= STEP * result

    for _ in range(cores):
        env.process(core(x))
    env.run(until=updates / cores)
    return (perf_counter() - began) / updates


def plain_method(options: Options) -> Rows:
    job = quadratic(100), 100, 100_000
    as_method(*job)
    times = interleave(
        3 * options.repeats,
        method=lambda: as_method(*job),
        heapq=lambda: with_heapq(*job),
        simpy=lambda: with_simpy(*job),
    )
    for name, measure, most in (
        ("heapq", "A `Method`'s time against heapq + NumPy, d = 100, 100 cores", 1.5),
        ("simpy", "The same against SimPy + NumPy", 1),
    ):
        detail = nanoseconds(times["method"], times[name])
        yield ratio_row(measure, times["method"] / times[name], detail, most=most)


def peak(problem: asyncsim.Function, cores: int, updates: int) -> int:
    tracemalloc.start()
    as_method(problem, cores, updates)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def plain_memory(_: Options) -> Rows:
    _, short, long = (peak(quadratic(100), 100, updates) for updates in (10, 200_000, 2_000_000))
    measure = "A `Method`'s peak of allocated memory at 2 million updates against 200,000"
    yield Row(measure, "≤ 1.1", f"{long / short:.3f}", long <= 1.1 * short, f"{long / 1e6:.1f} MB")


def both_sizes(options: Options, usual: tuple, large: tuple) -> dict[str, np.ndarray]:
    return interleave(
        options.repeats,
        usual=partial(as_method, *usual),
        large=partial(as_method, *large),
        usual_loop=partial(with_heapq, *usual),
        large_loop=partial(with_heapq, *large),
    )


def plain_growth(options: Options) -> Rows:
    """The gradient's cost is in proportion to the size, so no job grows more than tenfold."""

    def job(size: int = 100, cores: int = 100, updates: int = 50_000) -> tuple:
        problem = asyncsim.Function(
            start=np.ones(size), objective=lambda x: x @ x, gradient=lambda x: 2 * x
        )
        return problem, cores, updates

    usual = job()
    as_method(*usual)
    larger = {"cores": job(cores=1000), "size": job(size=1000), "length": job(updates=500_000)}
    for name, large in larger.items():
        times = both_sizes(options, usual, large)
        longer = large[2] / usual[2]
        loop = longer * np.median(times["large_loop"] / times["usual_loop"])
        detail = f"the heapq loop's {loop:.3g}; memory {peak(*large) / peak(*usual):.3g}"
        growth = longer * times["large"] / times["usual"]
        yield ratio_row(f"A `Method`'s time at ten times the {name}", growth, detail, most=10)


def plain_cores(options: Options) -> Rows:
    """Long enough that the first job of each core, which no update counts, matters little."""
    few, many = ((quadratic(100), cores, 1_000_000) for cores in (100, 100_000))
    as_method(quadratic(100), 100, 100)
    times = both_sizes(options, few, many)
    loop = np.median(times["large_loop"] / times["usual_loop"])
    detail = f"{nanoseconds(times['large'], times['usual'])}; the heapq loop's ratio is {loop:.3g}"
    measure = "A `Method`'s update on 100,000 cores against 100, d = 100"
    yield ratio_row(measure, times["large"] / times["usual"], detail, most=2)


def plain_workers(options: Options) -> Rows:
    def sines(count: int) -> float:
        began = perf_counter()
        for _ in range(count):
            np.sin(angles)
        return perf_counter() - began

    def slow_gradient(x: np.ndarray) -> np.ndarray:
        sines(count)
        return x - 1

    angles = np.linspace(0, 3, 1000)
    count = round(1e-3 * 200 / min(sines(200) for _ in range(20)))
    problem = asyncsim.Function(
        start=np.zeros(100), objective=lambda x: 0.5 * np.sum((x - 1) ** 2), gradient=slow_gradient
    )
    rows = [
        asyncsim.validate(problem=problem, solver=Descent, stop={"updates": 600}).rows[1]
        for _ in range(options.repeats)
    ]
    measured, predicted = np.array([(r.measured_speedup, r.predicted_speedup) for r in rows]).T
    measure = "Two workers against one, a `Method` with a gradient of 1 ms"
    yield ratio_row(measure, measured, "", least=1.7)
    detail = f"{np.median(predicted):.2f} predicted"
    errors = np.abs(predicted / measured - 1)
    yield ratio_row("The relative error of `validate` there", errors, detail, most=0.1)
