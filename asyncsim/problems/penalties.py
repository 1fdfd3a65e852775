"""Penalties: functions of one block's values, with a proximal map."""

import math
from typing import Annotated

from pydantic import Field

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.keys import document, struct_fields
from asyncsim.foundations.spec import Family, NonNegative, Number, Positive
from asyncsim.jit import Struct
from asyncsim.jit.vectors import copy, dot, soft_threshold

NUDGE = 1e-8  # about the root of the machine's precision


class Penalty(Struct):
    """The base class of a penalty on x, as a function of one block's values with a proximal map.

    A subclass writes two methods. `value` gives the penalty's part of the objective, and `prox` is
    how solvers step through it without needing a gradient. They are compiled into the solver's
    kernel, so they may use only what numba can compile. Each annotated field of the subclass is a
    key, and one named `lam` gets the problem's `lam`.

    A nonconvex penalty is split in two. `prox` and `subgradient` are then those of its convex part.
    The subclass also writes `slope` and `curvature` for the smooth rest, whose derivative solvers
    add to the loss's gradient.

    Attributes
    ----------
    separable : bool, default True
        Whether the penalty is a sum over single coordinates. One that is not takes no box, and
        `hogwild`, `rapdual` and `admm` refuse it.
    convex : bool, default True
        Whether the penalty is convex. One that is not must be split as above.
    smooth : bool, default False
        Whether `slope` is the penalty's whole derivative, and `prox` does nothing. A `sensing`
        problem needs that.

    Examples
    --------
    >>> import asyncsim, numpy
    >>> class Ridge(asyncsim.Penalty):
    ...     lam: float
    ...
    ...     def value(self, block):
    ...         return 0.5 * self.lam * (block**2).sum()
    ...
    ...     def prox(self, block, step):
    ...         block /= 1 + step * self.lam
    >>> block = numpy.array([3.0, -6.0])
    >>> Ridge(lam=0.5).prox(block, 1.0)
    >>> block.tolist()
    [2.0, -4.0]
    >>> problem = asyncsim.Regression(data="diabetes", penalty=Ridge(lam=0.5))
    """

    separable = True
    convex = True
    smooth = False

    def __init_subclass__(cls) -> None:
        document(cls, struct_fields)

    def value(self, block: Floats) -> float:
        """Return the penalty on one block.

        Parameters
        ----------
        block : numpy.ndarray
            The values of the block's coordinates.

        Returns
        -------
        float
            The whole penalty, with any nonconvex part.
        """
        raise NotImplementedError

    def prox(self, block: Floats, step: float) -> None:
        """Apply the proximal map of the penalty, or of its convex part, in place.

        Parameters
        ----------
        block : numpy.ndarray
            A block's values, to be overwritten with the u that minimises step · penalty(u) + ½‖u −
            block‖².
        step : float
            The length of the step.
        """
        raise NotImplementedError

    def subgradient(self, block: Floats, into: Floats) -> None:
        """Find the shortest subgradient of the penalty's convex part.

        Unless a subclass overrides this, it is found from a very short proximal step.

        Parameters
        ----------
        block : numpy.ndarray
            The values of a block's coordinates.
        into : numpy.ndarray
            An array of the same length, to be overwritten with the subgradient.
        """
        copy(block, into)
        self.prox(into, NUDGE)
        for k in range(len(block)):
            into[k] = (block[k] - into[k]) / NUDGE

    def slope(self, value: float) -> float:
        """Return the derivative of the penalty's smooth part at one coordinate.

        Parameters
        ----------
        value : float
            The coordinate's value.

        Returns
        -------
        float
            The derivative, which is 0 unless a subclass overrides this.
        """
        return 0.0

    def curvature(self) -> float:
        """Say how sharply the penalty's smooth part can bend.

        Returns
        -------
        float
            A Lipschitz constant of `slope`, which is 0 unless a subclass overrides this.
        """
        return 0.0

    def concavity(self) -> float:
        """Say how far the penalty can bend downward.

        Returns
        -------
        float
            A μ for which the penalty plus ½μ‖x‖² is convex. By default it is 0 for a convex
            penalty, and otherwise `curvature()`.
        """
        return 0.0 if self.convex else self.curvature()


PENALTIES = Family(
    Penalty,
    "name",
    {
        "l1": f"{__name__}:ElasticNet",  # with l2 = 0: one type fewer to compile
        "elastic-net": f"{__name__}:ElasticNet",
        "group-lasso": f"{__name__}:GroupLasso",
        "log": f"{__name__}:LogPenalty",
        "exp": f"{__name__}:ExpPenalty",
        "scad": f"{__name__}:SmoothedScad",
    },
)


class ElasticNet(Penalty):
    """lam · ‖x‖₁ + ½ l2 · ‖x‖².

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Lasso(data="diabetes", lam=1, penalty={"name": "elastic-net", "l2": 0.5}).penalty
    {'name': 'elastic-net', 'l2': 0.5}
    """

    lam: NonNegative
    """The weight of the l1 norm. In a scenario it is by default the problem's `lam`."""
    l2: NonNegative = 0.0
    """The weight of half the squared Euclidean norm."""

    def value(self, block: Floats) -> float:
        total = 0.0
        for k in range(len(block)):
            total += self.lam * abs(block[k]) + 0.5 * self.l2 * block[k] ** 2
        return total

    def prox(self, block: Floats, step: float) -> None:
        for k in range(len(block)):
            block[k] = soft_threshold(block[k], step * self.lam)
            if self.l2:
                block[k] /= 1.0 + step * self.l2

    def subgradient(self, block: Floats, into: Floats) -> None:
        for k in range(len(block)):
            into[k] = math.copysign(self.lam, block[k]) + self.l2 * block[k] if block[k] else 0.0


