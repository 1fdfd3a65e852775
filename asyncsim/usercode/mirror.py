"""Keep another process's copy of a user's state up to date, by watching what changes.

The state lies in slots: an object's attributes, those of the user's classes and modules, and the
globals and closures of the user's functions.
"""

import io
import pickle
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from asyncsim.usercode import pickling
from asyncsim.usercode.copies import PLAIN, attributes_of, copied
from asyncsim.usercode.edits import Gone
from asyncsim.usercode.generators import as_global, is_generator
from asyncsim.usercode.holdings import data_of, is_users_code
from asyncsim.usercode.reach import Reach

Slot = tuple[int, str]
"""A place's number, and a name in it."""

OBJECT_WEIGHT = 1024  # bytes of an array that take as long to pickle as any one object
_OF_A_FUNCTION = "__defaults__", "__kwdefaults__", "__dict__"


class Catalogue:
    """Things that two processes both have. Messages name them, so that each keeps its identity."""

    def __init__(self, things: list[Any]) -> None:
        self._things, self._numbers = things, {id(thing): k for k, thing in enumerate(things)}

    @classmethod
    def of(cls, held: Iterable[Any], *others: Any) -> "Catalogue":
        return cls([*others, *filter(_has_identity, held)])

    def __reduce__(self) -> tuple[Any, ...]:
        return Catalogue, (self._things,)

    def __contains__(self, value: Any) -> bool:
        return id(value) in self._numbers

    def dumps(self, value: Any, keeping_views: bool = False) -> bytes:
        return self.weighed(value, keeping_views)[0]

    def weighed(self, value: Any, keeping_views: bool = False) -> tuple[bytes, int]:
        """With a measure of the time that pickling takes."""
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return pickle.dumps(value, 5), value.nbytes
        stream = io.BytesIO()
        pickler = _Pickler(stream, self._numbers)
        if keeping_views:
            pickler.keep_views_in(value)
        pickler.dump(value)
        return stream.getvalue(), stream.tell() + OBJECT_WEIGHT * pickler.objects

    def loads(self, message: bytes) -> Any:
        return _Unpickler(message, self._things).load()


def _has_identity(value: Any) -> bool:
    """Code, a generator, of which each process has its own, or a constant such as a sentinel."""
    if is_users_code(value) or type(value) in (object, np.random.Generator):
        return True
    if is_generator(value):
        return not as_global(value)
    if not is_users_code(kind := type(value)) or isinstance(value, Enum | tuple):
        return False
    is_frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
    return (is_frozen or not getattr(value, "__dict__", 0)) and copied(value) is value


def _catalogued(number: int) -> Any:
    """Stands in a pickle for the catalogue that reads it."""


class _Pickler(pickling.Pickler):
    def __init__(self, stream: io.BytesIO, numbers: dict[int, int]) -> None:
        super().__init__(stream)
        self._numbers, self.objects = numbers, 0

    def reducer_override(self, value: Any) -> Any:
        self.objects += 1
        if (number := self._numbers.get(id(value))) is not None:
            return _catalogued, (number,)
        return super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    def __init__(self, message: bytes, things: list[Any]) -> None:
        super().__init__(io.BytesIO(message))
        self._things = things

    def find_class(self, module: str, name: str) -> Any:
        is_ours = (module, name) == (__name__, _catalogued.__name__)
        return self._things.__getitem__ if is_ours else super().find_class(module, name)


