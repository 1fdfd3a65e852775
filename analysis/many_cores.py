"""Score blind predictions and forecasts on published speedups, leaving out each source in turn.

    python analysis/many_cores.py curves.csv [--out FOLDER]

The table has the columns curve, cores and speedup, and a curve's name begins with its source.
Whatever is chosen for a source's curves, a range's width or a mechanism's constant, is chosen on
the other sources.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scoring import forecasts, percent, score_blind, score_forecasts
from set_ups import SetUp, set_ups

import asyncsim
from asyncsim.reports.plots import style
from asyncsim.studies import uncertainty
from asyncsim.studies.validation.forecast import Forecast
from asyncsim.timing.plan.coherence import demand_on, lines_of
from asyncsim.timing.specs.hardware import Overlap

SHOWN = "liu-qpc", "leblond-kromagnon-covtype", "leblond-kromagnon-rcv1", "liu-amazon"


def points_in(file: Path) -> pd.DataFrame:
    """With the model's speedup. A curve that has no set-up is predicted on ideal cores."""
    points, known = pd.read_csv(file), set_ups()
    own = [known.get(curve) for curve in points.curve]
    return points.assign(
        source=points.curve.str.partition("-")[0],
        set_up=own,
        kind=["ideal" if not s else "sparse" if s.is_sparse else "dense" for s in own],
        predicted=[
            s.rate(n) / s.rate(1) if s else n for s, n in zip(own, points.cores, strict=True)
        ],
    )


def lines_between_sockets(set_up: SetUp, cores: int) -> float:
    """That an update moves from one socket to another."""
    machine = set_up.plan(cores).machine.replace(latency=1.0, overlap=Overlap(loads=1, stores=1))
    sockets = np.bincount(set_up.plan(cores).machine.seats[1])
    apart = 1 - sockets @ (sockets - 1) / max(cores * (cores - 1), 1)
    lines = lines_of(set_up.workload, cores, set_up.partition)
    demand = demand_on(lines, machine, set_up.workload, set_up.write_share)
    return (demand.loading + demand.writing) * apart if cores > 1 else 0.0


def with_a_ceiling(points: pd.DataFrame) -> Callable[[float], np.ndarray]:
    """The sockets can pass only so many lines a second."""
    pairs = [*zip(points.set_up, points.cores, strict=True)]
    needs = np.array([lines_between_sockets(s, n) * s.rate(1) for s, n in pairs])
    return lambda lines: np.minimum(points.predicted, lines / np.maximum(needs, 1.0))


def with_slower_hand_overs(points: pd.DataFrame) -> Callable[[float], np.ndarray]:
    """A lock's hand-over takes so many further moves of a line for each waiter."""
    machines = [s.plan(n).machine for s, n in zip(points.set_up, points.cores, strict=True)]
    move = np.array([m.hand_over / 2 * (m.cores - 2) for m in machines])
    alone = np.array([s.rate(1) for s in points.set_up])
    return lambda moves: 1 / (1 / points.predicted + moves * move * alone)


def try_mechanisms(points: pd.DataFrame) -> None:
    print("\n| Mechanism | Left out | Constant | Error without | With |\n|" + " --- |" * 5)
    for name, mechanism, constants in (
        ("A ceiling between sockets", with_a_ceiling, np.geomspace(1e12, 1e6, 61)),
        ("A hand-over that grows", with_slower_hand_overs, np.append(0, np.geomspace(1e-3, 3, 36))),
    ):
        speedups = mechanism(points)
        misses = np.array([np.abs(np.log(speedups(own) / points.speedup)) for own in constants])
        touched = np.ptp(misses, axis=0) > 0
        for source in points.source[touched].unique():
            theirs = touched & (points.source == source).to_numpy()
            best = int(misses[:, touched & ~theirs].sum(axis=1).argmin())
            before, after = (np.expm1(misses[k, theirs].mean()) for k in (0, best))
            print(f"| {name} | {source} | {constants[best]:.2g} | {percent(before, after)} |")


def draw(points: pd.DataFrame, path: Path) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
    for ax, name in zip(axes.flat, SHOWN, strict=True):
        own = points[points.curve == name]
        widths, later = uncertainty.WIDTHS[own.kind.iloc[0]], forecasts(own, 0.5)
        made: Forecast = later.made.iloc[0]
        cores, start = [made.last, *later.cores], made.measured[made.last]
        ends = np.array([(start, start), *(made.interval(n, widths.forecast) for n in later.cores)])
        ax.plot(own.cores, own.predicted, color=style.BLUE, label="the model alone")
        ax.fill_between(cores, *ends.T, color=style.ORANGE, alpha=0.2, linewidth=0)
        ax.plot(cores, [start, *later.forecast], color=style.ORANGE, label="forecast from half")
        ax.plot(own.cores, own.speedup, "o", color=style.BLACK, markersize=4, label="published")
        style.tidy(ax).set(
            title=name, xlabel="cores", ylabel="speedup (× one core)", xlim=0, ylim=0
        )
    style.legend(axes[0, 0], loc="upper left")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def contended_counter() -> None:
    """Downs's compare-and-swap counter on a Graviton 2: nanoseconds for each thread's add."""
    published = {2: 52, 4: 117, 8: 323, 16: 639}
    counter = {"kind": "quadratic", "hessian": [[1.0]], "start": [1e9]}
    scenario = {"problem": counter, "solver": {"name": "asyspcd", "step": 1e-6}}
    print("\n| Threads on one counter | Published (ns) | Predicted (ns) |\n|" + " --- |" * 3)
    for cores, nanoseconds in published.items():
        machine = asyncsim.Machine(model="graviton2", cores=cores, compute=8.4e-9)
        result = asyncsim.run(scenario, machine=machine, stop={"updates": 40_000})
        print(f"| {cores} | {nanoseconds} | {1e9 * cores * result.time / result.updates:.0f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("curves", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the figure")
    given = parser.parse_args()
    points = points_in(given.curves)
    several = points[points.cores > 1]
    modelled, ideal = several[several.kind != "ideal"], several.assign(predicted=several.cores)
    score_blind(dict([*modelled.groupby("kind")]) | {"shared": modelled, "ideal": ideal})
    score_forecasts(points)
    try_mechanisms(modelled.reset_index())
    contended_counter()
    draw(points, given.out / "many-cores.png")


if __name__ == "__main__":
    main()
