"""Rank the textbook delay laws and simulated machines against measured delays."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from asyncsim.data.measurements import read_histogram
from asyncsim.engines.runner import run, uninterrupted
from asyncsim.errors import InputError, suggest
from asyncsim.foundations import limits, storage
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.sections import lists_attributes
from asyncsim.result import ARRAYS, SUMMARY, Result, Staleness, plain
from asyncsim.timing.specs.delays import Delays
from asyncsim.timing.specs.machine import Machine

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = 1
TRIES = 24  # for each parameter: of the whole range, and twice as many to refine the best
CHECK_LENGTH = 10  # the run that is reported, in runs of the search

MOST_CORES = 1024  # beyond this, searching the machines takes too long
GOOD_KS = 0.05
FEW_DELAYS = 400  # with fewer, chance alone gives distances near GOOD_KS


@lists_attributes
@dataclass(frozen=True, eq=False)
class Fitted:
    """One law of delays or one machine, with the parameters that fit measured delays best."""

    name: str
    """The law's name, such as "poisson", or the machine's, such as "lognormal-cores"."""
    parameters: dict[str, Any]
    """The fitted values, by name."""
    ks: float
    """The largest gap between the model's cumulative distribution and the measured one."""
    probabilities: Floats = field(repr=False)
    """The model's probability of each delay, from 0."""
    model: Delays | Machine = field(repr=False)
    """The model itself, which a scenario takes as `delays` or as `machine`."""

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a file for the `model` key of [delays], or of [machine]."""
        self.model.save(path, overwrite=overwrite)


@lists_attributes
@dataclass(frozen=True, eq=False)
class Fit:
    """Laws of delay and simulated machines, ranked by how well they match measured delays.

    `fit` returns one. Index it by a name, as in `found["poisson"]`, for that model. Each model has
    a `name`, its `parameters`, the `probabilities` of each delay, and `save(path)`. Its `model` is
    what a scenario takes as `delays` or as `machine`. Its `ks` is the Kolmogorov–Smirnov distance
    from the measurements, and up to 0.05 is a good fit.

    Examples
    --------
    >>> import asyncsim
    >>> found = asyncsim.fit({0: 500, 1: 250, 2: 125, 3: 63, 4: 31, 5: 16, 6: 8, 7: 7}, cores=2)
    >>> round(found.measured.mean, 1), found["geometric"].ks < 0.05 < found["poisson"].ks
    (1.0, True)
    >>> found.plot().get_ylabel()
    'share of updates'
    """

    models: list[Fitted]
    """The fitted laws and machines, from the closest to the measured delays to the furthest."""
    ties: list[Fitted] = field(repr=False)
    """Machines that are left out of `models`, as they beat a simpler model only within chance."""
    cores: int
    """The number of workers that the machines were given, whether it was stated or inferred."""
    measured: Staleness
    """The `mean`, `max` and `histogram` of the measured delays."""
    notes: list[str]
    """Sentences about how the delays were read, and about how far to trust the ranking."""

    @property
    def best(self) -> Fitted:
        """The model that is closest to the measured delays, which is the first of `models`."""
        return self.models[0]

    def __getitem__(self, name: str) -> Fitted:
        named = {model.name: model for model in (*self.models, *self.ties)}
        if name not in named:
            raise InputError(f"model {name!r} was not fitted; {suggest(name, named)}")
        return named[name]

    def summary(self) -> dict[str, Any]:
        """Return the ranking as strict JSON values.

        Returns
        -------
        dict
            Each model's name, parameters and distance, with the measurements and the notes.
        """

        def listed(models: list[Fitted]) -> list[dict[str, Any]]:
            return [{"name": m.name, "parameters": m.parameters, "ks": m.ks} for m in models]

        measured = {"count": self.measured.histogram.sum()} | vars(self.measured)
        ranking = {"models": listed(self.models), "ties": listed(self.ties)}
        about = {"cores": self.cores, "measured": measured, "notes": self.notes}
        return plain({"format": FORMAT} | ranking | about)

    def plot(self, ax: "Axes | None" = None, *, cumulative: bool = False) -> "Axes":
        """Draw the measured delays, with the best models and the Poisson and geometric laws.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default the plot goes in a new figure.
        cumulative : bool, default False
            Whether to draw cumulative distributions, and not the share of each delay.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from asyncsim.reports.plots.predictions import plot_fit

        return plot_fit(self, ax, cumulative=cumulative)


