"""Blocks coupled by a linear constraint, in the form (3.1) of Lan and Yang:

min Σ f_i(x_i) + f_m(x_m)   subject to   Ax + x_m = b
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints, Matrix
from asyncsim.jit import Struct, entry
from asyncsim.problems.forms.linear import LinearModel, squared_block_norms, squared_spectral_norm
from asyncsim.problems.losses import Loss
from asyncsim.problems.penalties import Penalty
from asyncsim.problems.views.blocks import Blocks
from asyncsim.problems.views.matrices import Vectors, rows_of, squared_norms


class LastBlock(Struct):
    """f_m: smooth, and a sum over coordinates."""

    def value(self, x: Floats) -> float:
        raise NotImplementedError

    def slope(self, k: int, value: float) -> float:
        raise NotImplementedError

    def prox(self, k: int, values: Floats, step: float) -> None:
        """There is no nonsmooth part. With this, `whole_prox` takes a last block too."""

    def curvature(self) -> float:
        """L, a Lipschitz constant of the slope."""
        raise NotImplementedError

    def concavity(self) -> float:
        raise NotImplementedError


class PenalisedBlock(LastBlock):
    penalty: Penalty

    def value(self, x: Floats) -> float:
        return self.penalty.value(x)

    def slope(self, k: int, value: float) -> float:
        return self.penalty.slope(value)

    def curvature(self) -> float:
        return self.penalty.curvature()

    def concavity(self) -> float:
        return self.penalty.concavity()


class PredictionBlock(LastBlock):
    """A linear model's loss, whose predictions are scale · x_m."""

    loss: Loss
    targets: Floats
    weight: float
    scale: float

    def value(self, x: Floats) -> float:
        total = 0.0
        for k in range(len(x)):
            total += self.loss.value(self.scale * x[k], self.targets[k])
        return self.weight * total

    def slope(self, k: int, value: float) -> float:
        return self.weight * self.scale * self.loss.slope(self.scale * value, self.targets[k])

    def curvature(self) -> float:
        return self.weight * self.scale**2 * self.loss.curvature()

    def concavity(self) -> float:
        return 0.0 if self.loss.convex else self.curvature()


@entry
def _value_and_slopes(last: LastBlock, x: Floats, slopes: Floats) -> float:
    for k in range(len(x)):
        slopes[k] = last.slope(k, x[k])
    return last.value(x)


@dataclass(frozen=True, eq=False)
class Coupling:
    matrix: Matrix
    """A, without the last block's columns."""
    rhs: Floats
    blocks: Blocks
    last: LastBlock
    places: Ints
    """Where each coordinate of the problem's own x stands in (x, x_m)."""
    origin: Floats
    """The x to start nearest to."""

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def concavity(self) -> float:
        return max(self.blocks.penalty.concavity(), self.last.concavity())

    @cached_property
    def columns(self) -> Vectors:
        return rows_of(self.matrix.T)

    @cached_property
    def start(self) -> Floats:
        """(x, x_m), with x as near `origin` as the box allows and the constraint met."""
        x, boxed = self.origin.copy(), slice(self.blocks.penalised)
        x[boxed] = np.clip(x[boxed], self.blocks.lower, self.blocks.upper)
        return np.concatenate([x, self.rhs - self.matrix @ x])

    @cached_property
    def squared_norm(self) -> float:
        """‖A‖², the spectral norm."""
        return squared_spectral_norm(self.matrix)

    @cached_property
    def squared_block_norm(self) -> float:
        """Ā², the largest ‖A_i‖²."""
        return float(squared_block_norms(self.matrix, self.blocks).max())

    def last_value_and_gradient(self, last: Floats) -> tuple[float, Floats]:
        gradient = np.empty(len(last))
        return _value_and_slopes(self.last, np.array(last), gradient), gradient


def split_off_loss(model: LinearModel) -> Coupling:
    """Make the predictions a last block, scaled so that the longest column of A has length 1."""
    scale = float(np.sqrt(squared_norms(model.matrix, 0).max())) or 1.0
    last = PredictionBlock(model.loss, model.targets, float(model.weight), -scale)
    rhs, places = np.zeros(len(model.targets)), np.arange(model.size)
    return Coupling(model.matrix / scale, rhs, model.blocks, last, places, model.start)
