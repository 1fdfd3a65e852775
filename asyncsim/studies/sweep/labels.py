"""Name a swept value: exactly, for a table's cell, and briefly, for a legend."""

import json
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from asyncsim.data.memory import Arrays
from asyncsim.foundations.spec import SettingError, Spec
from asyncsim.jit import Struct
from asyncsim.methods.adapter import as_solver, is_method
from asyncsim.usercode.modules import in_library

_TAGS = ("name", "kind", "law", "model", "rule")


def labels_of(key: str, values: list[Any], overridden: Collection[str] = ()) -> list[Any]:
    """`overridden` has the keys within these values that are swept themselves."""
    labels = [_label(value, overridden) for value in values]
    counts, taken = Counter(labels), Counter[Any]()
    for index, (label, value) in enumerate(zip(labels, values, strict=True)):
        taken[label] += 1
        if counts[label] > 1 and _has_code(value):  # two lambdas look alike
            labels[index] = f"{label} #{taken[label]}"
        elif taken[label] > 1:
            raise SettingError(f"sweep.{key}", f"{label!r} is listed twice; remove one")
    return labels


def _label(value: Any, overridden: Collection[str] = ()) -> Any:
    """A number, a flag or a word is itself; a list or a table becomes JSON text."""
    if _is_code(value):
        return _call(value, overridden)
    text = json.dumps(value, default=_plain, ensure_ascii=False)
    return text if text.startswith(("[", "{")) else json.loads(text)


def _plain(value: Any) -> Any:
    if _is_code(value):
        return _call(value)
    if isinstance(value, Spec):
        return value.model_dump(mode="json", exclude_none=True)
    if isinstance(value, np.generic | np.ndarray) and value.ndim < 2:
        return value.tolist() if value.size <= 100 else str(Arrays(value))
    return str(Arrays(value) if hasattr(value, "shape") else value)


def _is_code(value: Any) -> bool:
    """Whether it is a function, a class, a table with functions, or of a class of the user's."""
    if isinstance(value, Spec) and any(callable(item) for _, item in value):
        return True
    return (
        callable(value)
        or is_method(value)
        or isinstance(value, Struct)
        or not in_library(type(value))
    )


def _has_code(value: Any) -> bool:
    items = value.values() if isinstance(value, Mapping) else ()
    return _is_code(value) or any(map(_has_code, items))


def _call(value: Any, overridden: Collection[str] = ()) -> str:
    """As it would be written: its name, with the fields that are not the defaults."""
    if hasattr(value, "__qualname__"):
        return value.__qualname__.rpartition(".")[2]
    name = as_solver(value).name if is_method(value) else _call(type(value))
    labels = {
        key: _label(item)
        for key, item in changed_fields(value)
        if key.lower() not in (*overridden, "kind") and not hasattr(item, "shape")
    }
    shown = [f"{key}={label}" for key, label in labels.items() if label != "<lambda>"]
    return f"{name}({', '.join(shown)})" if shown else name


def changed_fields(value: Any) -> Iterator[tuple[str, Any]]:
    """Those of an object that do not hold their defaults."""
    value = as_solver(value) if is_method(value) else value
    kind: Any = type(value)
    if isinstance(value, Spec):
        fields = dict(value)
        defaults = {
            key: field.default_factory() if field.default_factory in (dict, list) else field.default
            for key, field in kind.model_fields.items()
        }
    elif isinstance(value, Struct):
        fields, defaults = {key: getattr(value, key) for key in kind._types}, kind._defaults
    else:
        fields = getattr(value, "__dict__", {})
        defaults = {key: getattr(kind, key) for key in fields if hasattr(kind, key)}
    for key, item in fields.items():
        is_default = key in defaults and repr(item) == repr(defaults[key])
        if not is_default and not key.startswith("_"):
            yield key, item.item() if isinstance(item, np.generic) else item


def value_of(label: Any) -> Any:
    """The list or table that a label spells out, or else the label."""
    with suppress(ValueError):
        if isinstance(label, str) and label.startswith(("[", "{")):
            return json.loads(label)
    return label


def brief(labels: list[Any]) -> dict[Any, str]:
    """For each label that is a table: its name, and what sets it apart from its namesakes."""
    values = {label: value_of(label) for label in labels}
    tables = {label: dict(leaves(own)) for label, own in values.items() if isinstance(own, dict)}
    names = {
        label: next((str(table.pop(tag)) for tag in _TAGS if tag in table), "")
        for label, table in tables.items()
    }
    kin = Counter(names.values())
    shared = Counter(
        (names[label], k, repr(v)) for label in tables for k, v in tables[label].items()
    )
    texts = {}
    for label, name in names.items():
        own = ", ".join(
            f"{key}={json.dumps(item, ensure_ascii=False).strip(chr(34))}"
            for key, item in tables[label].items()
            if shared[name, key, repr(item)] < kin[name] or name in values or kin == {"": 1}
        )
        texts[label] = f"{name}({own})" if name and own else name or own or "{}"
    distinct = len({*texts.values(), *(values.keys() - texts.keys())}) == len(labels)
    return texts if distinct else {}


def with_brief_labels(frame: Any, axes: Mapping[str, list[Any]]) -> Any:
    """A copy of a sweep's frame, with `brief` text in the columns of these keys."""
    texts = {
        key: brief(own) | ({None: "unset"} if None in own else {}) for key, own in axes.items()
    }
    columns = {
        key: [own.get(value if value == value else None, value) for value in frame[key]]
        for key, own in texts.items()
        if own
    }
    return frame.assign(**columns)


def leaves(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The values within tables within tables, under dotted keys."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
