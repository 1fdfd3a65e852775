"""Xu and Yin's Theorems 1 to 3, for BSG on convex problems. After K updates, x is their x^{K+1}."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncsim.engines.runner import minimum_of
from asyncsim.engines.setup import prepare
from asyncsim.foundations.arrays import Floats
from asyncsim.problems.forms.linear import LinearModel
from asyncsim.problems.kinds.streaming import StreamModel
from asyncsim.problems.losses import Squared, total_and_slopes
from asyncsim.problems.penalties import ElasticNet, GroupLasso
from asyncsim.problems.views.blocks import Blocks
from asyncsim.result import Result
from asyncsim.scenario import Scenario
from asyncsim.studies.theory.bound import Bound, had_stale_reads

EXACT_FEATURES = 2000  # beyond this the Hessian is not formed
PILOT_ENTRIES = 500_000  # of the sample from which a stream's noise is estimated

THEOREMS = {
    1: "objective error of the ergodic average",
    2: "squared distance to the solution",
    3: "objective error",
}


def bounds(result: Result, scenario: Scenario, problem: Any) -> list[Bound]:
    linear = isinstance(problem, LinearModel | StreamModel)
    if not (linear and problem.loss.convex and problem.blocks.penalty.convex):
        reason = "It needs a convex problem, and this one is not."
        return [Bound(_name(number), quantity, (reason,)) for number, quantity in THEOREMS.items()]
    run = _Run(result, scenario, problem)
    with np.errstate(all="ignore"):
        return [run.theorem_1(), run.theorem_2(), run.theorem_3()]


def _name(number: int) -> str:
    return f"Xu and Yin, Theorem {number}"


@dataclass(frozen=True)
class _Constants:
    solution: Floats
    optimum: float
    solved: bool
    """Whether `solution` is a minimiser, rather than the best point that was found."""
    lipschitz: float
    """L of (8): of each block's gradient, as all of x changes."""
    modulus: float
    """μ, or 0 if none could be shown."""
    penalty_slopes: Floats
    """Each L_{r_i}; infinite if there is none, or it is not known."""
    gradient_at_zero: float
    """The largest of any block."""
    variance: float
    """σ² of (7b), for a batch of one."""
    bias: float
    """A of (7a), by Remark 1."""
    sample_curvature: float
    """No batch's L_i^k is above this."""


def _constants_of(
    scenario: Scenario, problem: LinearModel | StreamModel, last: Floats
) -> _Constants:
    """The noise is taken at its worst of three points: the start, the solution and `last`."""
    if isinstance(problem, StreamModel):
        solution, solved, sample = problem.truth, True, _pilot(problem)
        lipschitz = modulus = 1.0  # the Hessian is the identity
    else:
        minimum = minimum_of(scenario, problem)
        solution, solved, sample = minimum.x, minimum.certain, problem
        lipschitz, modulus = _curvatures(problem)
    blocks, matrix = problem.blocks, sample.matrix
    squares = (matrix * matrix) @ _membership(blocks)  # ‖a_b‖², by sample and block
    scale = sample.weight * len(sample.targets)
    widest = squares.max(axis=1)
    widest = widest if isinstance(widest, np.ndarray) else widest.toarray().ravel()
    variance = steepest = 0.0
    for x in (problem.start, solution, last) if np.isfinite(last).all() else (problem.start,):
        slopes = matrix @ x
        total_and_slopes(sample.loss, slopes, sample.targets)
        means = _block_squares(blocks, sample.weight * (matrix.T @ slopes))
        variance = max(variance, (squares.T @ (scale * slopes) ** 2 / len(slopes) - means).max())
        steepest = max(steepest, scale * (np.sqrt(widest) * np.abs(slopes)).max())  # M
    curvatures = scale * sample.loss.curvature() * widest
    sample_lipschitz = np.sqrt(curvatures * sample.sample_lipschitz).max()
    at_zero = problem.value_and_gradient(np.zeros_like(solution))[1]
    return _Constants(
        solution=solution,
        optimum=problem.objective(solution),
        solved=solved,
        lipschitz=lipschitz,
        modulus=modulus,
        penalty_slopes=_penalty_slopes(blocks),
        gradient_at_zero=math.sqrt(_block_squares(blocks, at_zero).max()),
        variance=float(variance),
        bias=float(2 * sample_lipschitz * squares.shape[1] * steepest),
        sample_curvature=float(curvatures.max()) if sample is problem else math.inf,
    )