class GroupLasso(Penalty):
    """lam · Σ‖x_b‖₂, over the blocks b.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Lasso(data="diabetes", lam=1, penalty="group-lasso", groups=[4, 6]).penalty
    {'name': 'group-lasso'}
    """

    lam: NonNegative
    """The weight of the penalty. In a scenario it is by default the problem's `lam`."""
    separable = False

    def value(self, block: Floats) -> float:
        return self.lam * math.sqrt(dot(block, block))

    def prox(self, block: Floats, step: float) -> None:
        norm = math.sqrt(dot(block, block))
        shrink = 0.0 if norm <= step * self.lam else 1.0 - step * self.lam / norm
        for k in range(len(block)):
            block[k] *= shrink


class Concave(Penalty):
    """lam · Σ h(|x_i|). Subclass with `height`, `steepness`, `slope` and `curvature`.

    It is nearer than l1 to counting nonzeros, and a difference of convex functions. As in Cannelli
    et al.'s (12), h(x) = η|x| − h⁻(x), where η = h′(0+) and h⁻ is convex and smooth.
    """

    lam: NonNegative
    """The weight of the penalty. In a scenario it is by default the problem's `lam`."""
    theta: Positive = 20.0
    """How sharply the penalty bends. A larger one is nearer to counting nonzeros."""
    convex = False

    def height(self, size: float) -> float:
        """h"""
        raise NotImplementedError

    def steepness(self) -> float:
        """η"""
        raise NotImplementedError

    def value(self, block: Floats) -> float:
        total = 0.0
        for k in range(len(block)):
            total += self.height(abs(block[k]))
        return self.lam * total

    def prox(self, block: Floats, step: float) -> None:
        threshold = step * self.lam * self.steepness()
        for k in range(len(block)):
            block[k] = soft_threshold(block[k], threshold)


class LogPenalty(Concave):
    """`lam · Σ log(1 + theta · |x_i|) / log(1 + theta)`.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Lasso(data="diabetes", lam=1, penalty={"name": "log", "theta": 5}).penalty
    {'name': 'log', 'theta': 5}
    """

    def height(self, size: float) -> float:
        return math.log1p(self.theta * size) / math.log1p(self.theta)

    def steepness(self) -> float:
        return self.theta / math.log1p(self.theta)

    def slope(self, value: float) -> float:
        return -self.curvature() * value / (1.0 + self.theta * abs(value))

    def curvature(self) -> float:
        return self.lam * self.theta * self.steepness()


class ExpPenalty(Concave):
    """`lam · Σ (1 − exp(−theta · |x_i|))`.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Lasso(data="diabetes", lam=1, penalty={"name": "exp", "theta": 5}).penalty
    {'name': 'exp', 'theta': 5}
    """

    def height(self, size: float) -> float:
        return -math.expm1(-self.theta * size)

    def steepness(self) -> float:
        return self.theta

    def slope(self, value: float) -> float:
        return -math.copysign(self.lam * self.theta * self.height(abs(value)), value)

    def curvature(self) -> float:
        return self.lam * self.theta**2


class SmoothedScad(Penalty):
    """lam · Σ p(√(x² + ε)), where p has slope λ up to λ, and bends to be flat from γλ on.

    This is Fan and Li's smoothly clipped absolute deviation, rounded at zero as Lan and Yang do. It
    is smooth, so it gives no exact zeros.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Lasso(data="diabetes", lam=1, penalty={"name": "scad", "gamma": 3.7}).penalty
    {'name': 'scad', 'gamma': 3.7}
    """

    lam: NonNegative
    """The weight of the penalty. In a scenario it is by default the problem's `lam`."""
    threshold: Positive = 2.0
    """The size λ up to which the penalty has the slope λ."""
    gamma: Annotated[Number, Field(gt=2)] = 4.0
    """The multiple γ of `threshold` from which the penalty is flat."""
    epsilon: Positive = 1e-3
    """The ε that rounds the penalty's corner at zero."""

    convex = False
    smooth = True

    def value(self, block: Floats) -> float:
        knee, flat, total = self.threshold, self.gamma * self.threshold, 0.0
        for k in range(len(block)):
            size = min(math.sqrt(block[k] ** 2 + self.epsilon), flat)
            total += knee * size - max(size - knee, 0.0) ** 2 / (2 * (self.gamma - 1))
        return self.lam * total

    def prox(self, block: Floats, step: float) -> None:
        pass

    def slope(self, value: float) -> float:
        size = math.sqrt(value * value + self.epsilon)
        bent = (self.gamma * self.threshold - size) * (1 / (self.gamma - 1))
        return self.lam * min(max(bent, 0.0), self.threshold) * value / size

    def curvature(self) -> float:
        return max(self.lam * self.threshold / math.sqrt(self.epsilon), self.concavity())

    def concavity(self) -> float:
        return self.lam / (self.gamma - 1)
