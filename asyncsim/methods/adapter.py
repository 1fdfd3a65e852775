"""Present a method in plain Python as a `Solver`, so that all that takes a solver takes it."""

import math
from copy import deepcopy
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
from pydantic import create_model

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.seeds import seeded_globals
from asyncsim.foundations.spec import described, refuse_twins
from asyncsim.methods.fields import settings_of
from asyncsim.methods.method import Method
from asyncsim.methods.server import PlainKernel
from asyncsim.problems import Problem
from asyncsim.problems.forms.whole import WITH_GRADIENTS, oracle_of
from asyncsim.problems.views.oracle import Oracle
from asyncsim.solvers.common import Context, Kernel, Program, Solver
from asyncsim.timing.specs.selection import Selection
from asyncsim.timing.workload import CELLS_PER_LINE, Workload
from asyncsim.usercode import plugins
from asyncsim.usercode.tracebacks import users_code

BUDGET, BUDGET_PER_CORE = 10_000, 100
_OF_ONE_RUN = ("_oracle", "_delay", "_notes", "lipschitz", "expected_delay", "may_restart")


class MethodSolver(Solver):
    """Each subclass has one method's fields as its keys. A run works on a copy of the method."""

    method: ClassVar[type[Method]]
    attributes: ClassVar[dict[str, Any]] = {}
    """What the user's instance held beside its keys."""
    instance: ClassVar[Method | None] = None
    """That instance, which is given the attributes that a run ends with."""

    takes = cast(Any, WITH_GRADIENTS)
    needs = "a gradient, with no constraint but a box"

    def program(self, problem: Problem, context: Context) -> Program:
        oracle, notes = oracle_of(problem, context.cores, context.random), list[str]()
        set_up = partial(self._set_up, oracle, context, int(context.random.integers(2**62)))
        ready = [set_up(notes)]
        method, x = ready[0]
        links = context.links(8.0 * len(x)) if method.gossips else None
        kernel = PlainKernel(
            oracle, links, lambda: ready.pop() if ready else set_up([]), self._hand_back
        )
        lines = math.ceil(len(x) / CELLS_PER_LINE)
        return Program(
            cast(Kernel, kernel),
            x,
            Workload(
                np.full(len(links.neighbour) if links else 1, oracle.gradient_work),
                read_lines=lines,
                write_lines=lines,
                stripe=len(x),
                parts=len(oracle.block_bounds) - 1,
                links=links,
            ),
            proposal_size=len(x),
            settings={k: described(getattr(method, k)) for k, v in self._keys() if v is None},
            notes=tuple(notes),
            selection=Selection(partition=bool(links)),
            gradients_per_pass=oracle.gradients_per_pass,
            budget=max(BUDGET, BUDGET_PER_CORE * context.cores),
            solution=_mean_of_copies if links else None,
            metrics=_disagreement if links else None,
        )

    def _keys(self) -> list[tuple[str, Any]]:
        return [(key, value) for key, value in self if key != "name"]

    def _set_up(
        self, oracle: Oracle, context: Context, seed: int, notes: list[str]
    ) -> tuple[Method, Floats]:
        method, x = object.__new__(self.method), oracle.start.copy()
        vars(method).update(_copied(self.attributes | dict(self._keys())))
        method._oracle, method._delay, method._notes = oracle, context.delay, notes
        with users_code(f"{self.method.__name__}.setup"), seeded_globals(seed, "setup"):
            method.setup(x.reshape(oracle.shape), context.cores)
        return method, x

    def _hand_back(self, method: Method) -> None:
        if self.instance is None:
            return
        own = {key for key, _ in self._keys()} | {*_OF_ONE_RUN}
        left = {key: value for key, value in vars(method).items() if key not in own}
        before = _attributes_of(self.instance)
        vars(self.instance).update(left, _last_run=(before, left))

    def __reduce__(self) -> tuple[Any, ...]:
        given = {key: getattr(self, key) for key in sorted(self.model_fields_set)}
        return _rebuilt, (self.method, self.attributes, given)


def _mean_of_copies(kernel: PlainKernel, state: Floats) -> Floats:
    return state.reshape(-1, len(kernel.oracle.start)).mean(axis=0)


def _disagreement(kernel: PlainKernel, state: Floats) -> dict[str, float]:
    """The root mean square of the copies' distances from their mean."""
    variances = state.reshape(-1, len(kernel.oracle.start)).var(axis=0)
    return {"disagreement": math.sqrt(variances.sum())}


def solver_class(
    method: type[Method], attributes: dict[str, Any] | None = None, instance: Method | None = None
) -> type[MethodSolver]:
    plugins.require_methods(method)
    name = (attributes or {}).get("name") or vars(method).get("name") or method.__name__
    fields: Any = {key: (f.annotation, f) for key, f in settings_of(method).model_fields.items()}
    kind = create_model(
        method.__name__, __base__=MethodSolver, __doc__=method.__doc__, name=(str, name), **fields
    )
    kind.method, kind.attributes, kind.instance = method, attributes or {}, instance
    return kind


def is_method(value: Any) -> bool:
    kind = value if isinstance(value, type) else type(value)
    return issubclass(kind, Method | MethodSolver)


def as_solver(method: Method | type[Method] | MethodSolver, /, **changes: Any) -> MethodSolver:
    if isinstance(method, type):
        return as_solver(method(**changes))
    if isinstance(method, MethodSolver):
        given = {key: getattr(method, key) for key in method.model_fields_set}
        kind = type(method)
    else:
        keys, held = settings_of(type(method)).model_fields, _attributes_of(method)
        given = {key: held.pop(key) for key in keys if key in held}
        kind = solver_class(type(method), held, method)
    refuse_twins(kind, changes)
    changed = {key.lower() for key in changes}
    return kind(**{key: v for key, v in given.items() if key.lower() not in changed} | changes)


def _rebuilt(method: type[Method], attributes: dict[str, Any], given: dict[str, Any]) -> Solver:
    return solver_class(method, attributes)(**given)


def _attributes_of(instance: Method) -> dict[str, Any]:
    """Without what the last run left there, so that the next one begins as that one did."""
    held = dict(vars(instance))
    before, left = held.pop("_last_run", ({}, {}))
    untouched = {key for key, value in left.items() if held.get(key) is value}
    restored = {key: before[key] for key in untouched if key in before}
    return {key: value for key, value in held.items() if key not in untouched} | restored


def _copied(attributes: dict[str, Any]) -> dict[str, Any]:
    copies, memo = {}, dict[int, Any]()
    for key, value in attributes.items():
        try:
            copies[key] = deepcopy(value, memo)
        except TypeError:  # an open file, say
            copies[key] = value
    return copies
