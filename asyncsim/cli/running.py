"""The commands that run scenarios: demo, run and sweep."""

import sys
import warnings
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from asyncsim.cli.common import (
    JsonOption,
    OverwriteOption,
    ScenarioArgument,
    SetOption,
    parse_changes,
    print_json,
    print_table,
    save_picture,
)
from asyncsim.cli.predicting import print_speedup
from asyncsim.errors import RunError

if TYPE_CHECKING:
    from asyncsim.result import Result
    from asyncsim.studies.sweep.table import Sweep

SWEEP_FORMAT = 1  # of what --json prints
SHOWN_SETTINGS = 40

EngineOption = Annotated[str, typer.Option(help="sim, simpy, native or paced.")]


def demo_command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Save the figure here.")] = Path(),
    overwrite: OverwriteOption = False,
    json: JsonOption = False,
) -> None:
    """Solve a Lasso on virtual cores and on this computer's, side by side."""
    from asyncsim.reports.plots.predictions import plot_demo
    from asyncsim.studies.audit.limits import in_words, limits_of
    from asyncsim.studies.demo import SERVER, demo
    from asyncsim.studies.uncertainty import with_range

    found = demo()
    runs = [*found.simulated, found.native]
    names = (out / f"asyncsim-demo{f'-{k}' * (k > 1)}.png" for k in count(1))
    figure = next(name for name in names if overwrite or not name.exists())
    save_picture(plot_demo(found), figure)
    if json:
        parts = {"runs": [run.summary() for run in runs], "validation": found.validation.summary()}
        server = {
            "server_speedups": found.server_speedups,
            "server_interval": found.server_interval,
        }
        print_json(parts | server | {"figure": str(figure)})
        return
    header = "engine", "cores", "status", "objective", "step", "updates", "mean staleness"
    print_table(map(_demo_row, runs), header, "AsySPCD on a Lasso of the digits data")
    print()
    print_speedup(found.validation, "On a generated Lasso: speedup in updates a second")
    for note in found.validation.notes:
        print(f"Note: {note}")
    most = found.on_server[-1]
    speedup = with_range(found.server_speedups[most.cores], found.server_interval)
    print(
        f"On the {most.cores} cores of the model {SERVER}, the predicted speedup is "
        f"{speedup}, limited by {in_words(limits_of(most))}."
    )
    print(f"\nSaved {figure}")


def _demo_row(run: "Result") -> tuple[object, ...]:
    objective, staleness = f"{run.objective:.10g}", run.staleness and run.staleness.mean
    return run.engine, run.cores, run.status, objective, run.step, f"{run.updates:,}", staleness


def run_command(
    scenario: ScenarioArgument,
    engine: EngineOption = "sim",
    settings: SetOption = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Save the result here.")] = None,
    overwrite: OverwriteOption = False,
    json: JsonOption = False,
) -> None:
    """Run one scenario."""
    from asyncsim.engines.runner import run

    changes = parse_changes(settings)
    result = run(scenario, engine=engine, set=changes, out=out, overwrite=overwrite, progress=True)
    if json:
        print_json(result.summary())
    else:
        print_table(_run_rows(result))
    if result.status == "interrupted":
        raise typer.Exit(130)


def _run_rows(result: "Result") -> list[tuple[str, Any]]:
    staleness = result.staleness
    delays = f"mean {staleness.mean:.2f}, max {staleness.max}" if staleness else "not recorded"
    unit = "ticks" if "delays" in result.scenario else "s"
    return [
        ("status", result.status),
        ("objective", f"{result.objective:.10g}"),
        ("stationarity", result.stationarity),
        *result.metrics.items(),
        ("solver", result.scenario["solver"]["name"]),
        ("step", result.step),
        ("engine", result.engine),
        ("cores", result.cores),
        ("updates", f"{result.updates:,}"),
        ("time", f"{result.time:.4g} {unit}"),
        ("wall time", f"{result.wall_time:.4g} s"),
        ("staleness", delays),
        *(("note", note) for note in result.notes),
    ]


def sweep_command(
    scenario: ScenarioArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Save here, and resume from here.")],
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes; by default one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
    ] = None,
    engine: EngineOption = "sim",
    settings: SetOption = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Drop the saved points, and run them all again.")
    ] = False,
    json: JsonOption = False,
) -> None:
    """Run the grid under [sweep] into DIR/results.csv. The same command resumes it."""
    from asyncsim.studies.sweep.driver import sweep
    from asyncsim.studies.sweep.store import RESULTS, SUMMARY

    said = set()

    def say(note: object, *_: Any) -> None:
        if str(note) not in said:
            said.add(str(note))
            print(f"note: {note}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = say  # type: ignore[assignment]
        warnings.filterwarnings("ignore", "Every point failed")  # which is this command's error
        done = sweep(
            scenario,
            engine=engine,
            set=parse_changes(settings),
            out=out,
            overwrite=overwrite,
            jobs=jobs,
            scheduler=scheduler,
            progress=True,
        )
    notes = done.notes
    for note in notes:
        say(note)
    if json:
        counts = {name: getattr(done, name) for name in ("points", "computed", "failed", "missing")}
        files = {"results": str(out / RESULTS), "summary": str(out / SUMMARY)}
        print_json({"format": SWEEP_FORMAT, "axes": done.axes} | counts | files | {"notes": notes})
    else:
        _print_sweep(done)
        print(
            f"{done.points:,} points, {done.computed:,} run now: {out / RESULTS}, {out / SUMMARY}"
        )
    if done.missing:
        print(f"Interrupted with {done.missing:,} to go; repeat the command.", file=sys.stderr)
        raise typer.Exit(130)
    if done.failed:
        first = done.results["error"].dropna().iloc[0]
        raise RunError(f"{done.failed:,} of {done.points:,} points failed; the first: {first}")


def _print_sweep(done: "Sweep") -> None:
    from asyncsim.studies.sweep.table import brief_summary, setting_keys, time_units

    summary, keys, units = brief_summary(done), setting_keys(done), time_units(done)
    counts = [name for name in ("runs", "converged", "diverged", "failed") if summary[name].any()]
    plain = [*keys, *counts, *["time_unit"] * (len(units) > 1)]
    measures = ["objective", "updates", "time", "staleness_mean"]
    rows = [
        [*(row[name] for name in plain), *(_interval(row, name) for name in measures)]
        for row in summary.head(SHOWN_SETTINGS).to_dict("records")
    ]
    time = f"time ({units[0]})" if len(units) == 1 else "time"
    print_table(rows, [*plain, *(time if name == "time" else name for name in measures)])
    if len(summary) > SHOWN_SETTINGS:
        print(f"... and {len(summary) - SHOWN_SETTINGS:,} more settings")


def _interval(row: dict[str, Any], name: str) -> str:
    mean, half = row[name], row[f"{name}_high"] - row[name]
    if mean != mean:
        return "-"
    return f"{mean:.6g} ± {half:.2g}" if half > 1e-12 * abs(mean) else f"{mean:.6g}"
