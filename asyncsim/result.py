"""What a run found, and how it is stored."""

import io
import json
import math
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from asyncsim import __version__
from asyncsim.errors import InputError
from asyncsim.foundations import storage
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.sections import lists_attributes
from asyncsim.foundations.statistics import statistics_of, with_statistics
from asyncsim.timing.trace import Trace, overlaps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = 3  # 1 had no cancelled updates, and 2 no messages or parking in its trace
SUMMARY, ARRAYS = "result.json", "arrays.npz"
REPLAYED_TICKS = "Replayed the schedule of a delay model; times are its ticks, not seconds."
"""Stored results are known by this note, so its words cannot change."""


@lists_attributes
@dataclass(frozen=True)
class Staleness:
    """The commits by others between the start of each update's read and its own commit."""

    mean: float
    """The mean staleness of the updates."""
    max: int
    """The greatest staleness of any update."""
    histogram: Ints = field(repr=False)
    """The number of updates that had each staleness, from 0."""

    @classmethod
    def of(cls, histogram: Any) -> Self:
        counts = np.trim_zeros(np.asarray(histogram, np.int64), "b")
        mean = float(counts @ np.arange(len(counts)) / counts.sum()) if len(counts) else 0.0
        return cls(mean, max(len(counts) - 1, 0), counts)


