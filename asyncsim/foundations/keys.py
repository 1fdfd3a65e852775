"""Describe a table's keys for `help` and for the reference: their types, defaults and meanings."""

import inspect
import re
import textwrap
from collections import abc
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Self, Union, get_args, get_origin

import numpy as np
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from asyncsim.foundations.meanings import meanings_of

FieldsOf = Callable[[Any], Mapping[str, FieldInfo]]

TAGS = ("kind", "name", "law")  # the keys that choose a family's member
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
_WORDS = {Any: "any", Path: "path", np.ndarray: "array", abc.Callable: "callable"}
_SECTION = re.compile(r"^\w[\w ]*\n-{3,}$", re.MULTILINE)


@dataclass(frozen=True)
class Takes:
    """Marks a field with what a user may give, where its type tells only how that is kept."""

    words: str


class Key(NamedTuple):
    name: str
    takes: str
    default: Any
    """`...` if the key must be given."""
    meaning: str


def keys_of(kind: type, fields: Mapping[str, FieldInfo]) -> list[Key]:
    """First those that must be given, then the class's own, the inherited ones, and its tag.

    A key that takes a dictionary is followed by that dictionary's keys, with dotted names.
    """
    meanings, keys = meanings_of(kind), []
    for name in _in_order(kind, fields):
        field = fields[name]
        takes = _readable(field.annotation, field.metadata)
        keys.append(Key(name, takes, _default(field), meanings.get(name, "")))
        for inner in tables_in(field.annotation):
            # A public table has help of its own, and a family's keys depend on the member.
            if inner.__name__ not in takes and not inner.__subclasses__():
                own = keys_of(inner, inner.model_fields)
                keys += [key._replace(name=f"{name}.{key.name}") for key in own]
    return keys


def struct_fields(struct: Any) -> dict[str, FieldInfo]:
    """The fields of a loss or a penalty, as pydantic would describe them."""
    return {
        key: FieldInfo.from_annotated_attribute(hint, struct._defaults.get(key, ...))
        for key, hint in struct._types.items()
    }


def _in_order(kind: type, fields: Mapping[str, FieldInfo]) -> list[str]:
    declared = [key for base in kind.__mro__ for key in inspect.get_annotations(base)]
    names = dict.fromkeys(key for key in (*declared, *fields) if key in fields)
    return sorted(names, key=lambda key: 0 if fields[key].is_required() else 1 + (key in TAGS))


def tables_in(hint: Any) -> Iterator[type[BaseModel]]:
    if isinstance(hint, type) and issubclass(hint, BaseModel):
        yield hint
    for argument in get_args(hint):
        yield from tables_in(argument)


def _default(field: FieldInfo) -> Any:
    """As a user would give it. None stands too for an empty value, and for a default table."""
    if field.is_required():
        return ...
    value = None if field.default_factory else field.default
    is_empty = isinstance(value, str | tuple | list | dict) and not value
    if is_empty or isinstance(value, BaseModel):
        return None
    return value["name"] if isinstance(value, dict) and value.keys() == {"name"} else value


def _readable(hint: Any, marks: Iterable[Any] = ()) -> str:
    marks = [inner for m in marks for inner in (m.metadata if isinstance(m, FieldInfo) else [m])]
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _readable(arguments[0], [*arguments[1:], *marks])
    for mark in reversed(marks):
        if isinstance(mark, Takes):
            return mark.words
        if words := getattr(getattr(mark, "func", None), "words", None):  # from `one_of`
            return _readable(Literal[words])
    if origin in (Union, UnionType):
        members = (_readable(member, marks) for member in arguments if member is not NoneType)
        return " or ".join(dict.fromkeys(members))
    if origin is Literal:
        return "{" + ", ".join(map(repr, arguments)).replace("'", '"') + "}"
    if origin in (tuple, list) and arguments:
        return f"list of {_readable(arguments[0])}"
    if hint in (int, float):
        return f"{hint.__name__} {_range(marks)}".strip()
    if isinstance(hint, type) and issubclass(hint, BaseModel):
        return "dict"
    plain = origin or hint
    return _WORDS.get(plain) or getattr(plain, "__name__", str(plain))


def _range(marks: list[Any]) -> str:
    """Without the bounds that only keep a count within a machine word."""
    found = {n: getattr(m, n) for m in marks for n in _BOUNDS if getattr(m, n, None) is not None}
    low = [name for name in found if name[0] == "g"][-1:]
    high = [name for name in found if name[0] == "l" and found[name] < 2**60][-1:]
    if low and high:
        ends = ", ".join(f"{found[name]}" for name in low + high)
        return f"in {'(' if low == ['gt'] else '['}{ends}{')' if high == ['lt'] else ']'}"
    return "".join(f"{_BOUNDS[name]} {found[name]}" for name in low + high)


def _parameter(key: Key) -> str:
    default = "" if key.default is ... else ", optional"
    if key.default is not ... and key.default is not None:
        default = f", default {key.default!r}".replace("'", '"')
    lines = textwrap.wrap(key.meaning, 84, break_on_hyphens=False)
    return "\n    ".join([f"{key.name} : {key.takes}{default}", *lines])


class Docstring(str):
    """A class's docstring as it was written, which gains a Parameters section when it is read.

    A metaclass could do so too, but would clash with one that a user gives their own method.
    """

    _kind: type
    _fields_of: FieldsOf

    def __new__(cls, written: str, kind: type, fields_of: FieldsOf) -> Self:
        self = super().__new__(cls, written)
        self._kind, self._fields_of = kind, fields_of
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Docstring, (str(self), self._kind, self._fields_of)

    def __get__(self, instance: Any, owner: Any = None) -> str | None:
        text = inspect.cleandoc(str(self))
        try:
            keys = keys_of(self._kind, self._fields_of(self._kind))
        except Exception:  # a user's faulty field is reported when the class is used
            keys = []
        if "Parameters\n---" in text or not any(k.meaning for k in keys if k.name not in TAGS):
            return str(self) or None
        section = "\n".join(["Parameters", "----------", *map(_parameter, keys)])
        place = found.start() if (found := _SECTION.search(text)) else len(text)
        return "\n\n".join(filter(None, [text[:place].rstrip(), section, text[place:]]))

    def expandtabs(self, tabsize: Any = 8) -> str:
        """`help` takes the docstring from the class's dictionary, and then calls this first."""
        return (self.__get__(None) or "").expandtabs(tabsize)


def document(kind: type, fields_of: FieldsOf) -> None:
    """Make the class's docstring list its keys. No source is read until the docstring is."""
    if isinstance(vars(kind).get("__doc__"), str | None):
        kind.__doc__ = Docstring(written_docstring(kind), kind, fields_of)


def written_docstring(kind: type) -> str:
    return str(vars(kind).get("__doc__") or "")


def signature_of(kind: type, fields: Mapping[str, FieldInfo]) -> inspect.Signature:
    """Names and defaults only, since the docstring has the types in words."""
    named = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    return inspect.Signature(
        [named(key, default=_shown_default(fields[key])) for key in _in_order(kind, fields)]
    )


def _shown_default(field: FieldInfo) -> Any:
    if field.is_required():
        return inspect.Parameter.empty
    is_long = field.default_factory or isinstance(field.default, BaseModel)
    return Elided() if is_long else field.default


class Elided:
    def __repr__(self) -> str:
        return "..."
