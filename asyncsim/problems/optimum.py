"""The least objective of a problem, and how sure it is. Duality gives a convex one a bound."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.problems.base import Problem
from asyncsim.problems.forms.composite import Composite
from asyncsim.problems.forms.linear import CANCELLED, LinearModel
from asyncsim.problems.kinds.quadratic import QuadraticModel
from asyncsim.problems.losses import LogisticLoss, Loss, Squared, Weighted, total_and_slopes
from asyncsim.problems.penalties import ElasticNet, GroupLasso
from asyncsim.problems.views.blocks import best_response_distance

ROUNDING = 1e-14  # of a gradient, as a share of the terms that it sums
FACTORED_WORK = 4e9  # multiply-adds, up to which a Hessian is formed and factored
NUDGE = 1e-5  # about the cube root of the machine's precision
PRECISION = 1e-14  # relative; the duality gap that is sought
CERTAIN = 1e-6  # and the widest at which an optimum counts as certified
NOUGHT = 1e-24  # of the objective at x = 0; an optimum below this is taken for zero
BALANCED = 1e-9  # the share of a gradient's terms that a plug-in penalty may leave unbalanced
PASSES = 10_000
SMALL_WORK = 1e9  # multiply-adds, which a search may always take
MOST_STEPS, IDLE_STEPS, FIRST_STEPS = 400, 15, 8


class ConvexModel:
    """A convex linear model in NumPy, with the lower bound on its optimum that duality gives.

    It is f(Ax) + h(x), where h is Σ lam_g ‖x_g‖ + ½ Σ l2_i x_i² within a box. For the l1 norm each
    group g is one coordinate. f needs no formula for its conjugate, since f*(u) = uᵀz − f(z) at
    u = ∇f(z).
    """

    def __init__(self, model: LinearModel) -> None:
        blocks, penalty, self.model = model.blocks, model.blocks.penalty, model
        self.matrix, self.size = model.matrix, model.size
        self.known_penalty = type(penalty) in (ElasticNet, GroupLasso)
        loss = model.loss
        self._units = loss.roots if isinstance(loss, Weighted) else 1.0  # of each prediction
        plain = loss.loss if isinstance(loss, Weighted) else loss
        self.nonnegative = type(plain) in (Squared, LogisticLoss)
        bounds = np.arange(self.size + 1) if penalty.separable else blocks.bounds
        self._firsts, self.widths = bounds[:-1], np.diff(bounds)
        penalised = np.arange(self.size) < blocks.penalised
        self.lam, self.l2 = (
            penalised * float(getattr(penalty, key, 0.0) if self.known_penalty else 0.0)
            for key in ("lam", "l2")
        )
        self.lower = np.where(penalised, blocks.lower, -math.inf)
        self.upper = np.where(penalised, blocks.upper, math.inf)
        self.factoring_work = self.size * (self.matrix.size + self.size**2 / 3)
        self.can_be_factored = self.known_penalty and self.factoring_work <= FACTORED_WORK

    def group_sums(self, values: Floats) -> Floats:
        """For each coordinate, the sum over its group."""
        if len(self.widths) == self.size:
            return values
        return np.repeat(np.add.reduceat(values, self._firsts), self.widths)

    def norms(self, x: Floats) -> Floats:
        return np.sqrt(self.group_sums(x * x))

    def loss(self, z: Floats) -> tuple[float, Floats]:
        """f and its gradient at the predictions z."""
        model, slopes = self.model, z.copy()
        total = total_and_slopes(model.loss, slopes, model.targets)
        return model.weight * total, model.weight * slopes

    def curvatures(self, z: Floats) -> Floats:
        """f's second derivatives, kept above zero."""
        most = self.model.weight * self.model.loss.curvature()
        if type(self.model.loss) is Squared:
            return np.full(len(z), most)
        nudge = NUDGE * (self._units + np.abs(z))
        rise = self.loss(z + nudge)[1] - self.loss(z - nudge)[1]
        return np.maximum(rise / (2 * nudge), 1e-40 * most)

    def penalty(self, x: Floats) -> float:
        norms = self.norms(x)
        return float(self.lam[self._firsts] @ norms[self._firsts] + 0.5 * self.l2 @ (x * x))

    def objective(self, x: Floats) -> float:
        return self.loss(self.matrix @ x)[0] + self.penalty(x)

    def gradient_terms(self, z: Floats) -> Floats:
        """The size of what each entry of Aᵀ∇f(z) sums, which its rounding error is a share of."""
        return abs(self.matrix).T @ (np.abs(self.loss(z)[1]) + self.curvatures(z) * np.abs(z))

    def rounding(self, x: Floats) -> float:
        """About how far rounding can move the objective at x."""
        value, slopes = self.loss(self.matrix @ x)
        spread = np.linalg.norm(slopes * (abs(self.matrix) @ np.abs(x)))
        return 4 * math.ulp(1.0) * float(abs(value) + self.penalty(x) + spread)

    def dual_bound(self, x: Floats, z: Floats) -> float:
        """−f*(u) − h*(−Aᵀu) at u = ∇f(z), shrunk to be feasible: no objective is below this.

        Without a penalty the dual asks that Aᵀu = 0, which can hold only up to rounding. So that
        much of Aᵀu is left out of h*, and its product with x stands for that with the minimiser.
        """
        value, slopes = self.loss(z)
        pull = -(self.matrix.T @ slopes)
        norms, allowed = self.norms(pull), ROUNDING * self.norms(self.gradient_terms(z))
        kept = np.where(norms <= self.lam + allowed, np.minimum(norms, self.lam), norms)
        feasible = pull * (kept / np.where(norms > 0, norms, 1.0))
        unbounded = (self.l2 == 0) & np.isinf(np.where(pull > 0, self.upper, self.lower))
        over = unbounded & (kept > self.lam)
        shrink = float((self.lam[over] / kept[over]).min(initial=1.0))
        if shrink < 1 and not self.nonnegative:  # f*(shrink · u) ≤ shrink · f*(u) needs f ≥ 0
            return -math.inf
        left_out = (pull - feasible) * x
        # Beside a penalty that rounding rivals, x may be far from the minimiser along a flat f.
        smooth = value - slopes @ z - np.where(self.lam > 0, 2 * np.abs(left_out), left_out).sum()
        excess = np.where(unbounded, 0.0, np.maximum(shrink * kept - self.lam, 0.0))
        return float(shrink * smooth - self._conjugate(shrink * feasible, excess))

    def _conjugate(self, pull: Floats, excess: Floats) -> float:
        """h*, given by how much each |pull| exceeds lam."""
        reach = np.where(excess > 0, math.inf, 0.0)
        np.divide(excess, self.l2, out=reach, where=self.l2 > 0)
        best = np.clip(np.copysign(reach, pull), self.lower, self.upper)
        return float(pull @ best) - self.penalty(best)


