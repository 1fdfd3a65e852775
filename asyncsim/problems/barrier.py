"""Newton's method on a logarithmic barrier, which no scaling of the rows or columns slows.

Kim, Koh, Lustig, Boyd and Gorinevsky, IEEE JSTSP 1(4), 2007, with groups and a box. A norm's
barrier, with its bound minimised out, is q − μ log(μ + q), where q = √(μ² + lam² ‖x_g‖²).
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import brentq
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator, cg

from asyncsim.foundations.arrays import Floats
from asyncsim.problems.optimum import ConvexModel
from asyncsim.problems.views.matrices import to_dense

DENSE_SPEEDUP = 20  # of a multiply-add in factoring over one in a product with a vector
RIDGE = 1e-13  # lets a singular Hessian be factored; conjugate gradients make up for it
LONGEST_STEP = 8.0
STEP_PASSES = 10  # about what a step costs beside its linear solve


class Barrier:
    """The predictions z and the slacks are maintained, and so are finer than x's last digit."""

    def __init__(self, model: ConvexModel, x: Floats, mu: float) -> None:
        self._model, self.mu, self.passes = model, mu, 0.0
        self._squares = model.matrix * model.matrix
        z = model.matrix @ x
        diagonal = self._squares.T @ model.curvatures(z)
        diagonal[diagonal == 0] = 1.0
        gradient = model.matrix.T @ model.loss(z)[1]
        inset = mu / (np.abs(gradient) + model.lam + np.sqrt(mu * diagonal))
        inset = np.minimum(inset, (model.upper - model.lower) / 4)
        self.x = np.clip(x, model.lower + inset, model.upper - inset)
        self.z = model.matrix @ self.x
        self._slacks = np.maximum([self.x - model.lower, model.upper - self.x], inset)
        # Where the loss is flat, a bound on one side alone would push x away for ever.
        side = np.isfinite(model.lower) * 1.0 - np.isfinite(model.upper)
        self._restraint = side / (np.abs(x) + np.sqrt(max(abs(model.objective(x)), mu) / diagonal))

    def step(self, passes: float) -> float:
        """Move along the Newton direction, within about so many passes. Returns the decrement²."""
        model = self._model
        value, slopes = model.loss(self.z)
        gradient = model.matrix.T @ slopes + self._gradient(self.x, self._slacks)
        direction = self._solve(-gradient, passes)
        image, apart = model.matrix @ direction, np.array([direction, -direction])

        def slope(t: float) -> float:
            own = self._gradient(self.x + t * direction, self._slacks + t * apart)
            return float(model.loss(self.z + t * image)[1] @ image + own @ direction)

        self.passes += STEP_PASSES
        if not math.isfinite(first := slope(0.0)):
            return 0.0
        t = 0.99 / max(float((-apart / self._slacks).max()), 1 / LONGEST_STEP)
        if -first <= math.ulp(value):  # rounding would mislead a search along the line
            t = min(t, 1.0)
        else:
            while not math.isfinite(last := slope(t)):  # a loss may overflow
                t /= 16
            if last > 0:
                t = brentq(slope, 0.0, t, xtol=1e-300, rtol=1e-6, maxiter=300, disp=False)
        self.x, self.z = self.x + t * direction, self.z + t * image
        self._slacks = self._slacks + t * apart
        return -first

    def _gradient(self, x: Floats, slacks: Floats) -> Floats:
        model, mu = self._model, self.mu
        q = np.hypot(mu, model.lam * model.norms(x))
        box = mu * (1 / slacks[1] - 1 / slacks[0] + self._restraint)
        return (model.lam**2 / (mu + q) + model.l2) * x + box

    def _solve(self, target: Floats, passes: float) -> Floats:
        """By conjugate gradients, with the Hessian scaled to a diagonal of about 1."""
        model, mu, matrix = self._model, self.mu, self._model.matrix
        weights, norms = model.curvatures(self.z), model.norms(self.x)
        q = np.hypot(mu, model.lam * norms)
        # A group's norm curves less along x than across it, where one coordinate has no room.
        wide = np.repeat(model.widths > 1, model.widths)
        across = model.lam**2 / (mu + q)
        along, unit = across * mu / q, self.x / np.where(norms > 0, norms, 1.0)
        own = np.where(wide, across, along) + model.l2 + mu * (self._slacks**-2.0).sum(axis=0)
        relief = wide * (across - along) * unit
        diagonal = self._squares.T @ weights + own
        scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5

        def multiply(v: Floats) -> Floats:
            self.passes += 1
            v = scale * v
            smooth = matrix.T @ (weights * (matrix @ v))
            return scale * (smooth + own * v - relief * model.group_sums(unit * v))

        inverse, limit = None, max(min(passes, 1000), 10)
        if model.can_be_factored:
            group = np.repeat(np.arange(len(model.widths)), model.widths)
            hessian = to_dense(matrix.T @ (diags_array(weights) @ matrix)) + np.diag(own)
            hessian -= np.outer(relief, unit) * (group[:, None] == group)
            hessian = scale[:, None] * hessian * scale + RIDGE * model.size * np.eye(model.size)
            factor = cho_factor(hessian, check_finite=False)
            inverse, limit = self._operator(lambda v: cho_solve(factor, v, check_finite=False)), 20
            self.passes += model.factoring_work / DENSE_SPEEDUP / (matrix.size or 1)
        floor = math.ulp(1.0) * np.linalg.norm(scale * model.gradient_terms(self.z))
        floor = min(floor, 0.1 * np.linalg.norm(scale * target))
        system = self._operator(multiply)
        found, _ = cg(system, scale * target, rtol=1e-6, atol=floor, maxiter=int(limit), M=inverse)
        return scale * found

    def _operator(self, multiply: Callable[[Floats], Floats]) -> LinearOperator:
        return LinearOperator((len(self.x),) * 2, multiply, dtype=np.float64)
