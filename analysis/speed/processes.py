"""Whole commands: their memory, and how soon they end."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from measuring import (
    Options,
    Row,
    Rows,
    command,
    interleave,
    nanoseconds,
    ratio_row,
    simulated_update as update_time,
)


def settings(**tables: str) -> list[str]:
    return ["run", "diabetes-lasso", *(f"--set={key}={table}" for key, table in tables.items())]


def long_run(_: Options) -> Rows:
    def peak(updates: int, **tables: str) -> float:
        stop = f"{{updates = {updates}}}"
        return command(*settings(stop=stop, record="{trace = 0}", **tables))[1]

    for measure, tables in (
        ("Peak memory at 100 million updates against 10", {}),
        ("The same with the costs of sharing", {"machine": '{model = "xeon-e7-4830v2"}'}),
    ):
        peak(1, **tables)  # compiling would set the peak
        short, long = peak(10**7, **tables), peak(10**8, **tables)
        yield Row(measure, "≤ 1.1", f"{long / short:.3f}", long / short <= 1.1, f"{long:.0f} MB")


def more_features(options: Options) -> Rows:
    def update(features: int) -> float:
        generator = {"name": "sparse", "samples": 10_000, "features": features}
        scenario = {"problem": {"kind": "lasso", "generator": generator}}
        return update_time(scenario, stop={"passes": 10}, machine={"cores": 16})

    def peak(features: int) -> float:
        generator = f'{{name = "sparse", samples = 10000, features = {features}}}'
        problem = f'{{kind = "lasso", generator = {generator}}}'
        return command(*settings(problem=problem, stop="{passes = 1}"))[1]

    sizes = 2_000_000, 200_000
    times = interleave(options.repeats, **{str(n): partial(update, n) for n in sizes})
    large, small = times.values()
    measure = "A sparse update at 2,000,000 features against 200,000"
    yield ratio_row(measure, large / small, nanoseconds(large, small))
    empty = peak(100)
    large, small = (peak(features) - empty for features in sizes)
    detail = f"{large:.0f} against {small:.0f} MB, beyond the {empty:.0f} of a tiny run"
    yield Row(
        "Memory of those runs", "about 10", f"{large / small:.3g}", large <= 11 * small, detail
    )


def start_up(options: Options) -> Rows:
    with TemporaryDirectory() as cache:

        def run() -> float:
            return command("run", "diabetes-lasso", ASYNCSIM_CACHE=cache)[0]

        def stamps() -> set[tuple[Path, int]]:
            return {(file, file.stat().st_mtime_ns) for file in Path(cache).rglob("*.nb?")}

        run()
        compiled = stamps()
        times = interleave(options.repeats, run=run, help=lambda: command("--help")[0])
        again = len(stamps() - compiled)
    detail = f"the first wrote {len(compiled)} files"
    yield Row("Files compiled by a second process", "0", str(again), not again, detail)
    for name, measure, limit in (("run", "A small run", 2.5), ("help", "`asyncsim --help`", 0.4)):
        seconds = np.median(times[name])
        yield Row(measure, f"≤ {limit} s", f"{seconds:.2f} s", seconds <= limit)


def first_run(options: Options) -> Rows:
    def run() -> float:
        with TemporaryDirectory() as cache:
            return command("run", "diabetes-lasso", ASYNCSIM_CACHE=cache)[0]

    seconds = interleave(options.repeats, run=run)["run"]
    yield ratio_row("Seconds of a small run on an empty compile cache", seconds, "", most=4)


def advice(_: Options) -> Rows:
    problem = '{kind = "logistic", data = "breast-cancer", standardize = true, lam = 0.01}'
    machine = "{cores = 64, stragglers = {probability = 0.05, slowdown = 10}}"
    _run, *arguments = settings(problem=problem, machine=machine)
    command("run", *arguments)  # to compile
    seconds = np.array([command("advise", *arguments, "--set=stop={}")[0] for _ in range(3)])
    measure = "Seconds of `advise`, logistic on breast-cancer, to 64 cores with stragglers"
    yield ratio_row(measure, seconds, "", most=20)
