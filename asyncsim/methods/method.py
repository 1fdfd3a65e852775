"""A method in plain Python: the same two steps as a kernel's, with nothing compiled."""

import weakref
from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.keys import document
from asyncsim.methods.fields import KeysAsSignature, fields_in, keys_from, settings_of
from asyncsim.methods.job import Job
from asyncsim.problems.views.oracle import Oracle

Arguments = tuple[tuple[Any, ...], dict[str, Any]]


class Birth(NamedTuple):
    arguments: Arguments
    random_states: list[Any]
    """Of the global generators, from which the constructor may have drawn."""


CHANGED_KEYS = "_changed_keys"  # the attribute that holds a run's, while its method is constructed
_births: dict[int, Birth] = {}  # by address, and so not among the user's attributes


class Method:
    """An optimisation method in plain Python. A subclass writes `compute` and `commit`.

    A core calls `compute` on the x that it has read. Some time later, when other cores may have
    changed x, the server gives the result to `commit`. Each annotated field of the class is a key,
    which can be set and swept. Every run calls the constructor again, with that run's keys.
    """

    gossips: ClassVar[bool] = False
    """Whether each node has a copy of x, and each job exchanges with a neighbour."""
    updates_blocks = False
    """Whether each job works on one block of x, `job.block`, which [selection] chooses."""
    first_cores = None  # type: Any
    """The cores that start, which `setup` may list. The others are parked."""
    lazy_compute = False
    """A promise that `compute` may be called late, or never for a cancelled job."""
    may_restart = True
    """It has no effect, since any method may call `job.restart`."""

    _oracle: Oracle
    _delay: float
    _notes: list[str]

    __signature__ = KeysAsSignature()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        document(cls, fields_in)

    def __new__(cls, /, *positional: Any, **named: Any) -> Self:
        self = super().__new__(cls)
        _births[id(self)] = Birth((positional, named), seeds.states_of(seeds.global_generators()))
        weakref.finalize(self, _births.pop, id(self), None)
        return self

    def __getnewargs_ex__(self) -> Arguments:
        return birth_of(self).arguments

    def __init__(self, **keys: Any) -> None:
        vars(self).update(keys_from(type(self), keys | vars(self).get(CHANGED_KEYS, {})))

    def setup(self, x: Floats, cores: int) -> None:
        """Once, before the first read. It may set any attribute, and change x in place."""

    def compute(self, x: Floats, job: Job) -> Any:
        """On a core, from x as it was read. Whatever this returns, `commit` is given."""
        raise NotImplementedError

    def commit(self, x: Floats, result: Any, job: Job) -> None:
        """On the server, one at a time. Change x, which is current, in place."""
        raise NotImplementedError

    def on_lost(self, x: Floats, job: Job) -> None:
        """On the server, in place of `commit`, when a job is lost to its core's failure."""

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

    def __repr__(self) -> str:
        keys = (key for key in settings_of(type(self)).model_fields if hasattr(self, key))
        return f"{type(self).__name__}({', '.join(f'{k}={getattr(self, k)!r}' for k in keys)})"


def birth_of(method: Method) -> Birth:
    return _births.get(id(method), Birth(((), {}), []))
