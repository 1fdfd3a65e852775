"""Predictions beside measurements."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from asyncsim.foundations.sections import lists_attributes
from asyncsim.problems import Problem
from asyncsim.result import Staleness, plain
from asyncsim.studies.advice.trials import Target
from asyncsim.studies.audit.limits import Limits, with_staleness
from asyncsim.studies.fit import ks_distance, textbook_fits
from asyncsim.studies.uncertainty import (
    WIDTHS,
    Interval,
    blind_interval,
    is_vague,
    kind_of,
    what_to_measure,
)
from asyncsim.studies.validation.forecast import Forecast
from asyncsim.studies.validation.trials import Progress, Trials
from asyncsim.timing.specs.machine import Machine

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
NOISY = 0.1  # a 95% interval that reaches further than this share from the speedup
NAMES = {"throughput": "speedup", "time": "time_speedup"}  # in the fields of a row


@lists_attributes
@dataclass(frozen=True)
class Row:
    """The predicted and the measured speedup on one number of cores, as in `Validation.rows`.

    A plain speedup is in updates a second, and a time speedup is in the time to reach the
    tolerance. Both are over the validation's `baseline`. Whatever was not measured is None.

    Examples
    --------
    >>> import asyncsim
    >>> keys = {"measured": {2: 1.9, 4: 3.2}, "speedup_in": "throughput"}
    >>> row = asyncsim.validate("diabetes-lasso", [8], **keys).rows[-1]
    >>> row.cores, row.extrapolated, round(row.predicted_speedup), round(row.forecast_speedup)
    (8, True, 8, 5)
    """

    cores: int
    """The number of cores that this row is about."""
    extrapolated: bool
    """Whether nothing was measured on this number of cores, so that the row only predicts."""
    predicted_speedup: float
    """The simulated speedup in updates a second."""
    predicted_time_speedup: float | None
    """The simulated speedup in time to the tolerance, or None if none was set or reached."""
    predicted_staleness: Staleness | None
    """The `mean`, `max` and `histogram` of the staleness in the simulation."""
    measured_speedup: float | None = None
    """The measured speedup in updates a second, as the geometric mean of the repeats."""
    speedup_interval: Interval | None = None
    """The 95% confidence interval of `measured_speedup`, if there were repeats."""
    measured_time_speedup: float | None = None
    """The measured speedup in time to the tolerance, as the geometric mean of the repeats."""
    time_speedup_interval: Interval | None = None
    """The 95% confidence interval of `measured_time_speedup`, if there were repeats."""
    measured_staleness: Staleness | None = None
    """The staleness of real workers. It is from a separate run, since counting slows them."""
    ks: dict[str, float] = field(default_factory=dict)
    """The Kolmogorov–Smirnov distances from the measured staleness to some models of it.

    The key "predicted" is for the simulation, and the others are for textbook laws that were fitted
    to the measurement.
    """
    limits: Limits = field(default_factory=dict)
    """The shares of the virtual cores' time by cause, as in `Audit.limits`."""
    packed_speedup: float | None = None
    """The simulated speedup in updates a second if the cores fill one socket before the next.

    It is None unless the machine has several sockets and leaves its `placement` open.
    """
    packed_time_speedup: float | None = None
    """The simulated speedup in time to the tolerance if the cores fill each socket in turn."""
    predicted_interval: Interval | None = None
    """The range that should hold a real machine's speedup four times in five.

    Its width comes from the errors of past predictions. It is of the kind of speedup that the
    validation's `speedup_in` names.
    """
    forecast_speedup: float | None = None
    """A prediction beyond the most cores measured, which passes through that last measurement.

    It is of the kind of speedup that the validation's `speedup_in` names, and is None in the rows
    up to that measurement.
    """
    forecast_interval: Interval | None = None
    """The range around `forecast_speedup` that should hold the real speedup four times in five."""

    @property
    def noisy(self) -> bool:
        """Whether the measured speedup's confidence interval reaches more than 10% above it."""
        speedup = self.measured_speedup or self.measured_time_speedup
        interval = self.speedup_interval if self.measured_speedup else self.time_speedup_interval
        return bool(speedup and interval and interval[1] > (1 + NOISY) * speedup)

    def beside(self, name: str, speedup: float | None, interval: Interval | None) -> Self:
        """With a measurement of the `speedup` or the `time_speedup`."""
        found: dict[str, Any] = {f"measured_{name}": speedup, f"{name}_interval": interval}
        return replace(self, extrapolated=False, **found)

    def error(self, name: str) -> float | None:
        """Of the prediction, as a share of the measurement; infinite if it never converged."""
        predicted, measured = (
            getattr(self, f"{side}_{name}") for side in ("predicted", "measured")
        )
        return measured and (predicted or math.inf) / measured - 1


