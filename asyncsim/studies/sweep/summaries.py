"""What a sweep's seeds add up to: confidence intervals, and the best value of a swept key."""

import math
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from asyncsim.foundations.arrays import Floats
from asyncsim.studies.sweep.labels import with_brief_labels
from asyncsim.studies.sweep.store import PROGRESS

if TYPE_CHECKING:
    import pandas as pd


CONFIDENCE = 0.95
_FITTING_ROUNDS = 50

Effect = tuple[int, ...]  # the axes of the seeds that it depends on

_COSTS = (*PROGRESS, "wall_time", "gradient_evaluations", "prox_evaluations")


@np.errstate(all="ignore")
def half_widths(values: Floats, ran: NDArray[np.bool_]) -> Floats:
    """Half the interval's width for each mean, or NaN if there is one run.

    `ran` has an axis for each seed and says which runs count. `values` has one more, for the means.

    Runs that share a seed are not independent: three data sets under ten schedules each are not
    thirty samples. So each seed, and each combination of seeds, is a random effect in an analysis
    of variance. With one seed this is Student's interval.
    """
    from scipy.special import stdtrit

    if ran.sum() < 2:
        return np.full(values.shape[-1], np.nan)
    values, ran = _without_unused_seeds(values, ran)
    squares, freedom = _mean_squares(_filled(values, ran), absent=int((~ran).sum()))
    effects = list(squares)
    observed = np.array([squares[effect] for effect in effects]) / ran.size
    # A mean square estimates its own effect's variance, plus that of each effect that contains it.
    # Each variance is kept as weights on the mean squares, which the degrees of freedom need.
    weights: dict[Effect, Any] = {}
    for effect in reversed(effects):
        own = np.eye(len(effects))[effects.index(effect), :, None]
        own = own - sum(other for wider, other in weights.items() if set(effect) < set(wider))
        weights[effect] = own * ((own * observed).sum(axis=0) > 0)
    terms = observed * sum(own * _imbalance(ran, effect) for effect, own in weights.items())
    variance = terms.sum(axis=0)
    counts = np.array([freedom[effect] for effect in effects])[:, None]
    degrees = 1 / ((terms / variance) ** 2 / counts).sum(axis=0)  # Satterthwaite's
    reach = stdtrit(degrees.clip(counts.min()), (1 + CONFIDENCE) / 2)
    return np.where(variance == 0, 0.0, reach * np.sqrt(variance))


def _without_unused_seeds(values: Floats, ran: Any) -> tuple[Floats, Any]:
    """Drop each seed's values at which nothing ran, and then the seeds that are left with one."""
    used = np.ix_(*(ran.any(axis=_others(ran.ndim, (axis,))) for axis in range(ran.ndim)))
    ran = ran[used].squeeze()
    return values[used].reshape(*ran.shape, -1), ran


def _filled(values: Floats, ran: Any) -> Floats:
    """With Yates's estimate for each failed run: the sum of its seeds' effects."""
    if ran.all():
        return values
    present, fit = ran[..., None], np.zeros_like(values)
    for axis in [*range(ran.ndim)] * _FITTING_ROUNDS:
        rest = _others(ran.ndim, (axis,))
        fit += np.mean(values - fit, axis=rest, where=present, keepdims=True)
    return np.where(present, values, fit)


def _mean_squares(values: Floats, absent: int) -> tuple[dict[Effect, Floats], dict[Effect, int]]:
    """Each effect's mean square and degrees of freedom, the narrowest first."""
    seeds = tuple(range(values.ndim - 1))
    rest, squares, freedom = values - values.mean(axis=seeds), {}, {}
    for effect in (effect for size in seeds for effect in combinations(seeds, size + 1)):
        part = np.broadcast_to(
            rest.mean(axis=_others(len(seeds), effect), keepdims=True), rest.shape
        )
        count = math.prod(values.shape[axis] - 1 for axis in effect) - absent * (effect == seeds)
        if count > 0:
            squares[effect], freedom[effect] = (part**2).sum(axis=seeds) / count, count
        rest = rest - part
    return squares, freedom


def _imbalance(ran: Any, effect: Effect) -> float:
    """How much more an effect sways the mean than it would if no run had failed."""
    shares = ran.sum(axis=_others(ran.ndim, effect)) / ran.sum()
    return float(shares.size * (shares**2).sum())


def _others(seeds: int, effect: Effect) -> Effect:
    return tuple(axis for axis in range(seeds) if axis not in effect)


def by_setting(
    frame: "pd.DataFrame", axes: Mapping[str, list[Any]], keys: list[str]
) -> Iterator[tuple[dict[str, Any], "pd.DataFrame"]]:
    """A sweep's frame, cut into a frame for each setting of `keys`, whose values are made brief."""
    frame = with_brief_labels(frame, {key: axes[key] for key in keys})
    for _, own in frame.groupby(keys, sort=False, dropna=False) if keys else [((), frame)]:
        yield {key: own[key].tolist()[0] for key in keys}, own


def spelt_out(setting: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in setting.items())


def winners(
    summary: "pd.DataFrame",
    axes: dict[str, list[Any]],
    key: str,
    by: str | None,
    *,
    maximize: bool,
    seeds: int,
) -> tuple[list[int], list[str]]:
    """The summary's winning rows, and notes. `axes` has the settings' keys, without the seeds."""
    others = [name for name in axes if name != key]
    numbers = sorted(value for value in axes[key] if type(value) in (int, float))
    ends = {numbers[0]: "smallest", numbers[-1]: "largest"} if len(numbers) > 1 else {}
    rows, notes = [], []
    for setting, own in by_setting(summary, axes, others):
        where = f" for {spelt_out(setting)}" if others else ""
        sound = own[(own["runs"] == seeds) & (own["diverged"] == 0)]
        converged = sound[sound["converged"] == seeds]
        measure = by or ("time" if len(converged) else "objective")
        is_cost = measure in _COSTS and not maximize  # a run that gave up early is no winner
        able = converged if is_cost else sound
        able = able[np.isfinite(able[measure])]
        if able.empty:
            fault = "did not converge" if is_cost else "diverged, failed or has yet to run"
            notes.append(f"No {key} is best{where}: at each, some seed {fault}.")
            continue
        ranked = able.sort_values([measure, "objective"], ascending=[not maximize, True])
        rows.append(ranked.index[0])
        if end := ends.get(best := ranked[key].iloc[0]):
            notes.append(f"The best {key}{where}, {best:g}, is the {end} tried; widen the grid.")
    return rows, notes
