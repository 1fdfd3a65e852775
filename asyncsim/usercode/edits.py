"""Find out what has been changed in a user's objects, however deep, and make the changes again."""

import enum
import pickle
from collections.abc import Iterator
from contextlib import suppress
from hashlib import blake2b
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

from asyncsim.usercode.copies import BY_IDENTITY, PLAIN, attributes_of
from asyncsim.usercode.generators import as_global, as_unseeded
from asyncsim.usercode.modules import is_a

MOST_PARTS, DEEPEST = 256, 12  # what is larger, or lies deeper, is compared as a whole


class Attribute(NamedTuple):
    name: str


Path = tuple[Any, ...]
"""Keys, indices and `Attribute`s."""


class Gone(enum.Enum):
    GONE = enum.auto()


Edit = tuple[Path, Any]
"""Where, and the new value or `Gone.GONE`."""


def _is_record(value: Any) -> bool:
    """Whether it is made of its attributes alone."""
    kind: Any = type(value)
    reduces = (kind.__reduce_ex__, kind.__reduce__) != (object.__reduce_ex__, object.__reduce__)
    if reduces or isinstance(value, (*BY_IDENTITY, FunctionType)):
        return kind is SimpleNamespace
    return all(base.__dictoffset__ or "__slots__" in vars(base) for base in kind.__mro__[:-1])


def _parts(value: Any) -> dict[Any, Any] | None:
    if type(value) is list and len(value) <= MOST_PARTS:
        return dict(enumerate(value))
    if isinstance(value, dict):
        is_small = len(value) <= MOST_PARTS and all(type(key) in PLAIN for key in value)
        return dict(value) if is_small else None
    with suppress(Exception):  # an object's own `__getstate__` may raise anything
        if _is_record(value):  # without what its copies would leave out
            held, kept = attributes_of(value), value.__getstate__()
            names = held.keys() & kept if isinstance(kept, dict) else held
            return {Attribute(name): item for name, item in held.items() if name in names}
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
            if part is owner or as_unseeded(part):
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
