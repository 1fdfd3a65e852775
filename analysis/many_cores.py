"""Published speedups on up to 40 cores, beside predictions that use none of them.

A prediction takes the paper's time for an update on one core, the data's pattern of nonzeros, and
the machine model. The speedups were read from the papers' plots.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import asyncsim
from asyncsim.problems.forms.composite import gram_workload
from asyncsim.reports.plots import style
from asyncsim.timing.plan import Plan
from asyncsim.timing.schedulers.compiled import CompiledScheduler
from asyncsim.timing.specs.selection import Selection

MODEL, UPDATES = "xeon-e7-4830v2", 40_000
Rate = Callable[[asyncsim.Machine], float]


@dataclass(frozen=True)
class Curve:
    name: str
    rate: Rate
    machine: dict[str, Any]
    cores: tuple[int, ...]
    published: tuple[float, ...]

    def predicted(self, cores: tuple[int, ...], placement: str = "spread") -> np.ndarray:
        keys = self.machine | ({"placement": placement} if "model" in self.machine else {})
        rates = np.array([self.rate(asyncsim.Machine(**keys, cores=n)) for n in (1, *cores)])
        return rates[1:] / rates[0]


def rate_of_run(problem: dict[str, Any], solver: str, machine: asyncsim.Machine) -> float:
    result = asyncsim.run(
        problem=problem, solver=solver, machine=machine, stop={"updates": UPDATES}
    )
    return result.updates / result.time


def rate_of_asyscd(machine: asyncsim.Machine, size: int = 20_000) -> float:
    """The machine alone, since Q would take 3 GB. Every update changes x."""
    workload = replace(gram_workload(size), state_lines=size / 8)
    selector = Selection(partition=True).selector(workload, machine.cores, 0)
    plan = Plan(machine, workload, 0, partition=True)
    scheduler, totals = CompiledScheduler(plan, selector), plan.journal.totals[0]
    while (done := int(totals["commits"])) < UPDATES:
        chunk = scheduler.advance(UPDATES - done, float(done))
    return UPDATES / chunk.events["time"][-1]


def curves(rcv1: Path) -> tuple[list[Curve], list[Curve]]:
    """Those with a time for one core, and those without."""
    text = {"kind": "logistic", "data": str(rcv1), "lam": 0.0}
    random = np.random.default_rng(0)  # any dense data of Covtype's width has its pattern
    arrays = random.normal(size=(5000, 54)), random.choice([-1.0, 1.0], 5000)
    dense = text | {"data": arrays}

    def leblond(name: str, problem: dict, solver: str, seconds: float, *found: float) -> Curve:
        rate = partial(rate_of_run, problem, solver)
        return Curve(name, rate, {"model": MODEL, "compute": seconds}, (5, 10, 15, 20, 25), found)

    def liu(name: str, lock: str, *found: float) -> Curve:
        machine = {"model": MODEL, "compute": 114e-6, "lock": lock}
        return Curve(name, rate_of_asyscd, machine, (2, 4, 8, 16, 24, 32, 40), found)

    def peng(name: str, sync: bool, *found: float) -> Curve:
        rate = partial(rate_of_run, text | {"lam": 1e-4, "block_size": 50}, "arock")
        return Curve(name, rate, {"sync": sync}, (2, 4, 8, 16, 32), found)

    timed = [
        leblond("Hogwild, RCV1", text, "hogwild", 16e-6, 3.42, 5.57, 7.40, 7.77, 8.36),
        leblond("ASAGA, RCV1", text, "asaga", 19e-6, 2.95, 5.14, 6.78, 8.01, 8.96),
        leblond("Hogwild, Covtype", dense, "hogwild", 6e-6, 2.70, 3.37, 3.75, 3.79, 3.80),
        liu("AsySCD", "none", 2.03, 3.98, 7.95, 15.5, 22.3, 28.1, 32.5),
        liu("AsySCD, global lock", "global", 1.23, 1.43, 1.24, 1.35, 1.16, 1.33, 1.44),
    ]
    untimed = [
        peng("ARock, RCV1", False, 1.9, 3.7, 7.3, 13.5, 24.6),
        peng("ARock, RCV1, barrier", True, 1.2, 1.5, 1.9, 2.7, 4.0),
    ]
    return timed, untimed


def table(some: list[Curve]) -> None:
    print("\n| Run | Cores | Published | Predicted | Median error |\n|" + " --- |" * 5)
    errors = []
    for curve in some:
        predicted = curve.predicted(curve.cores)
        errors.append(np.abs(predicted / curve.published - 1))
        lists = (
            ", ".join(f"{v:.3g}" for v in own) for own in (curve.cores, curve.published, predicted)
        )
        print("|", " | ".join([curve.name, *lists, f"{np.median(errors[-1]):.0%}"]), "|")
    every = np.concatenate(errors)
    print(f"\nOver all points: median error {np.median(every):.0%}, worst {every.max():.0%}.")


def draw(panels: list[list[Curve]], path: Path) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
    for ax, some in zip(axes.flat, panels, strict=True):
        for index, curve in enumerate(some):
            cores, colour = tuple(range(1, max(curve.cores) + 1)), style.colour(index)
            spread, packed = (curve.predicted(cores, how) for how in ("spread", "packed"))
            ax.fill_between(cores, spread, packed, color=colour, alpha=0.13, linewidth=0)
            ax.plot(cores, spread, color=colour)
            ax.plot(curve.cores, curve.published, "os"[index], color=colour, label=curve.name)
        style.tidy(ax).set(xlabel="cores", ylabel="speedup (× one core)", xlim=0, ylim=0)
        style.legend(ax, loc="upper left")
    figure.suptitle(
        "Points are published. Lines are predicted, and a band reaches to packed sockets.",
        fontsize="medium",
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"\nSaved {path}")


def contended_counter() -> None:
    """Downs's compare-and-swap counter on a Graviton 2: nanoseconds for each thread's add."""
    published = {2: 52, 4: 117, 8: 323, 16: 639}
    counter = {"kind": "quadratic", "hessian": [[1.0]], "start": [1e9]}
    solver = {"name": "asyspcd", "step": 1e-6}
    print("\n| Threads on one counter | Published (ns) | Predicted (ns) |\n|" + " --- |" * 3)
    for cores, nanoseconds in published.items():
        machine = asyncsim.Machine(model="graviton2", cores=cores, compute=8.4e-9)
        predicted = 1e9 * cores / rate_of_run(counter, solver, machine)
        print(f"| {cores} | {nanoseconds} | {predicted:.0f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rcv1", type=Path, help="a sample of RCV1, such as Vowpal Wabbit's")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the figure")
    given = parser.parse_args()
    timed, untimed = curves(given.rcv1)
    table(timed)
    print("\nWith no time for one core, and so no cost of sharing:")
    table(untimed)
    contended_counter()
    draw([timed[:2], timed[2:3], timed[3:], untimed], given.out / "many-cores.png")


if __name__ == "__main__":
    main()
