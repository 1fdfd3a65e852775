"""Pickle messages between two processes that have been given copies of the same things."""

import io
import pickle
from collections.abc import Iterable
from enum import Enum
from typing import Any

import numpy as np

from asyncsim.usercode import pickling
from asyncsim.usercode.copies import copied
from asyncsim.usercode.generators import as_global, is_generator
from asyncsim.usercode.holdings import is_users_code

OBJECT_WEIGHT = 1024  # bytes of an array that take as long to pickle as any one object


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
        names_any = _catalogued.__name__.encode() in message
        return _Unpickler(message, self._things).load() if names_any else pickle.loads(message)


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