@dataclass
class Place:
    """An object, a class, a module or a function, and the names in it; by default all its data."""

    holder: Any
    names: list[str] | None = None

    def contents(self) -> dict[str, Any]:
        holder = self.holder
        if type(holder) is FunctionType:
            held = {name: c.cell_contents for name, c in self._cells().items() if c != CellType()}
            held |= {name: getattr(holder, name) for name in _OF_A_FUNCTION}
            return {name: held.get(name, holder.__globals__.get(name)) for name in self.names or ()}
        held = data_of(holder) if isinstance(holder, type | ModuleType) else attributes_of(holder)
        return held if self.names is None else {name: held[name] for name in self.names}

    def put(self, name: str, value: Any) -> None:
        holder = self.holder
        if type(holder) is FunctionType and name in (cells := self._cells()):
            cells[name].cell_contents = value
        elif type(holder) is FunctionType and name not in _OF_A_FUNCTION:
            holder.__globals__[name] = value
        elif value is Gone.GONE:
            with suppress(AttributeError):
                (type if isinstance(holder, type) else object).__delattr__(holder, name)
        else:
            (type if isinstance(holder, type) else object).__setattr__(holder, name, value)

    def _cells(self) -> dict[str, CellType]:
        return dict(
            zip(self.holder.__code__.co_freevars, self.holder.__closure__ or (), strict=True)
        )


def places_among(held: Iterable[Any]) -> list[Place]:
    """A global is in the place of only the first function that names it."""
    places, taken = [], set[tuple[int, str]]()
    for code in filter(is_users_code, held):
        if type(code) is FunctionType:
            named = [
                name for name in Reach(code).globals if (id(code.__globals__), name) not in taken
            ]
            taken.update((id(code.__globals__), name) for name in named)
            own = [name for name in _OF_A_FUNCTION if getattr(code, name)]
            places.append(Place(code, [*named, *code.__code__.co_freevars, *own]))
        elif not (isinstance(code, type) and issubclass(code, Enum | tuple)):
            places.append(Place(code))
    return [place for place in places if place.names != []]


@dataclass
class Sight:
    """A slot as it was last seen."""

    value: Any
    image: Any
    weight: int


class Mirror:
    """Place 0 is the object whose state this is."""

    def __init__(self, places: list[Place], catalogue: Catalogue) -> None:
        self.places, self.catalogue = places, catalogue
        self.sights: dict[Slot, Sight] = {}

    def contents(self) -> dict[Slot, Any]:
        return {
            (number, name): value
            for number, place in enumerate(self.places)
            for name, value in place.contents().items()
        }

    def look(self, skipped: Iterable[Slot] = ()) -> list[Slot]:
        """The slots that have changed since they were last seen. A rebound one is never skipped."""
        contents, sights, skipped = self.contents(), self.sights, set(skipped)
        changed = [slot for slot in sights if slot not in contents]
        for slot in changed:
            del sights[slot]
        for slot, value in contents.items():
            old = sights.get(slot)
            if old and old.value is value and (old.image is None or slot in skipped):
                continue
            sights[slot] = new = self.sight_of(value)
            is_same = old and old.image == new.image and (new.image or old.value is value)
            if not is_same:
                changed.append(slot)
        return changed

    def sight_of(self, value: Any) -> Sight:
        """What cannot change, or cannot be pickled, has no image."""
        if type(value) not in PLAIN and value not in self.catalogue:
            with suppress(Exception):
                return Sight(value, *self.catalogue.weighed(value))
        return Sight(value, None, 0)

    def news(self, slots: Iterable[Slot]) -> bytes:
        """In one pickle, so that what they share stays shared."""
        sights = self.sights
        return self.catalogue.dumps(
            {s: sights[s].value if s in sights else Gone.GONE for s in slots}
        )

    def receive(self, news: bytes) -> list[Slot]:
        values = self.catalogue.loads(news)
        for (number, name), value in values.items():
            self.places[number].put(name, value)
        return list(values)

    def name_of(self, slot: Slot) -> str:
        holder, name = self.places[slot[0]].holder, slot[1]
        if type(holder) is FunctionType:
            return f"{holder.__name__}.{name}" if name in _OF_A_FUNCTION else name
        if isinstance(holder, type | ModuleType):
            return f"{holder.__name__}.{name}"
        return f"self.{name}" if slot[0] == 0 else f"the problem's {name.lstrip('_')}"
