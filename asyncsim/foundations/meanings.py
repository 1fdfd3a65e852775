"""Read each key's meaning from the docstring under its field, only when someone asks for it."""

import ast
import inspect
import linecache
import re
import sys
from functools import lru_cache
from itertools import pairwise
from typing import TypeVar
from weakref import WeakKeyDictionary, ref

T = TypeVar("T", bound=type)

_origins: WeakKeyDictionary[type, ref[type]] = WeakKeyDictionary()


def take_meanings_from(origin: type, table: T) -> T:
    """For a table that was generated from another class's fields, and so has no source."""
    _origins[table] = ref(origin)
    return table


def meanings_of(kind: type) -> dict[str, str]:
    """Each documented attribute's docstring, on one line. A subclass's replaces its base's."""
    found: dict[str, str] = {}
    for base in reversed(kind.__mro__):
        if base in _origins and (origin := _origins[base]()):
            found |= meanings_of(origin)
        elif base.__module__.partition(".")[0] not in ("builtins", "pydantic"):
            found |= attribute_docstrings(base)
    return {key: " ".join(text.split()) for key, text in found.items()}


def attribute_docstrings(kind: type) -> dict[str, str]:
    """Those in the class's own body, with their paragraphs; none if its source cannot be found."""
    definition = _definition(kind)
    found = {}
    for field, after in pairwise(definition.body if definition else ()):
        match field, after:
            case (
                ast.AnnAssign(target=ast.Name(id=key)) | ast.Assign(targets=[ast.Name(id=key)]),
                ast.Expr(value=ast.Constant(value=str(text))),
            ):
                found[key] = inspect.cleandoc(text)
    return found


def first_sentence(meaning: str) -> str:
    return re.split(r"(?<=\.)(?<!\bal\.) (?=[^a-z(])", meaning, maxsplit=1)[0]


def _definition(kind: type) -> ast.ClassDef | None:
    """`inspect` cannot find a notebook's class, but the class's methods know their cell."""
    places: list[tuple[str, int | None]] = [
        (member.__code__.co_filename, member.__code__.co_firstlineno)
        for member in vars(kind).values()
        if inspect.isfunction(member)
    ]
    if file := getattr(sys.modules.get(kind.__module__), "__file__", None):
        places.append((file, None))
    for file, line in places:
        linecache.checkcache(file)
        for node in _classes_in("".join(linecache.getlines(file))):
            is_there = line is None or node.lineno <= line <= (node.end_lineno or line)
            if node.name == kind.__name__ and is_there:
                return node
    return None


@lru_cache(maxsize=64)
def _classes_in(source: str) -> list[ast.ClassDef]:
    try:
        nodes: list[ast.AST] = [ast.parse(source)]
    except (SyntaxError, ValueError):  # the file has been edited since it was run
        return []
    for node in nodes:  # as `ast.walk` would, but most nodes are in expressions, and no class is
        nodes += (own for own in ast.iter_child_nodes(node) if not isinstance(own, ast.expr))
    return [node for node in nodes if isinstance(node, ast.ClassDef)]
