"""Add sections to docstrings, so that `help` shows what is written once, under the fields."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from asyncsim.foundations.keys import Elided, Key
from asyncsim.foundations.meanings import attribute_docstrings

T = TypeVar("T")


def _with_section(docstring: str | None, title: str, entries: Iterable[str]) -> str:
    """The section goes after any Parameters, and before the other sections."""
    later = r"\n\n(?=(?:Returns|Raises|Examples)\n-)"
    text, *rest = re.split(later, inspect.cleandoc(docstring or ""))
    return "\n\n".join([text, "\n".join([title, "-" * len(title), *entries]), *rest])


def lists_attributes(kind: type[T]) -> type[T]:
    """Give the class an Attributes section, from the docstrings under its public attributes."""
    entries = []
    for base in reversed(kind.__mro__[:-1]):
        types = inspect.get_annotations(base)
        for name, text in attribute_docstrings(base).items():
            if not name.startswith("_"):
                heading = f"{name} : {_in_brief(types[name])}" if name in types else name
                entries += [heading, textwrap.indent(text, "    ")]
    kind.__doc__ = _with_section(kind.__doc__, "Attributes", entries)
    return kind


def name_keywords(function: Callable[..., Any], keys: Iterable[Key]) -> None:
    """Put the keys that a function's `**keywords` takes in its signature and in its docstring.

    The signature loses its annotations, which fill a screen. The docstring has them in words.
    """
    given = inspect.signature(function)
    *own, rest = (p.replace(annotation=p.empty) for p in given.parameters.values())
    named, entries = [], []
    for key in keys:
        if key.name not in given.parameters:
            named.append(rest.replace(name=key.name, kind=rest.KEYWORD_ONLY, default=Elided()))
            entries.append(f"{key.name} : {key.takes}, optional")
            entries += ["    " + line for line in textwrap.wrap(key.meaning, 88)]
    vars(function)["__signature__"] = given.replace(parameters=[*own, *named, rest])
    function.__doc__ = _with_section(function.__doc__, "Other Parameters", entries)


def _in_brief(hint: object) -> str:
    text = re.sub(r"\b(\w+\.)+(?=\w)", "", hint.__name__ if type(hint) is type else str(hint))
    text = re.sub(r"(ndarray\[.*?dtype\[\w+\]\]|NDArray\[\w+\])", "numpy.ndarray", text)
    return re.sub(r"ClassVar\[(.*)\]", r"\1", text).replace(" | ", " or ")
