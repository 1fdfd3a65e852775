"""A working copy of the module, which computes at any x.

A loss, a hook or a wrapped `forward` may name the user's own module or its parameters, and means
the one that is being trained. So while the copy computes, the user's parts share its attributes,
and their parameters show x. Afterwards all is put back, and nothing of theirs has been written to.
"""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import SettingError
from asyncsim.foundations.statistics import Statistics
from asyncsim.problems.kinds.network.buffers import Buffers
from asyncsim.problems.kinds.network.copies import originals, parts_of, trainable, twin_of
from asyncsim.problems.kinds.network.layout import Gradient, Layout, Window
from asyncsim.usercode.holdings import held_by
from asyncsim.usercode.modules import is_a

_one_at_a_time = threading.RLock()  # two problems may have been given one module


class Blueprint:
    """The module's snapshot, with the loss if that has tensors of its own."""

    def __init__(self, module: Any, loss: Any) -> None:
        self.whole, self.loss, users = (
            torch.nn.ModuleDict({"module": module}),
            loss,
            originals(module),
        )
        owner, ours = (
            getattr(loss, "__self__", loss),
            {id(users[id(p)]): p for p in parts_of(module)},
        )
        if isinstance(owner, torch.nn.Module) and id(owner) not in ours and _has_state(owner):
            self.whole["loss"] = twin = twin_of(owner, ours).cpu()
            users |= dict(zip(map(id, parts_of(twin)), parts_of(owner), strict=True))
        self.names = [name for name, p in self.whole.named_parameters() if p.requires_grad]
        self.parameters = [users[id(parameter)] for parameter in trainable(self.whole)]
        """The user's own, in the order of x."""
        self.layout, self.kept_in_eval_mode = Layout(trainable(self.whole)), _in_eval_mode(module)
        self._parts = [users[id(part)] for part in list(self.whole.modules())[1:]]

    def start(self) -> Floats:
        return self.layout.flat(trainable(self.whole))

    def copy(self) -> tuple[Any, list[tuple[Any, Any]]]:
        """On the user's own trainable parameters; and each of its parts with the user's."""
        kept = dict(zip(map(id, trainable(self.whole)), self.parameters, strict=True))
        whole = twin_of(self.whole, kept)
        return whole, list(zip(list(whole.modules())[1:], self._parts, strict=True))


def _in_eval_mode(module: Any) -> list[str]:
    """The parts that the user has put in it. A whole model may just have been loaded that way."""
    loaded = (p for p in module.modules() if is_a(p, "transformers", "PreTrainedModel"))
    models = [model for model in (module, *loaded) if trainable(model) and not _is_training(model)]
    undone = {id(part) for model in models for part in model.modules()}
    parts = module.named_modules()
    return [name for name, part in parts if not _is_training(part) and id(part) not in undone]


def _is_training(part: Any) -> bool:
    return getattr(part, "training", True)  # a traced part may have no mode


def _has_state(loss: Any) -> bool:
    """More than the class weights of PyTorch's own."""
    is_stock = type(loss).__module__ == "torch.nn.modules.loss"
    return not is_stock and bool([*loss.parameters(), *loss.buffers()])


