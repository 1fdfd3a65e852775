"""A method in plain Python: the same two steps as a kernel's, with nothing compiled."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar

from asyncsim.foundations.arrays import Floats
from asyncsim.methods.fields import attributes_in, settings_of
from asyncsim.methods.job import Job
from asyncsim.problems.views.oracle import Oracle


class Method:
    """Subclass with `compute` and `commit`. Annotated fields are keys: checked, set and swept."""

    gossips: ClassVar[bool] = False
    """Whether each node has a copy of x, and each job exchanges with a neighbour."""

    _oracle: Oracle
    _delay: float
    _notes: list[str]

    def __init__(self, **keys: Any) -> None:
        vars(self).update(settings_of(type(self))(**keys))

    def setup(self, x: Floats, cores: int) -> None:
        """Once, before the first read. It may set any attribute, and change x in place."""

    def compute(self, x: Floats, job: Job) -> Any:
        """On a core, from x as it was read. Whatever this returns, `commit` is given."""
        raise NotImplementedError

    def commit(self, x: Floats, result: Any, job: Job) -> None:
        """On the server, one at a time. Change x, which is current, in place."""
        raise NotImplementedError

    def caveats(self) -> Iterable[str]:
        """Once, after the last commit: sentences for the result's notes."""
        return ()

    @cached_property
    def lipschitz(self) -> float:
        """Of the problem's gradient, for a default step."""
        constant, is_known = self._oracle.smoothness()
        if not is_known:
            self._notes.append(
                f"The gradient's Lipschitz constant was estimated at the start, as {constant:.3g}. "
                "If the curvature grows or shrinks on the way, set solver.step."
            )
        return constant

    @cached_property
    def expected_delay(self) -> float:
        """The staleness to expect, on average."""
        return self._delay

    @cached_property
    def may_restart(self) -> bool:
        """Whether `commit` can cancel jobs, which slows a simulation. Read from its code."""
        return "restart" in attributes_in(type(self), "commit")

    def __repr__(self) -> str:
        keys = (key for key in settings_of(type(self)).model_fields if hasattr(self, key))
        return f"{type(self).__name__}({', '.join(f'{k}={getattr(self, k)!r}' for k in keys)})"
