"""How well a calibrated model predicts the speedup of two real workers. Run nothing else meanwhile.

The sixteen cases were all chosen before the present cost of sharing was written, and the four that
are held out after it.
"""

import argparse
from pathlib import Path
from time import perf_counter
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import asyncsim

Table = dict[str, Any]


def dense(samples: int, features: int, form: str, kind: str = "lasso", **keys: Any) -> Table:
    generator = {"name": "liu-wright", "samples": samples, "features": features}
    return {"kind": kind, "generator": generator, "form": form, **keys}


def sparse(samples: int, features: int, per_column: int, kind: str = "lasso") -> Table:
    sizes = {"samples": samples, "features": features, "per_column": per_column}
    return {"kind": kind, "generator": {"name": "sparse", **sizes}}


def case(problem: Table, solver: str | Table, sync: bool = False) -> Table:
    return {"problem": problem, "solver": solver, "machine": {"sync": sync}}


RESTLESS = {"name": "asyspcd", "step": 1e-3}  # with lam = 0, every update changes x

CASES = {
    "Gram 200, AsySPCD": case(dense(200, 200, "gram"), "asyspcd"),
    "Gram 200, dense solution, AsySPCD": case(dense(200, 200, "gram", lam=0.0), RESTLESS),
    "Gram 1,000, AsyFLEXA": case(dense(500, 1000, "gram"), "asyflexa"),
    "Gram 1,000, dense solution, AsySPCD": case(dense(500, 1000, "gram", lam=0.0), RESTLESS),
    "Gram 6,000, ARock": case(dense(500, 6000, "gram"), "arock"),
    "Gram 1,000, barrier, AsySPCD": case(dense(500, 1000, "gram"), "asyspcd", sync=True),
    "Gram 6,000, barrier, AsySPCD": case(dense(500, 6000, "gram"), "asyspcd", sync=True),
    "Dense residual, AsySPCD": case(dense(2000, 4000, "residual"), "asyspcd"),
    "Sparse Lasso, AsySPCD": case(sparse(20_000, 100_000, 20), "asyspcd"),
    "Sparse logistic, ARock": case(sparse(10_000, 20_000, 100, "logistic"), "arock"),
    "Sparse logistic, barrier, ARock": case(sparse(10_000, 20_000, 100, "logistic"), "arock", True),
    "Sparse logistic, Hogwild": case(sparse(50_000, 100_000, 10, "logistic"), "hogwild"),
    "Gram 4,000, AsySPCD": case(dense(600, 4000, "gram"), "asyspcd"),
    "Dense logistic, ARock": case(dense(1500, 1000, "auto", "logistic"), "arock"),
    "Sparse Lasso, barrier, AsySPCD": case(sparse(30_000, 10_000, 500), "asyspcd", sync=True),
    "Sparse Lasso, Hogwild": case(sparse(20_000, 30_000, 20), "hogwild"),
}
HELD_OUT = {
    "Dense residual, dense solution": case(dense(1000, 1500, "residual", lam=0.0), RESTLESS),
    "Short dense columns, AsyFLEXA": case(dense(200, 3000, "residual"), "asyflexa"),
    "Long sparse columns, dense solution": case(sparse(20_000, 5000, 300) | {"lam": 0.0}, RESTLESS),
    "Dense residual, barrier": case(dense(3000, 1000, "residual"), "arock", sync=True),
}


def study(cases: dict[str, Table], repeats: int) -> np.ndarray:
    """Print a table. Returns rows of (predicted, measured, low, high)."""
    columns = "Predicted", "Measured (95%)", "Error", "Latency (ns)", "KS"
    print("\n| Case |", " | ".join(columns), "|\n|", " --- |" * (len(columns) + 1))
    rows, calibrations = [], []
    for name, scenario in cases.items():
        began = perf_counter()
        machine = asyncsim.calibrate(scenario)
        calibrations.append(perf_counter() - began)
        found = asyncsim.validate(scenario, [2], machine=machine, repeats=repeats)
        row = found.rows[1]
        rows.append((row.predicted_speedup, row.measured_speedup, *row.speedup_interval))
        predicted, measured, low, high = rows[-1]
        cells = (
            name,
            f"{predicted:.2f}",
            f"{measured:.2f} ({low:.2f}–{high:.2f}){' noisy' if row.noisy else ''}",
            f"{predicted / measured - 1:+.0%}",
            f"{1e9 * machine.mean_latency:.0f}, then {1e9 * found.machine.mean_latency:.0f}",
            f"{row.ks['predicted']:.2f}",
        )
        print("|", " | ".join(cells), "|", flush=True)
    table = np.array(rows)
    for name, guess in (("The model", table[:, 0]), ('"Speedup = cores"', 2.0)):
        errors = np.abs(guess / table[:, 1] - 1)
        print(f"\n{name}: median error {np.median(errors):.0%}, worst {errors.max():.0%}.", end="")
    width = np.quantile(np.abs(np.log(table[:, 0] / table[:, 1])), 0.8)
    print(f"\nA range of width {width:.2f} holds 80% of them.", end="")
    print(f"\nThe longest calibration took {max(calibrations):.0f} s.")
    return table


def draw(table: np.ndarray, path: Path) -> None:
    figure, ax = plt.subplots(figsize=(5, 4.6), layout="constrained")
    line = np.array([0, 2.3])
    ax.fill_between(line, line / 1.1, line / 0.9, color="0.88", label="within 10%")
    reach = np.abs(table[:, 2:].T - table[:, 1])
    ax.errorbar(table[:, 0], table[:, 1], reach, fmt="o", color="#0072b2", label="a case")
    ax.set(xlim=line, ylim=line, xlabel="predicted speedup of two workers (× one)")
    ax.set_ylabel("measured speedup (× one), with 95% interval")
    ax.legend(loc="upper left")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"\nSaved {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=8)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the figure")
    parser.add_argument("--held-out", action="store_true", help="the four cases, not the sixteen")
    given = parser.parse_args()
    cases = HELD_OUT if given.held_out else CASES
    draw(study(cases, given.repeats), given.out / "prediction.png")


if __name__ == "__main__":
    main()
