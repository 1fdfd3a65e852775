"""The commands that set a machine model beside measurements: calibrate and validate."""

import json as json_text
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from asyncsim.cli.common import (
    JsonOption,
    OverwriteOption,
    ScenarioArgument,
    SetOption,
    parse_changes,
    parse_cores,
    print_json,
    print_table,
    save_picture,
)
from asyncsim.foundations import storage

if TYPE_CHECKING:
    from asyncsim.studies.validation.comparison import Validation
    from asyncsim.timing.specs.hardware import Group

VALIDATION_FILES = ["validation.json", "validation.png", "machine.toml"]
VALIDATION_PAGE = "report.html"


def calibrate_command(
    scenario: ScenarioArgument,
    out: Annotated[
        Path | None, typer.Option(metavar="MACHINE.toml", help="Save the model here.")
    ] = None,
    settings: SetOption = None,
    overwrite: OverwriteOption = False,
    json: JsonOption = False,
) -> None:
    """Measure this computer into a machine model."""
    from asyncsim.engines.progress import stage_bar
    from asyncsim.studies.calibration import calibrate

    with stage_bar("calibrate", 1) as begin:
        begin("leave the computer alone for a few seconds")
        machine = calibrate(scenario, set=parse_changes(settings), out=out, overwrite=overwrite)
    if json:
        print_json(machine.model_dump(mode="json", exclude_none=True))
        return
    bandwidth = f"{machine.bandwidth / 1e9:.3g} GB/s" if machine.bandwidth else "no limit was met"
    print_table(
        [
            ("cores", machine.cores),
            ("work.overhead", f"{1e9 * machine.work.overhead:.4g} ns an update"),
            ("work.unit", f"{1e9 * machine.work.unit:.4g} ns a multiply-add"),
            (
                "contention",
                f"{machine.contention:.1%} slower for each further core, up to {machine.cores}",
            ),
            *(("latency", _latency(group)) for group in machine.latency),
            ("overlap", f"{machine.overlap.loads:.3g} loads at once" if machine.latency else None),
            ("atomic", f"{1e9 * machine.atomic:.4g} ns a line written"),
            ("barrier", f"{1e9 * machine.barrier:.4g} ns a round"),
            ("bandwidth", bandwidth),
        ],
        title=machine.description,
    )
    if out:
        print(f'Saved. In a scenario, under [machine], write model = "{out}"')


def _latency(group: "Group") -> str:
    within = f"within each group of {group.cores}" if group.cores > 1 else "between two cores"
    return f"{1e9 * group.seconds:.3g} ns for a line, {within}"


def validate_command(
    scenario: ScenarioArgument,
    cores: Annotated[str | None, typer.Option(metavar="1,2,...", help="The core counts.")] = None,
    machine: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Predict with this, and do not calibrate.")
    ] = None,
    repeats: Annotated[int, typer.Option(metavar="N", help="Of each measurement.")] = 12,
    measured: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Cores and seconds or speedups from elsewhere."),
    ] = None,
    speedup_in: Annotated[
        str | None, typer.Option(metavar="WHAT", help="What FILE measures: time or throughput.")
    ] = None,
    baseline: Annotated[
        int | None, typer.Option(metavar="P", help="The cores that FILE's speedups are over.")
    ] = None,
    settings: SetOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save the figures, a plot and the model.")
    ] = None,
    overwrite: OverwriteOption = False,
    json: JsonOption = False,
) -> None:
    """Predict speedup and staleness, then measure them or read measurements."""
    from asyncsim.studies.validation import validate

    counts, changes = parse_cores(cores), parse_changes(settings)
    names = VALIDATION_FILES + [VALIDATION_PAGE] * bool(measured)
    files = [out / name for name in names] if out else []
    for file in files:
        storage.refuse_existing(file, overwrite)
    found = validate(
        scenario,
        counts,
        set=changes,
        machine=machine,
        repeats=repeats,
        measured=measured,
        speedup_in=speedup_in,
        baseline=baseline,
        progress=True,
    )
    if files:
        storage.write(files[0], json_text.dumps(found.summary()).encode(), overwrite=True)
        save_picture(found.plot(), files[1])
        found.machine.save(files[2], overwrite=True)
    if files and measured:
        from asyncsim.reports.document.facts import validation_page

        storage.write(files[3], validation_page(found).encode(errors="replace"), overwrite=True)
    if json:
        print_json(found.summary())
    else:
        _print_validation(found)


def print_speedup(found: "Validation", title: str, speedup_in: str = "throughput") -> None:
    from asyncsim.reports.document.facts import speedup_table

    header, rows = speedup_table(found, speedup_in)
    print_table(rows, header, title)


def _print_validation(found: "Validation") -> None:
    from asyncsim.reports.document.facts import speedup_errors, speedup_heading

    print_speedup(found, speedup_heading(found, found.speedup_in), found.speedup_in)
    if found.source:
        print("\n" + ", ".join(map(" ".join, speedup_errors(found).items())).capitalize())
    else:
        print()
        print_speedup(found, speedup_heading(found, "time"), "time")
    if recorded := [row for row in found.rows if row.ks]:
        names = sorted(recorded[0].ks, key=lambda name: (name != "predicted", name))
        distances = [(row.cores, *(f"{row.ks[name]:.3f}" for name in names)) for row in recorded]
        print()
        print_table(distances, ("cores", *names), "KS distance from the measured staleness")
    for note in found.notes:
        print(f"Note: {note}")
