"""List all that users' programs can rely on. Run it to print a new surface.txt."""

import dataclasses
import inspect

import typer.main

import asyncsim
from asyncsim.cli import application
from asyncsim.foundations.keys import tables_in
from asyncsim.foundations.spec import Spec
from asyncsim.jit import Struct
from asyncsim.problems import PROBLEMS, Problem
from asyncsim.problems.generators import GENERATORS
from asyncsim.problems.losses import LOSSES
from asyncsim.problems.penalties import PENALTIES
from asyncsim.solvers import SOLVERS
from asyncsim.studies.advice import Advice
from asyncsim.studies.audit import Audit
from asyncsim.studies.theory import Bound
from asyncsim.studies.validation.comparison import Row, Validation
from asyncsim.timing.specs.laws import LAWS

FAMILIES = {
    "solver": SOLVERS,
    "problem": PROBLEMS,
    "generator": GENERATORS,
    "loss": LOSSES,
    "penalty": PENALTIES,
    "law": LAWS,
}
RETURNED = Advice, Audit, Bound, Validation, Row
INHERITED = {
    asyncsim.Composite: {"objective": Problem.objective, "stationarity": Problem.stationarity}
}
OFFERED = {
    asyncsim.DataSource: ("read",),
    asyncsim.Machine: ("from_log", "replace", "resized", "save"),
}
# What the package's own parts ask of each other, and no manual page offers.
INTERNAL = tuple(
    f"{owner}.{name}"
    for owner, names in {
        "Composite": "block_curvatures bound_hessian by_best_response diagonal_blocks feasible "
        "measure value_and_gradient",
        "LinearModel": "bound_hessian columns diagonal_blocks errors from_user gram held_out "
        "measure offsets sampling share_matrices starting_at to_user value_and_gradient",
        "Program": "noting refreshing",
        "Row": "beside error",
        "Validation": "amdahl",
        "Workload": "data_bytes is_replicated links locks_x parts pattern per_block sends_x "
        "state_lines upkeep x_bytes",
    }.items()
    for name in names.split()
)


def arguments(name, function):
    parameters = inspect.signature(function).parameters.values()
    return [
        f"{name}({place if p.kind == p.POSITIONAL_OR_KEYWORD else '*'}: {p.name})"
        for place, p in enumerate(parameters)
        if p.name != "self"
    ]


def members(kind):
    if issubclass(kind, Spec):
        own = OFFERED.get(kind, ())  # their fields are scenario keys
        methods = {f"{kind.__name__}.{name}": getattr(kind, name) for name in own}
        return [line for name, own in methods.items() for line in (name, *arguments(name, own))]
    lines = []
    if dataclasses.is_dataclass(kind):
        lines += [f"{kind.__name__}.{field.name}" for field in dataclasses.fields(kind)]
    for name, value in (INHERITED.get(kind, {}) | vars(kind)).items():
        if not name.startswith("_"):
            lines.append(f"{kind.__name__}.{name}")
            if inspect.isfunction(value):
                lines += arguments(lines[-1], value)
    return [line for line in lines if "._" not in line and not line.startswith(INTERNAL)]


def keys(prefix, table):
    if issubclass(table, Struct):
        yield from (f"{prefix}{name}" for name in table._types)
        return
    for name, field in table.model_fields.items():
        yield f"{prefix}{name}"
        for inner in tables_in(field.annotation):
            yield from keys(f"{prefix}{name}.", inner)


def surface():
    lines = []
    for name in asyncsim.__all__:
        value = getattr(asyncsim, name)
        lines += [name, *(members(value) if isinstance(value, type) else arguments(name, value))]
    for kind in RETURNED:
        lines += members(kind)
    program = typer.main.get_command(application())
    for name, command in {"asyncsim": program, **program.commands}.items():
        lines += [f"$ {name} {option}" for p in command.params for option in p.opts]
    lines += keys("key ", asyncsim.Scenario)
    for word, family in FAMILIES.items():
        for name in family.members:
            lines += [f"{word} {name}", *keys(f"{word} {name}: ", family.member(name))]
    return sorted(set(lines))


if __name__ == "__main__":
    print(*surface(), sep="\n")