@lists_attributes
@dataclass(frozen=True)
class Validation:
    """Predicted speedups beside measured ones, as `validate` returns them.

    Examples
    --------
    These ideal cores predict a speedup of 4, which is a quarter more than was measured.

    >>> import asyncsim
    >>> ideal = asyncsim.Machine(compute=1)
    >>> keys = {"measured": {4: 3.2}, "speedup_in": "throughput"}
    >>> found = asyncsim.validate("diabetes-lasso", machine=ideal, **keys)
    >>> found.baseline, round(found.worst_error, 2)
    (1, 0.25)
    """

    rows: list[Row]
    """A `Row` for each number of cores, with its prediction and any measurement."""
    machine: Machine
    """The model that made the predictions."""
    updates: int
    """The number of updates in the run on the baseline's cores."""
    tolerance: float
    """The stationarity or the gap to which runs were timed, or NaN if no such time was compared."""
    notes: list[str]
    """Sentences about what was assumed, and about how far to trust the comparison."""
    source: str | None = None
    """The name of the measurements if you gave them, or None if they were made on this computer."""
    speedup_in: str = "throughput"
    """The kind of speedup that the errors and the forecasts are of: "throughput" or "time"."""
    baseline: int = 1
    """The number of cores that every speedup is relative to."""

    @property
    def median_error(self) -> float | None:
        """The median size of the predictions' errors, as a share of the measured speedups.

        The baseline is left out, and this is None if nothing else was measured.
        """
        return float(np.median(self._errors)) if self._errors else None

    @property
    def worst_error(self) -> float | None:
        """The largest size of any prediction's error, as a share of the measured speedup.

        It is infinite if a simulation missed the tolerance, and None if only the baseline was
        measured.
        """
        return max(self._errors, default=None)

    @property
    def _errors(self) -> list[float]:
        errors = (r.error(NAMES[self.speedup_in]) for r in self.rows if r.cores != self.baseline)
        return [abs(error) for error in errors if error is not None]

    @property
    def noisy(self) -> bool:
        """Whether any row's measurement is too noisy to judge its prediction by."""
        return any(row.noisy for row in self.rows)

    def amdahl(self) -> dict[int, float]:
        """By Amdahl's law through the last measurement, from there on: a forecast's baseline."""
        made = _forecast_of(self)
        return {row.cores: made.amdahl(row.cores) for row in self.rows if row.cores >= made.last}

    def summary(self) -> dict[str, Any]:
        """Return the comparison as strict JSON values.

        Returns
        -------
        dict
            Each attribute by name. Each row also has the signed `error` of its prediction.
        """
        name = NAMES[self.speedup_in]
        rows = [asdict(row) | {"noisy": row.noisy, "error": row.error(name)} for row in self.rows]
        machine = self.machine.model_dump(mode="json", exclude_none=True)
        parts: dict[str, Any] = {"rows": rows, "machine": machine, "noisy": self.noisy}
        parts |= {"median_error": self.median_error, "worst_error": self.worst_error}
        return plain({"format": FORMAT} | vars(self) | parts)

    def plot(self) -> "Figure":
        """Draw the predicted and the measured speedups, and any staleness of the most real workers.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.
        """
        from asyncsim.reports.plots.predictions import plot_validation

        return plot_validation(self)


def predicted_row(
    cores: int,
    runs: dict[int, Progress],
    packed: dict[int, Progress],
    baseline: int,
    target: Target | None,
) -> Row:
    """All that the simulated `runs` say of so many cores. A measurement is set beside it later."""

    def speedups(runs: dict[int, Progress]) -> tuple[float, float | None]:
        sooner = _sooner(runs[cores], runs[baseline], target)
        return runs[cores].rate / runs[baseline].rate, None if math.isnan(sooner) else sooner

    (faster, sooner), limits = speedups(runs), runs[cores].limits
    faster_packed, sooner_packed = speedups(packed) if packed else (None, None)
    return Row(
        cores=cores,
        extrapolated=True,
        predicted_speedup=faster,
        predicted_time_speedup=sooner,
        predicted_staleness=runs[cores].staleness,
        limits=with_staleness(limits, sooner / faster) if sooner else limits,
        packed_speedup=faster_packed,
        packed_time_speedup=sooner_packed,
    )


def _sooner(run: Progress, base: Progress, target: Target | None) -> float:
    if not target or not target.updates:  # the start is as good as it gets
        return math.nan
    alone, together = (target.settling_time(own.history) for own in (base, run))
    return alone / together if math.isfinite(alone + together) and together else math.nan


