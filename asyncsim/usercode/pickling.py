"""Send a user's code to another live process. Nothing that is stored is ever unpickled."""

import marshal
import pickle
import sys
from contextlib import ExitStack
from dataclasses import MISSING
from enum import Enum, EnumType
from functools import (
    cache,
    cached_property,
    lru_cache,
    partial,
    partialmethod,
    singledispatch,
    singledispatchmethod,
)
from io import BytesIO
from pkgutil import resolve_name
from types import CodeType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import cloudpickle

from asyncsim.usercode.generators import as_global
from asyncsim.usercode.modules import is_importable, is_users

CachedFunction: Any = type(cache(abs))
_DISPATCHING = singledispatch(abs).__code__  # type: ignore[attr-defined]


class Pickler(cloudpickle.Pickler):
    """It mends what cloudpickle drops, refuses, or sends by a name that only the script knows."""

    def reducer_override(self, value: Any) -> Any:
        kind: Any = type(value)
        if kind is CodeType:  # with the file's name, which tracebacks and debuggers need
            return marshal.loads, (marshal.dumps(value),)
        if recipe := as_global(value):  # a copy would not follow the run's seed
            return recipe
        if value is MISSING:  # a copy would pass for a field's default
            return resolve_name, ("dataclasses:MISSING",)
        if kind is not ModuleType and isinstance(value, ModuleType) and not is_users(value):
            return resolve_name, (value.__name__,)
        if kind is cached_property:
            return kind, (value.func,), {"attrname": value.attrname}
        if kind is partialmethod:
            return partial(kind, value.func, *value.args, **value.keywords), ()
        if kind is CachedFunction and _goes_by_value(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if (cases := cases_of(value)) and (kind is not FunctionType or _goes_by_value(value)):
            return _dispatching, (kind, cases)
        if isinstance(value, type) and getattr(value, "__pydantic_complete__", False):
            setattr(value, "__pydantic_parent_namespace__", None)  # noqa: B010 (its maker's locals)
        recipe = super().reducer_override(value)
        if not isinstance(value, type) or len(recipe if type(recipe) is tuple else ()) < 6:
            return recipe
        make, arguments, (body, rest), _, _, fill = recipe  # of a class that goes by value
        body = {name: v for name, v in body.items() if type(v) is not MemberDescriptorType}
        members: Any = value.__members__ if isinstance(value, EnumType) else {}
        own = {name: attributes_of(member) for name, member in members.items()}
        return make, arguments, (fill, (body, rest), own), None, None, _fill_class


def cases_of(value: Any) -> dict[type, Any]:
    """Of a function or a method that `functools` dispatches on a type."""
    value = value.dispatcher if type(value) is singledispatchmethod else value
    is_dispatching = type(value) is FunctionType and value.__code__ is _DISPATCHING
    return dict(value.registry) if is_dispatching else {}


def attributes_of(member: Enum) -> dict[str, Any]:
    """Those that its class's own constructor has given it."""
    usual = "_value_", "_name_", "__objclass__", "_sort_order_", "_inverted_"
    return {name: value for name, value in vars(member).items() if name not in usual}


def _goes_by_value(function: Any) -> bool:
    homes = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    return function.__module__ in homes or not is_importable(function)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def _dispatching(kind: type, cases: dict[type, Any]) -> Any:
    made: Any = (singledispatch if kind is FunctionType else kind)(cases[object])
    for case in cases.items():
        made.register(*case)
    return made


def _fill_class(kind: Any, content: tuple[Any, Any, dict[str, Any]]) -> None:
    fill, state, own = content
    fill(kind, state)
    for name, attributes in own.items():
        vars(getattr(kind, name)).update(attributes)


def dumps(value: Any) -> bytes:
    """With whatever a script or a notebook defines, but an imported module's code only by name."""
    stream = BytesIO()
    Pickler(stream).dump(value)
    return stream.getvalue()


def dumps_whole(value: Any) -> bytes:
    """With the code of the user's own modules too, and their globals as they are by now."""
    by_name, ours = dumps(value), cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if getattr(module, "__name__", None) == name and name not in ours and is_users(module)
    ]
    with ExitStack() as registered:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
            registered.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return dumps(value)
        except (pickle.PicklingError, TypeError):  # a global that only an import can make
            return by_name
