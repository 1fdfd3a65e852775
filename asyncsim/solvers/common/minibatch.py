"""What the doubly stochastic methods share: one block's gradient over a growing mini-batch."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Count, Positive, SettingError, Spec, one_of
from asyncsim.jit import Memory, Struct
from asyncsim.problems.forms.linear import SLOPE_COST, LinearModel, Samples
from asyncsim.problems.views.matrices import squared_norms
from asyncsim.solvers.common.base import cut_batch
from asyncsim.solvers.common.kernel import KernelJob
from asyncsim.solvers.common.steps import PROX_COST, Bare, proximal_step
from asyncsim.timing.workload import CELLS_PER_LINE, Workload

MANY_BLOCKS = 100


GROWTHS = ("constant", "geometric", "polynomial", "power")
CONSTANT, GEOMETRIC, POLYNOMIAL, POWER = range(4)

USUAL_RATIO, USUAL_DEGREE = 0.95, 1.0
ROUNDING = 1 - 1e-13  # keeps a whole number from being rounded up for an error in its last digit


class MiniBatches(Struct):
    samples: Samples

    def block(self, job: KernelJob) -> tuple[int, int]:
        return self.samples.blocks.span(job.block)

    def gradient(self, x: Floats, job: KernelJob, size: int, anchors: Floats) -> None:
        """Propose the block's mean gradient over `size` draws, or over every sample once.

        Each sample's slope is taken less its entry in `anchors`, unless that is empty.
        """
        samples, count = self.samples, len(self.samples.targets)
        first, width = self.block(job)
        gradient = job.proposal[:width]
        for k in range(width):
            gradient[k] = samples.blocks.slope(first + k, x[first + k])
        for draw in range(size):
            sample = draw if size == count else job.random.below(count)
            slope = samples.slope(x, sample) - (anchors[sample] if len(anchors) else 0.0)
            samples.rows.add_part(gradient, first, sample, slope / size)

    def descend(self, memory: Memory, job: KernelJob, step: float) -> None:
        """A proximal step along the proposal, from the block as it is now."""
        first, width = self.block(job)
        proximal_step(Bare(self.samples.blocks), memory, first, width, step, job.proposal)


def batch_workload(problem: LinearModel, size: int) -> Workload:
    """Of updates with `size` samples each. A sample's slope reads its whole row."""
    work, traffic, lines = (float(cost.mean()) for cost in problem.samples.rows.costs())
    widths = np.diff(problem.blocks.bounds)
    # A sparse row is searched for the block's entries; a dense one is sliced.
    part = widths if isinstance(problem.matrix, np.ndarray) else np.full(len(widths), work)
    all_lines = np.ceil(problem.size / CELLS_PER_LINE)
    return Workload(
        work=size * (work + SLOPE_COST + part) + PROX_COST * widths,
        traffic=size * traffic,
        read_lines=all_lines * (1 - (1 - lines / all_lines) ** size),
        write_lines=np.ceil(widths / CELLS_PER_LINE),
        lipschitz=problem.block_lipschitz,
        data_bytes=traffic * len(problem.targets),
    )


def narrow_block_notes(problem: LinearModel) -> tuple[str, ...]:
    blocks = len(problem.blocks.bounds) - 1
    if blocks <= MANY_BLOCKS:
        return ()
    return (
        f"Each update reads whole rows to change one of {blocks:,} blocks; "
        "a larger problem.block_size makes a pass much cheaper.",
    )


def largest_block_norms(problem: LinearModel) -> Floats:
    """For each sample, the largest squared norm of a block of its row."""
    matrix, bounds = problem.matrix, problem.blocks.bounds
    if isinstance(matrix, np.ndarray):
        largest = np.zeros(len(matrix))
        for first, end in pairwise(bounds):
            np.maximum(largest, squared_norms(matrix[:, first:end], 1), out=largest)
        return largest
    from scipy.sparse import csc_array

    membership = csc_array((np.ones(problem.size), np.arange(problem.size), bounds))
    return (matrix.power(2) @ membership).max(axis=1).toarray().ravel()


