"""Make a method afresh for each run: by its constructor, from the run's keys, with any edits."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

from asyncsim.foundations.seeds import seeded_globals
from asyncsim.methods.fields import settings_of
from asyncsim.methods.method import CHANGED_KEYS, Arguments, Method, arguments_of
from asyncsim.usercode.edits import (
    Edit,
    Outline,
    apply,
    are_alike,
    attributes_of,
    borrowed,
    copied,
    edits,
    outline,
)
from asyncsim.usercode.holdings import data_of

_OF_ONE_RUN = ("_oracle", "_delay", "_notes", "lipschitz", "expected_delay")


class _LastRun(NamedTuple):
    """What an instance keeps of the run whose attributes it has been given."""

    before: dict[str, Any]
    """Its attributes before its first run."""
    edits: list[Edit]
    """Between its runs."""
    method: Method
    left: Outline


@dataclass(frozen=True)
class Recipe:
    kind: type[Method]
    arguments: Arguments | None = field(default_factory=lambda: ((), {}))
    """None if the constructor cannot be called again; the edits then make everything."""
    keys: dict[str, Any] = field(default_factory=dict)
    """As those arguments make them."""
    edits: list[Edit] = field(default_factory=list)
    stand_in: object = field(default_factory=object)
    """For the method itself, wherever the edits refer to it."""

    @classmethod
    def of(cls, instance: Method) -> Self:
        kind, arguments, stand_in = type(instance), arguments_of(instance), object()
        plain = None
        with suppress(Exception), seeded_globals(0, "constructor"), restoring_class(kind):
            plain = cls(kind, arguments)._constructed({})
        made = {} if plain is None else attributes_of(plain)
        keys = {key: made.pop(key) for key in settings_of(kind).model_fields if key in made}
        before, later = _history(instance)
        changes = [*edits(outline(made, plain), outline(before, instance)), *later]
        values = copied([value for _, value in changes], instance, stand_in)
        changes = [(path, value) for (path, _), value in zip(changes, values, strict=True)]
        return cls(kind, None if plain is None else arguments, keys, changes, stand_in)

    def make(self, keys: dict[str, Any], given: set[str]) -> Method:
        """`given` are those of the run's keys that are more than the class's defaults."""
        changed = {
            key: value
            for key, value in keys.items()
            if (not are_alike(value, self.keys[key]) if key in self.keys else key in given)
        }
        method = self._constructed(changed)
        held = attributes_of(method)
        shared = list(borrowed(held, attributes_of(self._constructed(changed))))
        changes = shared + self.edits
        values = copied([value for _, value in changes], self.stand_in, method)
        apply(held, [(path, value) for (path, _), value in zip(changes, values, strict=True)])
        _replace_attributes(method, copied({k: v for k, v in keys.items() if k not in held}) | held)
        return method

    def _constructed(self, changed: dict[str, Any]) -> Method:
        method, changed = object.__new__(self.kind), copied(changed)
        _set_attributes(method, changed)
        if self.arguments and (call := self._call(copied(self.arguments), changed)):
            vars(method)[CHANGED_KEYS] = changed
            self.kind.__init__(method, *call.args, **call.kwargs)
            vars(method).pop(CHANGED_KEYS, None)
        held = attributes_of(method)
        _set_attributes(method, {k: v for k, v in changed.items() if not are_alike(v, held.get(k))})
        return method

    def _call(self, arguments: Arguments, changed: dict[str, Any]) -> inspect.BoundArguments | None:
        """With each changed key that the constructor takes. None if it needs more."""
        signature = inspect.signature(self.kind.__init__.__get__(self.stand_in))
        positional, named = arguments
        call = signature.bind_partial(*positional, **named)
        rest = next((p.name for p in signature.parameters.values() if p.kind is p.VAR_KEYWORD), "")
        for key, value in changed.items():
            if key in signature.parameters:
                call.arguments[key] = value
            elif key in named or (rest and key not in self.keys):
                call.arguments.setdefault(rest, {})[key] = value
        with suppress(TypeError):
            return signature.bind(*call.args, **call.kwargs)
        return None


def hand_back(method: Method, instance: Method) -> None:
    """Give the user's instance the attributes that a run has ended with, but for its keys."""
    own = {*settings_of(type(method)).model_fields, *_OF_ONE_RUN}
    before, later = _history(instance)
    _set_attributes(instance, {k: v for k, v in attributes_of(method).items() if k not in own})
    left = outline(_state_of(instance), method)
    vars(instance)["_last_run"] = _LastRun(before, later, method, left)


def _history(instance: Method) -> tuple[dict[str, Any], list[Edit]]:
    """Its attributes before any run, and the user's edits since the first."""
    if (last := vars(instance).get("_last_run")) is None:
        return _state_of(instance), []
    now = outline(_state_of(instance), last.method)
    return last.before, last.edits + list(edits(last.left, now, same_objects=True))


def _state_of(instance: Method) -> dict[str, Any]:
    others = {*settings_of(type(instance)).model_fields, "_last_run"}
    return {name: value for name, value in attributes_of(instance).items() if name not in others}


def _set_attributes(method: Method, attributes: dict[str, Any]) -> None:
    """Even in a frozen dataclass."""
    for name, value in attributes.items():
        object.__setattr__(method, name, value)


def _replace_attributes(method: Method, attributes: dict[str, Any]) -> None:
    for name in attributes_of(method).keys() - attributes.keys():
        object.__delattr__(method, name)
    _set_attributes(method, attributes)


# A class's own attributes are the user's to look at after a run, and are put back before the next.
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
