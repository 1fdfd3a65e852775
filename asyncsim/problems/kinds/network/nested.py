"""Tensors inside tuples, lists, dictionaries, dataclasses and libraries' output classes."""

import operator
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from copy import copy
from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any

import torch

from asyncsim.usercode.copies import attributes_of


def leaves(tree: Any) -> Iterator[Any]:
    if (branches := _branches(tree)) is None:
        yield tree
    else:
        for branch in branches.values():
            yield from leaves(branch)


def tensors(tree: Any) -> list[Any]:
    return [leaf for leaf in leaves(tree) if torch.is_tensor(leaf)]


def mapped(function: Callable[..., Any], *trees: Any) -> Any:
    """Like the first tree, with the function of the leaves that all of them have in each place."""
    first, branches = trees[0], [_branches(tree) or {} for tree in trees]
    if _branches(first) is None:
        return function(*trees)
    new = {key: mapped(function, *(own[key] for own in branches)) for key in branches[0]}
    if isinstance(first, tuple | list):
        return getattr(type(first), "_make", type(first))([*new.values()])
    if isinstance(first, Mapping) and not isinstance(first, MutableMapping):
        return new
    twin = copy(first)
    put: Any = operator.setitem if isinstance(twin, Mapping) else object.__setattr__
    for key, branch in new.items():
        put(twin, key, branch)
    return twin


def on_tensors(function: Callable[[Any], Any], tree: Any) -> Any:
    return mapped(lambda leaf: function(leaf) if torch.is_tensor(leaf) else leaf, tree)


def _branches(tree: Any) -> Mapping[Any, Any] | None:
    if torch.is_tensor(tree):
        return None
    if isinstance(tree, Mapping):
        return tree
    if isinstance(tree, tuple | list):
        return dict(enumerate(tree))
    is_record = isinstance(tree, SimpleNamespace) or is_dataclass(type(tree))
    return attributes_of(tree) if is_record else None
