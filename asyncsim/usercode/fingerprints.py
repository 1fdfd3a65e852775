"""Hash values by content, functions and classes included, alike in every process."""

import copyreg
import secrets
import sys
from collections.abc import Iterator
from functools import cached_property
from hashlib import blake2b
from pathlib import Path
from types import CellType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from asyncsim.usercode.modules import is_users, user_modules
from asyncsim.usercode.reach import Reach

_ATOMS = (type(None), type(...), bool, int, float, complex, str)
_METHODS = (FunctionType, staticmethod, classmethod, property)
_HEAP_TYPE = 1 << 9
_LINES = Path(__file__).with_name("released_homes.txt").read_text(encoding="utf-8").splitlines()
_RELEASED_HOMES = {name: home for home, *names in map(str.split, _LINES[2:]) for name in names}


def fingerprint(value: Any) -> str:
    """Equal while nothing that `value` holds or runs has changed; random if that cannot be known.

    A user's code counts by content, with the globals and modules that it uses. A library's counts
    by name. Files that the code opens as it runs are not seen.
    """
    hasher = _Hasher()
    try:
        hasher.add(value)
    except Exception:  # an object's own `__reduce__` may raise anything
        return secrets.token_hex(16)
    return hasher.hash.hexdigest()


class _Hasher:
    def __init__(self) -> None:
        self.hash = blake2b(digest_size=16)
        self._seen: dict[int, tuple[int, Any]] = {}  # each is held, so that its id stays its own

    def add(self, value: Any) -> None:
        kind = type(value)
        if kind in _ATOMS or isinstance(value, np.dtype):
            self.hash.update(f"{value!a},".encode())
        elif kind in (bytes, bytearray, memoryview):
            self.hash.update(b"b%d:" % len(value))
            self.hash.update(value)
        elif id(value) in self._seen:
            self.hash.update(b"@%d," % self._seen[id(value)][0])
        else:
            if kind not in (tuple, frozenset, CodeType):  # Python shares equal ones as it likes
                self._seen[id(value)] = len(self._seen), value
            self.hash.update(f"{kind.__qualname__}(".encode())
            for part in _parts(value):
                self.add(part)
            self.hash.update(b")")


def _parts(value: Any) -> Any:
    kind = type(value)
    if kind in (list, tuple):
        return value
    if kind in (dict, MappingProxyType):
        return value.items()
    if kind in (set, frozenset):
        return sorted(map(fingerprint, value))
    if kind in (np.ndarray, np.memmap) and not value.dtype.hasobject:
        return value.dtype, value.shape, value.ravel().view(np.uint8).data
    if isinstance(value, ModuleType):
        return _module(value)
    if isinstance(value, type):
        return _class(value)
    if kind is FunctionType:
        return _function(value)
    if kind is CodeType:  # without its file and line numbers, which a comment would change
        arguments = value.co_argcount, value.co_kwonlyargcount, value.co_varnames, value.co_flags
        return value.co_code, value.co_consts, value.co_names, value.co_exceptiontable, arguments
    if kind is CellType:
        return [] if value == CellType() else [value.cell_contents]
    return _instance(value)


def _instance(value: Any) -> Any:
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, cached_property):
        return [value.func]
    # The pickles of the next three hold addresses, or notes that come and go with use.
    if _is_a(value, "numba.core.dispatcher", "Dispatcher"):
        return value.py_func, value.targetoptions
    if _is_a(value, "torch", "Tensor"):
        return str(value.dtype), value.requires_grad, value.detach().cpu().double().numpy()
    if _is_a(value, "scipy.sparse", "sparray") or _is_a(value, "scipy.sparse", "spmatrix"):
        entries = value.tocoo()
        return value.shape, entries.coords, entries.data
    reducer: Any = copyreg.dispatch_table.get(type(value))
    recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(recipe, str):  # a global's name
        return getattr(value, "__module__", None), recipe, getattr(value, "__wrapped__", None)
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _is_a(value: Any, module: str, name: str) -> bool:
    """Without importing a heavy library that is not in use."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _module(module: ModuleType) -> Any:
    if not is_users(module):
        return [module.__name__]
    return _sources(module.__name__)


def _sources(*modules: str) -> list[bytes]:
    files = user_modules(*(name for name in modules if name != "__main__"))
    return [Path(files[name]).read_bytes() for name in sorted(files)]


def _class(kind: type) -> Iterator[Any]:
    yield kind.__qualname__
    if in_library(kind):
        yield _home(kind)
        return
    yield from (kind.__bases__, _sources(kind.__module__))
    for name, member in sorted(vars(kind).items()):
        is_bookkeeping = name.startswith(("__", "_abc_")) and not isinstance(member, _METHODS)
        if not is_bookkeeping:
            yield name, member


def _function(function: FunctionType) -> Iterator[Any]:
    if in_library(function):
        yield _home(function), function.__qualname__
        return
    code, scope = function.__code__, function.__globals__
    yield from (code, function.__defaults__, function.__kwdefaults__, function.__closure__)
    yield vars(function)
    home = sys.modules.get(scope.get("__name__", ""))
    if home and not is_users(home):  # a library's closure, such as a decorator makes
        return
    reach = Reach(function)
    yield _sources(scope.get("__name__", "__main__"), *reach.imports)
    yield from (reach.globals, reach.attributes)


def _home(value: Any) -> str:
    """Our own names count as they did in the first release, wherever they have moved since."""
    is_ours = value.__module__.startswith("asyncsim.")
    return (is_ours and _RELEASED_HOMES.get(value.__qualname__)) or value.__module__


def in_library(value: Any) -> bool:
    """Whether a library holds this very class or function under its name."""
    if isinstance(value, type) and not value.__flags__ & _HEAP_TYPE:  # written in C
        return True
    found: Any = sys.modules.get(value.__module__)
    if found is None or is_users(found):
        return False
    for name in value.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is value
