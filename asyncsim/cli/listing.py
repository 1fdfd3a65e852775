"""The command that names what is built in: list."""

import ast
import textwrap
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from asyncsim.cli.common import JsonOption, print_json, print_table
from asyncsim.errors import InputError, suggest

TOPICS = {  # and where a scenario takes each one's names
    "solvers": "solver.name",
    "problems": "problem.kind",
    "losses": "problem.loss",
    "penalties": "problem.penalty",
    "generators": "problem.generator.name",
    "data": "problem.data",
    "laws": "machine.compute.law, or any other duration's law",
    "delays": "delays.law",
    "machines": "machine.model",
    "scenarios": "SCENARIO, as in: asyncsim run SCENARIO",
}
_FAMILIES = {
    "solvers": "solvers",
    "problems": "problems",
    "losses": "problems.losses",
    "penalties": "problems.penalties",
    "generators": "problems.generators",
    "laws": "timing.specs.laws",
}
_JSON_KEYS = {"machines": "models"}
_WIDTH, _INDENT, _LINES_PER_TOPIC = 79, 12, 3


def list_command(
    topic: Annotated[
        str | None,
        typer.Argument(metavar="TOPIC", help=f"Describe the names of one: {', '.join(TOPICS)}."),
    ] = None,
    json: JsonOption = False,
) -> None:
    """Name the built-in solvers, problems, machines, scenarios and more."""
    topics = list(TOPICS) if topic is None else [_known(topic)]
    if json:
        print_json({_JSON_KEYS.get(own, own): _entries(own) for own in topics})
    elif topic is None:
        print(*map(_overview, topics), sep="\n")
        print("\nFor all the names of a topic, and what each is: asyncsim list TOPIC")
    else:
        print_table(_entries(topics[0]).items())
        print(f"\nGive one of these as {TOPICS[topics[0]]}")


def _known(word: str) -> str:
    topic = {key: own for own, key in _JSON_KEYS.items()}.get(word.lower(), word.lower())
    if topic not in TOPICS:
        raise InputError(f"topic = {word!r}: unknown; {suggest(word, TOPICS)}")
    return topic


def _overview(topic: str) -> str:
    names = list(_entries(topic))
    return textwrap.fill(
        ", ".join(names),
        _WIDTH,
        initial_indent=topic.ljust(_INDENT),
        subsequent_indent=" " * _INDENT,
        break_on_hyphens=False,
        max_lines=_LINES_PER_TOPIC,
        placeholder=f" ... ({len(names)} in all)",
    )


def _entries(topic: str) -> dict[str, str]:
    """Each name of the topic, with a line about it."""
    from asyncsim.data import BUNDLED
    from asyncsim.foundations import catalog
    from asyncsim.timing.specs.delays import DELAY_LAWS

    if topic in _FAMILIES:
        family = getattr(import_module(f"asyncsim.{_FAMILIES[topic]}"), topic.upper())
        return {name: _first_paragraph(family.member(name).__doc__) for name in family.members}
    if topic == "data":
        return BUNDLED
    if topic == "delays":
        return {law: f"Takes {keys.replace('|', ' or ')}." for law, keys in DELAY_LAWS.items()}
    files = catalog.MODELS if topic == "machines" else catalog.SCENARIOS
    return {name: _about(file) for name, file in files.names().items()}


def _about(file: Path) -> str:
    from asyncsim.data import read_text, read_toml

    if file.suffix == ".py":
        return _first_paragraph(ast.get_docstring(ast.parse(read_text(file))))
    return _first_paragraph(read_toml(file).get("description"))


def _first_paragraph(text: str | None) -> str:
    return " ".join((text or "").strip().split("\n\n")[0].replace("`", "").split())
