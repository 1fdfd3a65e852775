"""Asynchronous training in which a `torch.optim` optimiser makes the server's step."""

import inspect
from copy import deepcopy
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import PlainValidator

from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.keys import Takes
from asyncsim.foundations.spec import Count, Positive, SettingError
from asyncsim.methods import Job, Method


@dataclass(frozen=True, eq=False)
class _Given:
    """An optimiser or a scheduler. Its tensors are known by identity, so no copy is made."""

    value: Any

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def __name__(self) -> str:
        return type(self.value).__name__


def _kept(value: Any) -> Any:
    if value is None or callable(value) or isinstance(value, _Given):
        return value
    if not hasattr(value, "step"):
        raise ValueError("give an object of torch.optim, or a function that makes one")
    return _Given(value)


Maker = Annotated[Any, PlainValidator(_kept)]


class TorchOptimizer(Method):
    """A method that gives each gradient of a `Network`, however stale, to a PyTorch optimiser.

    The optimiser works on the server's x. An optimiser whose step needs a closure is refused, and
    so is a scheduler whose step needs a metric.

    Examples
    --------
    >>> import asyncsim, torch
    >>> solver = asyncsim.TorchOptimizer(torch.optim.Adam, step=1e-3, clip=1.0)
    >>> solver.optimizer.__name__, solver.step
    ('Adam', 0.001)
    """

    optimizer: Annotated[Maker, Takes("Optimizer, class or callable")]
    """The PyTorch optimiser that makes the server's step. It is the one that you made for your
    module, of which each run takes a copy; or a class, or a function of the parameters.
    """
    scheduler: Annotated[Maker, Takes("LRScheduler or callable")] = None
    """A scheduler of the learning rate. It is the one that you made for your optimiser, of which
    each run takes a copy, or a function of the optimiser.
    """
    step: Positive | None = None
    """The `lr` with which `optimizer` is called, if that is a class or a function."""
    scheduler_every: Count = 1
    """The number of updates for each step of the scheduler."""
    clip: Positive | None = None
    """The greatest norm of a gradient, to which a longer one is scaled down as by
    `clip_grad_norm_`.
    """

    def __new__(cls, optimizer: Any = None, scheduler: Any = None, **keys: Any) -> Self:
        own = (
            _Given(v) if hasattr(v, "state_dict") and not callable(v) else v
            for v in (optimizer, scheduler)
        )
        return super().__new__(cls, *own, **keys)

    def __init__(self, optimizer: Any = None, scheduler: Any = None, **keys: Any) -> None:
        super().__init__(optimizer=optimizer, scheduler=scheduler, **keys)

    def setup(self, x: Floats, cores: int) -> None:
        if (blueprint := getattr(self._oracle, "blueprint", None)) is None:
            raise InputError("solver: a TorchOptimizer trains only a Network; use asgd")
        import torch

        self.parameters = [torch.nn.Parameter(view) for view in blueprint.layout.views(x)]
        twins = dict(zip(map(id, blueprint.parameters), self.parameters, strict=True))
        self.running_optimizer = self._optimizer(twins)
        self.running_scheduler = self._scheduler(twins)
        if _needs_argument(self.running_optimizer.step):
            complaint = "its step needs a closure, and a server has only gradients; use another"
            raise SettingError("solver.optimizer", complaint)
        if self.running_scheduler and _needs_argument(self.running_scheduler.step):
            complaint = "its step needs a metric, and a server has only gradients; use another"
            raise SettingError("solver.scheduler", complaint)

    def _optimizer(self, twins: dict[int, Any]) -> Any:
        if self.optimizer is None:
            raise SettingError("solver.optimizer", "missing; give one, such as torch.optim.Adam")
        if callable(self.optimizer):
            return self.optimizer(self.parameters, **{"lr": self.step} if self.step else {})
        if self.step:
            complaint = f"= {self.step}: the optimiser has its own lr; remove it, or give the class"
            raise SettingError("solver.step", complaint)
        given = self.optimizer.value
        for tensor in (p for group in given.param_groups for p in group["params"]):
            if tensor.requires_grad and id(tensor) not in twins:
                raise SettingError(
                    "solver.optimizer",
                    f"it holds a tensor of shape {tuple(tensor.shape)} that is not in x; make it "
                    "from the parameters of the module that the Network was given",
                )
            twins.setdefault(id(tensor), tensor.new_empty(0))  # a frozen one
        return deepcopy(given, twins)

    def _scheduler(self, twins: dict[int, Any]) -> Any:
        if self.scheduler is None or callable(self.scheduler):
            return self.scheduler and self.scheduler(self.running_optimizer)
        scheduler = deepcopy(self.scheduler.value, twins)
        if getattr(scheduler, "optimizer", None) is not self.running_optimizer:
            complaint = "it belongs to another optimiser; give that one, or a function of ours"
            raise SettingError("solver.scheduler", complaint)
        import torch

        # Making any scheduler wraps the optimiser's step, as theirs expects and a copy has not.
        torch.optim.lr_scheduler.ConstantLR(self.running_optimizer, factor=1.0)
        return scheduler

    def compute(self, x: Floats, job: Job) -> Any:
        return job._own_gradient(x)

    def commit(self, x: Floats, gradient: Any, job: Job) -> None:
        """Clip one gradient if `clip` is given, and step the optimiser and its scheduler.

        Parameters
        ----------
        x : numpy.ndarray
            The current x, of which the optimiser's parameters are views.
        gradient : object
            The gradient that `compute` returned, with a tensor for each parameter.
        job : Job
            The job that computed the gradient.
        """
        import torch

        optimizer, scheduler = self.running_optimizer, self.running_scheduler
        for parameter, slope in zip(self.parameters, gradient.tensors, strict=True):
            parameter.grad = None if slope is None else slope.to(parameter.dtype)
        if self.clip:
            torch.nn.utils.clip_grad_norm_(self.parameters, self.clip)
        optimizer.step()
        if scheduler and (job.number + 1) % self.scheduler_every == 0:
            scheduler.step()


def _needs_argument(step: Any) -> bool:
    parameters = inspect.signature(step).parameters.values()
    return any(
        p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD and p.name != "self"
        for p in parameters
    )