def sample_curvature(problem: LinearModel) -> float:
    """Times a row's squared norm, this is the Lipschitz constant of its sample's gradient."""
    return problem.samples.scale * problem.loss.curvature()


class Batches(Struct):
    """Batch sizes that grow with Γ, the number of times that a block has been chosen."""

    growth: int
    scale: int
    rate: float  # the ratio, or the degree
    limit: int

    def size(self, count: int) -> int:
        factor = 1.0
        if self.growth == GEOMETRIC:
            factor = self.rate ** -min(float(count), 50.0 / -math.log(self.rate))
        elif self.growth == POWER:
            factor = (count + 1.0) ** self.rate
        elif self.growth == POLYNOMIAL:
            for t in range(1, int(self.rate) + 1):
                factor *= count + t
        return math.ceil(min(self.scale * factor * ROUNDING, self.limit))

    def sizes(self, most: int) -> Floats:
        """For Γ = 0, 1, ..., until the size stops growing or there are `most` of them."""
        sizes = [self.size(0)]
        while len(sizes) < most and sizes[-1] < self.limit and self.growth != CONSTANT:
            sizes.append(self.size(len(sizes)))
        return np.array(sizes, np.float64)


class GrowingBatches(Spec):
    growth: Annotated[str, one_of(*GROWTHS)] | None = None
    """How a block's batch grows with Γ, the number of times that the block has been chosen. It is
    `constant` at N₀; `geometric`, ⌈N₀/q^Γ⌉; `polynomial`, N₀(Γ + 1)...(Γ + v); or `power`, ⌈N₀(Γ +
    1)^v⌉. The default is `polynomial` if you give a `degree`, `constant` if you give only a
    `batch`, and otherwise `geometric`.
    """
    batch: Count | None = None
    """The batch size N₀, which `growth` multiplies. By default it is 1 if you give a step, and
    otherwise enough to keep the run stable.
    """
    ratio: Annotated[Positive, Field(lt=1)] | None = None
    """The ratio q of `geometric` growth, which is faster for a smaller one. By default it is 0.95.
    """
    degree: Annotated[Positive, Field(le=10)] | None = None
    """The degree v of `polynomial` or `power` growth. By default it is 1."""

    @model_validator(mode="after")
    def _keys_suit_growth(self) -> Self:
        growth = self.chosen_growth
        for key, users in (("ratio", ("geometric",)), ("degree", ("polynomial", "power"))):
            if getattr(self, key) is not None and growth not in users:
                remedy = f"remove it, or set growth = {users[0]!r}"
                raise SettingError(key, f"{growth} batches have none; {remedy}")
        if growth == "polynomial" and (self.degree or USUAL_DEGREE) % 1:
            raise SettingError("degree", f"= {self.degree}: make it whole, or set growth = 'power'")
        return self

    @property
    def chosen_growth(self) -> str:
        if self.growth:
            return self.growth
        if self.degree:
            return "polynomial"
        return "constant" if self.batch and not self.ratio else "geometric"

    def batch_settings(self, usual_batch: int) -> dict[str, Any]:
        """Every key that this growth has, as given or by default."""
        settings = {"growth": self.chosen_growth, "batch": self.batch or usual_batch}
        if self.chosen_growth == "geometric":
            settings["ratio"] = self.ratio or USUAL_RATIO
        elif self.chosen_growth != "constant":
            settings["degree"] = self.degree or USUAL_DEGREE
        return settings

    def batches(self, usual_batch: int, samples: int) -> Batches:
        settings = self.batch_settings(usual_batch)
        rate = settings.get("ratio", settings.get("degree", 0.0))
        return Batches(GROWTHS.index(self.chosen_growth), settings["batch"], rate, samples)

    def batch_notes(self, batches: Batches) -> Iterator[str]:
        yield from cut_batch(self.batch, batches.limit)
        given = [key for key in ("growth", "ratio", "degree") if getattr(self, key)]
        if given and batches.growth != CONSTANT and batches.scale >= batches.limit:
            yield f"solver.{given[0]} has no effect: the first batch is all the data; lower batch."
