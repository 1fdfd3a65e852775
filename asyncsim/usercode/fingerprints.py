"""Hash values by content, functions and classes included, alike in every process."""

import copyreg
import dis
import inspect
import re
import secrets
import sys
from collections.abc import Iterator
from enum import Enum
from functools import cached_property
from hashlib import blake2b
from pathlib import Path
from types import CellType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from asyncsim.usercode.generators import as_global, as_unseeded
from asyncsim.usercode.modules import in_library, is_a, is_numba_function, is_users, user_modules
from asyncsim.usercode.pickling import attributes_of_member, cases_of
from asyncsim.usercode.reach import Reach

_ATOMS = (type(None), type(...), bool, int, float, complex, str)
_METHODS = (FunctionType, staticmethod, classmethod, property)
# What Python and its libraries note in a class. Every other member counts.
_BOOKKEEPING = re.compile(
    r"""_abc_impl | __(
        module | qualname | doc | dict | weakref | slots | slotnames | firstlineno | hash
        | static_attributes | classdictcell | annotations | annotations_cache | signature
        | orig_bases | parameters | type_params | abstractmethods | final | class_vars
        | protocol_attrs | non_callable_proto_members | total | \w+_keys
        | dataclass_\w+ | attrs_\w+ | pydantic_\w+ | private_attributes
    )__""",
    re.VERBOSE,
)
_READ_BY = {  # such notes count once the user's code names a way to read them
    "__doc__": {"getdoc"},
    "__annotations__": {"get_annotations", "get_type_hints", "signature"},
    "__slots__": set(),
    "__dataclass_fields__": {"fields"},
    "__attrs_attrs__": {"fields", "fields_dict"},
}
_LINES = Path(__file__).with_name("released_homes.txt").read_text(encoding="utf-8").splitlines()
_RELEASED_HOMES = {name: home for home, *names in map(str.split, _LINES[2:]) for name in names}


def fingerprint(value: Any, met: dict[int, Any] | None = None, *, defaults: bool = True) -> str:
    """Equal while nothing that `value` holds or runs has changed; random if that cannot be known.

    A user's code counts by content, with the globals and modules that it uses. A library's counts
    by name. Files that the code opens as it runs are not seen. `met` is given the objects that
    counted, by id. Without `defaults`, `value` is a class whose fields the caller counts itself.
    """
    hasher = _Hasher(filled=() if defaults else value.__mro__)
    try:
        return hasher.digest(value)
    except Exception:  # an object's own `__reduce__` may raise anything
        return secrets.token_hex(16)
    finally:
        if met is not None:
            met |= {address: item for address, (_, item) in hasher.seen.items()}


class _Hasher:
    """Saved sweeps hold these hashes, so whatever is new here must add nothing where it is moot."""

    def __init__(self, filled: tuple[type, ...] = (), sets: tuple[int, ...] = ()) -> None:
        self.seen: dict[int, tuple[int, Any]] = {}  # each is held, so that its id stays its own
        self._hash, self._filled, self._sets = blake2b(digest_size=16), filled, sets
        self._code: list[Any] = []  # the user's classes and functions
        self._reaches: list[Reach] = []

    def digest(self, value: Any) -> str:
        self._add(value)
        for part in self._read_indirectly():
            self._add(part)
        return self._hash.hexdigest()

    def _add(self, value: Any) -> None:
        kind = type(value)
        if kind in _ATOMS or isinstance(value, np.dtype):
            self._hash.update(f"{value!a},".encode())
        elif kind in (bytes, bytearray, memoryview):
            self._hash.update(b"b%d:" % len(value))
            self._hash.update(value)
        elif id(value) in self.seen:
            self._hash.update(b"@%d," % self.seen[id(value)][0])
        else:
            if kind not in (tuple, frozenset, CodeType):  # Python shares equal ones as it likes
                self.seen[id(value)] = len(self.seen), value
            self._hash.update(f"{kind.__qualname__}(".encode())
            for part in self._parts(value):
                self._add(part)
            self._hash.update(b")")

    def _parts(self, value: Any) -> Any:
        kind = type(value)
        if kind in (list, tuple):
            return value
        if kind in (dict, MappingProxyType):
            return value.items()
        if kind in (set, frozenset):  # whose members may lead back to it
            members = () if id(value) in self._sets else value
            return sorted(_Hasher(sets=(*self._sets, id(value))).digest(item) for item in members)
        if kind in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            return value.dtype, value.shape, value.ravel().view(np.uint8).data
        if isinstance(value, ModuleType):
            return _sources(value.__name__) if is_users(value) else [value.__name__]
        if isinstance(value, type):
            return self._class(value)
        if kind is FunctionType:
            return self._function(value)
        if kind is CodeType:
            return _code(value)
        if kind is CellType:
            return [] if value == CellType() else [value.cell_contents]
        return _instance(value)

    def _class(self, kind: type) -> Iterator[Any]:
        yield kind.__qualname__
        if in_library(kind):
            yield _home(kind)
            return
        self._code.append(kind)
        yield from (kind.__bases__, _sources(kind.__module__))
        yield from (pair for pair in sorted(vars(kind).items()) if not _is_bookkeeping(kind, *pair))
        if not in_library(type(kind)):
            yield type(kind)
        for name, private in vars(kind).get("__private_attributes__", {}).items():
            yield name, private.default, private.default_factory
        if "__pydantic_decorators__" in vars(kind) and kind not in self._filled:
            yield from _model(kind)

    def _function(self, function: FunctionType) -> Iterator[Any]:
        if in_library(function):
            yield _home(function), function.__qualname__
            return
        if cases := cases_of(function):
            yield cases
            return
        code, scope = function.__code__, function.__globals__
        yield from (code, function.__defaults__, function.__kwdefaults__, function.__closure__)
        yield vars(function)
        home = sys.modules.get(scope.get("__name__", ""))
        if home and not is_users(home):  # a library's closure, such as a decorator makes
            return
        reach = Reach(function)
        if not code.co_filename.startswith(("<string>", "<attrs")) or code.co_name[:2] != "__":
            self._code.append(function)  # it was written, and not generated
            self._reaches.append(reach)
        yield _sources(scope.get("__name__", "__main__"), *reach.imports)
        yield from (reach.globals, reach.attributes)

    def _read_indirectly(self) -> Iterator[Any]:
        """Notes that the code may look up, and what it may take from modules by other ways."""
        names = {name for reach in self._reaches for name in reach.names}
        for note in (note for note, readers in _READ_BY.items() if names & {note, *readers}):
            read: Any = inspect.get_annotations if note == "__annotations__" else None
            yield [read(code) if read else getattr(code, note, None) for code in self._code]
        for reach in self._reaches:  # which grows meanwhile
            yield from reach.imported()
        done = set()
        while modules := [module for module in self._whole_modules() if module not in done]:
            done.update(modules)
            for module in modules:
                yield {name: item for name, item in vars(module).items() if name[:2] != "__"}

    def _whole_modules(self) -> Iterator[ModuleType]:
        named = {id(value) for reach in self._reaches for value in reach}
        dotted = named - {id(value) for reach in self._reaches for value in reach.passed_on}
        for address, (_, value) in self.seen.items():
            if isinstance(value, ModuleType):
                is_made = not vars(value).get("__spec__") and value.__name__ not in sys.modules
                if address not in dotted if is_users(value) else is_made:
                    yield value


