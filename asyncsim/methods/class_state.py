"""What a run leaves in a method's class is the user's to look at, and is undone before the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

from asyncsim.methods.method import Method
from asyncsim.usercode.copies import copied
from asyncsim.usercode.edits import Outline, apply, edits, outline
from asyncsim.usercode.holdings import data_of

# Each class's attributes before a run, and as it left them.
_class_states: WeakKeyDictionary[type, tuple[dict[str, Any], Outline | None]] = WeakKeyDictionary()


@contextmanager
def changing_class(kind: type[Method]) -> Iterator[None]:
    """Whatever happens meanwhile to the attributes of the class and its bases is a run's doing."""
    bases = [base for base in kind.__mro__ if base not in Method.__mro__]
    for base in bases:
        _class_states.setdefault(base, (copied(data_of(base)), None))
    try:
        yield
    finally:
        for base in bases:
            if base in _class_states:
                _class_states[base] = _class_states[base][0], outline(data_of(base))


def restore_class(kind: type[Method]) -> None:
    """Undo what runs have done to it, wherever the user has not changed it since."""
    for base in kind.__mro__:
        first, left = _class_states.pop(base, ({}, None))
        if left is None:
            continue
        now = outline(data := data_of(base))
        theirs = {path for path, _ in edits(left, now, same_objects=True)}
        ours = [
            (path, value)
            for path, value in edits(now, outline(first))
            if not any(path[: k + 1] in theirs for k in range(len(path)))
        ]
        restored = dict(data)
        apply(restored, ours, in_place=True)
        for name in data.keys() - restored.keys():
            delattr(base, name)
        for name, value in restored.items():
            if value is not data.get(name, restored):
                setattr(base, name, value)


@contextmanager
def restoring_class(kind: type[Method]) -> Iterator[None]:
    """For a constructor that is called only to see what it makes."""
    restore_class(kind)
    try:
        with changing_class(kind):
            yield
    finally:
        restore_class(kind)
