"""Losses of one sample, which are functions of its prediction z = aᵀx and its target.

A sample's weight is folded into its row of A, so that no solver needs to know of it.
"""

import math

import numpy as np

from asyncsim.foundations.arrays import Floats, Matrix
from asyncsim.foundations.keys import document, struct_fields
from asyncsim.foundations.spec import Family
from asyncsim.jit import Struct, entry
from asyncsim.jit.vectors import exp
from asyncsim.problems.views.matrices import scaled


class Loss(Struct):
    """The base class of a linear model's loss, as a function of one sample's prediction and target.

    A subclass writes three methods. `value` gives the objective, `slope` gives the gradients, and
    `curvature` gives the Lipschitz constants from which steps follow. They are compiled into the
    solver's kernel, so they may use only what numba can compile. Each annotated field of the
    subclass is a key, which a scenario can set and sweep.

    Attributes
    ----------
    labels : bool, default False
        Whether the targets are two classes, which are then read as −1 and +1.
    convex : bool, default True
        Whether the loss is convex in the prediction. Solvers and theorems rely on it.

    Examples
    --------
    >>> import asyncsim
    >>> class Huber(asyncsim.Loss):
    ...     width: float = 1.0
    ...
    ...     def value(self, z, target):
    ...         inner = min(abs(z - target), self.width)
    ...         return inner * (abs(z - target) - inner / 2)
    ...
    ...     def slope(self, z, target):
    ...         return max(-self.width, min(z - target, self.width))
    ...
    ...     def curvature(self):
    ...         return 1.0
    >>> Huber(width=2.0).value(5.0, 0.0)
    8.0
    >>> problem = asyncsim.Regression(data="diabetes", lam=0.1, loss=Huber(width=2.0))
    """

    labels = False
    convex = True

    def __init_subclass__(cls) -> None:
        document(cls, struct_fields)

    def value(self, z: float, target: float) -> float:
        """Return the loss of one sample.

        Parameters
        ----------
        z : float
            The sample's prediction.
        target : float
            The sample's target, which is −1 or +1 if `labels` is true.

        Returns
        -------
        float
            The loss, before the mean over the samples is taken.
        """
        raise NotImplementedError

    def slope(self, z: float, target: float) -> float:
        """Return the derivative of one sample's loss.

        Parameters
        ----------
        z : float
            The sample's prediction.
        target : float
            The sample's target, which is −1 or +1 if `labels` is true.

        Returns
        -------
        float
            The derivative of `value` with respect to `z`.
        """
        raise NotImplementedError

    def curvature(self) -> float:
        """Say how sharply the loss can bend, from which solvers choose their steps.

        Returns
        -------
        float
            A positive bound on the size of the second derivative of `value` in `z`.
        """
        raise NotImplementedError


class Squared(Loss):
    """½(z − y)², for a prediction z and a target y.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Regression(data="breast-cancer", lam=0.1, loss="squared").loss
    {'name': 'squared'}
    """

    def value(self, z: float, target: float) -> float:
        return 0.5 * (z - target) ** 2

    def slope(self, z: float, target: float) -> float:
        return z - target

    def curvature(self) -> float:
        return 1.0


class LogisticLoss(Loss):
    """log(1 + exp(−yz)), for a prediction z and a label y = ±1.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Regression(data="breast-cancer", lam=0.1, loss="logistic").loss
    {'name': 'logistic'}
    """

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
