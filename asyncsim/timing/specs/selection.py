"""Which block an update takes. Every engine asks the same stateless, compiled rule."""

from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from asyncsim.errors import InputError
from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import Positive, SettingError, Spec, one_of
from asyncsim.jit import Struct, compiled, entry
from asyncsim.jit.stream import keyed, unit
from asyncsim.timing.workload import Workload

UNIFORM, WEIGHTED, CYCLIC, SHUFFLED = range(4)
RULES = {
    "uniform": UNIFORM,
    "lipschitz": WEIGHTED,
    "poisson": WEIGHTED,
    "cyclic": CYCLIC,
    "shuffled": SHUFFLED,
}


class Selection(Spec):
    """How the block of each update is chosen.

    For a solver that takes one sample at a time, such as `hogwild`, a block is a sample. Some
    solvers have defaults of their own for keys that are left out.

    Examples
    --------
    Each core goes round its own share of the blocks.

    >>> import asyncsim
    >>> asyncsim.Selection(rule="cyclic", partition=True)
    Selection(rule='cyclic', partition=True, rates=None)
    """

    rule: Annotated[str, one_of(*RULES)] | None = None
    """The rule that chooses each update's block. `uniform`, the usual default, draws it at random;
    `lipschitz` draws in proportion to the blocks' constants, and `poisson` in proportion to
    `rates`; `cyclic` takes the blocks in order, and `shuffled` in a new order for each pass.
    """
    partition: bool | None = None
    """Whether each core owns an equal run of the blocks, and applies the rule only to those. It is
    off by default, unless nodes pass messages or the solver needs it.
    """
    rates: Annotated[tuple[Positive, ...], Field(min_length=1)] | None = None
    """The rates of the blocks' Poisson clocks, for the rule `poisson`. By default all are 1, and a
    short list is spread over equal runs of blocks. On a machine they only weigh the choice.
    """

    if TYPE_CHECKING:  # keys are given in looser types than they are kept in

        def __init__(self, **keys: Any) -> None: ...

    @model_validator(mode="after")
    def _rates_need_clocks(self) -> Self:
        if self.rates and self.rule != "poisson":
            raise SettingError("rates", 'only Poisson clocks have them; set rule = "poisson"')
        return self

    def over(self, default: "Selection") -> "Selection":
        """This, with its gaps filled from `default`."""
        if not self.model_fields_set:
            return default
        rates = default.rates if self.rule in (None, default.rule) else None
        return default.replace(**{"rates": rates} | self.model_dump(exclude_none=True))

    def weights(self, workload: Workload) -> Floats:
        if self.rule != "lipschitz":
            return spread(self.rates or (1.0,), workload.blocks, "selection.rates")
        if workload.lipschitz is None:
            raise InputError(
                "selection.rule = 'lipschitz': this solver's blocks have no such constants; "
                "use 'uniform'"
            )
        return workload.lipschitz

    def selector(self, workload: Workload, cores: int, seed: int) -> "Selector":
        owners = cores if self.partition else 1
        if owners > workload.blocks:
            raise InputError(
                f"selection.partition: {cores} cores cannot each own one of {workload.blocks} "
                "blocks; use fewer cores, smaller blocks, or partition = false"
            )
        rule = RULES[self.rule or "uniform"]
        weights = self.weights(workload) if rule == WEIGHTED else np.empty(0)
        return Selector(
            rule,
            workload.links.bounds
            if workload.links
            else np.arange(owners + 1) * workload.blocks // owners,
            np.concatenate([[0.0], np.cumsum(weights)]),
            seeds.derive(seed, "selection"),
        )


def spread(values: tuple[float, ...], blocks: int, key: str) -> Floats:
    """A value for each block, from one for each of some equal runs of blocks."""
    if len(values) > blocks:
        raise InputError(f"{key} has {len(values)} entries for {blocks} blocks; shorten it")
    return np.array(values, np.float64)[np.arange(blocks) * len(values) // blocks]


class Selector(Struct):
    rule: int
    shares: Ints  # core p owns blocks shares[p] to shares[p + 1]; one share is everybody's
    cumulative: Floats
    key: int

    def choose(self, core: int, own: int, ticket: int) -> int:
        """The block for this core's `own`-th update, which is the `ticket`-th of all to start."""
        owner, turn = (core, own) if len(self.shares) > 2 else (0, ticket)
        first = self.shares[owner]
        size = self.shares[owner + 1] - first
        if self.rule == CYCLIC:
            return first + turn % size
        if self.rule == SHUFFLED:
            return first + _permute(turn % size, size, keyed(keyed(self.key, owner), turn // size))
        chance = unit(keyed(self.key, (core << 42) + own))  # a stretch of one stream for each core
        if self.rule == UNIFORM:
            return first + int(chance * size)
        return _bisect(self.cumulative, first, first + size, chance)


@compiled
def _bisect(cumulative: Floats, low: int, high: int, chance: float) -> int:
    level = cumulative[low] + chance * (cumulative[high] - cumulative[low])
    while high - low > 1:
        middle = (low + high) >> 1
        if cumulative[middle] <= level:
            low = middle
        else:
            high = middle
    return low


@compiled
def _permute(index: int, size: int, key: np.uint64) -> int:
    """A random permutation that needs no table: a Feistel network, repeated until in range."""
    half = 2
    while 1 << 2 * half < size:
        half += 1
    mask = (1 << half) - 1
    turns = max(6, 32 // half)  # narrow halves mix slowly
    while True:
        left, right = index >> half, index & mask
        for turn in range(turns):
            left, right = right, left ^ (int(np.int64(keyed(key, 16 * right + turn))) & mask)
        index = left << half | right
        if index < size:
            return index


@entry
def choose(selector: Selector, core: int, own: int, ticket: int) -> int:
    return selector.choose(core, own, ticket)
