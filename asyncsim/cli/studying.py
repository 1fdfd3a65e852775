"""The commands that study delays and steps: audit, advise, fit and from-log."""

import math
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from asyncsim.cli.common import (
    JsonOption,
    OverwriteOption,
    ScenarioArgument,
    SetOption,
    check_picture,
    parse_changes,
    parse_cores,
    print_json,
    print_table,
    save_picture,
)
from asyncsim.errors import InputError
from asyncsim.foundations import storage

if TYPE_CHECKING:
    from asyncsim.result import Result
    from asyncsim.studies.advice.steps import Steps
    from asyncsim.studies.audit import Audit
    from asyncsim.studies.fit import Fit, Fitted

ADVICE_HEADER = (
    "cores",
    "largest stable",
    "theorem's",
    "fastest",
    "time",
    "default",
    "its time",
    "limited by",
)


def audit_command(
    source: Annotated[
        str, typer.Argument(metavar="RUN", help="A saved result's folder, or a scenario to run.")
    ],
    engine: Annotated[str | None, typer.Option(help="For a scenario; by default sim.")] = None,
    settings: SetOption = None,
    chrome: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the trace for ui.perfetto.dev.")
    ] = None,
    timeline: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save a picture of what each core did.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace those files.")] = False,
    json: JsonOption = False,
) -> None:
    """Say which of the papers' assumptions on delays and selection a run has kept."""
    from asyncsim.reports.chrome import save_chrome_trace
    from asyncsim.reports.plots import style
    from asyncsim.studies.audit import audit

    check_picture(timeline, "--timeline", overwrite)
    if chrome:
        storage.refuse_existing(chrome, overwrite)
    result = _audited_run(source, engine, parse_changes(settings))
    found = audit(result)
    if chrome:
        save_chrome_trace(result, chrome, overwrite=overwrite)
    if timeline:
        figure, (ax,) = style.detached((8, 3.5))
        result.plot_timeline(ax)
        save_picture(figure, timeline)
    if json:
        print_json(found.summary())
        return
    print_table(_audit_rows(found, result))
    for paper, findings in groupby(found.findings, lambda finding: finding.paper):
        print()
        print_table([(f"  {f.verdict}", f.assumption, f.evidence) for f in findings], title=paper)


def _audited_run(source: str, engine: str | None, changes: dict[str, Any]) -> "Result":
    from asyncsim.result import ARRAYS, SUMMARY, Result

    if Path(source).is_dir() or Path(source).name in (SUMMARY, ARRAYS):
        if engine or changes:
            raise InputError(f"{source} is a finished run; --engine and --set need a scenario")
        return Result.load(source)
    from asyncsim.engines.launch import SIMULATED_TRACE
    from asyncsim.engines.runner import run
    from asyncsim.scenario import load

    scenario = load(source, changes)
    record = scenario.record.replace(trace=scenario.record.trace or SIMULATED_TRACE)
    return run(scenario.replace(record=record), engine=engine or "sim", progress=True)


def _audit_rows(found: "Audit", result: "Result") -> list[tuple[str, Any]]:
    from asyncsim.studies.audit.limits import in_words

    def percent(share: float | None) -> str | None:
        return None if share is None else f"{share:.1%}"

    def verdict(holds: bool | None, yes: str, no: str) -> str:
        return "no blocks were chosen" if holds is None else yes if holds else no

    least, equal = found.min_selection_probability, 1 / found.blocks
    bound = "at most " if found.lost_updates is None else ""
    return [
        ("updates audited", f"{found.updates:,} of {result.updates:,}"),
        ("largest delay", f"{found.max_delay:,}"),
        ("least selection probability", f"{least:.3g} (an equal share is {equal:.3g})"),
        ("selection", verdict(found.uniform, "uniform", "not uniform")),
        ("block and delay", verdict(found.independent, "independent", "dependent")),
        ("false alarms", f"at most {100 * found.false_alarm_rate:g}% for each test"),
        ("inconsistent reads", f"{bound}{found.inconsistent_share:.1%}"),
        ("lost updates", found.lost_updates),
        ("dropped by failures", found.dropped_updates),
        ("cancelled", f"{found.cancelled_updates:,}, {percent(found.cancelled_share)} of the time"),
        ("idle time", percent(found.idle_share)),
        ("waiting for locks", percent(found.lock_share)),
        ("speedup is limited by", in_words(found.limits, most=9) if found.limits else None),
    ]


def advise_command(
    scenario: ScenarioArgument,
    cores: Annotated[
        str | None, typer.Option(metavar="1,2,4", help="By default up to the machine's own.")
    ] = None,
    repeats: Annotated[int, typer.Option(help="Schedules that each time is a mean over.")] = 3,
    budget: Annotated[float, typer.Option(help="Seconds that the search may take.")] = 300,
    settings: SetOption = None,
    json: JsonOption = False,
) -> None:
    """Find how many cores are worth using, and with what step."""
    from asyncsim.studies.advice import advise

    counts, changes = parse_cores(cores), parse_changes(settings)
    advice = advise(
        scenario, cores=counts, set=changes, repeats=repeats, budget=budget, progress=True
    )
    if json:
        print_json(advice.summary())
        return
    title = "Steps, and times to the target in seconds (under a delay model, in ticks)"
    if advice.rows:
        print_table(map(_advice_row, advice.rows), ADVICE_HEADER, title)
        print()
    print(advice)
    if advice.solver:
        import tomli_w

        print(f"\n{tomli_w.dumps({'solver': advice.solver})}", end="")


