"""What several commands take, print and save."""

import codecs
import io
import json
import sys
import tomllib
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from asyncsim.errors import InputError
from asyncsim.foundations import storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure


ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A TOML file, or a built-in name.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in solver.step=0.5."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace what --out holds.")]

_SPELLINGS = {"−": "-", "–": "-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~", "±": "+/-"}
_SPELLINGS |= {"‖": "||", "√": "sqrt", "²": "^2", "½": "1/2", "µ": "u", "λ": "lambda", "Σ": "sum"}

_PICTURE_KINDS = ".png", ".svg", ".pdf"


def parse_changes(settings: list[str] | None) -> dict[str, Any]:
    """A value is TOML, or else a plain word. An empty one removes the key."""
    changes = {}
    for setting in settings or []:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not key or not equals:
            raise InputError(f"--set {setting}: write KEY=VALUE, as in --set solver.step=0.5")
        try:
            changes[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            changes[key] = text or None
    return changes


def parse_cores(text: str | None) -> list[int] | None:
    if text is None:
        return None
    words = [word.strip() for word in text.split(",")]
    if not all(word.isdecimal() and int(word) > 0 for word in words):
        raise InputError(f"--cores {text}: list whole numbers from 1, as in --cores 1,2,4")
    return [int(word) for word in words]


def tolerate_any_encoding() -> None:
    """Spell out what the output's encoding lacks, as a pipe on Windows does Greek letters."""
    codecs.register_error("spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell")


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    name = unicodedata.name(letter, "").lower()
    alike = name.split()[-1] if name.startswith("greek") else unicodedata.normalize("NFKD", letter)
    spelt = _SPELLINGS.get(letter) or alike.encode("ascii", "ignore").decode()
    return spelt or letter.encode("ascii", "backslashreplace").decode(), error.start + 1


def print_json(value: Any) -> None:
    from asyncsim.result import plain

    print(json.dumps(plain(value), allow_nan=False))


def print_table(rows: Iterable[Sequence[Any]], header: Sequence[str] = (), title: str = "") -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table(*header, box=None, show_header=bool(header), pad_edge=False)
    for row in rows:
        table.add_row(*map(_cell, row))
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 120
    if title:
        console.print(title, style="bold")
    console.print(table)


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def check_picture(path: Path | None, option: str, overwrite: bool) -> None:
    """Before the work, which a bad name would waste."""
    if path is None:
        return
    if path.suffix.lower() not in _PICTURE_KINDS:
        raise InputError(f"{option} {path}: end the name with one of {', '.join(_PICTURE_KINDS)}")
    storage.refuse_existing(path, overwrite)


def save_picture(figure: "Figure", path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=110)
    storage.write(path, picture.getvalue(), overwrite=True)
