"""What a user's objects hold: their parts, their code, and all that the code names."""

import gc
import sys
from collections import Counter, deque
from collections.abc import Iterator
from types import FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np

from asyncsim.usercode.copies import PLAIN
from asyncsim.usercode.generators import is_generator
from asyncsim.usercode.modules import is_library_file, is_numba_function, is_users
from asyncsim.usercode.reach import Reach

LIBRARY_DEPTH = 4  # of libraries' objects, one inside another; a logger leads to everything
_CONTAINERS = dict, list, tuple, set, frozenset
_CODE = type, ModuleType


def held_by(*roots: Any) -> Iterator[Any]:
    """Each once, and in an order that depends only on how they are joined."""
    pending, seen = deque((root, 0) for root in roots), dict[int, Any]()
    while pending:
        value, depth = pending.popleft()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        yield value
        if is_users_code(value) or is_users_code(type(value)):
            depth = 0
        elif type(value) not in _CONTAINERS:
            depth += 1
        if depth <= LIBRARY_DEPTH:
            pending += ((part, depth) for part in _parts(value) if type(part) not in PLAIN)


def is_users_code(value: Any) -> bool:
    """A function, a class or a module, of no library."""
    if type(value) is FunctionType:
        return not is_library_file(value.__code__.co_filename)
    if issubclass(type(value), type):
        home = sys.modules.get(value.__module__)
        is_made = (
            value.__module__ in ("types", "abc") and vars(home).get(value.__name__) is not value
        )
        return is_made or (is_users(home) if home else bool(value.__dictoffset__))
    return type(value) is ModuleType and is_users(value)


def data_of(holder: type | ModuleType) -> dict[str, Any]:
    """The attributes that are neither code nor Python's own."""
    return {
        name: value
        for name, value in vars(holder).items()
        if not name.startswith(("__", "_abc_"))
        and not (hasattr(type(value), "__get__") or issubclass(type(value), _CODE))
    }


def holds_compiled_code(*roots: Any) -> bool:
    return any(map(is_numba_function, held_by(*roots)))


def shared_buffers(*roots: Any) -> set[int]:
    """The ids of arrays whose memory is held in more than one way, as through views."""
    arrays = (held for held in held_by(*roots) if type(held) is np.ndarray)
    owners = Counter(id(a.base if type(a.base) is np.ndarray else a) for a in arrays)
    return {owner for owner, count in owners.items() if count > 1}


def _named_by(function: FunctionType) -> list[Any]:
    reach = Reach(function)
    modules = (sys.modules.get(name) for name in reach.imports)
    return [*reach, *filter(is_users_code, modules), *reach.imported()]


def _parts(value: Any) -> list[Any]:
    kind = type(value)
    if kind is FunctionType:
        named = _named_by(value) if is_users_code(value) else []
        return [*named, value.__defaults__, value.__kwdefaults__, vars(value)]
    if issubclass(kind, type):
        members = (v for name, v in vars(value).items() if not name.startswith("__pydantic"))
        return [*members, *value.__bases__] if is_users_code(value) else []
    if issubclass(kind, ModuleType | FrameType | np.ndarray) or is_generator(value):
        return []
    if kind is np.random.Generator:
        return [value.bit_generator]
    if kind is dict:
        return [*value.values()]
    # Asking for `__dict__` first makes the collector report it alike, whatever was asked before.
    return [
        kind,
        getattr(value, "__dict__", None) if kind.__dictoffset__ else None,
        *gc.get_referents(value),
    ]
