"""Two workers on a Lasso that maintains its residual, with near and far cores told apart.

A host may move a machine's vCPUs at any moment, so the latency is probed at every pause of a run.
"""

import time
import warnings
from dataclasses import dataclass

import numpy as np
from measuring import Options, Row, Rows, ratio_row
from solving import Contest, sparse_contest

import asyncsim
from asyncsim.studies.calibration.latency import Probe, probing

FAR = 60e-9  # seconds one way
PATIENCE = 150  # seconds for each problem
STEADY = 0.8  # of a run's probes must agree, or it counts as neither near nor far


@dataclass(frozen=True)
class Solve:
    seconds: float
    updates: int
    latencies: list[float]
    nonzero: float

    @property
    def distance(self) -> str:
        far = np.mean(np.array(self.latencies) > FAR)
        return "far" if far >= STEADY else "near" if 1 - far >= STEADY else "moving"


def solve(contest: Contest, problem: asyncsim.Lasso, cores: int, every: int, probe: Probe) -> Solve:
    """With the default step and selection, measured once in `every` passes."""
    latencies = []

    def is_solved(row: dict[str, float], _: np.ndarray) -> bool:
        latencies.append(probe())
        return contest.reached(row["objective"])

    result = asyncsim.run(
        problem=problem,
        engine="native",
        machine={"cores": cores},
        stop={"passes": 10_000},
        record={"every": every * contest.matrix.shape[1]},
        callback=is_solved,
    )
    return Solve(result.time, result.updates, latencies, np.mean(result.x != 0))


def rounds_at_each_distance(
    contest: Contest, every: int, rounds: int
) -> dict[str, list[tuple[Solve, Solve]]]:
    """Pairs of runs on one and on two workers. It waits a while for the rarer distance."""
    problem = asyncsim.Lasso(data=(contest.matrix, contest.targets), lam=contest.lam)
    found: dict[str, list[tuple[Solve, Solve]]] = {"near": [], "far": []}
    end = time.monotonic() + PATIENCE
    with probing() as probe:
        while min(map(len, found.values())) < rounds and time.monotonic() < end:
            if len(found["far" if probe() > FAR else "near"]) >= rounds:
                time.sleep(0.05)
                continue
            two, one = (solve(contest, problem, cores, every, probe) for cores in (2, 1))
            found.get(two.distance, []).append((one, two))
    return found


def speedup_rows(name: str, contest: Contest, every: int, rounds: int, **least: float) -> Rows:
    for distance, met in rounds_at_each_distance(contest, every, rounds).items():
        measure = f"Two {distance} workers against one, {name}"
        if not met:
            yield Row(measure, "", "not measured", None, f"they were never {distance}")
            continue
        solving = np.array([one.seconds / two.seconds for one, two in met])
        updates = np.array([two.updates / one.updates for one, two in met])
        latency = np.nanmedian(np.concatenate([two.latencies for _, two in met]))
        detail = (
            f"{len(met)} rounds at {1e9 * latency:.0f} ns; {met[0][0].nonzero:.0%} of x nonzero; "
            f"one worker takes {np.median([one.seconds for one, _ in met]):.2g} s"
        )
        yield ratio_row(f"{measure}, to a solution", solving, detail, least=least.get(distance))
        yield ratio_row("The same in updates a second", solving * updates, "")


def a_tenth_nonzero(samples: int, features: int) -> Contest:
    random, count = np.random.default_rng(0), features // 10
    matrix = np.asfortranarray(random.standard_normal((samples, features)))
    planted = random.choice([-1, 1], count) * random.uniform(1, 2, count)
    targets = matrix[:, :count] @ planted + 0.1 * random.standard_normal(samples)
    return Contest(matrix, targets, 0.2)


def dense_residual(options: Options) -> Rows:
    for samples in (1500, 4000):
        name, contest = f"dense Lasso of {samples:,} × 2,600", a_tenth_nonzero(samples, 2600)
        yield from speedup_rows(name, contest, 4, 6 * options.repeats, near=1.5, far=1.2)


def sparse_residual(options: Options) -> Rows:
    if options.news20 is None:
        yield Row("Two workers on the news20 Lasso", "≥ 1.4", "not measured", None, "give --news20")
        return
    with warnings.catch_warnings(action="ignore"):
        contest = sparse_contest(options.news20)
    yield from speedup_rows("Lasso on news20", contest, 20, 2 * options.repeats, near=1.4)
