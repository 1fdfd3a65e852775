"""An objective of the user's own, given as plain Python functions."""

import math
from collections.abc import Callable
from numbers import Integral
from sys import getrefcount
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo, field_validator

from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats, Ints, frozen
from asyncsim.foundations.keys import Takes
from asyncsim.foundations.spec import Number, Positive, described
from asyncsim.problems.base import PlainProblem, Problem
from asyncsim.problems.views.oracle import UNSHARED, Caller, Oracle
from asyncsim.usercode import plugins
from asyncsim.usercode.tracebacks import users_code

OWN_COLUMNS = ("updates", "time", "passes", "objective", "stationarity", "gap", "status")
ARGUMENTS = {
    "objective": ["x"],
    "gradient": ["x"],
    "sample_gradient": ["x", "random", "core"],
    "block_gradient": ["x", "block"],
    "prox": ["x", "step"],
}
_ARRAY, _DOUBLE = np.ndarray, np.dtype(np.float64)


def _function(value: Any) -> Any:
    if not callable(value):
        raise ValueError("give a function, or name a .py file that defines the problem as its kind")
    return value


def _point(value: Any) -> Floats:
    try:
        given = np.asarray(value)
    except ValueError:  # ragged
        given = np.array(None)
    if given.dtype.kind not in "iuf" or not given.size or not np.isfinite(given).all():
        raise ValueError("give an array of finite real numbers")
    return np.array(given, np.float64, order="C", ndmin=1)


def _blocks(value: Any, field: ValidationInfo) -> int | tuple[int, ...]:
    """Along the first axis of x."""
    widths = list(value) if np.iterable(value) else [value]
    if not all(isinstance(w, Integral) and not isinstance(w, bool) and int(w) > 0 for w in widths):
        raise ValueError("give the number of blocks, or a list of their widths")
    length = len(field.data["start"]) if "start" in field.data else sum(widths)
    if not np.iterable(value):
        if value > length:
            raise ValueError(f"x has a length of {length:,}; give at most that many blocks")
        return int(value)
    if sum(widths) != length:
        raise ValueError(f"the widths add up to {sum(widths):,}; match x's length, {length:,}")
    return tuple(map(int, widths))


def free_columns(metrics: dict[str, Any], *others: str) -> dict[str, Any]:
    if taken := [name for name in metrics if name in (*OWN_COLUMNS, *others)]:
        raise ValueError(f"the history has a column '{taken[0]}' already; rename it")
    return metrics


Code = Annotated[Callable[..., Any], PlainValidator(_function), PlainSerializer(described, Any)]
Point = Annotated[ArrayLike, PlainValidator(_point), PlainSerializer(described, Any)]


class Function(PlainProblem):
    """Any objective and its gradient, as Python functions of x.

    Methods in plain Python solve it, such as `asgd` and your own subclasses of `Method`. Its
    stationarity is ‖∇f(x)‖₂ or, with a proximal map, ‖x − prox(x − ∇f(x), 1)‖₂.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Function(
    ...     start=[3.0, -4.0], objective=lambda x: x @ x / 2, gradient=lambda x: x
    ... )
    >>> problem.objective(problem.start).item()
    12.5
    """

    kind: str = "function"
    start: Annotated[Point, Takes("array")]
    """The first x, which may have any shape."""
    objective: Code
    """A function of x that returns the whole objective, with any nonsmooth part that `prox` stands
    for.
    """
    gradient: Code
    """A function of x that returns the gradient of the objective's smooth part."""
    sample_gradient: Code | None = None
    """A function of `(x, random, core)` that returns a stochastic gradient, which methods then get
    in place of `gradient`. Its `random` is the core's NumPy generator.
    """
    prox: Code | None = None
    """A function of `(x, step)` that returns the proximal map of the objective's nonsmooth part, or
    a projection.
    """
    optimum: Number | None = None
    """The least value of the objective, for `stop.gap` and `record.gap`."""
    lipschitz: Positive | None = None
    """The gradient's Lipschitz constant, from which default steps follow. Without it, the constant
    is estimated at the start.
    """
    metrics: dict[str, Code] = Field(default_factory=dict)
    """Further columns of the history, as a dictionary from their names to functions of x."""
    blocks: Annotated[Any, PlainValidator(_blocks), Takes("int or list of int")] | None = None
    """The number of blocks along the first axis of x, or a list of their widths, for a method that
    updates one block at a time. By default each has a width of 1.
    """
    block_gradient: Code | None = None
    """A function of `(x, block)` that returns the gradient's part for the slice `block`. Without
    it, that part is cut from the whole gradient.
    """

    @field_validator(*ARGUMENTS)
    @classmethod
    def _takes_its_arguments(cls, function: Any, field: ValidationInfo) -> Any:
        names = ARGUMENTS[field.field_name or ""]
        if function and not plugins.accepts(function, len(names)):
            raise ValueError(f"give a function of ({', '.join(names)})")
        return function

    @field_validator("metrics")
    @classmethod
    def _columns_are_free(cls, metrics: dict[str, Any]) -> dict[str, Any]:
        return free_columns(metrics)

    def identity(self, seed: int) -> str:
        """Two closures can be alike and yet not the same, so functions count by their addresses."""
        parts = self.start, self.objective, self.gradient, self.sample_gradient, self.prox
        addresses = [id(part) for part in (*parts, self.block_gradient, *self.metrics.values())]
        return f"{addresses} {[*self.metrics]} {self.optimum} {self.lipschitz} {self.blocks}"

    def build(self, seed: int) -> "FunctionModel":
        return FunctionModel(self)