@dataclass(frozen=True, eq=False)
class Optimum:
    value: float
    """The least objective that was found, or the one that the problem states."""
    lower: float
    """Proven to be at most the optimum, and so −∞ where nothing is proven."""
    scale: float
    """What a gap is a share of."""
    x: Floats = field(repr=False)
    """Where the value was found; empty if it was stated."""

    @classmethod
    def stated(cls, value: float) -> Self:
        return cls(value, value, abs(value) or 1.0, np.empty(0))

    @property
    def was_found(self) -> bool:
        return bool(self.x.size)

    @property
    def doubt(self) -> float:
        """By how much a gap may be understated."""
        return (self.value - self.lower) / self.scale

    @property
    def certain(self) -> bool:
        return self.doubt <= CERTAIN

    def gap(self, objective: float) -> float:
        return (objective - self.value) / self.scale

    def is_undercut(self, objective: float) -> bool:
        """Whether this objective shows the value to be wrong."""
        return self.gap(objective) < -1e-9 - (2 * self.doubt if self.lower > -math.inf else 0.0)


def is_convex(problem: Problem) -> bool:
    """As far as its loss and its penalty say."""
    if not isinstance(problem, Composite):
        return False
    return getattr(problem, "loss", Loss).convex and problem.blocks.penalty.convex