def _advice_row(row: "Steps") -> tuple[Any, ...]:
    from asyncsim.studies.audit.limits import in_words

    time, default_time = (t if t < math.inf else "missed" for t in (row.time, row.default_time))
    steps = row.largest_stable, row.theorem, row.fastest, time, row.default, default_time
    return row.cores, *steps, in_words(row.limits, most=2) if row.limits else None


def fit_command(
    delays: Annotated[
        Path, typer.Argument(metavar="DELAYS", help="A trace, a histogram, or a result's folder.")
    ],
    cores: Annotated[
        int | None, typer.Option(metavar="P", help="How many workers made the delays.")
    ] = None,
    column: Annotated[
        str | None, typer.Option(metavar="NAME", help="Its name, or its number from 1.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="MODEL.toml", help="Save the best model here.")
    ] = None,
    model: Annotated[
        str | None, typer.Option(metavar="NAME", help="Save this model in place of the best.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the fits: PNG, SVG or PDF.")
    ] = None,
    overwrite: OverwriteOption = False,
    json: JsonOption = False,
) -> None:
    """Rank delay laws and simulated machines against measured delays."""
    from asyncsim.reports.plots import style
    from asyncsim.studies.fit import fit

    if model and not out:
        raise InputError(f"--model {model}: it chooses what to save; add --out MODEL.toml")
    check_picture(plot, "--plot", overwrite)
    out = _model_file(out, overwrite)
    found = fit(delays, cores, column=_column(column))
    chosen = found[model] if model else found.best
    if out:
        chosen.save(out, overwrite=overwrite)
    if plot:
        figure, (shares, sums) = style.detached((10, 3.8), 2)
        found.plot(shares)
        found.plot(sums, cumulative=True)
        save_picture(figure, plot)
    if json:
        print_json(found.summary())
    else:
        _print_fit(found, chosen, out)


def _column(given: str | None) -> str | int | None:
    return int(given) if given and given.isdecimal() else given


def _model_file(out: Path | None, overwrite: bool) -> Path | None:
    if out and out.suffix.lower() != ".toml":  # a folder, as the other commands take
        out = out / "model.toml"
    if out:
        storage.refuse_existing(out, overwrite)
    return out


def _print_fit(found: "Fit", chosen: "Fitted", out: Path | None) -> None:
    def row(model: "Fitted") -> tuple[str, str, str]:
        values = (f"{key} = {round(value, 4)}" for key, value in model.parameters.items())
        return model.name, f"{model.ks:.4f}", ", ".join(values)

    measured = found.measured
    print(f"{measured.histogram.sum():,} delays, mean {measured.mean:.3g}, max {measured.max:,}\n")
    print_table(map(row, found.models), ("model", "KS", "parameters"))
    if found.ties:
        print()
        print_table(map(row, found.ties), title="Ahead of a simpler model, but only within chance")
    for note in found.notes:
        print(f"Note: {note}")
    if out:
        table = type(chosen.model).__name__.lower()
        print(f'\nSaved {chosen.name}. In a scenario, under [{table}], write model = "{out}"')


ColumnOption = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Its name, or its number from 1.")
]


def from_log_command(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A table with a row for each job.")],
    worker: ColumnOption = None,
    start: ColumnOption = None,
    end: ColumnOption = None,
    unit: Annotated[
        str | None, typer.Option(help="Of times that are numbers: ns, us, ms, s, min, h or d.")
    ] = None,
    decimal: Annotated[str | None, typer.Option(help="Their decimal mark: . or ,")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="MODEL.toml", help="Save the machine here.")
    ] = None,
    overwrite: OverwriteOption = False,
    json: JsonOption = False,
) -> None:
    """Make a machine from a real job's log of workers and times."""
    from asyncsim.data.job_log import read_jobs
    from asyncsim.timing.specs.logged import LoggedMachine
    from asyncsim.timing.specs.machine import Machine

    out = _model_file(out, overwrite)
    jobs = read_jobs(log, _column(worker), _column(start), _column(end), unit, decimal)
    logged = LoggedMachine(jobs)
    if out:
        Machine(**logged.keys).save(out, overwrite=overwrite)
    summary = logged.summary()
    if json:
        print_json(summary)
        return
    print(f"{len(jobs.start):,} jobs, {logged.throughput:.4g} a second\n")
    header = "core", "worker", "jobs", "mean duration (s)", "mean gap (s)"
    print_table(([*row.values()] for row in summary["workers"]), header)
    for note in logged.notes:
        print(f"Note: {note}")
    if out:
        print(f'\nSaved. In a scenario, under [machine], write model = "{out}"')
    else:
        print("\nTo save the machine, add --out MODEL.toml")
