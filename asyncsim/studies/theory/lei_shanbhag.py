"""Lei and Shanbhag's Theorems 2 to 5 and Proposition 2, for `vr-block`.

A first batch of N₀ divides the variance σ² by N₀, and a batch of every sample has none.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import bdtrc

from asyncsim.engines.runner import minimum_of
from asyncsim.foundations.arrays import Floats
from asyncsim.problems.forms.linear import LinearModel
from asyncsim.problems.optimum import Optimum
from asyncsim.result import Result
from asyncsim.scenario import Scenario
from asyncsim.solvers.common.minibatch import Batches, largest_block_norms, sample_curvature
from asyncsim.solvers.vr_block import LINEAR_RATE_STEP, VRBlock
from asyncsim.studies.theory.bound import (
    Bound,
    had_stale_reads,
    no_gain,
    selection_violations,
    strong_convexity,
)

ERROR = "F(x) − F*"
ERGODIC_STEP = 0.25  # α_i · L_i in Theorems 2 and 3
POINTS = 100  # at which the ergodic bound is worked out
ACCURACY = 1e-3  # Theorem 5's ε, as a share of the error at the start


def bounds(result: Result, scenario: Scenario, problem: LinearModel) -> list[Bound]:
    assert isinstance(scenario.solver, VRBlock)
    run = _Run(result, scenario, scenario.solver, problem, minimum_of(scenario, problem))
    return [
        _ergodic(run, "Theorem 2", "uniform"),
        _ergodic(run, "Theorem 3", "lipschitz"),
        _theorem_4(run),
        _theorem_5(run),
        _proposition_2(run),
    ]


@dataclass(frozen=True)
class _Run:
    result: Result
    scenario: Scenario
    solver: VRBlock
    problem: LinearModel
    minimum: Optimum

    @property
    def k(self) -> Floats:
        return self.result.history["updates"]

    @property
    def errors(self) -> Floats:
        return self.result.history["objective"] - self.minimum.value

    @property
    def lipschitz(self) -> Floats:
        return self.problem.block_lipschitz

    @property
    def batches(self) -> Batches:
        return self.solver.batches(1, len(self.problem.targets))

    @cached_property
    def variance(self) -> float:
        """σ², up to the largest objective seen: for a loss ≥ 0, slope² ≤ 2 · curvature · loss."""
        highest = float(np.nanmax(self.result.history["objective"]))
        norm = float(largest_block_norms(self.problem).max())
        return 2 * sample_curvature(self.problem) * norm * highest

    @cached_property
    def mu(self) -> float:
        """Assumption 3's constant, which strong convexity of either term implies."""
        (loss, penalty), l_max = strong_convexity(self.problem), float(self.lipschitz.max())
        return l_max * (loss + penalty) / (l_max + penalty)

    @property
    def contraction(self) -> float:
        """n(1 − ρ*)"""
        return LINEAR_RATE_STEP**2 * self.mu / float(self.lipschitz.max())

    @property
    def noise(self) -> float:
        """σ² Σα_i / 2, with Theorem 4's steps."""
        steps = float(np.sum(LINEAR_RATE_STEP / self.lipschitz))
        return self.variance * steps / (2 * self.batches.scale)

    def claim(self, name: str, quantity: str, share: float, rule: str, *faults: str) -> Bound:
        """A theorem for α_i = share/L_i and this rule of selection, without its curve."""
        violations = [*filter(None, faults), *selection_violations(self.scenario, rule)]
        reaches = self.lipschitz / self.solver.divisors(self.problem)  # α_i · L_i at a step of 1
        if not np.allclose(reaches * (self.solver.step or 0.0), share, rtol=1e-3):
            violations.append(f'It needs step = {share:.4g} with scaling = "block".')
        if had_stale_reads(self.result):
            violations.append("It assumes no delay (Remark 5), and this run's reads were stale.")
        if not self.problem.blocks.penalty.convex:
            violations.append("It needs a convex penalty.")
        if self.result.status == "diverged":
            violations.append("The run diverged, so the variance had no bound (Assumption 2).")
        constants = {"n": len(reaches), "L_max": float(self.lipschitz.max())}
        constants |= {"L_ave": float(self.lipschitz.mean()), "F*": self.minimum.value}
        return Bound(
            f"Lei and Shanbhag, {name}",
            quantity,
            tuple(violations),
            largest_step=share / float(reaches.max()),
            constants=constants | {"σ²": self.variance},
            estimated=("σ²",) if self.minimum.certain else ("σ²", "F*"),
        )

    def linear_claim(self, name: str, quantity: str, growth: str, fault: str = "") -> Bound:
        """A theorem of section 4."""
        claim = self.claim(
            name,
            quantity,
            LINEAR_RATE_STEP,
            "uniform",
            "" if self.solver.growth == growth else f"It needs {growth} batches.",
            fault if self.mu else "No μ is known for the proximal PL inequality (Assumption 3).",
        )
        return replace(claim, constants=claim.constants | {"μ": self.mu})


