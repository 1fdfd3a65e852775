"""A PyTorch module, a loss and a data set. x is the trainable parameters, flattened.

Only this file can be imported without PyTorch, so it imports the others when they are needed.
"""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, PlainSerializer, field_validator, model_validator

from asyncsim.errors import InputError
from asyncsim.foundations.spec import Count, described
from asyncsim.problems.base import PlainProblem, Problem
from asyncsim.problems.keys.held_out import share_or_count
from asyncsim.problems.keys.sharded import Sharded
from asyncsim.problems.kinds.function import Code, free_columns

Object = Annotated[Any, PlainSerializer(described, Any)]


class Network(Sharded, PlainProblem):
    """The loss of a PyTorch module over a data set, from the module as it is now."""

    kind: str = "network"
    module: Object
    loss: Code
    """A function of a batch's (outputs, targets) that returns one number, as a tensor."""
    data: Object
    """A pair (inputs, targets), a Dataset or a DataLoader."""
    holdout: Object = 0
    """A count or a share of the samples, chosen by the seed; or data of its own."""
    batch_size: Count | None = 32
    collate_fn: Code | None = None
    """Makes a batch from a list of samples, as it does for a DataLoader."""
    metrics: dict[str, Code] = Field(default={})
    """Further columns of the history: functions of (outputs, targets), on any held-out data."""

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
        """A copy of the module in eval mode, with the parameters of x, or of a result's x.

        It has the buffers that the run had at that x. For an x that comes from no run, batch
        normalisation's statistics are estimated from the data.
        """
        from asyncsim.problems.kinds.network.model import module_at

        return module_at(self, getattr(x, "x", x))
