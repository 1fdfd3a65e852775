"""What a method's class declares as its keys, and which attributes its code uses."""

import dis
import inspect
import typing
from collections.abc import Iterator
from contextlib import suppress
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary

from pydantic import PlainSerializer, create_model

from asyncsim.errors import InputError
from asyncsim.foundations.spec import Number, Spec, described
from asyncsim.solvers.common import Solver
from asyncsim.usercode.modules import is_users_file
from asyncsim.usercode.reach import instructions

_NOT_KEYS = "name", "gossips", "may_restart"
_settings: WeakKeyDictionary[type, type[Spec]] = WeakKeyDictionary()


def settings_of(kind: type) -> type[Spec]:
    """A table with a key for each annotated field."""
    if kind not in _settings:
        fields: Any = dict(_fields(kind))
        _settings[kind] = create_model(kind.__name__, __base__=Spec, **fields)
    return _settings[kind]


def _fields(kind: type) -> Iterator[tuple[str, tuple[Any, Any]]]:
    state = {i.argval for i in _instructions(kind, "setup") if i.opname == "STORE_ATTR"}
    for key, hint in _hints(kind).items():
        default = getattr(kind, key, ...)
        is_constant = (typing.get_origin(hint) or hint) is typing.ClassVar
        if (
            key.startswith("_")
            or key in _NOT_KEYS
            or is_constant
            or (default is ... and key in state)
        ):
            continue
        if hasattr(Solver, key):
            raise InputError(f"{kind.__name__}.{key}: no key can have that name; rename the field")
        hint = Number if hint is float else hint
        yield key, (typing.Annotated[hint, PlainSerializer(described, Any, "json")], default)


def _hints(kind: type) -> dict[str, Any]:
    try:
        return typing.get_type_hints(kind, include_extras=True)
    except NameError:  # postponed annotations that name a function's locals
        names = (key for base in reversed(kind.__mro__) for key in inspect.get_annotations(base))
        return dict.fromkeys(names, Any)


def attributes_in(kind: type, step: str) -> set[str]:
    """The names that follow a dot in one of its methods, or in the user's code that that calls."""
    return {i.argval for i in _instructions(kind, step) if i.opname.endswith(("_ATTR", "_METHOD"))}


def shared_attributes(kind: type) -> set[str]:
    """Those through which `compute` might see what `commit` has done."""
    return attributes_in(kind, "compute") & attributes_in(kind, "commit")


def has_breakpoint(kind: type) -> bool:
    steps = (_instructions(kind, step) for step in ("setup", "compute", "commit"))
    return any(i.argval in ("breakpoint", "set_trace") for step in steps for i in step)


def _instructions(kind: type, step: str) -> Iterator[dis.Instruction]:
    pending: list[Any] = [vars(base).get(step) for base in kind.__mro__]
    seen = set()
    while pending:
        function = pending.pop()
        function = getattr(function, "fget", getattr(function, "__func__", function))
        if not isinstance(function, FunctionType) or function in seen:
            continue
        seen.add(function)
        near = dict(function.__globals__)
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with suppress(ValueError):  # not yet assigned
                near[name] = cell.cell_contents
        pending.append(getattr(function, "__wrapped__", None))
        for instruction in instructions(function.__code__):
            yield instruction
            if isinstance(name := instruction.argval, str):
                pending += [vars(base).get(name) for base in kind.__mro__]
                if isinstance(called := near.get(name), FunctionType) and _is_users(called):
                    pending.append(called)


def _is_users(function: FunctionType) -> bool:
    return function.__module__ == "__main__" or is_users_file(function.__code__.co_filename)