def _ergodic(run: _Run, name: str, rule: str) -> Bound:
    """(12) and (16), which are (14) over the least of p_i α_i / 4."""
    blocks, lipschitz = run.problem.blocks, run.lipschitz
    compact = math.isfinite(blocks.upper - blocks.lower) and blocks.penalised == run.problem.size
    fault = "It needs a compact domain (Assumption 1): set lower and upper, with no intercept."
    claim = run.claim(name, "mean of ‖G(x)‖² so far", ERGODIC_STEP, rule, "" if compact else fault)

    squares = run.result.history["gradient_mapping"] ** 2
    areas = np.cumsum([0.0, *np.diff(run.k) * (squares[1:] + squares[:-1]) / 2])
    means = (areas + (squares[0] + squares) / 2) / (run.k + 1)
    rows = np.unique(np.rint(np.geomspace(1, len(run.k), POINTS)).astype(int) - 1)
    k = run.k[rows]

    weights = lipschitz if rule == "lipschitz" else np.ones(len(lipschitz))
    chances = weights / weights.sum()
    gains = chances * ERGODIC_STEP / lipschitz  # p_i α_i
    noise = sum(
        gains[chances == p].sum() * _inverse_batch_sums(run.batches, p, k) for p in set(chances)
    )
    bound = (run.errors[0] + run.variance / 2 * noise) / (gains.min() / 4 * (k + 1))
    between = ("the mean between rows of the history",) if (np.diff(run.k) > 1).any() else ()
    return replace(
        claim,
        vacuous=no_gain(bound, squares[0]),
        estimated=claim.estimated + between,
        updates=k,
        bound=bound,
        observed=means[rows],
    )


def _inverse_batch_sums(batches: Batches, chance: float, ends: Floats) -> Floats:
    """Σ_{k ≤ K} E[1/N(Γ(k))] for each K, where Γ(k) is binomial (17)."""
    sizes = batches.sizes(min(int(ends[-1]) + 1, 10_000))
    inverses = np.where(sizes < batches.limit, 1 / sizes, 0.0)
    trials = ends.astype(np.int64)[:, None] + 1
    # Γ stays at m for 1/p steps on average, and has left m by then if it is beyond m.
    stays = bdtrc(np.minimum(np.arange(len(sizes)), trials), trials, chance) / chance
    return stays @ (inverses - inverses[-1]) + (ends + 1) * inverses[-1]


def _theorem_4(run: _Run) -> Bound:
    claim = run.linear_claim("Theorem 4", ERROR, "geometric")
    if not (run.mu and run.solver.ratio):
        return claim
    n, q, contraction = len(run.lipschitz), 1 - run.solver.ratio, run.contraction
    if math.isclose(q, contraction):  # (21), with ρ̃ halfway from ρ* to 1
        best, rate = 1 - contraction / n, 1 - contraction / (2 * n)
        factor = run.errors[0] + run.noise / (n * best * math.e * math.log(rate / best))
    else:  # (20)
        rate = 1 - min(q, contraction) / n
        factor = run.errors[0] + run.noise / abs(q - contraction)
    return _on_error(run, claim, factor * rate**run.k, {"rate": rate, "factor": factor})


def _theorem_5(run: _Run) -> Bound:
    """The iterations and samples that reach ε. Its curve is (29), after each iteration."""
    q, limit = 1 - (run.solver.ratio or 1), run.contraction
    fault = f"It needs a ratio above 1 − {limit:.3g}." if q >= limit else ""
    claim = run.linear_claim("Theorem 5", "sampled gradients", "geometric", fault)
    if not 0 < q < limit:
        return claim
    n, epsilon = len(run.lipschitz), ACCURACY * run.errors[0]
    growth = math.log1p(q / (n * (1 - q)))  # ln η

    def samples(k: Floats) -> Floats:
        return run.batches.scale * np.exp(growth * k) / growth + k

    with np.errstate(all="ignore"):
        shrinkage = epsilon / (run.errors[0] + run.noise / (limit - q))  # ε̄ of (27)
        iterations = np.ceil(np.log(shrinkage) / math.log1p(-q / n))
        needs = {"ε": epsilon, "iterations": iterations, "samples": samples(iterations)}
        return replace(
            claim,
            constants=claim.constants | {name: float(value) for name, value in needs.items()},
            updates=run.k,
            bound=samples(run.k),
            observed=run.result.history["passes"] * n * len(run.problem.targets),
        )


def _proposition_2(run: _Run) -> Bound:
    claim = run.linear_claim("Proposition 2", ERROR, "polynomial")
    if not (run.mu and run.solver.growth == "polynomial"):
        return claim
    n, v = len(run.lipschitz), run.batches.rate
    gain = run.contraction / n  # 1 − ρ*
    decay, c_v = -math.log1p(-gain), run.noise * n ** (v - 1)
    c_rho = (v / (math.e * decay)) ** v
    # The middle factor is that of Lemma 4(i).
    c_f = c_rho * (c_v * (math.exp(2 * v) / (1 - gain) - 1) / gain + run.errors[0])
    c_f += 2 * c_v / ((1 - gain) * decay)
    return _on_error(run, claim, c_f / np.maximum(run.k, 1) ** v, {"C_f": c_f})  # (24)


def _on_error(run: _Run, claim: Bound, bound: Floats, constants: dict[str, float]) -> Bound:
    return replace(
        claim,
        vacuous=no_gain(bound, run.errors[0]),
        constants=claim.constants | {name: float(value) for name, value in constants.items()},
        updates=run.k,
        bound=bound,
        observed=run.errors,
    )
