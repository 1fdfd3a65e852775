"""What a sweep found: a row and a history for each point, and means over seeds."""

import html
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from asyncsim.errors import InputError, suggest
from asyncsim.foundations.arrays import Ints
from asyncsim.foundations.sections import lists_attributes
from asyncsim.studies.sweep import store
from asyncsim.studies.sweep.labels import with_brief_labels
from asyncsim.studies.sweep.store import former_unit
from asyncsim.studies.sweep.summaries import half_widths, winners
from asyncsim.studies.sweep.workers import Row

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

STEP = "solver.step"
_ALWAYS = ("status", "objective", "updates", "time", "wall_time", "staleness_mean", "staleness_max")
_LAST = ("notes", "error")
_NOT_MEASURED = ("status", "cores", "engine", "seed", "time_unit", *_LAST)
_NOT_SHOWN = ("bad_input", "history")
_MEANT_TO_CHANGE_NOTHING = ("engine", "description", "record")


@lists_attributes
@dataclass(frozen=True, eq=False)
class Sweep:
    """What a sweep found: a row and a history for each point of its grid, and means over seeds.

    `sweep` returns one, and `Sweep.load` reads one that was saved. The tables `results`, `summary`
    and `histories` are pandas frames. A sweep keeps no point's x or trace.

    Examples
    --------
    >>> import asyncsim
    >>> grid = {"machine.cores": [1, 16], "solver.step": [0.25, 1.0, 4.0]}
    >>> done = asyncsim.sweep("diabetes-lasso", grid, jobs=1, out="study")
    >>> done.points, done.failed, done.missing
    (6, 0, 0)
    >>> done.results.pivot(index="machine.cores", columns="solver.step", values="status")
    solver.step         0.25       1.00      4.00
    machine.cores
    1              converged  converged  diverged
    16             converged   diverged  diverged
    >>> asyncsim.Sweep.load("study").axes
    {'machine.cores': [1, 16], 'solver.step': [0.25, 1.0, 4.0]}
    """

    axes: dict[str, list[Any]]
    """The swept keys, each with its values. A value that is a list or a table is JSON text."""
    scenario: dict[str, Any] = field(repr=False)
    """The settings that are not swept, as the first point has them."""
    _keys: Sequence[str | None] = field(repr=False)
    """For each point of the grid; None where `best` has left it out."""
    _saved: Mapping[str, Row] = field(repr=False)
    computed: int = 0
    """The number of points that this call of `sweep` ran, and did not find already saved."""
    _notes: Sequence[str] = field(default=(), repr=False)
    _tuned: tuple[str, ...] = field(default=(), repr=False)
    """The keys of which `best` has kept one value for each setting of the others."""

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Read the points that a sweep has saved, even while it is still running.

        Parameters
        ----------
        folder : str or path
            The folder that was given to `sweep` as `out`.

        Returns
        -------
        Sweep
            The finished points. Its `missing` counts the others.
        """
        path = Path(folder)
        path = path.parent if path.name in (store.PLAN, store.RESULTS, store.SUMMARY) else path
        plan = store.read_plan(path)
        rows = store.read_journal(path)
        return cls(plan["axes"], plan["scenario"], plan["keys"], rows, _notes=plan["notes"])

    @property
    def points(self) -> int:
        """The number of points in the grid, or after `best` the number that it kept."""
        return sum(key is not None for key in self._keys)

    @property
    def missing(self) -> int:
        """The number of points with no row yet, because the sweep was interrupted or still runs."""
        return self.points - len(self._places)

    @property
    def failed(self) -> int:
        """The number of points that raised an error, which `results` has in its column "error"."""
        return sum(row["status"] == "failed" for row in self._rows)

    @property
    def notes(self) -> list[str]:
        """Sentences about the sweep as a whole. Each point's own notes are in `results`."""
        idle = [f"sweep.{key} changed no result." for key in self._idle_keys()]
        return [*self._notes, *idle, *filter(None, [lacking_histories(self)])]

    @cached_property
    def results(self) -> "pd.DataFrame":
        """A pandas frame with a row for each point, in the grid's order.

        Its columns are the swept keys, then the single values of a `Result`, such as "status",
        "objective" and "time", and the metrics. It also has "throughput", in updates over time,
        "staleness_mean", "staleness_max", "notes" and "error".
        """
        import pandas as pd

        header, rows = results_of(self)
        frame = pd.DataFrame(rows, columns=header)
        blank = [name for name in self._measures(header) if frame[name].isna().all()]
        return frame.astype(dict.fromkeys(blank, float))

    @cached_property
    def summary(self) -> "pd.DataFrame":
        """A pandas frame with a row for each setting, which sums up that setting's seeds.

        It counts the "runs" that did not fail, and those that "converged", "diverged" and "failed".
        Each measure has its mean, and the ends of its 95% interval as `NAME_low` and `NAME_high`.
        Diverged runs count in the means, so check "converged" before you take "time" for the time
        to converge.
        """
        import pandas as pd

        results, settings = self.results, setting_keys(self)
        group = pd.Series(self._groups())
        ran = results["status"] != "failed"
        runs = ran.groupby(group).sum()
        columns = {"runs": runs}
        for status in ("converged", "diverged", "failed"):
            columns[status] = (results["status"] == status).groupby(group).sum()
        values = results[self._measures(list(results))].apply(pd.to_numeric, errors="coerce")
        halves = self._half_widths(values.to_numpy(float), ran.to_numpy(), len(runs))
        for name, half in zip(values, halves.T, strict=True):
            own = values[name].groupby(group)
            mean = own.mean().where(own.count() == runs)  # a NaN is not averaged away
            columns |= {name: mean, f"{name}_low": mean - half, f"{name}_high": mean + half}
        columns["time_unit"] = results["time_unit"].groupby(group).first()
        labels = results[settings].set_index(group)[~group.duplicated().to_numpy()]
        return pd.concat([labels, pd.DataFrame(columns)], axis=1).reset_index(drop=True)

    @cached_property
    def histories(self) -> "pd.DataFrame":
        """A pandas frame of all the points' histories, each thinned to at most 128 rows.

        The first columns are the swept keys. The index is that of the point's row in `results`.
        """
        import pandas as pd

        found = histories_of(self)
        if lack := lacking_histories(self):
            warnings.warn(lack, stacklevel=3)
        counts = [len(own["updates"]) for own in found.values()]
        frame = self.results[list(self.axes)].iloc[np.repeat(list(found), counts)]
        columns = {
            name: np.concatenate([own.get(name, own["updates"] * np.nan) for own in found.values()])
            for name in dict.fromkeys(name for own in found.values() for name in own)
        }
        return pd.concat([frame, pd.DataFrame(columns, frame.index)], axis=1)

    def best(self, key: str = STEP, by: str | None = None, *, maximize: bool = False) -> Self:
        """Keep only the best value of one swept key, for each setting of the other keys.

        This gives each method its best step before they are compared. It warns you if a winner is
        at an end of its list, since a better value may lie beyond. Calls can be chained.

        Parameters
        ----------
        key : str, default "solver.step"
            The swept key to tune.
        by : str, optional
            The measure whose mean over the seeds decides. By default the winner is the soonest to
            converge, among the values at which every seed did. If there are none, it has the lowest
            final objective.
        maximize : bool, default False
            Whether the greatest mean of `by` wins, as for an accuracy, and not the least.

        Returns
        -------
        Sweep
            A sweep with only the winners' points.

        Examples
        --------
        >>> import asyncsim
        >>> done = asyncsim.sweep("diabetes-lasso", {"solver.step": [0.1, 0.5, 4.0]}, jobs=1)
        >>> done.best().results[["solver.step", "status"]]
           solver.step     status
        0          0.5  converged
        """
        best, notes = tuned(self, key, by, maximize)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return best

    def plot(self, y: str = "objective", x: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw a measure against a swept key, or draw each setting's curve along its runs.

        Parameters
        ----------
        y : str, default "objective"
            The measure to put upward.
        x : str, optional
            A swept key, by default the one with most values. Each combination of the other keys
            then has a line of means with their 95% intervals. Or else give "updates", "time" or
            "passes". Each setting then has the mean of its histories, in a band that spans them.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default the plot goes in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import asyncsim
        >>> done = asyncsim.sweep("diabetes-lasso", {"machine.cores": [1, 4]}, jobs=1)
        >>> done.plot("stationarity", "time").get_xlabel()
        'time on the machine'
        """
        from asyncsim.reports.plots.sweeps import plot_curves, plot_intervals

        if x is not None and x in store.PROGRESS:
            return plot_curves(self, y, x, ax)
        return plot_intervals(self, y, x, ax)

    @property
    def _places(self) -> list[int]:
        """Where in the grid each row of `results` lies."""
        return [place for place, key in enumerate(self._keys) if key in self._saved]

    @property
    def _rows(self) -> list[Row]:
        return [self._saved[key] for key in self._keys if key is not None and key in self._saved]

    def _numbered(self, keys: list[str], places: Sequence[int]) -> Ints:
        """For each place in the grid, a number for its values of these keys."""
        shape = [len(values) for values in self.axes.values()]
        at = dict(zip(self.axes, np.unravel_index(np.array(places, int), shape), strict=True))
        numbers = np.zeros(len(places), np.int64)
        for key in keys:
            numbers = numbers * len(self.axes[key]) + at[key]
        return numbers

    def _groups(self) -> Ints:
        """For each row of `results`, its row in `summary`."""
        import pandas as pd

        return pd.factorize(self._numbered(setting_keys(self), self._places))[0]

    def _half_widths(self, values: Any, ran: Any, settings: int) -> Any:
        seeds, count = _seed_keys(self), values.shape[1]
        shape = [len(self.axes[key]) for key in seeds]
        at = self._groups(), self._numbered(seeds, self._places)
        counted = np.zeros((settings, math.prod(shape)), bool)
        table = np.zeros((*counted.shape, count))
        counted[at], table[at] = ran, values
        halves = np.empty((settings, count))
        patterns, which = np.unique(counted, axis=0, return_inverse=True)
        for index, pattern in enumerate(patterns):  # settings whose seeds fared alike go together
            alike = which.ravel() == index
            own = table[alike].swapaxes(0, 1).reshape(*shape, -1)
            halves[alike] = half_widths(own, pattern.reshape(shape)).reshape(-1, count)
        return halves

    def _idle_keys(self) -> Iterator[str]:
        results = self.results
        ran = (results["status"] != "failed").to_numpy()
        measures = [n for n in self._measures(list(results)) if n not in ("step", "wall_time")]
        outcomes = results.loc[ran, measures].dropna(axis=1, how="all")
        for key in self.axes if ran.all() and not outcomes.empty else ():
            others = self._numbered([other for other in self.axes if other != key], self._places)
            alike = outcomes.groupby(others)
            is_idle = alike.ngroups < len(outcomes) and (alike.nunique(False) == 1).all(axis=None)
            if is_idle and key.split(".")[0] not in _MEANT_TO_CHANGE_NOTHING:
                yield key

    def _measures(self, header: list[str]) -> list[str]:
        return [name for name in header if name not in self.axes and name not in _NOT_MEASURED]

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return str(self.summary.to_html(max_rows=60, max_cols=20)) + notes


def setting_keys(sweep: Sweep) -> list[str]:
    """The swept keys but for seeds, over which the summary takes its means."""
    return [key for key in sweep.axes if key.split(".")[-1] != "seed"]


def free_keys(sweep: Sweep) -> list[str]:
    """Those of the settings' keys that `best` has not decided."""
    return [key for key in setting_keys(sweep) if key not in sweep._tuned]


def _seed_keys(sweep: Sweep) -> list[str]:
    return [key for key in sweep.axes if key not in setting_keys(sweep)]


def brief_summary(sweep: Sweep) -> "pd.DataFrame":
    """The summary, with short text for each swept value that is a table."""
    return with_brief_labels(sweep.summary, {key: sweep.axes[key] for key in setting_keys(sweep)})


def measure_named(sweep: Sweep, argument: str, name: str) -> str:
    """The summary's column for a measure that the user asked for."""
    measures = [column for column in sweep.summary if f"{column}_low" in sweep.summary]
    for column in (name, store.column_of(name)):
        if column in measures:
            return column
    raise InputError(f"{argument} = {name!r}: {suggest(name, measures)}")


def time_units(sweep: Sweep) -> list[str]:
    """Both "s" and "ticks", if it has machines and delay models."""
    return sorted(sweep.results["time_unit"].dropna().unique()) or ["s"]


def tuned(
    sweep: Any, key: str = STEP, by: str | None = None, maximize: bool = False
) -> tuple[Any, list[str]]:
    """What `Sweep.best` returns, and what it has to say."""
    keys = free_keys(sweep)
    key = {name.lower(): name for name in keys}.get(key.lower(), key)
    if key not in keys:
        remedy = f"add it to the grid, or {suggest(key, keys)}" if keys else "add it to the grid"
        raise InputError(f"key = {key!r} is not swept; {remedy}")
    if maximize and by is None:
        raise InputError("maximize needs a measure; name one with by")
    rows, notes = winners(
        sweep.summary,
        {name: sweep.axes[name] for name in keys},
        key,
        by and measure_named(sweep, "by", by),
        maximize=maximize,
        seeds=math.prod(len(sweep.axes[name]) for name in _seed_keys(sweep)),
    )
    kept = set(np.array(sweep._places)[np.isin(sweep._groups(), rows)].tolist())
    points = [own if place in kept else None for place, own in enumerate(sweep._keys)]
    changes = {"_keys": points, "_notes": [*sweep._notes, *notes], "_tuned": (*sweep._tuned, key)}
    return replace(sweep, **changes), notes


def histories_of(sweep: Sweep) -> dict[int, store.History]:
    """Those that were kept, by row of `results`."""
    found = {n: own for n, row in enumerate(sweep._rows) if (own := store.unpacked(row))}
    if not found:
        raise InputError(
            lacking_histories(sweep) or "no point is left to draw; see failed, missing and notes"
        )
    return found


def lacking_histories(sweep: Sweep) -> str:
    count = sum(row["status"] != "failed" and "history" not in row for row in sweep._rows)
    remedy = "for their curves, sweep again with overwrite"
    note = f"{count:,} of {sweep.points:,} points were saved with no history; {remedy}."
    return note if count else ""


def results_of(sweep: Sweep) -> tuple[list[str], list[list[Any]]]:
    """The header and rows of results.csv."""
    found = [
        sweep._saved[key] | dict(zip(sweep.axes, labels, strict=True))
        for key, labels in zip(sweep._keys, product(*sweep.axes.values()), strict=True)
        if key is not None and key in sweep._saved
    ]
    unit = former_unit(sweep.scenario)
    for row in found:
        if "time_unit" not in row and row["status"] != "failed":
            row["time_unit"] = unit(row)
    shapes = sorted(dict.fromkeys(tuple(row) for row in found), key=len, reverse=True)
    names = dict.fromkeys([*sweep.axes, *(name for shape in shapes for name in shape), *_ALWAYS])
    last = ["time_unit", *_LAST]
    header = [name for name in names if name not in (*last, *_NOT_SHOWN)] + last
    return header, [[row.get(name) for name in header] for row in found]
