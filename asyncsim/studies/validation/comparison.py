"""Predictions beside measurements."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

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


@dataclass(frozen=True)
class Row:
    """A speedup is in updates a second, and a time speedup in time to the tolerance."""

    cores: int
    extrapolated: bool
    """Nothing was measured on so many cores."""
    predicted_speedup: float
    predicted_time_speedup: float | None
    """None if the tolerance was not reached."""
    predicted_staleness: Staleness | None
    measured_speedup: float | None = None
    speedup_interval: Interval | None = None
    measured_time_speedup: float | None = None
    time_speedup_interval: Interval | None = None
    measured_staleness: Staleness | None = None
    ks: dict[str, float] = field(default_factory=dict)
    """From the measured staleness to the `predicted`, and to each textbook law fitted to it."""
    limits: Limits = field(default_factory=dict)
    """Where the simulated cores' time went, as in an audit."""
    packed_speedup: float | None = None
    packed_time_speedup: float | None = None
    """Predicted with one socket filled before the next, if the machine leaves that open."""
    predicted_interval: Interval | None = None
    """Where a real machine's speedup falls four times in five, by the errors of past predictions.

    This and the forecast are of the speedup that the validation's `speedup_in` names.
    """
    forecast_speedup: float | None = None
    """Beyond the largest measured count: a prediction that passes through the measurement."""
    forecast_interval: Interval | None = None

    @property
    def noisy(self) -> bool:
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


@dataclass(frozen=True)
class Validation:
    rows: list[Row]
    machine: Machine
    updates: int
    """In the baseline's run."""
    tolerance: float
    """Of the stationarity, or of the scenario's gap. NaN if no time to it was compared."""
    notes: list[str]
    source: str | None = None
    """Of the measurements, if they were made elsewhere."""
    speedup_in: str = "throughput"
    """Or time: the speedup whose errors are summed up."""
    baseline: int = 1
    """The cores that speedups are over."""

    @property
    def median_error(self) -> float | None:
        """Of the predictions, as a share of the measurements, and without the baseline."""
        return float(np.median(self._errors)) if self._errors else None

    @property
    def worst_error(self) -> float | None:
        return max(self._errors, default=None)

    @property
    def _errors(self) -> list[float]:
        errors = (r.error(NAMES[self.speedup_in]) for r in self.rows if r.cores != self.baseline)
        return [abs(error) for error in errors if error is not None]

    @property
    def noisy(self) -> bool:
        """Whether the computer was too noisy to judge the prediction."""
        return any(row.noisy for row in self.rows)

    def amdahl(self) -> dict[int, float]:
        """By Amdahl's law through the last measurement, from there on: a forecast's baseline."""
        made = _forecast_of(self)
        return {row.cores: made.amdahl(row.cores) for row in self.rows if row.cores >= made.last}

    def summary(self) -> dict[str, Any]:
        """As strict JSON values."""
        name = NAMES[self.speedup_in]
        rows = [asdict(row) | {"noisy": row.noisy, "error": row.error(name)} for row in self.rows]
        machine = self.machine.model_dump(mode="json", exclude_none=True)
        parts: dict[str, Any] = {"rows": rows, "machine": machine, "noisy": self.noisy}
        parts |= {"median_error": self.median_error, "worst_error": self.worst_error}
        return plain({"format": FORMAT} | vars(self) | parts)

    def plot(self) -> "Figure":
        """The speedups that were measured, and any staleness on the most cores."""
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
