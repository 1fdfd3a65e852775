"""The commands that make pages: report and teach."""

from pathlib import Path
from typing import Annotated

import typer

from asyncsim.cli.common import JsonOption, OverwriteOption, print_json, print_table

OpenOption = Annotated[bool, typer.Option("--open", help="Show the page in a browser.")]


def report_command(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A saved result, a folder of them, or a sweep.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="By default DIR/report.html.")
    ] = None,
    title: Annotated[str | None, typer.Option(help="By default the folder's name.")] = None,
    overwrite: OverwriteOption = False,
    show: OpenOption = False,
    json: JsonOption = False,
) -> None:
    """Make one HTML page from saved results."""
    from asyncsim.reports.document import report

    _announce([report(folder, out, title=title, overwrite=overwrite)], show, json)


def _announce(paths: list[Path], show: bool, json: bool) -> None:
    if json:
        print_json({"files": [str(path) for path in paths]})
    else:
        typer.echo("\n".join(f"Saved {typer.format_filename(path)}" for path in paths))
    if show:
        import webbrowser

        webbrowser.open(paths[0].resolve().as_uri())


def teach_command(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="A lesson, or all. Left out: list them.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Write here.")] = Path("results"),
    overwrite: OverwriteOption = False,
    show: OpenOption = False,
    json: JsonOption = False,
) -> None:
    """Make a lesson's page from simulated runs."""
    from asyncsim.reports.lessons import LESSONS, teach

    if name is not None:
        names = list(LESSONS) if name.lower() == "all" else [name]
        _announce([path for n in names for path in teach(n, out, overwrite=overwrite)], show, json)
    elif json:
        print_json({"lessons": LESSONS})
    else:
        print_table(LESSONS.items(), title="Make one with: asyncsim teach NAME")