def compare(
    trials: Trials,
    predicted: dict[int, Progress],
    packed: dict[int, Progress],
    measured: list[dict[int, Progress]],
    recorded: dict[int, Progress],
) -> Validation:
    def row(cores: int) -> Row:
        found = predicted_row(cores, predicted, packed, 1, trials.target)
        if cores in measured[0]:
            faster = [repeat[cores].rate / repeat[1].rate for repeat in measured]
            sooner = [_sooner(repeat[cores], repeat[1], trials.target) for repeat in measured]
            found = found.beside("speedup", *estimate(faster))
            found = found.beside("time_speedup", *estimate(sooner))
        if cores in recorded and (seen := recorded[cores].staleness) and found.predicted_staleness:
            ks = {"predicted": ks_distance(found.predicted_staleness.histogram, seen.histogram)}
            ks |= {law.name: law.ks for law in textbook_fits(seen.histogram)}
            found = replace(found, measured_staleness=seen, ks=ks)
        return found

    rows = [row(cores) for cores in predicted]
    notes = _notes(rows, trials.model, trials.updates / predicted[1].rate)
    found = Validation(rows, trials.model, trials.updates, trials.target.level, notes)
    return with_ranges(found, trials.problem)


def with_ranges(found: Validation, problem: Problem) -> Validation:
    """And with forecasts."""
    name, made = NAMES[found.speedup_in], _forecast_of(found)
    width = WIDTHS[kind_of(found.machine, problem)].forecast
    doubts = {row.cores: getattr(row, f"{name}_interval") for row in found.rows}

    def completed(row: Row) -> Row:
        predicted = getattr(row, f"predicted_{name}")
        where = row.cores, found.baseline, found.machine, problem
        low, high = blind_interval(predicted or row.predicted_speedup, *where)
        row = replace(row, predicted_interval=(low if predicted else 0.0, high))
        if row.cores <= made.last:
            return row
        if made.last == found.baseline:  # so nothing has been learnt
            return replace(
                row, forecast_speedup=predicted, forecast_interval=row.predicted_interval
            )
        interval = made.interval(row.cores, width, doubts[made.last])
        return replace(row, forecast_speedup=made.speedup(row.cores), forecast_interval=interval)

    rows = [completed(row) for row in found.rows]
    return replace(found, rows=rows, notes=[*found.notes, *_on_forecasts(rows, made, name)])


def _forecast_of(found: Validation) -> Forecast:
    name = NAMES[found.speedup_in]
    measured, predicted = (
        {row.cores: own for row in found.rows if (own := getattr(row, f"{side}_{name}"))}
        for side in ("measured", "predicted")
    )
    return Forecast(measured | {found.baseline: 1.0}, predicted, found.baseline)


def _on_forecasts(rows: list[Row], made: Forecast, name: str) -> Iterator[str]:
    ahead = [row for row in rows if row.forecast_interval]
    if ahead and made.is_outgrown:
        yield "The measurements grew where the model did not, so the forecast is Amdahl's."
    if missed := [row for row in ahead if not getattr(row, f"predicted_{name}")]:
        yield (
            f"The simulation on {missed[0].cores:,} cores did not reach the tolerance, so a real "
            "run may not either, whatever the forecast."
        )
    if vague := [row for row in ahead if is_vague(row.forecast_interval or (1, 1))]:
        yield (
            f"From {vague[0].cores:,} cores on, the forecast's range says little. "
            + what_to_measure(ahead[-1].cores)
        )


def estimate(
    values: ArrayLike, over: ArrayLike | None = None
) -> tuple[float | None, Interval | None]:
    """The geometric mean, or its ratio to that of `over`, and a 95% interval by Student's t.

    Nothing if a value is missing, and no interval without repeats.
    """
    from scipy.special import stdtrit

    samples = [np.log(values)] if over is None else [np.log(values), -np.log(over)]
    middle, fewest = sum(logs.mean() for logs in samples), min(map(len, samples))
    if not math.isfinite(middle):
        return None, None
    if fewest < 2:
        return math.exp(middle), None
    variance = sum(logs.var(ddof=1) / len(logs) for logs in samples)
    reach = stdtrit(fewest - 1, 0.975) * math.sqrt(variance)
    low, high = np.exp([middle - reach, middle + reach]).tolist()
    return math.exp(middle), (low, high)


def _notes(rows: list[Row], model: Machine, seconds: float) -> list[str]:
    notes = []
    if any(row.noisy for row in rows):
        remedy = "raise stop.updates" if seconds < 0.1 else "close other programs"
        notes.append(
            f"The computer was too noisy to judge: an interval is wider than {NOISY:.0%} each way; "
            f"{remedy}, or take more repeats."
        )
    if any(row.extrapolated for row in rows):
        limited = model.bandwidth or model.socket_bandwidth
        unknown = "" if limited else ", and no limit to memory's bandwidth, as none was met"
        grows = model.contention and not model.contention_cores
        slowing = f", each slowing all by {model.contention:.1%}" * bool(grows)
        notes.append(f"Extrapolated rows assume further cores like these{slowing}{unknown}.")
    return notes
