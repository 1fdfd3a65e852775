"""What the generated reference shows: each class's public members, and each command's help."""

import inspect
import textwrap
from pathlib import Path
from pkgutil import resolve_name

import typer.main
from sphinx import addnodes

from asyncsim.cli import application
from asyncsim.foundations.spec import Spec

SURFACE = Path(__file__).parents[2] / "tests" / "stability" / "surface.txt"


def members_of(path):
    """Its methods and properties. The class's own docstring lists its attributes and keys."""
    kind, promised = resolve_name(path), SURFACE.read_text(encoding="utf-8").splitlines()
    names = [n for n in dir(kind) if issubclass(kind, Spec) or f"{kind.__name__}.{n}" in promised]
    values = {name: getattr(kind, name) for name in names}
    return [n for n, own in values.items() if inspect.isroutine(own) or isinstance(own, property)]


def omit_constructor(app, what, name, thing, *_):
    """Of a class that users subclass or are given, and never call."""
    return ("", None) if what == "class" and "Parameters\n" not in inspect.getdoc(thing) else None


def put_types_beside_names(app, what, name, thing, options, lines):
    """Napoleon gives an attribute's type two lines of its own, after the description."""
    for place, line in enumerate(lines):
        if line.startswith(".. attribute::"):
            heading = place
        elif line.startswith("   :type: "):
            lines.insert(heading + 1, lines.pop(place))


def link_only_classes(app, tree):
    """A type is given in words, and "list of rows" must not lead to an attribute named `rows`."""
    for link in [*tree.findall(addnodes.pending_xref)]:
        if link.get("refspecific") and link["reftarget"].islower():
            link.replace_self(link.children)


def write_commands(app):
    lines = ["Options of the commands", "=" * 23, "", "This is each command's ``--help``.", ""]
    for name, command in typer.main.get_command(application()).commands.items():
        title = f"asyncsim {name}"
        text = command.get_help(typer.Context(command, info_name=title, terminal_width=88))
        lines += [title, "-" * len(title), "", ".. code-block:: text", ""]
        lines += [textwrap.indent(text, "   "), ""]
    page = app.srcdir / "docs" / "reference" / "api" / "commands.rst"
    page.parent.mkdir(exist_ok=True)
    page.write_text("\n".join(lines), encoding="utf-8")


def setup(app):
    app.config.autosummary_context["members_of"] = members_of
    app.connect("autodoc-process-signature", omit_constructor)
    app.connect("autodoc-process-docstring", put_types_beside_names, priority=600)
    app.connect("doctree-read", link_only_classes)
    app.connect("builder-inited", write_commands)
