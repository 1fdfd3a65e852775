"""Keep another process's copy of a user's state up to date, by watching what changes.

The state lies in slots: an object's attributes, those of the user's classes and modules, and the
globals and closures of the user's functions.
"""

from collections.abc import Container, Iterable
from contextlib import suppress
from enum import Enum
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from asyncsim.usercode.catalogue import Catalogue
from asyncsim.usercode.copies import PLAIN, attributes_of
from asyncsim.usercode.edits import Gone
from asyncsim.usercode.holdings import data_of, is_users_code
from asyncsim.usercode.reach import Reach

Slot = tuple[int, str]
"""A place's number, and a name in it."""

_OF_A_FUNCTION = "__defaults__", "__kwdefaults__", "__dict__"


class Place:
    """An object's attributes, or only some; or the data of a class or a module."""

    def __init__(self, holder: Any, names: list[str] | None = None) -> None:
        self.holder, self.names = holder, names

    def contents(self) -> dict[str, Any]:
        holder = self.holder
        if self.names is not None:
            return {name: getattr(holder, name) for name in self.names}
        return data_of(holder) if isinstance(holder, (type, ModuleType)) else attributes_of(holder)

    def put(self, name: str, value: Any) -> None:
        plain: Any = type if isinstance(self.holder, type) else object
        if value is Gone.GONE:
            with suppress(AttributeError):
                plain.__delattr__(self.holder, name)
        else:
            plain.__setattr__(self.holder, name, value)

    def name_of(self, name: str) -> str:
        is_code = isinstance(self.holder, type | ModuleType | FunctionType)
        return f"{self.holder.__name__}.{name}" if is_code else f"the problem's {name.lstrip('_')}"


class Globals(Place):
    """Some of a function's."""

    def contents(self) -> dict[str, Any]:
        scope = self.holder.__globals__
        return {name: scope.get(name) for name in self.names or ()}

    def put(self, name: str, value: Any) -> None:
        self.holder.__globals__[name] = value

    def name_of(self, name: str) -> str:
        return name


class Closure(Globals):
    def contents(self) -> dict[str, Any]:
        held = {}
        for name, cell in zip(self.names or (), self.holder.__closure__, strict=True):
            with suppress(ValueError):  # not yet assigned
                held[name] = cell.cell_contents
        return held

    def put(self, name: str, value: Any) -> None:
        self.holder.__closure__[self.holder.__code__.co_freevars.index(name)].cell_contents = value


def places_among(held: Iterable[Any]) -> list[Place]:
    """A global is in the place of only the first function that names it."""
    places, taken = list[Place](), set[tuple[int, str]]()
    for code in filter(is_users_code, held):
        if type(code) is FunctionType:
            scope = id(code.__globals__)
            named = [name for name in Reach(code).globals if (scope, name) not in taken]
            taken.update((scope, name) for name in named)
            own = [name for name in _OF_A_FUNCTION if getattr(code, name)]
            places += (
                Globals(code, named),
                Closure(code, [*code.__code__.co_freevars]),
                Place(code, own),
            )
        elif not (isinstance(code, type) and issubclass(code, Enum | tuple)):
            places.append(Place(code))
    return [place for place in places if place.names != []]


class Sight(NamedTuple):
    """A slot as it was last seen."""

    value: Any
    image: Any
    """None if it cannot change, or cannot be pickled."""
    weight: int


class Mirror:
    """Place 0 is the object whose state this is."""

    def __init__(self, places: list[Place], catalogue: Catalogue) -> None:
        self.places, self.catalogue = places, catalogue
        self.sights: dict[Slot, Sight] = {}

    def look(self, skipped: Container[Slot] = ()) -> list[Slot]:
        """The slots that have changed since they were last seen. A rebound one is never skipped."""
        before, now, changed = self.sights, {}, []
        for number, place in enumerate(self.places):
            for name, value in place.contents().items():
                old = before.get(slot := (number, name))
                if old and old.value is value and (old.image is None or slot in skipped):
                    now[slot] = old
                    continue
                now[slot] = new = self._sight_of(value)
                if not (old and old.image == new.image and (new.image or old.value is value)):
                    changed.append(slot)
        self.sights = now
        return changed + [slot for slot in before if slot not in now]

    def _sight_of(self, value: Any) -> Sight:
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return Sight(value, (value.shape, value.dtype, value.tobytes()), value.nbytes)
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
        return self.places[slot[0]].name_of(slot[1]) if slot[0] else f"self.{slot[1]}"
