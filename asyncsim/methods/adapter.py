"""Present a method in plain Python as a `Solver`, so that all that takes a solver takes it."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from numbers import Integral
from types import SimpleNamespace
from typing import Any, ClassVar, cast

import numpy as np
from pydantic import create_model

from asyncsim.errors import InputError
from asyncsim.foundations import limits, seeds
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.keys import written_docstring
from asyncsim.foundations.meanings import take_meanings_from
from asyncsim.foundations.spec import SettingError, described, refuse_twins
from asyncsim.methods.class_state import changing_class, restore_class, restoring_class
from asyncsim.methods.fields import keys_in, left_open, settings_of
from asyncsim.methods.method import Method
from asyncsim.methods.recipe import Recipe, hand_back
from asyncsim.methods.server import PlainKernel, core_numbers, require_room
from asyncsim.problems import Problem
from asyncsim.problems.forms.whole import WITH_GRADIENTS, oracle_of
from asyncsim.problems.views.oracle import Oracle
from asyncsim.solvers.common import Context, Kernel, Program, Solver
from asyncsim.timing.specs.selection import Selection
from asyncsim.timing.workload import LINE_BYTES, Workload
from asyncsim.usercode import plugins
from asyncsim.usercode.copies import attributes_of
from asyncsim.usercode.edits import are_alike
from asyncsim.usercode.holdings import held_by, is_users_code
from asyncsim.usercode.tracebacks import users_code

BUDGET, BUDGET_PER_CORE = 10_000, 100


class MethodSolver(Solver):
    """Each subclass has one method's fields as its keys. A run works on a method of its own."""

    method: ClassVar[type[Method]]
    recipe: ClassVar[Recipe]
    instance: ClassVar[Method | None] = None
    """The user's, which is given the attributes that a run ends with."""

    takes = cast(Any, WITH_GRADIENTS)
    needs = "a gradient, with no constraint but a box"

    def program(self, problem: Problem, context: Context) -> Program:
        oracle = oracle_of(problem, context.cores, context.random)
        notes = [*oracle.notes_on_cores]
        set_up = partial(self._set_up, oracle, context, int(context.random.integers(2**62)))
        self._require_room(oracle, context)
        method, x, settings = set_up(notes)
        ready = [(method, x)]
        links = context.links() if method.gossips else None
        has_blocks = method.updates_blocks is True and self._is_ours("updates_blocks")
        block_rows = oracle.block_rows if has_blocks else None
        if links and block_rows is not None:
            raise InputError(
                f"{self.method.__name__} gossips, so [selection] chooses its neighbours and cannot "
                "choose blocks too; remove updates_blocks, and draw blocks from job.random"
            )
        first_cores = self._first_cores(method, context.cores, notes)
        kernel = PlainKernel(
            oracle,
            links,
            start=lambda: ready.pop() if ready else set_up([])[:2],
            running=partial(changing_class, self.method),
            finish=self._hand_back,
            block_rows=block_rows,
            first_cores=first_cores,
            keeps_x=oracle.keeps_x or not vars(self.method).get("_only_descends"),
        )
        workload = _workload(kernel, context.selection, notes)
        blocks = 1 if block_rows is None else workload.blocks
        at_work = context.cores if first_cores is None else len(first_cores)
        return Program(
            cast(Kernel, kernel),
            x,
            workload,
            proposal_size=len(x),
            settings=settings,
            notes=tuple(notes),
            selection=Selection(partition=bool(links) if block_rows is None else None),
            gradients_per_pass=oracle.gradients_per_pass * blocks,
            budget=max(BUDGET, BUDGET_PER_CORE * max(at_work, blocks)),
            solution=_mean_of_copies if links else None,
            metrics=_disagreement if links else None,
        )

    def _require_room(self, oracle: Oracle, context: Context) -> None:
        """Before a default step is estimated, which is slow. Only `setup` says who will work."""
        if context.cores * oracle.start.nbytes > limits.USABLE * limits.memory():
            quick = copy(oracle)
            vars(quick)["smoothness"] = lambda: (1.0, True)
            first = self._first_cores(self._set_up(quick, context, 0, [])[0], context.cores, [])
            require_room(oracle, context.cores if first is None else len(first))

    def _first_cores(self, method: Method, cores: int, notes: list[str]) -> Ints | None:
        if (first := method.first_cores) is None:
            return None
        name = f"{self.method.__name__}.first_cores"
        if self._is_ours("first_cores") and _lists_cores(first):
            return core_numbers(first, cores, f"{name} = {{}}")
        notes.append(
            f"{name} is a key, or lists no cores, so every core started; for the first four, say, "
            "set it to range(4) in `setup`, and give it no annotation."
        )
        return None

    def _is_ours(self, name: str) -> bool:
        """A released method may have a key of its own by that name."""
        return name not in type(self).model_fields

    @property
    def attributes(self) -> dict[str, Any]:
        """All that a run's method starts with, keys included."""
        with seeds.seeded(seeds.global_generators(), 0, "keys"), restoring_class(self.method):
            return attributes_of(self._made([]))

    def _made(self, shared: list[Any]) -> Method:
        with users_code(f"{self.method.__name__}.__init__"):
            return self.recipe.make(keys_in(self), self.model_fields_set, shared)

    def _set_up(
        self, oracle: Oracle, context: Context, seed: int, notes: list[str]
    ) -> tuple[Method, Floats, dict[str, Any]]:
        """With the keys that its constructor or `setup` has chosen."""
        restore_class(self.method)
        x, keys = oracle.start.copy(), keys_in(self)
        with changing_class(self.method):
            with seeds.seeded_globals(seed, "constructor"):
                method = self._made(_held_by_functions(oracle))
            notes += self.recipe.notes(keys, self.model_fields_set)
            vars(method).update(_oracle=oracle, _delay=context.delay, _notes=notes)
            chosen = [
                k for k, v in keys.items() if v is None or not are_alike(v, getattr(method, k))
            ]
            with (
                seeds.seeded_globals(seed, "setup", seeds.unseeded(method, oracle)),
                users_code(f"{self.method.__name__}.setup"),
                self._requiring_fields(method),
            ):
                method.setup(x.reshape(oracle.shape), context.cores)
        return method, x, {key: described(getattr(method, key)) for key in chosen}

    @contextmanager
    def _requiring_fields(self, method: Method) -> Iterator[None]:
        try:
            yield
            missing = sorted(key for key in left_open(self) if not hasattr(method, key))
        except AttributeError as error:
            if error.obj is not method or error.name not in left_open(self):
                raise
            missing = [error.name]
        if missing:
            raise SettingError(f"solver.{missing[0]}", "missing; add it, or set it in `setup`")

    def _hand_back(self, method: Method) -> None:
        if self.instance is not None:
            hand_back(method, self.instance)

    def __reduce__(self) -> tuple[Any, ...]:
        given = {key: getattr(self, key) for key in sorted(self.model_fields_set)}
        return _rebuilt, (self.recipe, type(self).model_fields["name"].default, given)


