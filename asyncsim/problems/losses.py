"""Losses of one sample, which are functions of its prediction z = aᵀx and its target.

A sample's weight is folded into its row of A, so that no solver needs to know of it.
"""

import math

import numpy as np

from asyncsim.foundations.arrays import Floats, Matrix
from asyncsim.foundations.spec import Family
from asyncsim.jit import Struct, entry
from asyncsim.jit.vectors import exp
from asyncsim.problems.views.matrices import scaled


class Loss(Struct):
    """Subclass with `value`, `slope` and `curvature`."""

    labels = False  # whether the targets are two classes, read as -1 and +1
    convex = True

    def value(self, z: float, target: float) -> float:
        raise NotImplementedError

    def slope(self, z: float, target: float) -> float:
        """The derivative in z."""
        raise NotImplementedError

    def curvature(self) -> float:
        """A Lipschitz constant of the slope."""
        raise NotImplementedError


class Squared(Loss):
    """½(z − target)²"""

    def value(self, z: float, target: float) -> float:
        return 0.5 * (z - target) ** 2

    def slope(self, z: float, target: float) -> float:
        return z - target

    def curvature(self) -> float:
        return 1.0


class LogisticLoss(Loss):
    """log(1 + exp(−target · z))"""

    labels = True

    def value(self, z: float, target: float) -> float:
        margin = target * z
        return max(-margin, 0.0) + math.log1p(math.exp(-abs(margin)))

    def slope(self, z: float, target: float) -> float:
        return -target / (1.0 + exp(target * z))

    def curvature(self) -> float:
        return 0.25


LOSSES = Family(
    Loss,
    "name",
    {
        "squared": f"{__name__}:Squared",
        "logistic": f"{__name__}:LogisticLoss",
        "sigmoid": "asyncsim.problems.kinds.sigmoid:SigmoidLoss",
    },
)


@entry
def total_and_slopes(loss: Loss, predictions: Floats, targets: Floats) -> float:
    """The sum of the losses. Each prediction is overwritten with its slope."""
    total = 0.0
    for k in range(len(predictions)):
        total += loss.value(predictions[k], targets[k])
        predictions[k] = loss.slope(predictions[k], targets[k])
    return total


class Weighted(Loss):
    """The loss of a row that was multiplied by its root. Its target is the row's number.

    Row k is multiplied by r_k = √w_k, and its loss becomes r_k² · loss(z / r_k, b_k). That has the
    curvature of the loss itself, so every Lipschitz constant still follows from the matrix alone.
    """

    loss: Loss
    targets: Floats
    roots: Floats

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.loss.convex

    @property
    def labels(self) -> bool:  # type: ignore[override]
        return self.loss.labels

    def value(self, z: float, target: float) -> float:
        root = self.roots[int(target)]
        return root * root * self.loss.value(z / root, self.targets[int(target)])

    def slope(self, z: float, target: float) -> float:
        root = self.roots[int(target)]
        return root * self.loss.slope(z / root, self.targets[int(target)])

    def curvature(self) -> float:
        return self.loss.curvature()


def weighted(
    matrix: Matrix, targets: Floats, loss: Loss, weights: Floats
) -> tuple[Matrix, Floats, Loss]:
    """A matrix, targets and a loss whose plain sum is Σ w_k · loss(a_kᵀx, b_k), for w > 0."""
    roots = np.sqrt(weights)
    matrix = scaled(matrix, roots[:, None])
    if type(loss) is Squared:
        return matrix, roots * targets, loss
    return matrix, np.arange(float(len(targets))), Weighted(loss, targets, roots)
