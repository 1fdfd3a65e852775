"""A PyTorch module, a loss and a data set. x is the trainable parameters, flattened.

Only this file can be imported without PyTorch, so it imports the others when they are needed.
"""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import Field, PlainSerializer, field_validator, model_validator

from asyncsim.errors import InputError
from asyncsim.foundations.keys import Takes
from asyncsim.foundations.spec import Count, described
from asyncsim.problems.base import PlainProblem, Problem
from asyncsim.problems.keys.held_out import share_or_count
from asyncsim.problems.keys.sharded import Sharded
from asyncsim.problems.kinds.function import Code, free_columns

Object = Annotated[Any, PlainSerializer(described, Any)]


class Network(Sharded, PlainProblem):
    """The loss of a PyTorch module over a data set, from the module as it is now.

    x is the module's trainable parameters, flattened, and the module itself is never changed.
    Methods in plain Python train it, such as `asgd` and `TorchOptimizer`. Its stationarity is
    ‖∇f(x)‖₂ in eval mode.

    Examples
    --------
    >>> import asyncsim, torch
    >>> inputs, targets = torch.randn(64, 3), torch.randn(64, 1)
    >>> problem = asyncsim.Network(
    ...     module=torch.nn.Linear(3, 1), loss=torch.nn.MSELoss(), data=(inputs, targets)
    ... )
    >>> problem.batch_size
    32
    """

    kind: str = "network"
    module: Annotated[Object, Takes("torch.nn.Module")]
    """The module to train, as it is when the problem is made. Its trainable parameters are the
    first x.
    """
    loss: Code
    """A function of a batch's `(outputs, targets)` that returns its loss, as a tensor of one
    number.
    """
    data: Annotated[Object, Takes("pair of tensors, Dataset or DataLoader")]
    """The training samples, as a pair of inputs and targets, a `Dataset` or a `DataLoader`."""
    holdout: Annotated[Object, Takes("float, int or data")] = 0
    """The samples to keep out of training, on which the history measures the module. A share or a
    count of them is chosen by the seed. It can also be other samples, in any form that `data`
    takes.
    """
    batch_size: Annotated[Count | None, Takes("int ≥ 1 or None")] = 32
    """The number of samples in each gradient, or `None` for all of them. A `DataLoader` brings its
    own default.
    """
    collate_fn: Code | None = None
    """A function that makes a batch from a list of samples. By default it is the loader's, the data
    set's own, or PyTorch's.
    """
    metrics: dict[str, Code] = Field(default={})
    """Further columns of the history, as a dictionary from their names to functions of `(outputs,
    targets)`. They are measured on the held-out samples, if there are any.
    """

    _offered: ClassVar = ("module_at",)

    if TYPE_CHECKING:  # keys are given in looser types than they are kept in

        def __init__(self, **keys: Any) -> None: ...

    @model_validator(mode="before")
    @classmethod
    def _with_loaders_batch_size(cls, table: Any) -> Any:
        try:
            import torch
        except ImportError:
            raise InputError('a network needs PyTorch; pip install "asyncsim[torch]"') from None
        if isinstance(table, Mapping) and isinstance(
            loader := table.get("data"), torch.utils.data.DataLoader
        ):
            return {"batch_size": loader.batch_size, **table}
        return table

    @field_validator("module")
    @classmethod
    def _private_copy(cls, module: Any) -> Any:
        from asyncsim.problems.kinds.network.copies import snapshot

        return snapshot(module)

    @field_validator("data")
    @classmethod
    def _samples(cls, given: Any) -> Any:
        from asyncsim.problems.kinds.network.samples import checked

        return checked(given)

    @field_validator("holdout")
    @classmethod
    def _number_or_samples(cls, given: Any) -> Any:
        is_number = isinstance(given, Real) or given is None
        return share_or_count(given) if is_number else cls._samples(given)

    @field_validator("metrics")
    @classmethod
    def _columns_are_free(cls, metrics: dict[str, Any]) -> dict[str, Any]:
        return free_columns(metrics, "held_out_loss")

    def identity(self, seed: int) -> str:
        return f"{id(self)} {seed}"  # what is built holds this table, so the address stays its own

    def build(self, seed: int) -> Problem:
        from asyncsim.problems.kinds.network.model import NetworkModel

        return NetworkModel(self, seed)

    def module_at(self, x: Any) -> Any:
        """Return a copy of the module that has the parameters of some x.

        Parameters
        ----------
        x : array or Result
            The flattened parameters, or a result, which stands for its final x.

        Returns
        -------
        torch.nn.Module
            The copy, in eval mode, with the buffers that the run had at that x. For an x that comes
            from no run, batch normalisation's statistics are estimated from the data.
        """
        from asyncsim.problems.kinds.network.model import module_at

        return module_at(self, getattr(x, "x", x))
