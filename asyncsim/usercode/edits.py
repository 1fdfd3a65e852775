"""Copy a user's objects, and find out what has been changed in them, however deep."""

import copy
import enum
import pickle
from collections.abc import Iterator
from contextlib import suppress
from hashlib import blake2b
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple

import numpy as np

from asyncsim.usercode.generators import as_global, global_generators
from asyncsim.usercode.modules import is_a

MOST_PARTS, DEEPEST = 64, 8  # what is larger, or lies deeper, is compared as a whole
PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes, np.float64, np.int64})
_BY_IDENTITY = type, ModuleType, BuiltinFunctionType, enum.Enum


class Attribute(NamedTuple):
    name: str


Path = tuple[Any, ...]
"""Keys, indices and `Attribute`s."""


class Gone(enum.Enum):
    GONE = enum.auto()


Edit = tuple[Path, Any]
"""Where, and the new value or `Gone.GONE`."""


def attributes_of(value: Any) -> dict[str, Any]:
    """Those in its slots too."""
    state: Any = object.__getstate__(value)
    return {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else dict(state or {})


def copied(value: Any, owner: Any = None, heir: Any = None) -> Any:
    """A deep copy, with `heir` in place of `owner`.

    What can never change, or cannot be copied, is shared: a sentinel, a function, an open file.
    So is a library's global generator, which follows the run's seed.
    """
    return _copied(value, {id(owner): heir})


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    if (kind := type(value)) in PLAIN:
        return value
    if id(value) not in memo:
        if kind is np.ndarray and not value.dtype.hasobject:
            memo[id(value)] = value.copy("K")
        elif kind is tuple or (isinstance(value, tuple) and hasattr(value, "_fields")):
            items = [_copied(item, memo) for item in value]
            same = all(new is old for new, old in zip(items, value, strict=True))
            memo[id(value)] = value if same else tuple.__new__(kind, items)
        elif kind is list:
            memo[id(value)] = items = []
            items += [_copied(item, memo) for item in value]
        elif kind is dict:
            table = memo[id(value)] = dict[Any, Any]()
            table |= {_copied(key, memo): _copied(item, memo) for key, item in value.items()}
        else:
            memo[id(value)] = _copied_object(value, memo)
    return memo[id(value)]


def _copied_object(value: Any, memo: dict[int, Any]) -> Any:
    kind = type(value)
    if isinstance(value, _BY_IDENTITY) or as_global(value):
        return value
    if kind is FunctionType:
        return _with_cells(value, memo)
    if kind is MethodType:
        return MethodType(value.__func__, _copied(value.__self__, memo))
    if is_a(value, "torch", "Tensor") and value.grad_fn is not None:
        return value.clone()  # which deepcopy refuses
    with suppress(Exception):
        copies_itself = (
            hasattr(kind, "__deepcopy__") or kind.__getstate__ is not object.__getstate__
        )
        if copies_itself or not _is_record(value):
            memo |= {id(shared): shared for shared in global_generators().values()}
            return copy.deepcopy(value, memo)
        held, twin = attributes_of(value), memo.setdefault(id(value), copy.copy(value))
        copies = {name: _copied(item, memo) for name, item in held.items()}
        is_frozen = not held or getattr(getattr(kind, "__dataclass_params__", 0), "frozen", False)
        if is_frozen and all(copies[name] is held[name] for name in held):
            return value
        for name, item in copies.items():
            object.__setattr__(twin, name, item)
        return twin
    return value


def _with_cells(function: FunctionType, memo: dict[int, Any]) -> FunctionType:
    """A closure over something that has been copied is given the copy. It shares all the rest."""
    old = function.__closure__ or ()
    new = tuple(
        CellType(memo[id(cell.cell_contents)])
        if cell != CellType() and id(cell.cell_contents) in memo and cell.cell_contents is not None
        else cell
        for cell in old
    )
    if all(one is other for one, other in zip(old, new, strict=True)):
        return function
    twin = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, new)
    twin.__kwdefaults__, twin.__dict__ = function.__kwdefaults__, dict(vars(function))
    return twin


def _is_record(value: Any) -> bool:
    """Whether it is made of its attributes alone."""
    kind = type(value)
    if kind in (object, SimpleNamespace):
        return True
    in_python = all(
        "__dict__" in vars(b) or "__slots__" in vars(b) or b.__dictoffset__
        for b in kind.__mro__[:-1]
    )
    reduces = (
        kind.__reduce_ex__ is not object.__reduce_ex__ or kind.__reduce__ is not object.__reduce__
    )
    return in_python and not reduces and not isinstance(value, (*_BY_IDENTITY, FunctionType))