def fit(
    delays: str | os.PathLike[str] | Result | Mapping[int, int] | ArrayLike,
    cores: int | None = None,
    *,
    column: str | int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Fit:
    """Rank textbook laws and simulated machines by how well they match delays that you measured.

    An update's delay is the number of commits by others between the start of its read and its own
    commit. A good fit does not prove the mechanism, since different machines can give nearly the
    same delays.

    Parameters
    ----------
    delays : array, dict, DataFrame, Result, str or path
        The delays themselves, a mapping from each delay to its count, a table or a file of either
        kind, or a result or its saved folder. Numbered columns, one for each worker, are pooled.
    cores : int, optional
        The number of workers that made the delays. By default it is a result's own, or else the
        mean delay plus one. Machines are fitted for 2 to 1,024 cores.
    column : str or int, optional
        The column of the table or the file that holds the delays.
    out : str or path, optional
        A TOML file in which to save the best model, for a scenario to name.
    overwrite : bool, default False
        Whether to replace the file `out` if it exists.

    Returns
    -------
    Fit
        The models, with the best first.

    Examples
    --------
    >>> import numpy as np
    >>> import asyncsim
    >>> found = asyncsim.fit(np.random.default_rng(0).poisson(7, 5000), cores=8)
    >>> found.best.name, round(found.best.parameters["mean"])
    ('poisson', 7)
    """
    if cores is not None and cores not in range(1, limits.VIRTUAL_CORES + 1):
        raise InputError(f"cores = {cores!r}: give the number of workers, a whole number from 1")
    if out is not None:
        storage.refuse_existing(Path(out), overwrite)
    histogram, its_cores, notes = _read(delays, column)
    measured, given = Staleness.of(histogram), cores or its_cores
    cores = int(given or round(measured.mean) + 1)
    models, ties = _rank(measured.histogram, cores)
    notes += _notes(measured, models[0], cores, bool(given))
    found = Fit(models, ties, cores, measured, notes)
    if out is not None:
        found.best.save(out, overwrite=overwrite)
    return found


def _cdf_gaps(first: ArrayLike, second: ArrayLike) -> Floats:
    """At each delay, between two histograms of counts or of probabilities, of any lengths."""
    a, b = (np.cumsum(h, dtype=np.float64) / np.sum(h) for h in map(np.asarray, (first, second)))
    gaps = np.zeros(max(len(a), len(b)))
    gaps[: len(a)] += a - 1
    gaps[: len(b)] -= b - 1
    return gaps


def ks_distance(first: ArrayLike, second: ArrayLike) -> float:
    """Kolmogorov and Smirnov's: the largest gap between two histograms' CDFs."""
    return float(np.abs(_cdf_gaps(first, second)).max())


def textbook_fits(histogram: ArrayLike) -> list[Fitted]:
    """The constant, uniform, Poisson and geometric laws, best first.

    The constant is the median, and the last two have the measured mean.
    """
    shares = np.asarray(histogram) / np.sum(histogram)
    delays = np.arange(len(shares))
    mean = float(shares @ delays)

    def fitted(law: str, **parameters: Any) -> Fitted:
        model = Delays(law=law, **parameters)
        chances = _probabilities(model)
        return Fitted(law, parameters, ks_distance(chances, shares), chances, model)

    # The extremes are the likeliest ends of a uniform law, but one outlier spoils them.
    least, most = map(int, np.flatnonzero(shares)[[0, -1]])
    reach = (math.sqrt(12 * shares @ (delays - mean) ** 2 + 1) - 1) / 2
    ends = (least, most), (max(round(mean - reach), least), min(round(mean + reach), most))
    fits = [
        fitted("constant", value=int(np.searchsorted(np.cumsum(shares), 0.5))),
        min((fitted("uniform", low=low, high=high) for low, high in ends), key=_by_ks),
        fitted("poisson", mean=mean),
        fitted("geometric", mean=mean),
    ]
    return sorted(fits, key=_by_ks)


def _by_ks(fit: Fitted) -> float:
    return fit.ks


def _probabilities(law: Delays) -> Floats:
    """Of each delay under a constant, uniform, Poisson or geometric law, up to its bound."""
    from scipy.special import gammaln, xlogy

    delays, mean = np.arange(law.bound + 1), law.mean or 0.0
    if law.law == "poisson":
        chances = np.exp(xlogy(delays, mean) - mean - gammaln(delays + 1))
    elif law.law == "geometric":
        chances = (mean / (1 + mean)) ** delays / (1 + mean)
    else:
        possible = delays >= (law.value or law.low or 0)
        chances = possible / possible.sum()
    chances[-1] += max(1 - chances.sum(), 0.0)  # longer delays are cut to the bound
    return chances


@dataclass(frozen=True)
class _Design:
    """A family of machines. Delays count updates, not seconds, so a typical update takes 1."""

    name: str
    ranges: dict[str, tuple[float, float]]
    """Of each parameter, searched on a logarithmic scale."""
    keys: Callable[..., dict[str, Any]]
    """From the cores and the parameters to a [machine] table."""


def _durations(law: str, **parameters: float) -> dict[str, Any]:
    return {"compute": {"law": law, **parameters}}


DESIGNS = (
    _Design("exponential-cores", {}, lambda cores: _durations("exponential")),
    _Design(
        "lognormal-cores", {"cv": (0.005, 10)}, lambda cores, cv: _durations("lognormal", cv=cv)
    ),
    _Design(
        "uniform-cores",
        {"spread": (0.01, 1)},
        lambda cores, spread: _durations("uniform", low=1 - spread, high=1 + spread),
    ),
    _Design(
        "pareto-cores", {"shape": (1.1, 50)}, lambda cores, shape: _durations("pareto", shape=shape)
    ),
    _Design(
        "one-slow-core",
        {"cv": (0.01, 2), "speed": (0.02, 1)},
        lambda cores, cv, speed: (
            _durations("lognormal", cv=cv) | {"speeds": [1.0] * (cores - 1) + [speed]}
        ),
    ),
    _Design(
        "stragglers",
        {"cv": (0.01, 1), "probability": (0.005, 0.5), "slowdown": (1.5, 50)},
        lambda cores, cv, **stragglers: _durations("lognormal", cv=cv) | {"stragglers": stragglers},
    ),
)


def _gap_for(histogram: Ints, cores: int) -> float:
    """The gap, in mean durations, that gives this mean delay: (cores - 1) / (1 + gap).

    It is 0 if chance, or the updates at the two ends of a recording, could explain the shortfall.
    """
    count, delays = histogram.sum(), np.arange(len(histogram))
    mean = np.average(delays, weights=histogram)
    error = math.sqrt(np.average((delays - mean) ** 2, weights=histogram) / count)
    doubt = 3 * error + cores * (cores - 1) / count
    return float((cores - 1) / mean - 1) if 0 < mean < cores - 1 - doubt else 0.0


def _search_length(cores: int, gap: float) -> int:
    """Enough updates for cores to drift apart. With a gap, how they lie matters much more."""
    return max(100_000 if gap else 20_000, 200 * cores)


def _simulated_delays(machine: Machine, updates: int, seed: int) -> Ints:
    """A histogram. With `compute` given, the problem and the solver have no say in it."""
    result = run(
        seed=seed,
        problem={"kind": "quadratic", "centre": [0.0]},  # at the optimum already: nothing diverges
        machine=machine,
        stop={"updates": updates},
        record={"every": updates, "trace": 0},
    )
    staleness = uninterrupted(result).staleness
    assert staleness
    return staleness.histogram


def _fit_machine(design: _Design, histogram: Ints, cores: int, gap: float) -> Fitted:
    """Least squares on the CDF, which is smoother to search than the KS distance is."""
    low, high = np.array(list(design.ranges.values())).reshape(-1, 2).T
    updates = _search_length(cores, gap)

    def parameters_at(place: Floats) -> dict[str, float]:
        values = low * (high / low) ** place
        return {key: _rounded(v) for key, v in zip(design.ranges, values, strict=True)}

    def machine_at(place: Floats) -> Machine:
        keys = design.keys(cores, **parameters_at(place))
        machine = Machine(
            cores=cores, description=f"Fitted to measured delays: {design.name}.", **keys
        )
        return machine.replace(gap=_rounded(gap * _mean_duration(machine))) if gap else machine

    def misfit(place: Floats) -> float:
        machine = _staggered(machine_at(place)) if gap else machine_at(place)
        gaps = _cdf_gaps(_simulated_delays(machine, updates, seed=0), histogram)
        return float(gaps @ gaps)

    best = _minimise(misfit, len(low)) if design.ranges else low
    machine = machine_at(best)
    # With another seed, or the distance would be flattered by the luck that the search found.
    counts = _simulated_delays(machine, CHECK_LENGTH * updates, seed=1)
    parameters = {"cores": cores} | parameters_at(best) | ({"gap": machine.gap} if gap else {})
    distance = ks_distance(counts, histogram)
    return Fitted(design.name, parameters, distance, counts / counts.sum(), machine)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _mean_duration(machine: Machine) -> float:
    slow = machine.stragglers
    return 1 + slow.probability * (slow.slowdown - 1) if slow else 1.0


def _staggered(machine: Machine) -> Machine:
    """Steady cores that start together share their gaps for long, and would mislead a short run."""
    step = (1 + cast(float, machine.gap)) / machine.cores
    pauses = [{"core": k, "at": 0, "duration": k * step} for k in range(1, machine.cores)]
    return machine.replace(pauses=pauses)


def _minimise(function: Callable[[Floats], float], dimensions: int) -> Floats:
    """Over the unit cube."""
    from scipy.optimize import direct, minimize

    cube, tries = [(0.0, 1.0)] * dimensions, TRIES * dimensions
    start = direct(function, cube, maxfun=tries, locally_biased=False).x
    simplex = np.vstack([start, start + np.diag(np.where(start < 0.5, 0.08, -0.08))])
    options = {"initial_simplex": simplex, "maxfev": 2 * tries, "xatol": 2e-3, "fatol": np.inf}
    return minimize(function, start, method="Nelder-Mead", bounds=cube, options=options).x


def _rank(histogram: Ints, cores: int) -> tuple[list[Fitted], list[Fitted]]:
    """More freedom always fits a sample better, so it must gain more than the sample's noise."""
    models = textbook_fits(histogram)
    ties: list[Fitted] = []
    gap = _gap_for(histogram, cores)
    noise = math.sqrt(1 / histogram.sum() + 1 / (CHECK_LENGTH * _search_length(cores, gap)))
    designs = DESIGNS if 2 <= cores <= MOST_CORES else ()
    for freedom in sorted({len(design.ranges) for design in designs}):
        simpler = min(map(_by_ks, models))
        for design in designs:
            if len(design.ranges) == freedom:
                machine = _fit_machine(design, histogram, cores, gap)
                (ties if simpler - noise < machine.ks < simpler else models).append(machine)
    return sorted(models, key=_by_ks), sorted(ties, key=_by_ks)


def _notes(measured: Staleness, best: Fitted, cores: int, cores_given: bool) -> list[str]:
    notes, count = [], int(measured.histogram.sum())
    if not cores_given:
        notes.append(
            f"The number of cores was taken to be {cores:,}, the mean delay plus one. Cores that "
            "work between a commit and the next read are more than that; give cores if you know it."
        )
    if cores <= MOST_CORES and (gap := _gap_for(measured.histogram, cores)):
        notes.append(
            f"The mean delay is under {cores - 1:,}, so the machines have a gap: their cores spend "
            f"{gap / (1 + gap):.1%} of the time between a commit and the next read. Waiting at a "
            "barrier or a lock, or fewer cores, would also lower it."
        )
    elif abs(measured.mean - (cores - 1)) > 0.1 * cores:
        notes.append(
            f"{cores:,} busy cores have a mean delay of {cores - 1:,}, and this one is "
            f"{measured.mean:.3g}: check the cores, and whether they wait at a barrier or a lock."
        )
    if cores > MOST_CORES:
        notes.append(f"Machines of more than {MOST_CORES:,} cores are not fitted.")
    if count < FEW_DELAYS:
        notes.append(f"Too few delays ({count}) to tell the models apart with confidence.")
    elif best.ks > GOOD_KS:
        notes.append('No model fits well. [delays] with law = "trace" plays the delays themselves.')
    return notes


def _read(source: Any, column: str | int | None) -> tuple[Ints, int | None, list[str]]:
    """A histogram, the number of cores if the source knows it, and notes on how it was read."""
    name = "delays"
    if isinstance(source, str | os.PathLike):
        source = Path(source).expanduser()
        if source.is_dir() or source.name in (SUMMARY, ARRAYS):
            source, name = Result.load(source), str(source)
    if column is not None and not isinstance(source, Path) and not hasattr(source, "columns"):
        raise InputError(f"column = {column!r}: only a file of delays has columns; remove it")
    if not isinstance(source, Result):
        histogram, notes = read_histogram(source, column)
        return histogram, None, notes
    if source.staleness is None or not source.staleness.histogram.any():
        raise InputError(
            f"{name}: the run recorded no staleness; run it again with record.staleness = true"
        )
    return source.staleness.histogram, None if "delays" in source.scenario else source.cores, []
