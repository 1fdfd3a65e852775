"""The simulator's speed."""

from functools import partial

import numpy as np
from bare import bare_kernel
from baselines import GramLasso
from measuring import (
    Options,
    Row,
    Rows,
    interleave,
    nanoseconds,
    overhead_rows,
    ratio_row,
    simulated_update,
)

import asyncsim


def machine(cores: int, reads: str = "consistent") -> dict[str, object]:
    return {"cores": cores, "reads": reads, "compute": {"law": "exponential", "mean": 1e-6}}


def against_simpy(options: Options) -> Rows:
    lasso = GramLasso(200)
    scenario = lasso.scenario(2_000_000)
    # With no penalty and a tiny step, every update changes its coordinate.
    restless = {
        "problem": lasso.problem | {"lam": 0.0},
        "solver": {"name": "asyspcd", "step": 1e-4},
    }
    times = interleave(
        3 * options.repeats,
        consistent=lambda: simulated_update(scenario, machine=machine(16)),
        plain=lambda: lasso.simpy_update(16, 60_000),
        inconsistent=lambda: simulated_update(scenario, machine=machine(16, "inconsistent")),
        restless=lambda: simulated_update(scenario | restless, machine=machine(16, "inconsistent")),
    )
    for name, measure, least in (
        ("consistent", "Updates a second against SimPy + NumPy, n = 200", 55),
        ("inconsistent", "The same with inconsistent reads", 30),
        ("restless", "The same if every update changes x", None),
    ):
        detail = nanoseconds(times[name], times["plain"])
        yield ratio_row(measure, times["plain"] / times[name], detail, least=least)


def against_bare(options: Options) -> Rows:
    lasso = GramLasso(1000)
    times = interleave(
        3 * options.repeats,
        simulated=lambda: simulated_update(lasso.scenario(1_000_000), machine=machine(16)),
        bare=bare_kernel(lasso.scenario(1_000_000)),
        special=lambda: lasso.special_update(1_000_000),
    )
    yield from overhead_rows("Simulation's time, n = 1,000,", times["simulated"], times, 1.5)


def many_cores(options: Options) -> Rows:
    scenario = GramLasso(200).scenario(2_000_000) | {"solver": "asyspcd"}  # a step for the delay
    times = interleave(
        options.repeats,
        few=lambda: simulated_update(scenario, machine=machine(16)),
        many=lambda: simulated_update(scenario, machine=machine(4096)),
        most=lambda: simulated_update(scenario, machine=machine(100_000)),
    )
    for name, cores, most in (("many", "4,096", 2.5), ("most", "100,000", None)):
        yield ratio_row(
            f"An update at {cores} cores against 16",
            times[name] / times["few"],
            nanoseconds(times[name], times["few"]),
            most=most,
        )


def sharing(options: Options) -> Rows:
    costly = {"model": "xeon-e7-4830v2"}
    free = {"cores": 40, "reads": "inconsistent"}  # the same, without its costs
    sparse = {"kind": "logistic", "generator": "sparse"}
    scenarios = {
        "Gram Lasso, n = 200": GramLasso(200).scenario(1_000_000),
        "sparse Hogwild": {"problem": sparse, "solver": "hogwild", "stop": {"updates": 300_000}},
    }
    for name, scenario in scenarios.items():
        times = interleave(
            options.repeats,
            costly=partial(simulated_update, scenario, machine=costly),
            free=partial(simulated_update, scenario, machine=free),
        )
        measure = f"Updates a second with the costs of sharing against without, {name}"
        detail = nanoseconds(times["costly"], times["free"])
        yield ratio_row(measure, times["free"] / times["costly"], detail, least=0.5)


def monitoring(options: Options) -> Rows:
    dense = {"name": "liu-wright", "samples": 500, "features": 2000}
    problems = {
        "Gram, n = 200": GramLasso(200).problem,
        "dense residual": {"kind": "lasso", "generator": dense},
        "sparse logistic": {"kind": "logistic", "generator": "sparse"},
    }

    def share(problem: dict[str, object]) -> float:
        result = asyncsim.run(problem=problem, machine=machine(16))
        return result.overheads["monitoring"] / result.wall_time

    shares = {
        name: np.median([share(problem) for _ in range(options.repeats)])
        for name, problem in problems.items()
    }
    detail, worst = "; ".join(f"{k} {v:.1%}" for k, v in shares.items()), max(shares.values())
    yield Row("Monitoring's share of a default run", "< 10%", f"{worst:.1%}", worst < 0.1, detail)
