"""Send a user's code to another live process. Nothing that is stored is ever unpickled."""

import builtins
import marshal
import operator
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
import numpy as np

from asyncsim.usercode.generators import as_global
from asyncsim.usercode.holdings import shared_buffers
from asyncsim.usercode.modules import is_a, is_importable, is_users

CachedFunction: Any = type(cache(abs))
_DISPATCHING = singledispatch(abs).__code__  # type: ignore[attr-defined]
_received: dict[str, ModuleType] = {}


class Pickler(cloudpickle.Pickler):
    """It mends what cloudpickle drops, refuses, or sends by a name that only the script knows."""

    def __init__(self, *positional: Any, **named: Any) -> None:
        super().__init__(*positional, **named)
        self._buffers: set[int] = set()
        self._shells: dict[str, _Call] = {}

    def keep_views_in(self, value: Any) -> None:
        """Its arrays that share memory will go on doing so."""
        self._buffers = shared_buffers(value)

    def reducer_override(self, value: Any) -> Any:
        kind: Any = type(value)
        if kind is np.ndarray and id(base := value.base) in self._buffers and base.flags.forc:
            place = value.ctypes.data - base.ctypes.data, value.strides
            return np.ndarray, (value.shape, value.dtype, base, *place)
        if kind is ModuleType and (shell := self._shell_of(vars(value))):
            content = {name: item for name, item in vars(value).items() if name != "__builtins__"}
            return operator.getitem, ([shell], 0), content, None, None, _fill_module
        if kind is CodeType:  # with the file's name, which tracebacks and debuggers need
            return marshal.loads, (marshal.dumps(value),)
        if found := as_global(value):  # a copy would not follow the run's seed
            return found
        if value is MISSING:  # a copy would pass for a field's default
            return resolve_name, ("dataclasses:MISSING",)
        if kind is not ModuleType and isinstance(value, ModuleType) and not is_users(value):
            return resolve_name, (value.__name__,)
        if is_a(value, "torch.jit", "ScriptModule"):  # PyTorch refuses to pickle these two
            sys.modules["torch.jit"].save(value, saved := BytesIO())
            return sys.modules["torch.jit"].load, (BytesIO(saved.getvalue()),)
        if is_a(value, "torch.nn", "Module") and "parametrizations" in value._modules:
            return object.__new__, (kind,), vars(value)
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
        recipe: Any = super().reducer_override(value)
        if (
            kind is FunctionType
            and type(recipe) is tuple
            and (shell := self._shell_of(value.__globals__))
        ):
            make, (code, _, *others) = recipe[:2]
            return make, (code, _Call(vars, shell), *others), *recipe[2:]
        if not isinstance(value, type) or len(recipe if type(recipe) is tuple else ()) < 6:
            return recipe
        make, arguments, (body, rest), _, _, fill = recipe  # of a class that goes by value
        body = {name: v for name, v in body.items() if type(v) is not MemberDescriptorType}
        members: Any = value.__members__ if isinstance(value, EnumType) else {}
        own = {name: attributes_of_member(member) for name, member in members.items()}
        return make, arguments, (fill, (body, rest), own), None, None, _fill_class

    def _shell_of(self, scope: dict[str, Any]) -> "_Call | None":
        """A module that goes by value, as yet empty. Its functions' globals must be its own."""
        name = scope.get("__name__", "")
        is_own = getattr(sys.modules.get(name), "__dict__", None) is scope
        if not is_own or name not in cloudpickle.list_registry_pickle_by_value():
            return None
        basics = {
            key: scope[key] for key in ("__package__", "__path__", "__file__") if key in scope
        }
        return self._shells.setdefault(name, _Call(_new_module, name, basics))


class _Call:
    """Is unpickled as the result of this call."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._recipe = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe


def _fill_module(module: ModuleType, content: dict[str, Any]) -> None:
    vars(module).update(content)
    _received[module.__name__] = module


@contextmanager
def importing_copies() -> Iterator[None]:
    """An import within a function finds the modules that have lately come by value."""
    copies, others = dict(_received), {name: sys.modules.get(name) for name in _received}
    _received.clear()
    sys.modules.update(copies)
    try:
        yield
    finally:
        for name, other in others.items():
            sys.modules.pop(name, None)
            sys.modules.update({name: other} if other else {})


def _new_module(name: str, basics: dict[str, Any]) -> ModuleType:
    module = ModuleType(name)
    vars(module).update(basics, __builtins__=vars(builtins))
    return module


def cases_of(value: Any) -> dict[type, Any]:
    """Of a function or a method that `functools` dispatches on a type."""
    value = value.dispatcher if type(value) is singledispatchmethod else value
    is_dispatching = type(value) is FunctionType and value.__code__ is _DISPATCHING
    return dict(value.registry) if is_dispatching else {}


def attributes_of_member(member: Enum) -> dict[str, Any]:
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
    pickler = Pickler(stream)
    pickler.keep_views_in(value)
    pickler.dump(value)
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
