"""A method in plain Python: the same two steps as a kernel's, with nothing compiled."""

import weakref
from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.keys import document
from asyncsim.foundations.sections import lists_attributes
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


@lists_attributes
class Method:
    """The base class of an optimisation method that you write in plain Python.

    A subclass must write `compute` and `commit`. They are two steps because an asynchronous update
    takes time. A core calls `compute` on the x that it has read. Later, when other cores may have
    changed x, the server hands the result to `commit`. The engine decides when each step happens,
    so one class runs on any simulated machine and on real cores.

    A subclass may also write `setup`, `on_lost` and `caveats`, and set the attributes below,
    without annotations. Each annotated field is a key, such as `solver.step`, which is checked
    against its type and can be set and swept.

    Every run calls the constructor again, so nothing carries over from another run. Keep the
    server's state in `self`, and a core's own state in `job.local`. After a run, your instance has
    the attributes that the run ended with.

    Parameters
    ----------
    **keys
        Values for the subclass's annotated fields.

    Examples
    --------
    This method shortens its step when a gradient is old.

    >>> import asyncsim
    >>> class Damped(asyncsim.Method):
    ...     step: float = 0.1
    ...
    ...     def compute(self, x, job):
    ...         return job.gradient(x)
    ...
    ...     def commit(self, x, gradient, job):
    ...         x -= self.step / (1 + job.delay) * gradient
    >>> bowl = asyncsim.Function(start=[3.0], objective=lambda x: x @ x, gradient=lambda x: 2 * x)
    >>> keys = {"problem": bowl, "machine": {"cores": 8}, "stop": {"tol": 1e-6}}
    >>> asyncsim.run(keys, solver=Damped(step=0.2)).status
    'converged'
    """

    gossips: ClassVar[bool] = False
    """Whether each node has its own copy of x, and each job exchanges with a neighbour."""
    updates_blocks = False
    """Whether each job works on one block of x, `job.block`, which the `selection` chooses."""
    first_cores = None  # type: Any
    """The cores that work from the start, if `setup` lists them. The others begin parked."""
    lazy_compute = False
    """Whether you promise that `compute` uses nothing that `commit` changes.

    The simulator may then call it late, and never for a cancelled job, which saves time.
    """
    may_restart = True
    """This flag has no effect, since any method may call `job.restart`."""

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
        """Prepare the method, once in each run, before any core reads x.

        Override this to make the server's state or to choose a default step. It may set any
        attribute. Slow work belongs here, since the constructor is called several times.

        Parameters
        ----------
        x : numpy.ndarray
            The starting point, which may be changed in place.
        cores : int
            The number of cores in this run.
        """

    def compute(self, x: Floats, job: Job) -> Any:
        """Do one job's work on a core. Every subclass must write this.

        Parameters
        ----------
        x : numpy.ndarray
            The point as this core read it. It is read-only and never changes, so you may keep it.
        job : Job
            The job, which offers the problem's gradient and the core's own state.

        Returns
        -------
        object
            Anything, such as a gradient. `commit` is given it as it was on return.
        """
        raise NotImplementedError

    def commit(self, x: Floats, result: Any, job: Job) -> None:
        """Apply one job's result to x, on the server. Every subclass must write this.

        Commits happen one at a time, and each counts as one update, even if it leaves x as it was.

        Parameters
        ----------
        x : numpy.ndarray
            The current point. Change it in place, as in `x -= step * result`, and return nothing.
        result : object
            What `compute` returned for this job.
        job : Job
            The job, whose `delay` says how often x has changed since the job read it.
        """
        raise NotImplementedError

    def on_lost(self, x: Floats, job: Job) -> None:
        """React on the server when a core fails in the middle of a job. By default nothing happens.

        Override this if the method waits for particular jobs, as one with rounds does. It is called
        in place of `commit` and may do whatever that may, but it does not count as an update.

        Parameters
        ----------
        x : numpy.ndarray
            The current point, which may be changed in place.
        job : Job
            The job that was lost.
        """

    def caveats(self) -> Iterable[str]:
        """Say what a reader of the result should beware of. This is called after the last commit.

        Returns
        -------
        iterable of str
            Sentences to add to the result's `notes`. By default there are none.
        """
        return ()

    @cached_property
    def lipschitz(self) -> float:
        """The Lipschitz constant of the problem's gradient, from which `setup` can choose a step.

        If the problem does not know it, it is estimated at the start, and a note says so.
        """
        constant, is_known = self._oracle.smoothness()
        if not is_known:
            self._notes.append(
                f"The gradient's Lipschitz constant was estimated at the start, as {constant:.3g}. "
                "If the curvature grows or shrinks on the way, set solver.step."
            )
        return constant

    @cached_property
    def expected_delay(self) -> float:
        """The mean staleness to expect in this run, from which `setup` can choose a step.

        That is usually the number of cores less one, or the mean of the law of delays.
        """
        return self._delay

    def __repr__(self) -> str:
        keys = (key for key in settings_of(type(self)).model_fields if hasattr(self, key))
        return f"{type(self).__name__}({', '.join(f'{k}={getattr(self, k)!r}' for k in keys)})"


def birth_of(method: Method) -> Birth:
    return _births.get(id(method), Birth(((), {}), []))
