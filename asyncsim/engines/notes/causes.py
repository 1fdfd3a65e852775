"""Why a run may have been slow, and what to try, from its data, its settings and its history."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from asyncsim.engines.setup import Setup, prepare
from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats
from asyncsim.problems import Problem
from asyncsim.problems.forms.composite import Composite
from asyncsim.problems.forms.linear import LinearModel
from asyncsim.problems.losses import Squared
from asyncsim.problems.optimum import convex_model
from asyncsim.problems.views.matrices import squared_norms, to_dense
from asyncsim.solvers.common.steps import FOR_CORRELATION, FOR_OUTLIERS, FOR_SHARDS

History = dict[str, Floats]

OUTLYING = 30  # times the median row's norm
UNEQUAL = 30  # between two columns' norms
UNCENTRED = 10  # standard deviations from zero to a column's mean
COLLINEAR = 1e3  # a condition number, of the Hessian with its diagonal scaled to 1
SPECTRUM_WORK = 2e9  # multiply-adds
LATE_ROWS = 5  # at least, since rows grow further apart
SLOWER = 10  # a step this many times shorter than it might be is worth naming


def likely_causes(setup: Setup, history: History) -> str:
    found = chain(
        _in_shards(setup), _in_step(setup, history), _in_data(setup), _in_noise(setup, history)
    )
    return " ".join(islice(found, 2)) or "Give stop.updates a larger value, or try another solver."


def fluctuates(history: History) -> bool:
    """Whether the objective often rose, by more than rounding, late in the run."""
    second_half = int((history["updates"] >= history["updates"][-1] / 2).sum())
    late = history["objective"][1:][-max(second_half, LATE_ROWS) :]
    rises = np.diff(late) > 1e-10 * np.abs(late[1:])
    return bool(rises.sum() > len(rises) / 8)


def is_separated(problem: Problem, x: Floats) -> bool:
    """Whether a longer x would lower every sample's loss, with no penalty or box to stop it."""
    if not (isinstance(problem, LinearModel) and problem.loss.labels):
        return False
    model = convex_model(problem)
    if not (model and model.known_penalty and model.nonnegative) or model.penalty(x):
        return False
    z, ahead = model.matrix @ x, np.where(x > 0, model.upper, model.lower)[x != 0]
    pulls = model.loss(z)[1] * z
    return bool(np.isinf(ahead).all() and z.all() and (pulls <= 0).all())


def _default_step(setup: Setup, **tables: None) -> float | None:
    """What the solver would choose, with these tables taken out of the scenario."""
    solver = setup.scenario.solver
    try:
        scenario = setup.scenario.replace(solver=solver.replace(step=None), **tables)
        return prepare(scenario, setup.problem).program.settings.get("step")
    except InputError:  # it has no step, or no default for it
        return None


def _in_step(setup: Setup, history: History) -> Iterator[str]:
    scenario, usual = setup.scenario, _default_step(setup)
    if given := getattr(scenario.solver, "step", None):
        remedy = f"remove it for the default, {usual:.3g}" if usual else None
        rose = history["objective"][-1] >= history["objective"][0]
        if usual and given < usual / SLOWER and not fluctuates(history):
            yield f"solver.step = {given:g} is likely too short; {remedy}."
        elif (rose or fluctuates(history)) and (not usual or given > usual):
            yield f"solver.step = {given:g} is likely too long; {remedy or 'shorten it'}."
    elif (
        usual and (serial := _default_step(setup, machine=None, delays=None) or 0) > SLOWER * usual
    ):
        less = "shorter delays" if scenario.delays else "fewer machine.cores"
        yield f"Delay makes the default step {serial / usual:.0f} times shorter; use {less}."


def _in_shards(setup: Setup) -> Iterator[str]:
    sharded = getattr(setup.scenario.problem, "shards", None) and setup.machine.cores > 1
    if sharded and setup.scenario.solver.name not in FOR_SHARDS:
        yield (
            "With problem.shards, a core whose gradients are used more often pulls x toward its "
            f"own data; {' and '.join(FOR_SHARDS)} weigh all the cores alike."
        )