def _pilot(problem: StreamModel) -> LinearModel:
    random, size = np.random.default_rng(0), len(problem.truth)
    matrix = random.standard_normal((max(PILOT_ENTRIES // size, 20), size))
    targets = matrix @ problem.truth + problem.noise * random.standard_normal(len(matrix))
    return LinearModel(matrix, targets, Squared(), problem.blocks, weight=1 / len(matrix))


def _curvatures(problem: LinearModel) -> tuple[float, float]:
    """L and μ: exact for a small least-squares problem, and otherwise on the safe side."""
    blocks = problem.blocks
    ridge = getattr(blocks.penalty, "l2", 0.0) if blocks.penalised == problem.size else 0.0
    if type(problem.loss) is not Squared or problem.size > EXACT_FEATURES:
        return math.sqrt(problem.block_lipschitz.max() * problem.lipschitz), ridge
    hessian = problem.gram.hessian
    lipschitz = max(np.linalg.norm(rows, 2) for rows in np.split(hessian, blocks.bounds[1:-1]))
    least = np.linalg.eigvalsh(hessian)[0]
    return float(lipschitz) or 1.0, ridge + (float(least) if least > 1e-12 * lipschitz else 0.0)


def _penalty_slopes(blocks: Blocks) -> Floats:
    """As in Remark 3."""
    penalty, widths = blocks.penalty, np.diff(blocks.bounds)
    slopes = np.full(len(widths), np.inf)
    if type(penalty) is GroupLasso:
        slopes[:] = penalty.lam
    elif type(penalty) is ElasticNet:
        radius = max(abs(blocks.lower), abs(blocks.upper)) if penalty.l2 else 0.0
        slopes = (penalty.lam + penalty.l2 * radius) * np.sqrt(widths)
    return np.where(blocks.bounds[:-1] < blocks.penalised, slopes, 0.0)


def _membership(blocks: Blocks) -> object:
    """The matrix that sums the coordinates of each block."""
    from scipy.sparse import csc_array

    size = int(blocks.bounds[-1])
    return csc_array((np.ones(size), np.arange(size), blocks.bounds))


def _block_squares(blocks: Blocks, vector: Floats) -> Floats:
    return np.add.reduceat(vector**2, blocks.bounds[:-1])


class _Run:
    def __init__(self, result: Result, scenario: Scenario, problem: Any) -> None:
        self.result, self.problem, self.solver = result, problem, result.scenario["solver"]
        self.last = problem.from_user(result.x)
        self.known = known = _constants_of(scenario, problem, self.last)
        steps = prepare(scenario, problem).program.kernel.steps  # type: ignore[attr-defined]
        iterations = range(1, max(result.updates, 1) + 1)
        self.steps = np.array([steps.ceiling(k) for k in iterations])  # α_k
        sizes = np.array([steps.batches.size(k) for k in iterations])
        self.variances = np.where(sizes == steps.batches.count, 0.0, known.variance / sizes)  # σ_k²
        self.noisy = bool(self.variances[0])
        self.updates = result.history["updates"].astype(np.int64)
        self.errors = result.history["objective"] - known.optimum
        self.distance = float(np.sum((problem.start - known.solution) ** 2))  # ‖x¹ − x*‖²
        self.blocks = len(known.penalty_slopes)  # s

    def theorem_1(self) -> Bound:
        """(13), or (15) for a constant step."""
        theta, rule, constants = self.solver["step"], self.solver["step_rule"], self.equation_14()
        done = np.maximum(self.updates, 1)
        if rule == "constant":  # α stands for their θ/√K
            bound = constants["D"] * theta + self.distance / (2 * theta * done)
        else:
            bound = constants["D"] * theta * (1 + np.log(done)) + self.distance / (2 * theta)
            bound /= np.sqrt(1 + done)
        bound[self.updates == 0] = self.errors[0]
        needs = {
            'It needs step_rule = "sqrt" or "constant".': rule in ("sqrt", "constant"),
            "It bounds the ergodic average; set average = true.": self.solver["average"],
        }
        return self.report(1, needs | self.assumption_4(), constants, bound, self.errors)

    def theorem_2(self) -> Bound:
        """The recursion (30), which the proof establishes.

        The printed (29) follows from it by Lemma 3, which is false for a < 1, and here a is always
        below 1: short steps could not bring the distance down as 1/k. So (29) is not used.
        """
        theta, mu, constants = self.solver["step"], self.known.modulus, self.equation_14()
        shrink = 1 / (1 + mu * self.steps)
        bound = _unrolled(self.distance, shrink, 2 * constants["D"] * self.steps**2 * shrink)
        if mu:
            printed = max(2 * constants["D"] * theta * (1 + mu * theta) / mu, self.distance)
            constants["numerator of (29)"] = printed
        needs = {'It needs step_rule = "inverse".': self.solver["step_rule"] == "inverse"}
        needs |= self.strong_convexity() | self.assumption_4()
        if isinstance(self.problem, StreamModel):
            return self.report(2, needs, constants, bound[self.updates], 2 * self.errors)
        # A result keeps only its last iterate.
        observed = np.array([self.distance, np.sum((self.last - self.known.solution) ** 2)])
        ends = self.updates[[0, -1]]
        return self.report(2, needs, constants, bound[ends], observed, ends)

    def theorem_3(self) -> Bound:
        """(35) and (36), applied at each iteration in turn."""
        alpha, s, lipschitz = self.steps, self.blocks, self.known.lipschitz
        # (39) takes L ≥ μ for granted, but a ridge penalty raises μ alone.
        ratio = 3 * max(lipschitz, self.known.modulus) / np.float64(self.known.modulus) ** 2
        gamma = ratio * (alpha**-2 + s * lipschitz**2) / (1 / (2 * alpha) - lipschitz / 4)
        nu = gamma * alpha / (2 - lipschitz * alpha) + ratio
        noise = s * nu * self.variances / (1 + gamma)
        bound = _unrolled(self.errors[0], gamma / (1 + gamma), noise)[self.updates]
        blocks = self.problem.blocks
        free = (blocks.lower, blocks.upper) == (-math.inf, math.inf)
        proximal = free and self.solver["update"] == "proximal"
        needs = self.strong_convexity() | {
            "It needs proximal updates without a box, or no penalty.": proximal
            or not self.known.penalty_slopes.any()
        }
        constants = {"gamma": float(gamma[-1]), "nu": float(nu[-1])}
        return self.report(3, needs, constants, bound, self.errors)

    def equation_14(self) -> dict[str, float]:
        known, s, lipschitz = self.known, self.blocks, self.known.lipschitz
        length, slopes = np.linalg.norm(known.solution), known.penalty_slopes
        rho = max(length, self.result.history["norm"].max())
        variance, bias = self.variances.max(), known.bias if self.noisy else 0.0
        m_squared = 4 * (lipschitz * rho) ** 2 + 2 * known.gradient_at_zero**2  # (9)
        mappings = np.sqrt(np.sum(4 * m_squared + 4 * variance + 2 * slopes**2))
        d = s * (variance + 4 * slopes.max() ** 2) / (1 - lipschitz * self.solver["step"])
        d += math.sqrt(s) * (length + rho) * (bias + lipschitz * mappings)
        return {"D": float(d), "A": bias, "rho": float(rho), "L_max": float(slopes.max())}

    def assumption_4(self) -> dict[str, bool]:
        known = bool(np.isfinite(self.known.penalty_slopes).all())
        return {"It needs a Lipschitz penalty, and this one is not known to be.": known}

    def strong_convexity(self) -> dict[str, bool]:
        return {
            "It needs strong convexity, which could not be shown.": self.known.modulus > 0,
            "It bounds the last iterate; set average = false.": not self.solver["average"],
        }

    def shared_needs(self, limit: float) -> dict[str, bool]:
        serial, largest = not had_stale_reads(self.result), self.steps.max()
        curvature = self.known.sample_curvature
        if not self.noisy and isinstance(self.problem, LinearModel):
            curvature = self.problem.block_lipschitz.max()
        equal = not self.solver["cap"] or largest * curvature <= 1
        return {
            "It is for a serial run, and these updates used stale gradients.": serial,
            "It needs whole steps; set relaxation = 1.": self.solver["relaxation"] == 1,
            "It needs one step for all blocks, which the cap may break; set cap = false.": equal,
            f"It needs steps below {limit:.3g}, and these reach {largest:.3g}.": largest < limit,
            "It needs a minimiser, and none was found.": self.known.solved,
        }

    def report(
        self,
        number: int,
        needs: dict[str, bool],
        constants: dict[str, float],
        bound: Floats,
        observed: Floats,
        updates: Any = None,
    ) -> Bound:
        known = self.known
        limit = (2 if number == 3 else 1) / known.lipschitz
        needs = self.shared_needs(limit) | needs
        constants |= {"L": known.lipschitz, "mu": known.modulus, "s": self.blocks}
        constants["sigma"] = math.sqrt(self.variances.max())
        guessed = ("sigma", "A", "rho") if self.noisy else ("rho",)
        exists = bool(self.steps.max() < limit and np.isfinite(bound).all())
        vacuous = None
        if exists and len(bound) > 1 and bound[-1] >= observed[0]:
            vacuous = f"It ends at {bound[-1]:.3g}, and the run began at {observed[0]:.3g}."
        return Bound(
            _name(number),
            THEOREMS[number],
            violations=tuple(sentence for sentence, met in needs.items() if not met),
            vacuous=vacuous,
            largest_step=limit,
            constants=constants,
            estimated=tuple(name for name in guessed if name in constants),
            updates=np.asarray(self.updates if updates is None else updates, np.float64),
            bound=bound if exists else None,
            observed=observed,
        )


def _unrolled(first: float, factors: Floats, terms: Floats) -> Floats:
    """The sequence that starts at `first`, and goes on by a ← factor · a + term."""
    values = [float(first)]
    for factor, term in zip(factors.tolist(), terms.tolist(), strict=True):
        values.append(factor * values[-1] + term)
    return np.array(values)
