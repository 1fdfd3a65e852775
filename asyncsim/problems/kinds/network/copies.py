"""Copies of a module, which remember the user's objects that their parts stand for."""

from copy import deepcopy
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any

import torch

from asyncsim.usercode.copies import Memo
from asyncsim.usercode.holdings import held_by
from asyncsim.usercode.reach import Reach

_ORIGINS = "_asyncsim_origins"


class Origins:
    """Pairs of a snapshot's part or parameter, and the user's own."""

    def __init__(self, pairs: list[tuple[Any, Any]]) -> None:
        self.pairs = pairs

    def __deepcopy__(self, memo: Memo) -> None:
        """A copy of a snapshot is an ordinary module."""


def snapshot(module: Any) -> Any:
    """The module as it is now, on the CPU."""
    if not isinstance(module, torch.nn.Module) or not trainable(module):
        raise ValueError("give a torch.nn.Module with parameters to train")
    if vars(module).get(_ORIGINS):
        return module
    if any(map(torch.nn.parameter.is_lazy, module.parameters())):
        raise ValueError("its lazy layers have no parameters yet; call it on one batch first")
    try:
        twin = twin_of(module).cpu()
    except Exception as error:  # an object's own `__reduce__` may raise anything
        remedy = "keep what cannot, such as a file or a lock, outside the module"
        raise ValueError(f"it cannot be copied ({error}); {remedy}") from None
    vars(twin)[_ORIGINS] = Origins([*zip(parts_of(twin), parts_of(module), strict=True)])
    return twin


def originals(module: Any) -> Memo:
    """By the addresses of a snapshot's parts and parameters, the user's own."""
    origins = vars(module).get(_ORIGINS)  # which TorchScript drops on its way to another process
    known = {id(ours): theirs for ours, theirs in origins.pairs} if origins else {}
    return {id(part): known.get(id(part), part) for part in parts_of(module)}


def trainable(module: Any) -> list[Any]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def parts_of(module: Any) -> list[Any]:
    return [*module.modules(), *module.parameters()]


def twin_of(module: Any, kept: Memo | None = None) -> Any:
    """A deep copy, with what is `kept` in place of the objects at those addresses.

    It shares its hooks, since the loss may read what they record.
    """
    kept = kept or {}
    memo = {id(hook): hook for part in module.modules() for _, _, hook in _hooks(part)} | kept
    for part in module.modules():  # such as the weight that `weight_norm` derives
        held = held_by([value for name, value in vars(part).items() if name[0] != "_"])
        derived = (value for value in held if torch.is_tensor(value) and not value.is_leaf)
        memo |= {id(tensor): tensor.detach().clone() for tensor in derived}
    with torch.inference_mode(False), torch.no_grad():
        twin = deepcopy(module, memo)
    for ours, theirs in zip(twin.modules(), module.modules(), strict=True):
        if id(theirs) in kept:
            continue
        vars(ours).pop(_ORIGINS, None)
        if isinstance(ours, torch.jit.ScriptModule):  # which is copied without the memo
            for name, parameter in theirs._parameters.items():
                ours._parameters[name].requires_grad_(parameter.requires_grad)
                if id(parameter) in kept:
                    ours._parameters[name] = kept[id(parameter)]
    return twin


def independent_copy(module: Any) -> Any:
    """Of a snapshot. Its hooks and wrapped methods work on the copy, and not on the user's own."""
    twin, users = twin_of(module), originals(module)
    pairs = zip(parts_of(module), parts_of(twin), strict=True)
    memo = {id(users[id(ours)]): new for ours, new in pairs}
    for part in twin.modules():
        held = vars(part)
        functions = [(held, name, f) for name, f in held.items() if type(f) is FunctionType]
        for table, key, function in [*functions, *_hooks(part)]:
            table[key] = _rebound(function, memo)
    return twin


def _hooks(part: Any) -> list[tuple[Any, Any, Any]]:
    tables = (table for name, table in vars(part).items() if name.endswith("_hooks"))
    return [(t, key, hook) for t in tables if isinstance(t, dict) for key, hook in t.items()]


def _rebound(value: Any, memo: Memo) -> Any:
    """With the copies in place of the originals that it holds or names."""
    if id(value) in memo:
        return memo[id(value)]
    if isinstance(value, type) or not any(id(held) in memo for held in held_by(value)):
        return value
    if type(value) is MethodType:
        return MethodType(value.__func__, _rebound(value.__self__, memo))
    if type(value) is partial:
        return partial(_rebound(value.func, memo), *_rebound(value.args, memo), **value.keywords)
    if type(value) in (tuple, list):
        return type(value)(_rebound(item, memo) for item in value)
    if type(value) is not FunctionType:
        return deepcopy(value, memo)
    scope, cells = dict(value.__globals__), tuple(CellType() for _ in value.__closure__ or ())
    twin = memo[id(value)] = FunctionType(value.__code__, scope, None, None, cells)
    scope |= {name: _rebound(named, memo) for name, named in Reach(value).globals.items()}
    for new, old in zip(cells, value.__closure__ or (), strict=True):
        new.cell_contents = _rebound(old.cell_contents, memo)
    twin.__defaults__, twin.__kwdefaults__ = (
        _rebound(value.__defaults__, memo),
        value.__kwdefaults__,
    )
    return twin