def _lists_cores(value: Any) -> bool:
    """A released method may keep something else under the name, such as an empty log."""
    if not isinstance(value, Collection) or isinstance(value, str | Mapping):
        return False
    items = np.array([*value], object).ravel()
    if all(isinstance(item, bool | np.bool_) for item in items):
        return any(items)
    return all(isinstance(item, Integral) for item in items)


def _workload(kernel: PlainKernel, selection: Selection, notes: list[str]) -> Workload:
    """Every update reads all of x, and writes all of it or else one block."""
    oracle, links, size = kernel.oracle, kernel.links, len(kernel.oracle.start)
    per_line = LINE_BYTES // oracle.start.itemsize
    whole = Workload(
        np.full(len(links.neighbour) if links else 1, oracle.gradient_work),
        read_lines=math.ceil(size / per_line),
        write_lines=math.ceil(size / per_line),
        locks_x=True,
        parts=len(oracle.block_bounds) - 1,
        links=links,
        sends_x=True,
    )
    if kernel.block_rows is None:
        return whole
    constants = None
    notes += oracle.notes_on_blocks
    if selection.rule == "lipschitz":
        with users_code("a function of the problem"):
            constants, are_known = oracle.block_smoothness()
        if not are_known:
            notes.append("The blocks' Lipschitz constants were estimated at the start.")
    lines = np.ceil(np.diff(kernel.block_rows) * (size // oracle.shape[0]) / per_line)
    return replace(whole, work=oracle.block_work, write_lines=lines, lipschitz=constants, parts=0)


def _held_by_functions(oracle: Oracle) -> list[Any]:
    """The user's objects that a problem holds. A method that is given one works on that one."""
    functions = (getattr(oracle, name) for name in oracle.users_functions)
    return [
        o
        for o in held_by(*functions)
        if type(o) in (dict, SimpleNamespace) or is_users_code(type(o))
    ]


def _mean_of_copies(kernel: PlainKernel, state: Floats) -> Floats:
    return state.reshape(-1, len(kernel.oracle.start)).mean(axis=0)


def _disagreement(kernel: PlainKernel, state: Floats) -> dict[str, float]:
    """The root mean square of the copies' distances from their mean."""
    variances = state.reshape(-1, len(kernel.oracle.start)).var(axis=0)
    return {"disagreement": math.sqrt(variances.sum())}


def solver_class(
    recipe: Recipe, name: str | None = None, instance: Method | None = None
) -> type[MethodSolver]:
    plugins.require_methods(method := recipe.kind)
    name = name or vars(method).get("name") or method.__name__
    fields: Any = {key: (f.annotation, f) for key, f in settings_of(method).model_fields.items()}
    fields = {"__doc__": written_docstring(method), "name": (str, name), **fields}
    kind = create_model(method.__name__, __base__=MethodSolver, **fields)
    take_meanings_from(method, kind)
    kind.method, kind.recipe, kind.instance = method, recipe, instance
    return kind


def is_method(value: Any) -> bool:
    kind = value if isinstance(value, type) else type(value)
    return issubclass(kind, Method | MethodSolver)


def as_solver(method: Method | type[Method] | MethodSolver, /, **changes: Any) -> MethodSolver:
    if isinstance(method, type):
        with restoring_class(method):
            instance = method(**changes)
        return as_solver(instance)
    if isinstance(method, MethodSolver):
        given = {key: getattr(method, key) for key in method.model_fields_set}
        kind = type(method)
    else:
        recipe = Recipe.of(method)
        given = recipe.keys | recipe.edited_keys
        kind = solver_class(recipe, attributes_of(method).get("name"), method)
    refuse_twins(kind, changes)
    changed = {key.lower() for key in changes}
    return kind(**{key: v for key, v in given.items() if key.lower() not in changed} | changes)


def _rebuilt(recipe: Recipe, name: str, given: dict[str, Any]) -> Solver:
    return solver_class(recipe, name)(**given)
