"""Sigmoid least squares: the nonconvex classifier of Lei and Shanbhag, section 5.2."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import NonNegative
from asyncsim.jit.vectors import exp
from asyncsim.problems.forms.linear import LinearModel
from asyncsim.problems.kinds.regression import LossTable, Regression
from asyncsim.problems.losses import Loss, Weighted

# In terms of the miss s, the second derivative is s²(1 − s)(2 − 3s), which is largest here.
STEEPEST_MISS = (15 - math.sqrt(33)) / 24
NO_CLASSES = (
    "This loss does not read the targets as classes, so misclassified only compares their signs; "
    'use kind = "regression" for it.'
)


class SigmoidLoss(Loss):
    """½(y − φ(z))², where φ(z) = 1/(1 + exp(−z)) and y is the label as 0 or 1.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Regression(data="breast-cancer", lam=0.1, loss="sigmoid").loss
    {'name': 'sigmoid'}
    """

    labels = True
    convex = False

    def miss(self, z: float, target: float) -> float:
        """|y − φ(z)|"""
        return 1.0 / (1.0 + exp(target * z))

    def value(self, z: float, target: float) -> float:
        return 0.5 * self.miss(z, target) ** 2

    def slope(self, z: float, target: float) -> float:
        miss = self.miss(z, target)
        return -target * miss**2 * (1.0 - miss)

    def curvature(self) -> float:
        return STEEPEST_MISS**2 * (1 - STEEPEST_MISS) * (2 - 3 * STEEPEST_MISS)


class Classifier(LinearModel):
    def errors(self, x: Floats) -> dict[str, float]:
        loss, labels, weights = self.loss, self.targets, None
        if isinstance(loss, Weighted):
            labels, weights = loss.targets, loss.roots**2
        wrong = (self.matrix @ x > 0) != (labels > 0)
        return {"misclassified": float(np.average(wrong, weights=weights))} | super().errors(x)


class Sigmoid(Regression):
    """Sigmoid least squares on two classes, by default with an intercept and no penalty.

    It is not convex. Its history has the share of samples that are `misclassified`.

    Examples
    --------
    >>> import asyncsim
    >>> problem = {"kind": "sigmoid", "data": "breast-cancer"}
    >>> asyncsim.Scenario(problem=problem).problem.intercept
    True
    """

    kind: Literal["sigmoid"] = "sigmoid"
    loss: LossTable = Field({"name": "sigmoid"})
    lam: NonNegative | None = 0.0
    """The weight of the penalty."""
    intercept: bool = True

    builds = Classifier

    def build(self, seed: int) -> LinearModel:
        model = super().build(seed)
        if not model.loss.labels:
            model.notes += (NO_CLASSES,)
        return model
