"""What a function's code can reach. It decides whether a cache is used, and never a result."""

import dis
import sys
from collections.abc import Iterator
from itertools import pairwise
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from asyncsim.usercode.modules import is_users

_DOTS = {code for name, code in dis.opmap.items() if name.endswith(("_ATTR", "_METHOD"))}


class Reach:
    """Of one function and those inside it, but not of those that it calls."""

    def __init__(self, function: FunctionType) -> None:
        steps, scope = list(instructions(function.__code__)), function.__globals__

        def named(*operations: str) -> list[str]:
            return [step.argval for step in steps if step.opname in operations]

        modules, members = named("IMPORT_NAME"), named("IMPORT_FROM")
        self.imports = modules + [f"{module}.{member}" for module in modules for member in members]
        """The modules that it may import when it is called."""
        loaded = sorted(set(named("LOAD_GLOBAL", "LOAD_NAME")))
        self.globals = {name: scope[name] for name in loaded if name in scope}
        self.cells = [c.cell_contents for c in function.__closure__ or () if c != CellType()]
        names = sorted({step.argval for step in steps if step.opcode in dis.hasname})
        self.attributes = list(_attributes([*self.globals.values(), *self.cells], names))
        """Of the user's modules among those. A script may have set `config.rate` since import."""
        self._all_names = names
        self.names = {s.argval for s in steps if s.opcode in _DOTS} | {*named("LOAD_GLOBAL")}
        """The attributes and the globals that it mentions."""
        self.passed_on = [
            scope.get(step.argval)
            for step, after in pairwise(s for s in steps if s.opname != "EXTENDED_ARG")
            if step.opname == "LOAD_GLOBAL" and after.opcode not in _DOTS
        ]
        """The globals that it uses whole, and not just before a dot."""

    def imported(self) -> Iterator[Any]:
        """What it may take from those of `imports` that are loaded by now."""
        return _attributes([sys.modules.get(name) for name in self.imports], self._all_names)

    def __iter__(self) -> Iterator[Any]:
        return iter([*self.globals.values(), *self.cells, *self.attributes])


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions(constant)


def _attributes(values: list[Any], names: list[str]) -> Iterator[Any]:
    for module in values:
        if isinstance(module, ModuleType) and is_users(module):
            held = [vars(module)[name] for name in names if name in vars(module)]
            prefix = f"{module.__name__}."
            inner = [v for v in held if isinstance(v, ModuleType) and v.__name__.startswith(prefix)]
            yield from (*held, *_attributes(inner, names))