def _parts(value: Any) -> dict[Any, Any] | None:
    if type(value) is list and len(value) <= MOST_PARTS:
        return dict(enumerate(value))
    if isinstance(value, dict):
        is_small = len(value) <= MOST_PARTS and all(type(key) in PLAIN for key in value)
        return dict(value) if is_small else None
    with suppress(TypeError):
        if _is_record(value):
            return {Attribute(name): item for name, item in attributes_of(value).items()}
    return None


class Outline(NamedTuple):
    """Enough of a value to tell later where it has changed."""

    value: Any
    parts: "dict[Any, Outline] | None"
    digest: Any


def outline(value: Any, owner: Any = None) -> Outline:
    """References to `owner` compare as equal, whichever object that is."""
    known: dict[int, Outline] = {id(owner): Outline(owner, None, "owner")}

    def of(part: Any, depth: int) -> Outline:
        if type(part) in PLAIN:
            return Outline(part, None, (type(part), repr(part)))
        if id(part) not in known:
            known[id(part)] = Outline(part, None, "cycle")
            parts = dict(part) if depth == 0 else _parts(part) if depth < DEEPEST else None
            if parts is None:
                known[id(part)] = Outline(part, None, _digest(part, owner))
            else:
                inner = {step: of(item, depth + 1) for step, item in parts.items()}
                form = type(part), len(part) if type(part) is list else 0
                known[id(part)] = Outline(part, inner, form)
        return known[id(part)]

    return of(value, 0)


def _digest(value: Any, owner: Any) -> Any:
    """Things that cannot be pickled are all alike."""
    summary, functions = blake2b(digest_size=16), set[int]()

    class Reader(pickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if part is tuple:
                return NotImplemented
            if part is owner:
                return tuple, ()
            if isinstance(part, type | ModuleType) or as_global(part):
                return tuple, ([id(part)],)
            if type(part) is FunctionType:
                cells = [] if id(part) in functions else part.__closure__ or ()
                functions.add(id(part))
                held = [cell.cell_contents for cell in cells]
                return tuple, ([hash(part.__code__), part.__defaults__, held],)
            if is_a(part, "torch", "Tensor"):
                return tuple, ([part.numpy(force=True), part.requires_grad],)
            return NotImplemented

    with suppress(Exception):
        Reader(SimpleNamespace(write=summary.update), 5).dump(value)
        return summary.digest()
    return None


def edits(old: Outline, new: Outline, same_objects: bool = False, at: Path = ()) -> Iterator[Edit]:
    """`same_objects`: they are of one thing at two times, so a replacement is an edit too."""
    replaced = same_objects and at and old.value is not new.value and type(new.value) not in PLAIN
    if replaced or old.digest != new.digest:
        yield at, new.value
    elif old.parts is not None and new.parts is not None:
        yield from (((*at, step), Gone.GONE) for step in old.parts if step not in new.parts)
        for step, part in new.parts.items():
            if step in old.parts:
                yield from edits(old.parts[step], part, same_objects, (*at, step))
            else:
                yield (*at, step), part.value


def are_alike(one: Any, other: Any) -> bool:
    return next(edits(outline({0: one}), outline({0: other})), None) is None


def borrowed(one: dict[str, Any], other: dict[str, Any]) -> Iterator[Edit]:
    """What two things that were made alike have in common, and so took from elsewhere."""
    seen: set[int] = set()

    def within(ours: dict[Any, Any], theirs: dict[Any, Any], at: Path) -> Iterator[Edit]:
        for step, part in ours.items():
            if type(part) in PLAIN or step not in theirs:
                continue
            if part is theirs[step]:
                yield (*at, step), part
            elif id(part) not in seen and len(at) < DEEPEST:
                seen.add(id(part))
                yield from within(_parts(part) or {}, _parts(theirs[step]) or {}, (*at, step))

    return within(one, other, ())


def apply(table: dict[str, Any], changes: list[Edit], in_place: bool = False) -> None:
    """An edit to a part that is not there is moot."""
    for (*way, last), value in changes:
        with suppress(LookupError, AttributeError, TypeError):
            holder: Any = table
            for step in way:
                holder = _part(holder, step)
            if value is Gone.GONE and isinstance(last, Attribute):
                object.__delattr__(holder, last.name)
            elif value is Gone.GONE:
                del holder[last]
            elif in_place and _refilled(holder, last, value):
                pass
            elif isinstance(last, Attribute):
                object.__setattr__(holder, last.name, value)
            else:
                holder[last] = value


def _part(holder: Any, step: Any) -> Any:
    return getattr(holder, step.name) if isinstance(step, Attribute) else holder[step]


def _refilled(holder: Any, step: Any, value: Any) -> bool:
    with suppress(LookupError, AttributeError):
        if type(old := _part(holder, step)) is type(value) and isinstance(value, list | dict | set):
            old.clear()
            (old.extend if isinstance(old, list) else old.update)(value)
            return True
    return False
