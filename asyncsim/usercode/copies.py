"""Copy a user's objects deeply, where `copy.deepcopy` would refuse, or would part what is one."""

import copyreg
import enum
import operator
from collections.abc import Iterable
from contextlib import suppress
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from asyncsim.usercode.generators import as_global
from asyncsim.usercode.modules import is_a

PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes, np.float64, np.int64})
BY_IDENTITY = type, ModuleType, BuiltinFunctionType, enum.Enum

Memo = dict[int, Any]


def copied(value: Any, owner: Any = None, heir: Any = None, shared: Iterable[Any] = ()) -> Any:
    """With `heir` in place of `owner`.

    What can never change, or cannot be copied, is shared too: a sentinel, a function, an open file.
    So is a library's global generator, which follows the run's seed.
    """
    memo = {id(thing): thing for thing in shared} if shared else {}
    memo[id(owner)], memo[id(memo)] = heir, []
    return _copied(value, memo)


def attributes_of(value: Any) -> dict[str, Any]:
    """Those in its slots too."""
    state: Any = object.__getstate__(value)
    return {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else dict(state or {})


def _copied(value: Any, memo: Memo) -> Any:
    if (kind := type(value)) in PLAIN:
        return value
    if id(value) in memo:
        return memo[id(value)]
    twin: Any = value
    if kind is np.ndarray and not value.dtype.hasobject:
        twin = value.copy("K")
    elif kind is tuple:
        items = tuple([item if type(item) in PLAIN else _copied(item, memo) for item in value])
        twin = value if all(map(operator.is_, items, value)) else items
    elif kind is list:
        twin = memo[id(value)] = []
        twin += [_copied(item, memo) for item in value]
    elif kind is dict:
        twin = memo[id(value)] = {}
        twin |= {_copied(key, memo): _copied(item, memo) for key, item in value.items()}
    elif kind is FunctionType:
        twin = _with_cells(value, memo)
    elif kind is MethodType:
        twin = MethodType(value.__func__, _copied(value.__self__, memo))
    elif is_a(value, "torch", "Tensor") and value.grad_fn is not None:
        twin = value.clone()  # which its own copying refuses
    elif not (isinstance(value, BY_IDENTITY) or as_global(value)):
        with suppress(Exception):  # an object's own `__reduce__` may raise anything
            twin = (
                value.__deepcopy__(memo) if hasattr(kind, "__deepcopy__") else _rebuilt(value, memo)
            )
    memo[id(value)] = twin
    memo[id(memo)].append(value)  # so that its id stays its own, as `copy` does
    return twin


def _rebuilt(value: Any, memo: Memo) -> Any:
    """From its parts, as pickle would."""
    kind = type(value)
    reducer: Any = copyreg.dispatch_table.get(kind)
    recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(recipe, str):  # a global's name
        return value
    padded: Any = (*recipe, None, None, None)
    make, arguments, state, items, pairs = padded[:5]
    twin = memo[id(value)] = make(*(new_arguments := _copied(arguments, memo)))
    new_state = _copied(state, memo)
    is_bare = new_arguments is arguments == (kind,) and items is None and pairs is None
    if is_bare and _is_constant(kind, state, new_state):
        return value
    if state is not None and hasattr(kind, "__setstate__"):
        twin.__setstate__(new_state)
    elif state is not None:
        held, slots = new_state if isinstance(new_state, tuple) else (new_state, None)
        getattr(twin, "__dict__", {}).update(held or {})
        for name, item in (slots or {}).items():
            object.__setattr__(twin, name, item)
    for item in items or ():
        twin.append(_copied(item, memo))
    for key, item in pairs or ():
        twin[_copied(key, memo)] = _copied(item, memo)
    return twin


def _is_constant(kind: type, state: Any, new_state: Any) -> bool:
    """Whether it holds nothing, or is frozen and holds only constants."""
    is_frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
    if is_frozen and isinstance(state, dict):
        return all(new_state[name] is item for name, item in state.items())
    return state is None


def _with_cells(function: FunctionType, memo: Memo) -> FunctionType:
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
