"""Notes on the state that a run leaves: writes that escaped the memory model, or were lost."""

from collections.abc import Iterator

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.jit.memory import checksum_of
from asyncsim.jit.struct import is_users_struct, structs_in
from asyncsim.problems.views.blocks import Blocks
from asyncsim.solvers.common.base import Program
from asyncsim.solvers.common.kernel import Kernel, Refreshing, afresh_for, kept_and_exact
from asyncsim.timing.workload import CELLS_PER_LINE

ROUNDING = 1e-9  # a drift below this share of what is maintained is not worth a word
METHODS = "problem.write for x, or else memory.store or memory.add"


def is_users_kernel(kernel: Kernel) -> bool:
    return is_users_struct(type(kernel.kernel if isinstance(kernel, Refreshing) else kernel))


def view_notes(program: Program) -> Iterator[str]:
    """A simulation copies the state alone, and real workers map the kernel's arrays with it."""
    for struct in structs_in(program.kernel) if is_users_kernel(program.kernel) else ():
        for name, value in struct._asdict().items() if is_users_struct(type(struct)) else ():
            if isinstance(value, np.ndarray) and np.shares_memory(value, program.state):
                yield (
                    f"The kernel's {name} is a view of the state, which bypasses the memory model. "
                    "In a simulation it is cut off from the state, and on real cores it is not. "
                    f"Give the kernel a copy, and write the state only by {METHODS}."
                )


def bypass_notes(program: Program, state: Floats, checksums: Ints) -> Iterator[str]:
    """`checksums` are those of every `CheckedMemory` over `state`."""
    if not is_users_kernel(program.kernel):
        return
    if (checksum_of(program.state) + int(checksums.sum()) - checksum_of(state)) % 2**64:
        yield (
            "The kernel wrote to the state directly, which bypasses the memory model: such writes "
            "are never torn, lost, counted or atomic, and one in `compute` is not delayed. "
            f"Write in `commit`, by {METHODS}."
        )


def residual_notes(program: Program, state: Floats) -> Iterator[str]:
    """For a run that lost no write, after which only the kernel can have put these out of step."""
    if not (is_users_kernel(program.kernel) and program.workload.upkeep):
        return
    if afresh := afresh_for(program.kernel, program.state):
        at_first = _norm(afresh.origin[afresh.size :])  # it may since have vanished
        if drift := _drift(*kept_and_exact(afresh, state), at_first):
            yield (
                f"The maintained residual or predictions are out of step with x by {drift}, so "
                "problem.partial was wrong. Change x only by problem.write or "
                "problem.compare_and_write, and leave the residual to them."
            )


def drift_notes(
    program: Program, state: Floats, cores: int, commits: int, lost: Floats
) -> Iterator[str]:
    """After `commits` overwrote changes that add up to `lost` in each cell.

    x itself recovers from a lost step. A sum that is kept beside it stays wrong.
    """
    kernel, cause = program.kernel, f"{commits:,} commits overwrote another's write"
    atomic = 'set machine.writes = "atomic"'
    blocks = next((part for part in structs_in(kernel) if isinstance(part, Blocks)), None)
    known = int(blocks.bounds[-1]) if blocks else 0  # cells that are x, or are measured exactly
    if afresh := afresh_for(kernel, program.state):
        known = len(afresh.origin)
        if drift := _drift(*kept_and_exact(afresh, state)):
            yield (
                f"{cause}, so the maintained residual or predictions have drifted from x by "
                f"{drift}, and updates aim at a wrong point. {_refresh(program, cores)}, "
                f"or {atomic}."
            )
    if program.maintained:
        if drift := _drift(*program.maintained(kernel, state)):
            yield (
                f"{cause}, so the sums that the solver maintains have drifted by {drift}, and "
                f"mislead it until it works them out afresh. To avoid that, {atomic}."
            )
    elif (blocks or is_users_kernel(kernel)) and (size := np.linalg.norm(lost[known:])) > 0:
        yield (
            f"{cause}. The changes lost {'beside x' if blocks else 'in the state'} add up to "
            f"{size:.3g} in norm, and any sum that the solver maintains there has drifted by as "
            f"much. To avoid that, {atomic}."
        )


def _drift(kept: Floats, exact: Floats, least_size: float = 0.0) -> str:
    with np.errstate(all="ignore"):  # the run may have diverged
        drift, size = _norm(kept - exact), _norm(exact)
    matters = drift > ROUNDING * max(size, least_size)
    return f"{drift:.3g} in norm (the true norm is {size:.3g})" if matters else ""


def _norm(values: Floats) -> float:
    """Without squares, which overflow in a run that is diverging."""
    return float(np.hypot.reduce(values, axis=None))


def _refresh(program: Program, cores: int) -> str:
    if isinstance(program.kernel, Refreshing):
        return f"Lower refresh from {program.workload.stage_length:,}, or shorten the step"
    # Dense writes always collide, and the iteration is stable for only a few rounds of them.
    written = CELLS_PER_LINE * float(np.mean(program.workload.write_lines))
    every = 2 * cores * max(int(len(program.state) / max(written, 1.0)), 1)
    if is_users_kernel(program.kernel):
        return f"Return `Program(...).refreshing({every})` to recompute them"
    return f"Set solver.refresh = {every} to recompute them"
