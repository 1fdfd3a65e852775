"""Step rules that several solvers share, and the solvers that notes recommend for a difficulty."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Self

from pydantic import model_validator

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Index, SettingError, one_of
from asyncsim.jit import Memory, Struct, compiled
from asyncsim.jit.intrinsics import window
from asyncsim.problems.forms.composite import Composite
from asyncsim.problems.views.blocks import Blocks
from asyncsim.solvers.common.base import Solver

PROX_COST = 15.0  # of a coordinate's step, in dense multiply-adds

# It learns its step, so a loss that flattens out is not held to its worst curvature.
FOR_OUTLIERS = 'solver = {name = "asyflexa", surrogate = "linear", adapt_tau = true}'
# It needs the square root of the passes that an unaccelerated method does.
FOR_CORRELATION = 'solver = "ag" with stop.updates = 1000000, on one core'
# They give every core's gradient the same weight in every step.
FOR_SHARDS = "malenia", "piag"


def safe_step(problem: Composite, delay: float) -> float:
    """The share of a full block step that is safe while `delay` other steps go unseen.

    Each unseen step does about `coupling` of this one's job already.
    """
    return 1 / (1 + delay * problem.coupling) if delay else 1.0


@compiled
def diminished(first: float, decay: float, k: int) -> float:
    """γ_k of the rule γ ← γ(1 − decay · γ), to within a relative (decay · first)².

    In closed form, since a γ that every core rewrote would cost more than the update itself.
    """
    if decay == 0.0:
        return first
    return 1.0 / (1.0 / first + decay * (k + math.log1p(decay * first * k)))


def decay_notes(first: float, decay: float) -> Iterator[str]:
    if decay * first >= 1:
        yield (
            f"solver.decay = {decay:g} would make the second step {first * (1 - decay * first):g}. "
            "The steps fell about as 1/(1/step + decay · k) instead."
        )


class Bare(Struct):
    """x, with nothing maintained beside it."""

    blocks: Blocks

    def compare_and_write(self, memory: Memory, i: int, seen: float, value: float) -> bool:
        return memory.compare_and_store(i, seen, value)


@compiled
def proximal_step(
    problem: Any, memory: Memory, first: int, width: int, step: float, proposal: Floats
) -> None:
    """x_b ← prox(x_b − step · gradient), each coordinate in one atomic step from its current value.

    `proposal` begins with the gradient, and has room for two more blocks. `problem` is a
    `Coordinates` or a `Bare`.
    """
    if not memory.atomic:  # nobody can get in between, and the loop below takes twice as long
        moved = window(proposal, 0, width)
        for k in range(width):
            moved[k] = memory.state[first + k] - step * moved[k]
        problem.blocks.prox(first, moved, step)
        for k in range(width):
            problem.compare_and_write(memory, first + k, memory.state[first + k], moved[k])
        return
    seen, moved, done = window(proposal, width, width), window(proposal, 2 * width, width), 0
    while done < width:  # once, unless another core gets in between
        for k in range(width):
            if k >= done:
                seen[k] = memory.state[first + k]
            moved[k] = seen[k] - step * proposal[k]
        problem.blocks.prox(first, moved, step)
        for k in range(done, width):
            if not problem.compare_and_write(memory, first + k, seen[k], moved[k]):
                break
            done += 1


class Damping(Struct):
    limit: int  # -1 for none
    drops: bool

    def factor(self, staleness: int) -> float:
        if self.limit < 0 or staleness <= self.limit:
            return 1.0
        return 0.0 if self.drops else (1 + self.limit) / (1 + staleness)


class DelayAdaptive(Solver):
    """A gradient-type solver, whose step can answer to the staleness that each update meets."""

    delay_rule: Annotated[str, one_of("none", "scale", "drop")] = "none"
    """What happens to an update that is staler than `delay_limit`. `scale` multiplies its step by
    (1 + limit)/(1 + staleness), and `drop` takes no step.
    """
    delay_limit: Index | None = None
    """The greatest staleness that `delay_rule` leaves alone. By default it is 0 for `scale`, and
    twice the expected staleness for `drop`.
    """

    @model_validator(mode="after")
    def _limit_needs_rule(self) -> Self:
        if self.delay_limit is not None and not self.adapts:
            raise SettingError("delay_limit", 'it needs a delay_rule; add "scale" or "drop"')
        return self

    @property
    def adapts(self) -> bool:
        return self.delay_rule != "none"

    def damping(self, delay: float) -> Damping:
        drops = self.delay_rule == "drop"
        default = math.ceil(2 * delay) if drops else 0
        limit = default if self.delay_limit is None else self.delay_limit
        return Damping(limit if self.adapts else -1, drops)

    def delay_notes(self, delay: float) -> Iterator[str]:
        if self.delay_rule == "drop" and self.delay_limit is not None and self.delay_limit < delay:
            yield (
                f"solver.delay_limit = {self.delay_limit} is below the mean staleness of "
                f"{delay:.3g}, so many updates may be dropped. They still count as updates; the "
                "staleness histogram above the limit says how many."
            )

    def felt_delay(self, delay: float) -> float:
        """The delay that a default step must allow for."""
        return min(delay, self.damping(delay).limit) if self.adapts else delay
