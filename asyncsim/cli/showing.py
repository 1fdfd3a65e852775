"""The commands that show what is built in, or what was found: list, report and teach."""

import ast
from pathlib import Path
from typing import Annotated, Any

import typer

from asyncsim.cli.common import JsonOption, OverwriteOption, print_json, print_table

OpenOption = Annotated[bool, typer.Option("--open", help="Show the page in a browser.")]


def list_command(json: JsonOption = False) -> None:
    """Name the solvers, problems, laws, models and scenarios."""
    from asyncsim.data import BUNDLED
    from asyncsim.foundations import catalog
    from asyncsim.problems import PROBLEMS
    from asyncsim.problems.generators import GENERATORS
    from asyncsim.problems.losses import LOSSES
    from asyncsim.problems.penalties import PENALTIES
    from asyncsim.solvers import SOLVERS
    from asyncsim.timing.specs.delays import DELAY_LAWS
    from asyncsim.timing.specs.laws import LAWS

    sections = {
        "solvers": _members(SOLVERS),
        "problems": _members(PROBLEMS),
        "losses": _members(LOSSES),
        "penalties": _members(PENALTIES),
        "generators": _members(GENERATORS),
        "data": BUNDLED,
        "laws": _members(LAWS),
        "delays": {law: f"Takes {keys.replace('|', ' or ')}." for law, keys in DELAY_LAWS.items()},
        "models": {name: _about(file) for name, file in catalog.MODELS.names().items()},
        "scenarios": {name: _about(file) for name, file in catalog.SCENARIOS.names().items()},
    }
    if json:
        print_json(sections)
        return
    for title, entries in sections.items():
        print_table([(f"  {name}", about) for name, about in entries.items()], title=title.title())
        print()


def _members(family: Any) -> dict[str, str]:
    return {name: _first_paragraph(family.member(name).__doc__) for name in family.members}


def _about(file: Path) -> str:
    from asyncsim.data import read_text, read_toml

    if file.suffix == ".py":
        return _first_paragraph(ast.get_docstring(ast.parse(read_text(file))))
    return _first_paragraph(read_toml(file).get("description"))


def _first_paragraph(text: str | None) -> str:
    return " ".join((text or "").strip().split("\n\n")[0].replace("`", "").split())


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
        str | None, typer.Argument(metavar="[NAME]", help="A lesson, or all. Left out: list them.")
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
