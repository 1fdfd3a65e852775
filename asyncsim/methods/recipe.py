"""Make a method afresh for each run: by its constructor, from the run's keys, with any edits.

The user's edits are found by calling the constructor as they did, and comparing the two objects.
"""

import inspect
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import GeneratorType
from typing import Any, NamedTuple, Self

from asyncsim.foundations import seeds
from asyncsim.foundations.spec import SettingError
from asyncsim.methods.class_state import restoring_class
from asyncsim.methods.fields import settings_of
from asyncsim.methods.method import CHANGED_KEYS, Arguments, Method, birth_of
from asyncsim.usercode.copies import attributes_of, copied
from asyncsim.usercode.edits import Edit, Outline, apply, are_alike, borrowed, edits, outline

_OF_ONE_RUN = ("_oracle", "_delay", "_notes", "lipschitz", "expected_delay")


class _LastRun(NamedTuple):
    """What an instance keeps of the run whose attributes it has been given."""

    before: dict[str, Any]
    """Its attributes before its first run."""
    edits: list[Edit]
    """Between its runs."""
    method: Method
    left: Outline


@dataclass
class Recipe:
    kind: type[Method]
    arguments: Arguments | None = field(default_factory=lambda: ((), {}))
    """None if the constructor cannot be called again; the edits then make everything."""
    keys: dict[str, Any] = field(default_factory=dict)
    """As the constructor was given them, or else as it set them."""
    made_keys: dict[str, Any] = field(default_factory=dict)
    """As it left them."""
    edited_keys: dict[str, Any] = field(default_factory=dict)
    edits: list[Edit] = field(default_factory=list)
    owner: object = None
    """What stands for the method, wherever the edits refer to it."""
    witness: dict[str, Any] | None = None
    """The attributes from one call of the constructor, which show what every call shares."""
    has_run: bool = False

    @classmethod
    def of(cls, instance: Method) -> Self:
        kind, birth = type(instance), birth_of(instance)
        recipe, (before, later) = cls(kind, birth.arguments, owner=instance), _history(instance)
        plain, given = None, dict[str, Any]()
        positional, named = birth.arguments
        if not any(isinstance(value, GeneratorType) for value in (*positional, *named.values())):
            with suppress(Exception), seeds.rewound(birth.random_states), restoring_class(kind):
                plain, given = recipe._constructed({})
                _fill_caches(plain, before)
        made = recipe.witness = {} if plain is None else attributes_of(plain)
        held, fields = attributes_of(instance), settings_of(kind).model_fields
        recipe.made_keys = {key: made[key] for key in fields if key in made}
        valid = {k: v for k, v in given.items() if _is_valid(kind, recipe.made_keys, k, v)}
        recipe.keys = recipe.made_keys | {k: v for k, v in valid.items() if k in made}
        for key in fields.keys() & held.keys():
            if key not in made or not are_alike(held[key], made[key]):
                recipe.edited_keys[key] = held[key]
        state = {name: value for name, value in made.items() if name not in fields}
        recipe.edits = [*edits(outline(state, plain), outline(before, instance)), *later]
        recipe.arguments = None if plain is None else birth.arguments
        recipe.has_run = "_last_run" in held
        return recipe

    def make(self, keys: dict[str, Any], given: set[str], shared: Sequence[Any] = ()) -> Method:
        """`given` are those of the run's keys that are more than the class's defaults.

        The method holds nothing that another does, but for what is `shared`.
        """
        changed = self._changed(keys, given)
        if self.witness is None:
            with seeds.rewound([]), restoring_class(self.kind):
                self.witness = attributes_of(self._constructed(changed)[0])
        method, received = self._constructed(changed, shared)
        held = attributes_of(method)
        for key, value in changed.items():
            is_edit = key in self.edited_keys and are_alike(value, self.edited_keys[key])
            if is_edit or key not in received or self._was_ignored(key, held.get(key)):
                is_set = are_alike(value, held.get(key, ...))
                held[key] = held[key] if is_set else copied(value, shared=shared)
        changes = [*borrowed(held, self.witness), *self.edits]
        apply(held, _with_copies(changes, self.owner, method, shared))
        unset = {key: value for key, value in keys.items() if key not in held}
        _replace_attributes(method, copied(unset, shared=shared) | held)
        return method

    def notes(self, keys: dict[str, Any], given: set[str]) -> list[str]:
        is_as_made = are_alike(self._changed(keys, given), self.edited_keys) and not self.has_run
        if self.arguments or is_as_made:
            return []
        return [
            f"{self.kind.__name__}'s constructor fails when it is called again, or takes a "
            "generator, so the run began from a copy of your instance. What it derives from a key "
            "may be out of date, and a generator goes on where it was; do such work in `setup`."
        ]

    def _changed(self, keys: dict[str, Any], given: set[str]) -> dict[str, Any]:
        return {
            key: value
            for key, value in keys.items()
            if (not are_alike(value, self.keys[key]) if key in self.keys else key in given)
        }

    def _was_ignored(self, key: str, made: Any) -> bool:
        """A constructor may take any keyword, and yet set the key as it always does."""
        is_named = key in inspect.signature(self.kind.__init__).parameters
        return not is_named and key in self.made_keys and are_alike(made, self.made_keys[key])

    def _constructed(
        self, changed: dict[str, Any], shared: Sequence[Any] = ()
    ) -> tuple[Method, dict[str, Any]]:
        """And the keys that its constructor has received."""
        with suppress(TypeError):  # a constructor may pass its keywords to one that refuses a key
            if changed:
                return self._called(changed, shared, as_keywords=True)
        return self._called(changed, shared, as_keywords=False)

    def _called(
        self, changed: dict[str, Any], shared: Sequence[Any], as_keywords: bool
    ) -> tuple[Method, dict[str, Any]]:
        method = object.__new__(self.kind)
        arguments, changed = copied((self.arguments, changed), shared=shared)
        _set_attributes(method, changed)
        if arguments is None:
            return method, {}
        signature = inspect.signature(self.kind.__init__.__get__(method))
        call = signature.bind_partial(*arguments[0], **arguments[1])
        call.apply_defaults()
        rest = next((p.name for p in signature.parameters.values() if p.kind is p.VAR_KEYWORD), "")
        keywords = call.arguments.get(rest, {})
        for key, value in changed.items():
            if key in signature.parameters:
                call.arguments[key] = value
            elif key in keywords or (rest and as_keywords):
                keywords[key] = value
        if len(call.arguments) < len(signature.parameters):  # it needs more than the keys
            return method, {}
        vars(method)[CHANGED_KEYS] = changed
        self.kind.__init__(method, *call.args, **call.kwargs)
        vars(method).pop(CHANGED_KEYS, None)
        received, fields = keywords | call.arguments, settings_of(self.kind).model_fields
        return method, {key: value for key, value in received.items() if key in fields}

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the user's instance, which may hold all that its last run left."""
        stand_in = object()
        changes = _with_copies(self.edits, self.owner, stand_in)
        sent = replace(self, edits=changes, owner=stand_in, witness=None)
        return Recipe, tuple(vars(sent).values())


def _with_copies(changes: list[Edit], *how: Any) -> list[Edit]:
    """All at once, so that what the values share stays shared."""
    values = copied([value for _, value in changes], *how)
    return [(path, value) for (path, _), value in zip(changes, values, strict=True)]


def _is_valid(kind: type[Method], held: dict[str, Any], key: str, value: Any) -> bool:
    """Whether the key's table would take an argument, which may only stand for the key's value."""
    try:
        settings_of(kind)(**held | {key: value})
    except SettingError:
        return False
    return True


def _fill_caches(method: Method, like: dict[str, Any]) -> None:
    """A cached property that the user has only looked at is no edit."""
    for name in like.keys() - {*_OF_ONE_RUN}:
        if isinstance(getattr(type(method), name, None), cached_property):
            with suppress(Exception):
                getattr(method, name)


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