def convex_model(problem: Problem) -> ConvexModel | None:
    if not is_convex(problem):
        return None
    if isinstance(problem, QuadraticModel):  # as least squares, by a square root of the Hessian
        scale = np.sqrt(np.where(problem.hessian.diagonal() > 0, problem.hessian.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(problem.hessian / scale / scale[:, None])
        values[values < 1e-15 * len(values)] = 0.0
        root = np.sqrt(values)[:, None] * vectors.T * scale
        problem = LinearModel(
            root, root @ problem.centre, Squared(), problem.blocks, weight=1.0, form="residual"
        )
    return ConvexModel(problem) if isinstance(problem, LinearModel) else None


def search(
    problem: Problem, x: Floats, *, precision: float = PRECISION, passes: float = PASSES
) -> Optimum:
    """Go on from x as far as can be done in about so many passes, and certify the end."""
    model = convex_model(problem)
    if model is None or not model.known_penalty:
        value = problem.objective(x)
        lower = value - _imbalance(model, x) if model else -math.inf
        found = Optimum(value, lower, abs(value) or 1.0, x)
    else:
        with np.errstate(all="ignore"):
            passes = max(passes, SMALL_WORK / (model.matrix.size or 1))
            found = _by_duality(model, x, precision, passes)
    if model is None:
        return found
    at_zero = model.loss(np.zeros(model.matrix.shape[0]))[0]
    if model.nonnegative and 0 <= found.value <= NOUGHT * at_zero:
        found = replace(found, value=0.0, lower=0.0, scale=at_zero or 1.0)
    if getattr(problem, "uses_gram", False) and found.value > CANCELLED * at_zero / 2:
        # A run's objective is then a difference from that at zero, and only as exact.
        found = replace(found, lower=found.lower - 4 * math.ulp(at_zero))
    return found


def _by_duality(model: ConvexModel, x: Floats, precision: float, passes: float) -> Optimum:
    at_zero = abs(model.loss(np.zeros(model.matrix.shape[0]))[0])
    value, lower = math.inf, 0.0 if model.nonnegative else -math.inf
    for point, predictions in _candidates(model, x, precision, passes):
        if (objective := model.objective(point)) < value:
            x, value = point, objective
        lower = max(lower, model.dual_bound(point, predictions))
        rounding = model.rounding(x)
        if value - lower <= max(precision * abs(value), rounding, NOUGHT * at_zero):
            break
    return Optimum(value, min(lower, value) - rounding, abs(value) or 1.0, x)


def _candidates(
    model: ConvexModel, x: Floats, precision: float, passes: float
) -> Iterator[tuple[Floats, Floats]]:
    """Points and their predictions: x, a few steps in case it is close, then the central path."""
    yield x, model.matrix @ x
    if (model.lower == model.upper).any():  # the box has no inside
        return
    from asyncsim.problems.barrier import Barrier  # with SciPy, which is slow to import

    size = abs(model.objective(x)) or 1.0
    for share, steps in ((precision, FIRST_STEPS), (1.0, MOST_STEPS)):
        barrier, idle = Barrier(model, x, share * size / model.size / 4), 0
        for _ in range(steps):
            if barrier.passes >= passes or idle >= IDLE_STEPS:
                break
            decrement = barrier.step(passes - barrier.passes)
            point = np.clip(barrier.x, model.lower, model.upper)
            yield point, barrier.z
            least = precision * (abs(model.objective(point)) or size) / model.size / 4
            if decrement <= barrier.mu:
                idle += barrier.mu <= 2 * least
                barrier.mu = max(barrier.mu / 30, min(least, barrier.mu))
        passes -= barrier.passes


def _imbalance(model: ConvexModel, x: Floats) -> float:
    """For a penalty known only by its prox: the error at x, if the optimality conditions hold."""
    problem, z = model.model, model.matrix @ x
    response, constants = model.matrix.T @ model.loss(z)[1], problem.block_lipschitz
    best_response_distance(problem.blocks, x, response, constants)
    residual = np.abs(x - response) * np.repeat(constants, np.diff(problem.blocks.bounds))
    balanced = (residual <= BALANCED * model.norms(model.gradient_terms(z))).all()
    return float(residual @ np.abs(x)) + model.rounding(x) if balanced else math.inf