class Replica:
    def __init__(self, blueprint: Blueprint, training: bool) -> None:
        self._blueprint, self._parameters = blueprint, blueprint.parameters
        self.whole, self._pairs = blueprint.copy()
        self.module, self.loss = self.whole["module"], blueprint.loss
        self._window = Window(blueprint.layout)
        self._uses, self._known_leaves = 0, list[Any]()
        self.is_checking = False
        """Whether this use looks for mistakes, as the first and ever fewer of the others do."""
        with self._lent(blueprint.start()):
            self._buffers = Buffers(self.whole, blueprint.whole)
            self.module.train(training)
            for name, part in self.module.named_modules():
                if name in blueprint.kept_in_eval_mode:
                    part.training = False

    @contextmanager
    def at(
        self, x: Floats, statistics: Mapping[str, Any], check: bool = False
    ) -> Iterator[Statistics]:
        """Yields a dictionary, which on leaving has the statistics that have changed."""
        changes = Statistics()
        self._uses += 1
        self.is_checking = check or self._uses.bit_count() == 1
        with self._lent(x, of_a_copy=self.is_checking):
            self._buffers.load(statistics)
            versions = [p._version for p in self._parameters] if self.is_checking else []
            try:
                yield changes
            finally:
                changes |= self._buffers.changes(self.is_checking)
            if self.is_checking:
                self._require_unchanged(x, versions)

    @contextmanager
    def _lent(self, x: Floats, of_a_copy: bool = True) -> Iterator[None]:
        with _one_at_a_time, torch.inference_mode(False), torch.enable_grad():
            tensors = self._blueprint.layout.typed(self._window.for_reading(x, of_a_copy))
            attributes = [vars(theirs) for _, theirs in self._pairs]
            states = [(p.data, p.grad, p.requires_grad) for p in self._parameters]
            try:
                for ours, theirs in self._pairs:
                    object.__setattr__(theirs, "__dict__", vars(ours))
                for p, tensor in zip(self._parameters, tensors, strict=True):
                    p.grad, p.data, p.requires_grad = None, tensor, True
                yield
            finally:
                for (_, theirs), own in zip(self._pairs, attributes, strict=True):
                    object.__setattr__(theirs, "__dict__", own)
                for p, state in zip(self._parameters, states, strict=True):
                    p.data, p.grad, p.requires_grad = state
                torch.clear_autocast_cache()

    def gradient(self, weight: float = 1.0) -> Gradient:
        """Times the sum of the backward passes of this use."""
        slopes = [p.grad for p in self._parameters]
        return Gradient([s if s is None or weight == 1 else s.mul_(weight) for s in slopes])

    @property
    def has_gradient(self) -> bool:
        return any(p.grad is not None for p in self._parameters)

    def require_no_strays(self, loss: Any) -> None:
        """Another leaf of the graph is a parameter too, unless each batch makes it afresh."""
        ours = set(map(id, self._parameters))
        others = [leaf for leaf in _leaves_of(loss) if id(leaf) not in ours]
        if others:
            fixed = {id(p) for teacher in _teachers_in(self.loss) for p in teacher.parameters()}
            others = [leaf for leaf in others if id(leaf) not in fixed]
        for leaf in others:
            if isinstance(leaf, torch.nn.Parameter) or any(leaf is k for k in self._known_leaves):
                raise SettingError(
                    "problem.loss",
                    f"it depends on a tensor of shape {tuple(leaf.shape)} that requires a gradient "
                    "but is not in x; to train it, make it a Parameter of the module or of a loss "
                    "that is a torch.nn.Module, and otherwise call requires_grad_(False) on it",
                )
        self._known_leaves = others

    def _require_unchanged(self, x: Floats, versions: list[int]) -> None:
        given = self._blueprint.layout.tensors(np.asarray(x, self._blueprint.layout.dtype))
        for name, p, tensor, version in zip(
            self._blueprint.names, self._parameters, given, versions, strict=True
        ):
            is_same = torch.equal(p.data, tensor) or not tensor.isfinite().all()
            if p._version != version or not is_same:
                raise SettingError(
                    "problem.module",
                    f"it changes its parameter {name.removeprefix('module.')} as it computes, as "
                    "max_norm does, but only a commit may change x; use "
                    "torch.nn.utils.parametrize, or make the change in a method's `commit`",
                )

    def unregistered_state(self) -> list[str]:
        """Numbers and tensors that computing has changed, and that are no buffers."""
        parts = zip(self.whole.named_modules(), self._blueprint.whole.modules(), strict=True)
        return [
            f"{prefix}.{name}"
            for (prefix, part), source in parts
            for name, first in vars(source).items()
            if name != "training" and name[0] != "_" and _has_moved(first, vars(part).get(name))
        ]


def _teachers_in(loss: Any) -> list[Any]:
    """Modules that it holds in eval mode, which the user's own loop would not train either."""
    modules = (own for own in held_by(loss) if isinstance(own, torch.nn.Module))
    return [module for module in modules if not _is_training(module)]


def _has_moved(first: Any, now: Any) -> bool:
    if torch.is_tensor(now) and now.requires_grad:  # derived from x, in every batch
        return False
    if torch.is_tensor(first) and torch.is_tensor(now):
        is_comparable = first.layout == torch.strided and first.shape == now.shape
        return is_comparable and not torch.equal(first, now)
    return isinstance(first, int | float) and (torch.is_tensor(now) or first != now)


def _leaves_of(loss: Any) -> list[Any]:
    pending, seen = [loss.grad_fn], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += (after for after, _ in node.next_functions)
    return [node.variable for node in seen if hasattr(node, "variable")]
