"""Notes on how a run ended: what its status is worth, and how far from a solution it is."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from asyncsim.engines.monitor import Monitor
from asyncsim.engines.notes.causes import fluctuates, has_outlier, is_separated, likely_causes
from asyncsim.engines.setup import Setup
from asyncsim.problems import Problem
from asyncsim.problems.forms.composite import Composite
from asyncsim.problems.kinds.function import FunctionModel
from asyncsim.problems.optimum import Optimum, convex_model, is_convex, search

FAR = 1e-3  # of the optimum
FAR_IN_NOISE = 1e-2  # and for a run whose objective fluctuates
FAR_FROM_ZERO = 1e-6  # of the whole way down, where the optimum is about zero
LOOSE = 1e-4  # a tolerance that asks for less of a fall than this is looked into
CONDITION = 1e6  # the worst that is allowed for without looking
NEARBY = 1e-3  # of the way from the start
STATIONARY = 1e-12  # of the first stationarity


def verdict(setup: Setup, monitor: Monitor, status: str) -> Iterator[str]:
    first = monitor.rows[0]
    if monitor.sampled_rows:
        yield (
            "The history's rows between the first and the last were measured on a fixed sample: "
            f"{setup.problem.sample_note}. To measure each on all the data, set record.every."
        )
    if monitor.optimum:
        yield from _on_optimum(setup.problem, monitor, monitor.optimum, status)
    if status == "diverged" and len(monitor.rows) == 1:
        yield (
            f"At the start the objective is {first['objective']:.3g} and the stationarity "
            f"{first['stationarity']:.3g}; give a start at which both are finite."
        )
    if status == "converged" and len(monitor.rows) == 1:
        yield _met_at_start(setup, monitor)
    elif status == "converged" or (status == "budget" and monitor.on_default_budget):
        if is_separated(setup.problem, monitor.x):
            yield (
                "A plane separates the classes and nothing limits x, so there is no minimiser, "
                "and x grows for as long as the run lasts. Give problem.lam a positive value."
            )
        elif status == "budget":
            yield from _out_of_budget(setup, monitor)
        elif monitor.met() != "gap":
            yield from _loose_tolerance(setup, monitor)
    if status == "converged" and isinstance(setup.problem, FunctionModel):
        yield from _wrong_gradient(setup.problem, monitor)


def _wrong_gradient(problem: FunctionModel, monitor: Monitor) -> Iterator[str]:
    """Near a stationary point, no short step lowers the objective by much."""
    x, first, last = monitor.x.ravel(), monitor.rows[0], monitor.rows[-1]
    way = x - problem.start
    length = NEARBY * float(np.linalg.norm(way))
    slope = 10 * last["stationarity"] + NEARBY * first["stationarity"]
    allowed = last["objective"] - slope * length - 1e-6 * abs(last["objective"])
    if not length:
        return
    directions = [way, *np.random.default_rng(0).normal(size=(2, len(x)))]
    for step in (sign * length * d / np.linalg.norm(d) for d in directions for sign in (1, -1)):
        near = math.inf
        with suppress(Exception), np.errstate(all="ignore"):  # it may be outside the domain
            near = problem.measure(problem.prox(problem.to_user(x + step), 1e-12))["objective"]
        if near < allowed:
            yield (
                f"The objective falls from {last['objective']:.7g} to {near:.7g} close by, "
                "further than the gradient allows, so x is no minimiser. Check that "
                "problem.gradient is that of problem.objective, as scipy.optimize.check_grad does."
            )
            return


def doubts_about(problem: Problem, optimum: Optimum) -> str:
    """The words for an optimum that is not certified."""
    if not is_convex(problem):
        why = "the problem is not convex, so a better point may exist"
    elif math.isfinite(optimum.lower):
        why = f"the optimum is only proven to be above {optimum.lower:.7g}"
    else:
        why = "the search for it ended before the conditions for an optimum held"
    return f"The gap is measured from {optimum.value:.7g}, which is not certified: {why}."


def _on_optimum(problem: Problem, monitor: Monitor, optimum: Optimum, status: str) -> Iterator[str]:
    instead = " Set stop.rtol in place of stop.gap." * (status == "uncertified")
    if optimum.is_undercut(monitor.least):
        source = "which is not certified" if optimum.was_found else "as the problem states it"
        yield (
            f"The run reached {monitor.least:.10g}, but its gap is measured from "
            f"{optimum.value:.10g}, {source}. So the gap understates the error.{instead}"
        )
    elif not optimum.certain and monitor.met() != "gap":
        yield doubts_about(problem, optimum) + instead
    elif status == "uncertified":
        yield (
            f"The optimum is certified only to a gap of {optimum.doubt:.1e}, so one as small as "
            f"stop.gap cannot be; set stop.gap to {10 * optimum.doubt:.0e} or more."
        )
    if optimum.value == 0 and optimum.was_found:
        yield (
            "The optimum is zero up to rounding, so the gap is the objective's share of "
            f"{optimum.scale:.7g}, its value at x = 0."
        )


def _met_at_start(setup: Setup, monitor: Monitor) -> str:
    key, row = monitor.met(), monitor.rows[0]
    met = f"stop.{key} was met at the start, so no update was made"
    if key == "gap":
        return f"{met}: the gap there is {row['gap']:.3g}."
    if row["stationarity"] == 0:
        penalised = getattr(setup.scenario.problem, "lam", None) and not monitor.x.any()
        hint = " If x should not be zero, lower problem.lam." if penalised else ""
        return f"{met}: the stationarity there is 0.{hint}"
    if key == "rtol":
        return f"{met}; make it less than 1."
    return (
        f"{met}: the stationarity there is {row['stationarity']:.3g}, in the problem's own units. "
        "Set stop.rtol in place of stop.tol, to ask for a share of that."
    )


def _loose_tolerance(setup: Setup, monitor: Monitor) -> Iterator[str]:
    problem, first, last = setup.problem, monitor.rows[0], monitor.rows[-1]
    short_fall = last["stationarity"] > LOOSE * first["stationarity"]
    if not (short_fall or _may_be_flat(problem, monitor) or has_outlier(problem)):
        return
    best = _best_known(problem, monitor)
    if best is not None and last["objective"] - best > max(
        FAR_IN_NOISE * abs(best), _floor(best, first, LOOSE)
    ):
        yield (
            f"stop.{monitor.met()} was met, but {_distance(last['objective'], best)}. At this "
            "problem's scale a small stationarity is no small error; set stop.gap in its place."
        )


def _may_be_flat(problem: Problem, monitor: Monitor) -> bool:
    """Whether the last stationarity leaves room for a large error, in the flattest block."""
    if not isinstance(problem, Composite):
        return False
    last = monitor.rows[-1]
    hidden = math.ulp(float(np.linalg.norm(monitor.x)))  # by rounding, in x − prox(x − ∇f)
    gain = max(last["stationarity"], hidden) ** 2 / float(problem.block_lipschitz.min())
    return CONDITION * gain > FAR * abs(last["objective"])


def _floor(best: float, first: dict[str, float], share: float) -> float:
    """An error that is small even beside an optimum of about zero."""
    way = first["objective"] - best
    return share * way if abs(best) <= share**2 * way else 0.0


def _out_of_budget(setup: Setup, monitor: Monitor) -> Iterator[str]:
    first, last, history = monitor.rows[0], monitor.rows[-1], monitor.history()
    ended = f"The run ended on its default budget of {last['updates']:,} updates"
    if shortfall := _shortfall(setup.problem, monitor):
        yield f"{ended}, far from a solution: {shortfall}. {likely_causes(setup, history)}"
    elif setup.stop.has_target:
        measure = "gap" if setup.stop.gap is not None else "stationarity"
        short = f"{ended}, short of its target: the {measure} is {last[measure]:.3g}."
        settled = last["stationarity"] <= LOOSE * first["stationarity"]
        if measure == "gap" and settled and not is_convex(setup.problem):
            yield f"{short} It may be at another local minimum; set stop.rtol in place of stop.gap."
        elif last["stationarity"] <= STATIONARY * first["stationarity"]:
            yield f"{short} Only rounding is left; loosen the target in [stop]."
        else:
            yield f"{short} {likely_causes(setup, history)}"


def _shortfall(problem: Problem, monitor: Monitor) -> str | None:
    """How far the run is from a solution, in words; None if it is near."""
    first, last, history = monitor.rows[0], monitor.rows[-1], monitor.history()
    left = last["stationarity"] / (first["stationarity"] or math.inf)
    if left <= STATIONARY and not _may_be_flat(problem, monitor):
        return None
    objective, noisy = last["objective"], fluctuates(history)
    if (best := _best_known(problem, monitor)) is not None:
        near = max((FAR_IN_NOISE if noisy else FAR) * abs(best), _floor(best, first, FAR_FROM_ZERO))
        return _distance(objective, best) if objective - best > near else None
    halfway = np.interp(last["updates"] / 2, history["updates"], history["objective"])
    falling = halfway - objective > max(FAR * abs(objective), FAR_FROM_ZERO * first["objective"])
    if (left > 0.1 and objective >= first["objective"]) or (not noisy and (left > 0.1 or falling)):
        return (
            f"the stationarity is {left:.2g} of what it was at the start, and over the run's "
            f"second half the objective went from {halfway:.7g} to {objective:.7g}"
        )
    return None


def _best_known(problem: Problem, monitor: Monitor) -> float | None:
    """An objective that can be reached, found at less cost than the run's unless both are small."""
    if monitor.optimum and monitor.optimum.certain:
        return monitor.optimum.value
    if problem.optimum is not None:
        return problem.optimum
    if not ((model := convex_model(problem)) and model.known_penalty):
        return None
    last = monitor.rows[-1]
    rough = search(problem, monitor.x, precision=FAR / 2, passes=last["passes"] / 8)
    if rough.gap(last["objective"]) <= FAR / 2:
        return rough.value
    return search(problem, rough.x, precision=1e-8, passes=last["passes"] / 8).value


def _distance(objective: float, best: float) -> str:
    return f"the objective is {objective:.7g}, and {best:.7g} can be reached"