class FunctionModel(Problem, Oracle):
    """Its stationarity is ‖∇f(x)‖₂ or, with a proximal map, ‖x − prox(x − ∇f(x), 1)‖₂."""

    users_functions = "_gradient", "_sample_gradient", "_block_gradient"

    def __init__(self, given: Function) -> None:
        self._given, self.start, self.shape = given, np.ravel(given.start), np.shape(given.start)
        self.optimum, self.has_prox = given.optimum, given.prox is not None
        self._gradient, self._sample_gradient = given.gradient, given.sample_gradient
        self._block_gradient = given.block_gradient
        if given.block_gradient and given.sample_gradient:
            self.notes_on_blocks = (
                "job.block_gradient is problem.block_gradient, which has none of sample_gradient's "
                "noise; to cut the blocks from sample_gradient, remove it.",
            )

    @property
    def block_rows(self) -> Ints:
        blocks = self._given.blocks or self.shape[0]
        if isinstance(blocks, int):  # as `np.array_split` does, with the wider ones first
            blocks = self.shape[0] // blocks + (np.arange(blocks) < self.shape[0] % blocks)
        return np.append(0, np.cumsum(blocks))

    @property
    def block_bounds(self) -> Ints:
        row = len(self.start) // self.shape[0]
        return self.block_rows * row if self._given.blocks else super().block_bounds

    def to_user(self, x: Floats) -> Floats:
        return x.reshape(self.shape)

    def starting_at(self, x: Floats) -> Self:
        return super().starting_at(x.ravel())

    def gradient(self, x: Floats) -> Floats:
        return self._like_x(self._gradient(x), "gradient")

    def sample_gradient(self, x: Floats, caller: Caller) -> Floats:
        if self._sample_gradient is None:
            value = self._gradient(x)
        else:
            value = self._sample_gradient(x, caller.random, caller.core)
        if type(value) is _ARRAY and value.dtype is _DOUBLE and value.shape == self.shape:
            # The usual case. An array that nothing else can reach is no reused buffer.
            is_fresh = value.base is None and getrefcount(value) == UNSHARED
            return value if is_fresh else value.copy()
        return self._like_x(value, "sample_gradient" if self._sample_gradient else "gradient")

    def block_gradient(self, x: Floats, block: slice, caller: Caller) -> Floats:
        if self._block_gradient is None:
            return super().block_gradient(x, block, caller)
        shape = block.stop - block.start, *self.shape[1:]
        return _shaped(self._block_gradient(x, block), "block_gradient", shape, "x[block]")

    def prox(self, x: Floats, step: float) -> Floats:
        x = np.array(x, float)  # so that the user's may work in place
        return self._like_x(self._given.prox(x, step), "prox") if self._given.prox else x

    def block_prox(self, values: Floats, block: slice, step: float) -> Floats:
        mapped = super().block_prox(values, block, step)
        if self.has_prox:
            elsewhere = self.start.reshape(self.shape) + 1 + np.abs(values).max()
            elsewhere[block] = values
            if (
                np.abs(self.prox(elsewhere, step)[block] - mapped).max()
                > 1e-9 * np.abs(mapped).max()
            ):
                raise InputError(
                    "job.prox was given one block, but problem.prox ties it to the others; "
                    "give it all of x"
                )
        return mapped

    def smoothness(self) -> tuple[float, bool]:
        return (self._given.lipschitz, True) if self._given.lipschitz else super().smoothness()

    def measure(self, x: Floats) -> dict[str, float]:
        """The user's functions never meet a point that has blown up."""
        given, x = self._given, frozen(x.reshape(self.shape))
        row = dict.fromkeys(("objective", "stationarity", *given.metrics), math.nan)
        if not np.isfinite(x).all():
            return row
        try:
            with users_code("a function of the problem"):
                row["objective"] = _number(given.objective(x), "objective")
                residual = self.gradient(x)
                if self.has_prox:
                    residual = x - self.prox(x - residual, 1.0)
                row["stationarity"] = float(np.linalg.norm(residual))
                for name, metric in given.metrics.items():
                    row[name] = _number(metric(x), f"metrics.{name}")
        except OverflowError:  # Python's floats raise where NumPy's give infinity
            row["objective"] = math.inf
        return row

    def _like_x(self, value: Any, key: str) -> Floats:
        return _shaped(value, key, self.shape, "x")


def _shaped(value: Any, key: str, shape: tuple[int, ...], model: str) -> Floats:
    """A copy, since a function may return the same buffer each time."""
    array = _reals(value, key, f"an array of shape {shape}")
    if array.shape != shape and (array.shape, shape) != ((), (1,)):
        raise InputError(
            f"problem.{key} returned shape {array.shape}; return that of {model}, {shape}"
        )
    return array.reshape(shape)


def _number(value: Any, key: str) -> float:
    array = _reals(value, key, "one number")
    if array.size != 1:
        raise InputError(f"problem.{key} returned shape {array.shape}; return one number")
    return array.item()


def _reals(value: Any, key: str, wanted: str) -> Floats:
    try:
        array = np.asarray(value.detach() if hasattr(value, "detach") else value)  # a tensor
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iufb":
        what = " ".join(repr(value).split())[:60]
        raise InputError(f"problem.{key} returned {what}; return {wanted}, real and numeric")
    return array.astype(np.float64)
