"""Write the reference's tables of keys from the docstrings: `python -m tests.project.key_tables`.

A page asks for a table with a comment, and the table goes between that and the closing one:

    <!-- keys of Stop -->                  a class's keys, less those that a base's table shows
    <!-- keys of Machine: sync barrier --> some of its keys
    <!-- keys of SVRG AG -->               several members of a family, each after its summary
    <!-- keys of every law -->             all the members of a family
"""

import inspect
import json
import re
from pathlib import Path

import asyncsim
from asyncsim.foundations.keys import keys_of, struct_fields, written_docstring
from asyncsim.foundations.spec import Spec
from asyncsim.jit import Struct
from asyncsim.methods.fields import fields_in
from tests.stability.surface import FAMILIES

REFERENCE = Path(__file__).parents[2] / "docs" / "reference"
PAGES = [REFERENCE / f"{name}.md" for name in ("scenario", "problems", "solvers", "machines")]
MARKED = re.compile(r"^(<!-- keys of (.+?) -->\n).*?^(<!-- end of keys -->)$", re.M | re.S)


def members(family):
    """Each class, with the names by which a scenario chooses it."""
    found = {}
    for name in family.members:
        kind = family.member(name)
        found.setdefault(getattr(kind, "method", kind), []).append(name)
    return found


NAMES = {kind: names for family in FAMILIES.values() for kind, names in members(family).items()}
PUBLIC = "Scenario Stop Record Machine Delays Selection DataSource TorchOptimizer"
TABLES = [*(getattr(asyncsim, name) for name in PUBLIC.split()), *NAMES]
CLASSES = {base.__name__: base for kind in TABLES for base in kind.__mro__}


def keys_in(kind):
    """Without the tag that only repeats a member's name."""
    if issubclass(kind, Spec):
        fields = kind.model_fields
    else:
        fields = struct_fields(kind) if issubclass(kind, Struct) else fields_in(kind)
    tags = {family.tag for family in FAMILIES.values() if issubclass(kind, family.base)}
    return [key for key in keys_of(kind, fields) if key.name not in tags]


def row(key):
    takes = key.takes
    if takes.startswith("{"):
        takes = ", ".join(f"`{word}`" for word in json.loads(f"[{takes[1:-1]}]"))
    if key.default is ...:
        default = "" if "by default" in key.meaning.lower() else "required"
    elif isinstance(key.default, str | None):
        default = f"`{key.default}`" if key.default else ""
    else:
        default = f"`{json.dumps(key.default)}`"
    return _line(f"`{key.name}`", takes, default, key.meaning)


def _line(*cells):
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _own_rows(kind, with_tables):
    bases = [base for base in kind.__mro__[1:] if base in with_tables]
    elsewhere = {row(key) for base in bases for key in keys_in(base)}
    return [line for line in map(row, keys_in(kind)) if line not in elsewhere]


def _summary(kind):
    return " ".join(inspect.cleandoc(written_docstring(kind)).partition("\nExamples\n")[0].split())


def table(request, with_tables):
    names, _, chosen = request.partition(": ")
    family = FAMILIES.get(names.removeprefix("every "))
    kinds = members(family) if family else [CLASSES[name] for name in names.split()]
    header = ["Key", "Takes", "Default", "Meaning"]
    if len(kinds) > 1:
        header[0], rows = "Name, and its keys", []
        for kind in kinds:
            title = ", ".join(f"**`{name}`**" for name in NAMES[kind])
            rows += [_line(title, "", "", _summary(kind)), *_own_rows(kind, with_tables)]
        if len(rows) == len(kinds):
            header, rows = ["Name", "Meaning"], [line.replace("|  |  |", "|") for line in rows]
    elif chosen:
        keys = keys_in(kinds[0])
        rows = [row(k) for name in chosen.split() for k in keys if k.name.split(".")[0] == name]
    else:
        rows = _own_rows(kinds[0], with_tables)
    return "\n".join([_line(*header), _line(*["---"] * len(header)), *rows])


def renewed():
    """Each page's text, with its tables as the code now has them."""
    texts = {page: page.read_text(encoding="utf-8") for page in PAGES}
    requests = [found[2] for text in texts.values() for found in MARKED.finditer(text)]
    with_tables = {CLASSES[request] for request in requests if request in CLASSES}

    def filled(found):
        return f"{found[1]}\n{table(found[2], with_tables)}\n\n{found[3]}"

    return {page: MARKED.sub(filled, text) for page, text in texts.items()}


if __name__ == "__main__":
    for page, text in renewed().items():
        page.write_text(text, encoding="utf-8")
