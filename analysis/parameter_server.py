"""Set predicted throughput beside that of a real TCP parameter server. Nothing is fitted.

    python analysis/parameter_server.py TABLE [--plot FILE] [--rows] [--law] [--speedups]

analysis/testbed.py writes such a table. Each row's keys come from its settings alone. Its runs are
short, so the workers are given the very durations that the real ones were told to sleep. With
--law they draw their own, and the errors then include the luck of a few dozen draws.
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scoring import score_blind, score_forecasts
from testbed import PAYLOAD, durations, throughput, warm_up

import asyncsim

SEEDS = range(5)
PROBLEM = asyncsim.Function(start=[1.0], objective=lambda x: x @ x / 2, gradient=lambda x: x)
KEYS = ["workers", "mbit", "fetch", "push", "compute", "law", "commit", "sync", "seconds"]


def as_slept(row):
    """Each generator that asks is given each worker's durations, in order."""
    sleeps = cache(lambda core, random: durations(row, core))
    return lambda core, random: next(sleeps(core, random))


def machine_of(row, by_law: bool) -> dict:
    law = {"law": row.law, "value" if row.law == "constant" else "mean": row.compute}
    bandwidth = row.mbit * 1e6 / 8 * PAYLOAD
    return {
        "cores": row.workers,
        "compute": law if by_law or row.law == "constant" else as_slept(row),
        "sync": row.sync,
        "topology": {
            "kind": "server",
            "bandwidth": bandwidth,
            "server_bandwidth": bandwidth,
            "server_time": row.commit,
            "fetch_bytes": row.fetch,
            "send_bytes": row.push,
        },
    }


def predict(row, by_law: bool) -> tuple[float, bool]:
    """Updates a second over the measured span, and whether a note warns of lockstep."""
    runs = [
        asyncsim.run(
            problem=PROBLEM,
            solver={"name": "asgd", "step": 1e-3},
            machine=machine_of(row, by_law),
            stop={"time": row.seconds},
            seed=seed,
        )
        for seed in SEEDS
    ]
    rates = [throughput(run.trace.updates["time"], warm_up(row.workers)) for run in runs]
    return float(np.mean(rates)), any("lockstep" in note for run in runs for note in run.notes)


def compare(file: Path, by_law: bool) -> pd.DataFrame:
    table = pd.read_csv(file)
    settings = table[KEYS].drop_duplicates()
    settings[["predicted", "noted"]] = [predict(row, by_law) for row in settings.itertuples()]
    table = table.merge(settings.astype({"predicted": float, "noted": bool}))
    return table.assign(error=table.predicted / table.updates_per_second - 1)


def as_speedups(table: pd.DataFrame) -> pd.DataFrame:
    """Over one worker, with each setting as a source."""
    table = table.assign(curve=table.setting + table.variant, source=table.setting)
    alone = table[table.workers == 1].set_index("curve")
    return table.assign(
        cores=table.workers,
        speedup=table.updates_per_second / table.curve.map(alone.updates_per_second),
        predicted=table.predicted / table.curve.map(alone.predicted),
    )


def plot(table: pd.DataFrame, file: Path) -> None:
    from matplotlib import pyplot

    settings = table.groupby("setting", sort=False)
    figure, axes = pyplot.subplots(
        -(-len(settings) // 3), 3, figsize=(9, 5.4), layout="constrained", squeeze=False
    )
    for ax, (name, rows) in zip(axes.flat, settings, strict=False):
        predicted = rows.groupby("workers").predicted.first()
        ax.plot(predicted, color="#0072b2", label="predicted")
        ax.plot(rows.workers, rows.updates_per_second, ".", color="#d55e00", label="measured")
        ax.set_xscale("log", base=2)
        ax.set_xticks(predicted.index, map(str, predicted.index))
        ax.set(title=name, xlabel="workers", ylabel="updates a second", ylim=0)
    axes[0, 0].legend(frameon=False)
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", type=Path)
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--rows", action="store_true", help="print every row")
    parser.add_argument("--law", action="store_true", help="draw durations anew")
    parser.add_argument("--speedups", action="store_true", help="score ranges and forecasts")
    given = parser.parse_args()
    table = compare(given.table, given.law)
    if given.rows:
        shown = ["setting", "variant", "workers", "updates_per_second", "predicted", "error"]
        print(table[[*shown, "noted"]].round(3).to_string(index=False), end="\n\n")
    print("| Times | Points | Median error | Worst | Worst without a note |")
    print("| --- | --- | --- | --- | --- |")
    for is_constant, rows in table.groupby(table.law == "constant"):
        errors, name = rows.error.abs(), "Constant" if is_constant else "Jittered"
        figures = errors.median(), errors.max(), np.max(errors[~rows.noted].to_numpy(), initial=0)
        print(f"| {name} | {len(rows)} |", " | ".join(f"{own:.1%}" for own in figures), "|")
    if given.speedups:
        score_blind({"network": as_speedups(table).query("cores > 1")})
        score_forecasts(as_speedups(table))
    if given.plot:
        plot(table, given.plot)


if __name__ == "__main__":
    main()
