"""What a method's class declares as its keys."""

import inspect
import typing
from collections.abc import Iterator
from dataclasses import InitVar
from types import MemberDescriptorType, MethodType
from typing import Any
from weakref import WeakKeyDictionary

from pydantic import Field, PlainSerializer, create_model

from asyncsim.errors import InputError
from asyncsim.foundations.keys import signature_of
from asyncsim.foundations.meanings import take_meanings_from
from asyncsim.foundations.spec import Number, Spec, described
from asyncsim.solvers.common import Solver

_NOT_KEYS = "name", "gossips", "may_restart"
_OPEN = "A key if it is given, and otherwise an attribute that `setup` must set."
_settings: WeakKeyDictionary[type, type[Spec]] = WeakKeyDictionary()


def settings_of(kind: type) -> type[Spec]:
    """A table with a key for each annotated field."""
    if kind not in _settings:
        fields: Any = dict(_fields(kind))
        table = create_model(kind.__name__, __base__=Spec, **fields)
        _settings[kind] = take_meanings_from(kind, table)
    return _settings[kind]


def fields_in(kind: type) -> Any:
    return settings_of(kind).model_fields


class KeysAsSignature:
    """A method's `__signature__`, for `help`: its keys, or else its own constructor's arguments."""

    def __set_name__(self, base: Any, name: str) -> None:
        self._usual = base.__init__

    def __get__(self, instance: Any, kind: Any) -> inspect.Signature | None:
        if instance is not None:
            return None
        if kind.__init__ is not self._usual:
            return inspect.signature(MethodType(kind.__init__, kind))
        try:
            return signature_of(kind, fields_in(kind))
        except InputError:  # it is raised again when the class is used
            return None


def keys_from(kind: type, given: dict[str, Any]) -> dict[str, Any]:
    """Checked, and with the defaults."""
    return keys_in(settings_of(kind)(**given))


def keys_in(table: Spec) -> dict[str, Any]:
    return {key: value for key, value in table if key != "name" and key not in left_open(table)}


def left_open(table: Spec) -> set[str]:
    """The fields that have no default, and were not given."""
    fields = type(table).model_fields
    return {
        key for key in fields.keys() - table.model_fields_set if fields[key].description == _OPEN
    }


def _fields(kind: type) -> Iterator[tuple[str, tuple[Any, Any]]]:
    has_setup = sum("setup" in vars(base) for base in kind.__mro__) > 1
    for key, hint in _hints(kind).items():
        is_constant = (typing.get_origin(hint) or hint) is typing.ClassVar
        is_argument = hint is InitVar or isinstance(hint, InitVar)
        if key.startswith("_") or key in _NOT_KEYS or is_constant or is_argument:
            continue
        default = getattr(kind, key, ...)
        if isinstance(default, MemberDescriptorType):  # a slot
            default = ...
        may_be_state = default is ... and has_setup
        if hasattr(Solver, key):
            if may_be_state:
                continue
            raise InputError(f"{kind.__name__}.{key}: no key can have that name; rename the field")
        hint = Number if hint is float else hint
        default = Field(None, description=_OPEN) if may_be_state else default
        yield key, (typing.Annotated[hint, PlainSerializer(described, Any, "json")], default)


def _hints(kind: type) -> dict[str, Any]:
    try:
        return typing.get_type_hints(kind, include_extras=True)
    except NameError:  # postponed annotations that name a function's locals
        names = (key for base in reversed(kind.__mro__) for key in inspect.get_annotations(base))
        return dict.fromkeys(names, Any)
