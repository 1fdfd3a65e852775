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
from asyncsim.foundations.statistics import statistics_of, with_statistics
from asyncsim.timing.trace import Trace, overlaps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = 3  # 1 had no cancelled updates, and 2 no messages or parking in its trace
SUMMARY, ARRAYS = "result.json", "arrays.npz"
REPLAYED_TICKS = "Replayed the schedule of a delay model; times are its ticks, not seconds."
"""Stored results are known by this note, so its words cannot change."""


@dataclass(frozen=True)
class Staleness:
    """Commits by others between the start of an update's read and its own commit."""

    mean: float
    max: int
    histogram: Ints = field(repr=False)

    @classmethod
    def of(cls, histogram: Any) -> Self:
        counts = np.trim_zeros(np.asarray(histogram, np.int64), "b")
        mean = float(counts @ np.arange(len(counts)) / counts.sum()) if len(counts) else 0.0
        return cls(mean, max(len(counts) - 1, 0), counts)


@dataclass(frozen=True, eq=False)
class Result:
    status: str
    """converged, budget, diverged, interrupted, or stalled if no core could go on."""
    objective: float
    stationarity: float
    updates: int
    time: float
    """On the machine, virtual or real, in `time_unit`, without start-up and monitoring."""
    wall_time: float
    """Real seconds that the engine ran, without imports, loading and compiling."""
    staleness: Staleness | None
    engine: str
    cores: int
    step: float | None
    """As given or as chosen. The solver's other settings are in `scenario`."""
    passes: float = field(repr=False)
    gradient_evaluations: int = field(repr=False)
    prox_evaluations: int = field(repr=False)
    lost_updates: int | None = field(repr=False)
    overheads: dict[str, float] = field(repr=False)
    """Real seconds of `setup` (data, constants), `startup` (compiling, workers), `monitoring`."""
    metrics: dict[str, float] = field(repr=False)
    """The last values of the problem's and the solver's own columns of the history."""
    notes: list[str] = field(repr=False)
    scenario: dict[str, Any] = field(repr=False)
    versions: dict[str, str] = field(repr=False)
    x: Floats = field(repr=False)
    history: dict[str, Floats] = field(repr=False)
    """Columns of equal length: updates, time, passes, objective, stationarity, and the metrics."""
    trace: Trace | None = field(repr=False)
    cancelled_updates: int = field(default=0, repr=False)
    """Jobs that were begun and then given up, by the method or the machine's model."""
    stalls: dict[str, float] = field(default_factory=dict, repr=False)
    """Shares of the virtual cores' time that went on memory and the network, by their cause."""

    @property
    def time_unit(self) -> str:
        """Of `time`, the history and the trace: "s", or "ticks" for a delay model or its replay."""
        ticks = "delays" in self.scenario or REPLAYED_TICKS in self.notes
        if not ticks and "replay" in self.scenario and self.trace:  # saved before that note existed
            ticks = overlaps(self.trace)
        return "ticks" if ticks else "s"

    def summary(self) -> dict[str, Any]:
        """Everything but the arrays, as strict JSON values."""
        return self._stored() | {"time_unit": self.time_unit}

    def _stored(self) -> dict[str, Any]:
        names = [f.name for f in fields(self) if f.name not in ("x", "history", "trace")]
        table = {"format": FORMAT} | {name: getattr(self, name) for name in names}
        return plain(table | {"staleness": self.staleness and vars(self.staleness)})

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "list[Axes]":
        """Convergence, staleness and the timeline, as far as they were recorded."""
        from asyncsim.reports.plots.runs import plot_overview

        return plot_overview(self, axes)

    def plot_convergence(
        self, ax: "Axes | None" = None, *, x: str = "updates", y: str | None = None, **line: Any
    ) -> "Axes":
        """One column of the history against another. Further keywords go to `Axes.plot`."""
        from asyncsim.reports.plots.runs import plot_convergence

        return plot_convergence(self, ax, x=x, y=y, **line)

    def plot_staleness(self, ax: "Axes | None" = None, **patch: Any) -> "Axes":
        """The share of updates at each staleness. Keywords go to `Axes.stairs`."""
        from asyncsim.reports.plots.runs import plot_staleness

        return plot_staleness(self, ax, **patch)

    def plot_timeline(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """What each core did, from the start of the trace."""
        from asyncsim.reports.plots.runs import plot_timeline

        return plot_timeline(self, ax, **options)

    def _repr_html_(self) -> str:
        from asyncsim.reports.document.facts import notebook_view

        return notebook_view(self)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write result.json, for people and scripts, and arrays.npz, which holds everything."""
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