def _in_noise(setup: Setup, history: History) -> Iterator[str]:
    if fluctuates(history):
        exact = ", or the default solver, whose gradients are exact"
        offered = isinstance(setup.problem, Composite) and not _takes_whole_gradients(setup)
        yield (
            "The objective fluctuates, as at the noise floor of sampled or stale gradients; "
            f"try a shorter solver.step{exact * offered}."
        )


def _takes_whole_gradients(setup: Setup) -> bool:
    return issubclass(Composite, setup.scenario.solver.takes)


def _in_data(setup: Setup) -> Iterator[str]:
    problem = setup.problem
    if not isinstance(problem, LinearModel):
        return
    features = problem.matrix[:, : problem.blocks.penalised]
    columns = np.sqrt(squared_norms(features, 0))
    if not columns.any():
        return
    if has_outlier(problem):
        yield _on_outliers(problem)
        return
    count = features.shape[0]
    means = np.abs(features.sum(axis=0)) / count
    spreads = np.sqrt(np.maximum(columns**2 / count - means**2, 0.0))
    offsets = np.divide(means, spreads, out=np.zeros_like(means), where=spreads > 1e-7 * means)
    norms = np.sqrt(squared_norms(problem.matrix, 0))  # with an intercept's
    ratio = norms.max() / norms[norms > 0].min()
    own_steps = setup.program.settings.get("scaling") == "block" and problem.widest == 1
    if ratio > UNEQUAL and not own_steps:
        # "scale" would count a column's mean in its size, and an intercept makes centring free.
        way = "true" if problem.blocks.penalised < problem.size else '"scale"'
        yield (
            f"The columns' scales differ {ratio:,.0f}-fold, and the largest sets the step; set "
            f"problem.standardize = {way}, or use the default solver, which scales each step."
        )
    if offsets.max() > UNCENTRED and problem.size > 1:
        by_hand = "" if isinstance(features, np.ndarray) else "subtract it, and "
        yield (
            f"Feature {offsets.argmax() + 1} has a mean of {offsets.max():,.0f} standard "
            f"deviations; {by_hand}set problem.intercept = true."
        )
    elif (condition := _condition(problem)) > COLLINEAR:
        size = f"a condition number of {condition:.0e}" if condition < 1e14 else "dependent"
        yield (
            f"The columns are strongly correlated ({size}); raise problem.lam, or try "
            f"{FOR_CORRELATION}."
        )


def has_outlier(problem: Problem) -> bool:
    return isinstance(problem, LinearModel) and _row_sizes(problem).max() > OUTLYING


def _row_sizes(problem: LinearModel) -> Floats:
    """Each row's norm over the median's."""
    squares = problem.sample_lipschitz
    return np.sqrt(squares / np.median(squares[squares > 0])) if squares.any() else squares


def _on_outliers(problem: LinearModel) -> str:
    ratios = _row_sizes(problem)
    count = int((ratios > OUTLYING).sum())
    others, them = (f", and {count - 1:,} more stand out", "them") if count > 1 else ("", "it")
    adaptive = "" if type(problem.loss) is Squared else f". If not, {FOR_OUTLIERS} may cope"
    return (
        f"Sample {ratios.argmax() + 1:,} is {ratios.max():,.0f} times as large as the median"
        f"{others}, which shortens every step; correct or remove {them}{adaptive}."
    )


def _condition(problem: LinearModel) -> float:
    """Of AᵀA with a diagonal of 1, or 1 if that is too large to form."""
    if problem.size * (problem.matrix.size + 4 * problem.size**2) > SPECTRUM_WORK:
        return 1.0
    gram = to_dense(problem.matrix.T @ problem.matrix)
    used = gram.diagonal() > 0
    scale = gram.diagonal()[used] ** -0.5
    spectrum = np.linalg.eigvalsh(scale[:, None] * gram[np.ix_(used, used)] * scale)
    least = spectrum[-min(len(spectrum), len(problem.targets))]  # a wide matrix has zeros anyway
    return float(spectrum[-1] / max(least, 1e-16))