def _is_bookkeeping(kind: type, name: str, member: Any) -> bool:
    if name in ("__annotate__", "__annotate_func__"):  # from Python 3.14; it holds line numbers
        return True
    if name == "__hash__" and isinstance(member, FunctionType):  # attrs salts it in each process
        return member.__code__.co_filename.startswith("<attrs")
    if isinstance(member, _METHODS):
        return False
    if name == "__match_args__":
        return any(hasattr(kind, n) for n in ("_fields", "__dataclass_fields__", "__attrs_attrs__"))
    if issubclass(kind, Enum) and name in ("__str__", "__repr__", "__format__", "__new_member__"):
        return True  # copied from a base
    return bool(_BOOKKEEPING.fullmatch(name))


def _model(kind: Any) -> Iterator[Any]:
    """What pydantic has moved out of a class's body. Its schemas hold addresses."""
    yield getattr(kind, "__pydantic_fields__", None) or getattr(kind, "model_fields", None)
    yield vars(kind).get("__pydantic_config__")
    decorators = kind.__pydantic_decorators__
    for group in decorators.__dataclass_fields__:
        yield [(name, own.info) for name, own in getattr(decorators, group).items()]


def _code(code: CodeType) -> tuple[Any, ...]:
    """Without its file and line numbers, which a comment would change."""
    steps: Any = code.co_code
    constants = code.co_consts
    if "__firstlineno__" in code.co_names:  # a class's body, from Python 3.13
        steps = [(s.opname, s.argval) for s in dis.get_instructions(code)]
        line = steps.index(("STORE_NAME", "__firstlineno__"))
        steps, constants = steps[line:], ()
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_varnames, code.co_flags
    return steps, constants, code.co_names, code.co_exceptiontable, arguments


def _instance(value: Any) -> Any:
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, staticmethod | classmethod | property | cached_property):
        own = [] if in_library(type(value)) else [type(value), getattr(value, "__dict__", None)]
        if isinstance(value, property):
            return value.fget, value.fset, *filter(None, [value.fdel]), *own
        return value.func if isinstance(value, cached_property) else value.__func__, *own
    if isinstance(value, Enum) and (attributes := attributes_of_member(value)):
        return type(value), value._value_, attributes
    if made := as_global(value) or as_unseeded(value):  # no run starts from their present state
        return made[1]
    # The pickles of the next four hold addresses, or notes that come and go with use.
    if cases := cases_of(value):
        return [cases]
    if is_numba_function(value):
        return value.py_func, value.targetoptions
    if is_a(value, "torch", "Tensor"):
        plain = value.detach().cpu()
        numbers = plain.cdouble().resolve_conj() if plain.is_complex() else plain.double()
        return str(value.dtype), value.requires_grad, numbers.numpy()
    if is_a(value, "scipy.sparse", "sparray") or is_a(value, "scipy.sparse", "spmatrix"):
        entries = value.tocoo()
        return value.shape, entries.coords, entries.data
    reducer: Any = copyreg.dispatch_table.get(type(value))
    recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(recipe, str):  # a global's name
        return getattr(value, "__module__", None), recipe, getattr(value, "__wrapped__", None)
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _sources(*modules: str) -> list[bytes]:
    files = user_modules(*(name for name in modules if name != "__main__"))
    return [Path(files[name]).read_bytes() for name in sorted(files)]


def _home(value: Any) -> str:
    """Our own names count as they did in the first release, wherever they have moved since."""
    is_ours = value.__module__.startswith("asyncsim.")
    return (is_ours and _RELEASED_HOMES.get(value.__qualname__)) or value.__module__