@lists_attributes
@dataclass(frozen=True, eq=False)
class Result:
    """What one run found: its final point, its history, its schedule and its settings.

    `run` returns one, and `Result.load` reads one that was saved. Look at `status` and `notes`
    before you trust the numbers. In a notebook, a result displays its figures and plots.

    Examples
    --------
    >>> import asyncsim
    >>> result = asyncsim.run("diabetes-lasso")
    >>> result.status, result.cores, round(result.objective, 1)
    ('converged', 8, 1533.8)
    >>> list(result.history)
    ['updates', 'time', 'passes', 'objective', 'stationarity']
    """

    status: str
    """Why the run ended, as one of seven words.

    - "converged": it reached `stop.tol`, `stop.rtol` or `stop.gap`.
    - "uncertified": it reached `stop.gap`, but the optimum is too doubtful to be sure.
    - "budget": it spent its updates, passes or time, or a replayed recording ended.
    - "stopped": the callback returned true.
    - "diverged": x is not finite, a measure is NaN, or the objective has blown up.
    - "stalled": no core could go on, as when all have failed or are parked.
    - "interrupted": Ctrl-C was pressed.
    """
    objective: float
    """The objective at the final x, with any penalty."""
    stationarity: float
    """The problem's measure of how far the final x is from a stationary point, where it is 0."""
    updates: int
    """The number of updates that were committed, over all cores."""
    time: float
    """How long the run took on its machine, whether virtual or real, in `time_unit`.

    Starting up and measuring the history are not counted.
    """
    wall_time: float
    """The real seconds that the engine ran on this computer, without loading and compiling."""
    staleness: Staleness | None
    """The `mean`, `max` and `histogram` of the commits by others during each update.

    They are counted from the start of the update's read to its own commit. This is None if real
    workers did not count them, which `record.staleness` asks them to do.
    """
    engine: str
    """The engine that made the run: "sim", "simpy", "native" or "paced"."""
    cores: int
    """The number of virtual cores or of real workers. A delay model has one."""
    step: float | None
    """The solver's `step`, as it was given or chosen, or None if the solver has none."""
    passes: float = field(repr=False)
    """The work that was done on gradients, counted in full gradients."""
    gradient_evaluations: int = field(repr=False)
    """The number of gradients that were evaluated, in the solver's unit, such as one block's."""
    prox_evaluations: int = field(repr=False)
    """The number of proximal maps that were evaluated."""
    lost_updates: int | None = field(repr=False)
    """The number of commits that overwrote another's change. It is None on real cores."""
    overheads: dict[str, float] = field(repr=False)
    """The real seconds that went on other things than updates, under three keys.

    "setup" is for the data and its constants, "startup" for compiling and starting workers, and
    "monitoring" for measuring the history.
    """
    metrics: dict[str, float] = field(repr=False)
    """The last value of each further measure that the problem or the solver adds to the history."""
    notes: list[str] = field(repr=False)
    """Sentences that you should read, such as that a key had no effect on the run."""
    scenario: dict[str, Any] = field(repr=False)
    """The run's settings as plain values, with the defaults and the solver's choices filled in."""
    versions: dict[str, str] = field(repr=False)
    """The versions of Python, of asyncsim and of the numerical libraries that made the run."""
    x: Floats = field(repr=False)
    """The final point, in the problem's own variables. Any intercept comes last."""
    history: dict[str, Floats] = field(repr=False)
    """Measurements along the run, as arrays of one length, with a row every `record.every` updates.

    The keys are "updates", "time", "passes", "objective", "stationarity", and those of `metrics`.
    """
    trace: Trace | None = field(repr=False)
    """The reads and commits of the first `record.trace` updates, or None if none were kept.

    Audits, timelines and replays are made from it.
    """
    cancelled_updates: int = field(default=0, repr=False)
    """The number of jobs that were begun and then given up, by the method or by a `Model`."""
    stalls: dict[str, float] = field(default_factory=dict, repr=False)
    """The shares of the virtual cores' time that were lost to memory and the network, by cause.

    The causes are "sharing", "hot line", "bandwidth", "network", "server queue" and "lock".
    """

    @property
    def time_unit(self) -> str:
        """The unit of the run's times: "s", or "ticks" under a delay model or a replay of one."""
        ticks = "delays" in self.scenario or REPLAYED_TICKS in self.notes
        if not ticks and "replay" in self.scenario and self.trace:  # saved before that note existed
            ticks = overlaps(self.trace)
        return "ticks" if ticks else "s"

    def summary(self) -> dict[str, Any]:
        """Return the result as strict JSON values, without x, the history and the trace.

        Returns
        -------
        dict
            What `asyncsim run --json` prints. A number that is not finite becomes None.

        Examples
        --------
        >>> import asyncsim
        >>> summary = asyncsim.run("diabetes-lasso").summary()
        >>> summary["status"], summary["scenario"]["solver"]["name"]
        ('converged', 'asyspcd')
        """
        return self._stored() | {"time_unit": self.time_unit}

    def _stored(self) -> dict[str, Any]:
        names = [f.name for f in fields(self) if f.name not in ("x", "history", "trace")]
        table = {"format": FORMAT} | {name: getattr(self, name) for name in names}
        return plain(table | {"staleness": self.staleness and vars(self.staleness)})

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "list[Axes]":
        """Draw the run's convergence, its staleness and its timeline, as far as they were recorded.

        Parameters
        ----------
        axes : sequence of matplotlib.axes.Axes, optional
            Where to draw the plots, in that order. By default they go in a new figure.

        Returns
        -------
        list of matplotlib.axes.Axes
            The axes of each plot that was drawn.

        Examples
        --------
        >>> import asyncsim
        >>> convergence, staleness, timeline = asyncsim.run("diabetes-lasso").plot()
        >>> timeline.get_ylabel()
        'core'
        """
        from asyncsim.reports.plots.runs import plot_overview

        return plot_overview(self, axes)

    def plot_convergence(
        self, ax: "Axes | None" = None, *, x: str = "updates", y: str | None = None, **line: Any
    ) -> "Axes":
        """Draw one column of the run's history against another.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default the plot goes in a new figure.
        x : str, default "updates"
            The column to put across, usually "updates", "time" or "passes".
        y : str, optional
            The column to put upward. By default it is "gap" if that was recorded, and otherwise
            "stationarity".
        **line
            Further keywords go to matplotlib's `Axes.plot`, such as `label` and `color`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import asyncsim
        >>> ax = asyncsim.run("diabetes-lasso").plot_convergence(x="time", y="objective")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('time on the machine', 'objective')
        """
        from asyncsim.reports.plots.runs import plot_convergence

        return plot_convergence(self, ax, x=x, y=y, **line)

    def plot_staleness(self, ax: "Axes | None" = None, **patch: Any) -> "Axes":
        """Draw the share of the run's updates that had each staleness.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default the plot goes in a new figure.
        **patch
            Further keywords go to matplotlib's `Axes.stairs`, such as `label` and `color`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import asyncsim
        >>> asyncsim.run("diabetes-lasso").plot_staleness().get_ylabel()
        'share of updates'
        """
        from asyncsim.reports.plots.runs import plot_staleness

        return plot_staleness(self, ax, **patch)

    def plot_timeline(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw what each core did over time, from the run's trace.

        Each core has a row, up to 64 of them. Updates are shaded by their staleness, other colours
        mark waiting and sending, and blanks are idle time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default the plot goes in a new figure.
        **options
            `start` and `end` choose the span, in the result's `time_unit`. By default it begins at
            0, and covers about a dozen updates of each core.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import asyncsim
        >>> asyncsim.run("diabetes-lasso").plot_timeline(start=1e-5, end=3e-5).get_xlabel()
        'time (µs)'
        """
        from asyncsim.reports.plots.runs import plot_timeline

        return plot_timeline(self, ax, **options)

    def _repr_html_(self) -> str:
        from asyncsim.reports.document.facts import notebook_view

        return notebook_view(self)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Save the result in a folder, from which `Result.load` can read it in any later release.

        The folder gets result.json, which has the summary, and arrays.npz, which has everything.

        Parameters
        ----------
        folder : str or path
            Where to save. The folder is made if it does not exist.
        overwrite : bool, default False
            Whether to replace a result that is already there. Otherwise that is an `InputError`.

        Examples
        --------
        >>> import os
        >>> import asyncsim
        >>> asyncsim.run("diabetes-lasso").save("first")
        >>> sorted(os.listdir("first"))
        ['arrays.npz', 'result.json']
        """
        folder = Path(folder)
        refuse_existing(folder, overwrite)
        stored, summary = (
            json.dumps(table, indent=1).encode() for table in (self._stored(), self.summary())
        )
        arrays: dict[str, Any] = {"summary": np.frombuffer(stored, np.uint8), "x": self.x}
        arrays |= {f"history.{name}": column for name, column in self.history.items()}
        if (statistics := statistics_of(self.x)) is not None:
            arrays["statistics"] = np.array([*statistics], str)
            arrays |= {f"statistics.{k}": own for k, own in enumerate(statistics.values())}
        if self.trace:
            arrays |= {f"trace.{name}": v for name, v in vars(self.trace).items() if v is not None}
        packed = io.BytesIO()
        np.savez_compressed(packed, **arrays)
        files = {folder / ARRAYS: packed.getvalue(), folder / SUMMARY: summary}
        storage.write_all(files, overwrite=overwrite)

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Read a result that was saved earlier. Reading one never runs any code that it names.

        Parameters
        ----------
        folder : str or path
            The folder that `Result.save` or the `out` of `run` wrote, or either file in it.

        Returns
        -------
        Result
            The result as it was saved.

        Examples
        --------
        >>> import asyncsim
        >>> result = asyncsim.run("diabetes-lasso", out="first")
        >>> asyncsim.Result.load("first").objective == result.objective
        True
        """
        path = Path(folder)
        path = (path.parent if path.name in (SUMMARY, ARRAYS) else path) / ARRAYS
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = dict(stored)
            summary = json.loads(arrays["summary"].tobytes())
            storage.check_format(path, summary.pop("format"), FORMAT)
            return cls._assemble(summary, arrays)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; name a folder that a run saved") from None
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zipfile.zlib.error):  # type: ignore[attr-defined]
            raise InputError(f"{path} is damaged, or is not a result; run it again") from None

    @classmethod
    def _assemble(cls, summary: dict[str, Any], arrays: dict[str, Any]) -> Self:
        def group(prefix: str) -> dict[str, Any]:
            items = ((name.partition("."), array) for name, array in arrays.items())
            return {key: a if a.ndim else a.item() for (head, _, key), a in items if head == prefix}

        history, trace = group("history"), group("trace")
        # JSON has no infinity or NaN, but the history's last row does.
        last = {name: float(column[-1]) for name, column in history.items()}
        summary |= {name: last[name] for name in ("objective", "stationarity")}
        summary["metrics"] = {name: last[name] for name in summary["metrics"]}
        if summary["staleness"]:
            summary["staleness"] = Staleness.of(summary["staleness"]["histogram"])
        x = arrays["x"]
        if "statistics" in arrays:
            names = enumerate(arrays["statistics"].tolist())
            x = with_statistics(x, {name: arrays[f"statistics.{k}"] for k, name in names})
        return cls(**summary, x=x, history=history, trace=Trace(**trace) if trace else None)


def refuse_existing(folder: Path, overwrite: bool) -> None:
    if folder.is_file():
        raise InputError(f"{folder} is a file; name a folder for the result")
    for name in (SUMMARY, ARRAYS):
        storage.refuse_existing(folder / name, overwrite)


def plain(value: Any) -> Any:
    """`value` in strict JSON's terms: lists for arrays, and None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@cache
def library_versions() -> dict[str, str]:
    import platform

    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "simpy")}
    return {"python": platform.python_version(), "asyncsim": __version__} | libraries
