"""One sweep, from scenario to table: points go to a pool, problem by problem."""

import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from queue import SimpleQueue
from time import monotonic
from typing import Any, Protocol, Unpack

from asyncsim.engines.native import host
from asyncsim.engines.progress import bars
from asyncsim.errors import InputError
from asyncsim.foundations import limits
from asyncsim.scenario import Changes, Source, Tables, takes_tables
from asyncsim.studies.sweep import store
from asyncsim.studies.sweep.grid import Grid, Point, expand
from asyncsim.studies.sweep.packing import PackedProblem, make_problem, require_unchanged
from asyncsim.studies.sweep.point import run_point
from asyncsim.studies.sweep.table import Sweep, results_of
from asyncsim.studies.sweep.workers import Blobs, Row, Task, Workers, failure

SIMULATED = ("sim", "simpy")  # any other engine reads a real clock, so its points run alone
REFRESH_SECONDS = 1.0
_ALONE = "Native and paced points are timed, so they run here one at a time, whatever {} says."


@takes_tables
def sweep(
    scenario: Source = None,
    grid: Mapping[str, Any] | None = None,
    *,
    engine: str = "sim",
    set: Changes = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
    **tables: Unpack[Tables],
) -> Sweep:
    """Run a scenario at every combination of some keys' values, in parallel, and tabulate the runs.

    Each combination is a point. A point that raises an error is recorded as failed, and the sweep
    goes on. After Ctrl-C, the points that have finished are returned.

    Parameters
    ----------
    scenario : str, path, dict or Scenario, optional
        A TOML file, a built-in name from `asyncsim list scenarios`, or the tables themselves.
    grid : dict, optional
        A list of values for each dotted key to vary, as in
        `{"solver.step": [0.1, 1], "seed": range(3)}`. "engine" and whole tables, such as "solver",
        can be varied too. By default the grid is the scenario's `sweep` table.
    engine : {"sim", "simpy", "native", "paced"}, default "sim"
        What carries out the updates, as in `run`. Points on real workers are timed, so they run
        last and one at a time.
    set : dict, optional
        New values for dotted keys, as in `{"solver.step": 0.5}`. The value None removes a key.
    out : str or path, optional
        A folder in which to save each point as it finishes. A later call with the same folder runs
        only the points that are missing, have failed or have changed.
    overwrite : bool, default False
        Whether to discard what `out` holds, and run every point again.
    jobs : int, optional
        The number of local processes that run points. By default there is one for each of this
        computer's cores.
    scheduler : str, Dask cluster or Dask client, optional
        A Dask scheduler, or its address, whose workers run the points in place of local processes.
    progress : bool, default False
        Whether to show a progress bar.
    **tables
        The scenario's keys, such as `problem`, `solver`, `machine`, `stop` and `seed`. Each
        replaces the scenario's own, and None removes it.

    Returns
    -------
    Sweep
        A row and a history for each point, with means over the seeds.

    Examples
    --------
    >>> import asyncsim
    >>> grid = {"machine.cores": [1, 4], "seed": range(3)}
    >>> done = asyncsim.sweep("diabetes-lasso", grid, jobs=1)
    >>> done.summary[["machine.cores", "runs", "converged"]]
       machine.cores  runs  converged
    0              1     3          3
    1              4     3          3
    """
    _check_pool(jobs, scheduler)
    if grid is not None and tables.setdefault("sweep", grid) is not grid:
        raise InputError("grid and sweep are two names for one table; remove one")
    expanded = expand(scenario, set or {}, engine, **tables)
    is_parallel = scheduler is not None or (jobs or 1) > 1
    if is_parallel and any(point.engine not in SIMULATED for point in expanded.valid):
        expanded.notes.append(_ALONE.format("jobs" if jobs else "scheduler"))
    for note in expanded.notes:  # now, since the sweep may take hours
        warnings.warn(note, stacklevel=2)
    with ExitStack() as stack:
        rows = _Rows(expanded, None if out is None else Path(out), overwrite, stack)
        pending = rows.pending()
        show = _progress(stack, rows, len(pending)) if progress else lambda: None

        def keep(point: Point, row: Row) -> None:
            rows.add(point.key, row)
            show()

        with suppress(KeyboardInterrupt):
            if simulated := [point for point in pending if point.engine in SIMULATED]:
                pool = LocalPool(jobs) if scheduler is None else _dask(scheduler)
                Dispatcher(pool, keep).run(simulated)
            if timed := [point for point in pending if point.engine not in SIMULATED]:
                Dispatcher(LocalPool(1, exclusive=True), keep).run(timed)
    rows.require_some_valid()
    done = rows.table()
    if done.failed == done.points:
        warnings.warn(f"Every point failed; the first: {done.results['error'][0]}", stacklevel=2)
    return done


def _check_pool(jobs: Any, scheduler: Any) -> None:
    if jobs is not None and scheduler is not None:
        raise InputError("jobs counts local processes, which a scheduler replaces; remove one")
    if jobs is not None and jobs not in range(1, limits.NATIVE_WORKERS + 1):
        raise InputError(f"jobs = {jobs!r}: give a whole number from 1 to {limits.NATIVE_WORKERS}")


def _dask(scheduler: Any) -> "Pool":
    try:
        from asyncsim.studies.sweep.cluster import DaskPool
    except ImportError:
        raise InputError('a scheduler needs Dask; pip install "asyncsim[cluster]"') from None
    return DaskPool(scheduler)


class _Rows:
    """The rows so far. If there is a folder it is kept in step, until `stack` closes."""

    def __init__(self, grid: Grid, folder: Path | None, overwrite: bool, stack: ExitStack) -> None:
        self._grid, self._folder, self._journal = grid, folder, None
        self._keys = [p.key if isinstance(p, Point) else f"invalid: {p}" for p in grid.points]
        self._rows: dict[str, Row] = {}
        self._sweep = Sweep(grid.labels, grid.common(), self._keys, self._rows, _notes=grid.notes)
        self.computed = self.failed = 0
        if folder:
            self._journal = stack.enter_context(store.open_journal(folder, overwrite))
            saved = store.read_journal(folder)
            self._rows |= {key: row for key, row in saved.items() if row["status"] != "failed"}
            plan = {"scenario": self._sweep.scenario, "axes": grid.labels, "keys": self._keys}
            store.write_plan(folder, plan | {"notes": grid.notes})
            (folder / store.SUMMARY).unlink(missing_ok=True)
            stack.callback(self._write_tables, folder)
        for key, point in zip(self._keys, grid.points, strict=True):
            if isinstance(point, InputError) and key not in self._rows:
                self._keep(key, failure(point))
        self._refresh_at = 0.0
        self._refresh()

    def pending(self) -> list[Point]:
        return list({p.key: p for p in self._grid.valid if p.key not in self._rows}.values())

    def add(self, key: str, row: Row) -> None:
        self._keep(key, row)
        self.computed += 1
        self.failed += row["status"] == "failed"
        self._refresh()

    def table(self) -> Sweep:
        return replace(self._sweep, computed=self.computed)

    def require_some_valid(self) -> None:
        """If every point stumbles on the input, that is the scenario's fault and not a result."""
        if all(self._rows.get(key, {}).get("bad_input") for key in self._keys):
            raise InputError(self._rows[self._keys[0]]["error"])

    def _keep(self, key: str, row: Row) -> None:
        if self._journal:
            self._journal.add(key, row)
        self._rows[key] = row

    def _refresh(self) -> None:
        """Keep results.csv recent, in a fiftieth of the time at most."""
        if self._folder and (began := monotonic()) >= self._refresh_at:
            store.write_csv(self._folder / store.RESULTS, *results_of(self._sweep))
            self._refresh_at = began + max(REFRESH_SECONDS, 50 * (monotonic() - began))

    def _write_tables(self, folder: Path) -> None:
        store.write_csv(folder / store.RESULTS, *results_of(self._sweep))
        summary = self.table().summary
        store.write_csv(folder / store.SUMMARY, list(summary), summary.itertuples(index=False))


def _progress(stack: ExitStack, rows: _Rows, total: int) -> Callable[[], None]:
    progress = stack.enter_context(bars())
    task = progress.add_task("sweep", total=total, detail="loading and compiling")

    def show() -> None:
        failed = f", {rows.failed:,} failed" if rows.failed else ""
        detail = f"{rows.computed:,} of {total:,} points{failed}"
        progress.update(task, completed=rows.computed, detail=detail)

    return show


class Pool(Protocol):
    def room(self, size: int) -> int:
        """How many tasks may be under way, if their problem takes this many bytes."""

    def submit(self, task: Task, blobs: Blobs) -> Future[Row]: ...

    def close(self) -> None: ...


class LocalPool:
    def __init__(self, jobs: int | None, *, exclusive: bool = False) -> None:
        """With `exclusive`, not even the next problem is made while a point runs."""
        self._jobs, self._exclusive = jobs or host.cores(), exclusive
        self._workers, self._threads = Workers(), ThreadPoolExecutor(self._jobs)

    def room(self, size: int) -> int:
        if self._exclusive:
            return 1
        copies = limits.memory() // (3 * size)  # each child has one, and a solver may add its own
        return min(max(copies, 1), 4 * self._jobs)

    def submit(self, task: Task, blobs: Blobs) -> Future[Row]:
        return self._threads.submit(self._workers.run, task, blobs)

    def close(self) -> None:
        self._workers.stop()
        self._threads.shutdown(cancel_futures=True)
        self._workers.dismiss_idle()


class Dispatcher:
    """Rows are kept from the pool's threads, so none waits while the next problem is being made."""

    def __init__(self, pool: Pool, keep: Callable[[Point, Row], None]) -> None:
        self._pool, self._keeper = pool, keep
        self._lock, self._open = threading.Lock(), True
        self._under_way = 0
        self._unsent: list[tuple[Point, str]] = []
        self._endings: SimpleQueue[BaseException | None] = SimpleQueue()

    def run(self, points: Sequence[Point]) -> None:
        """Run them all, and close the pool."""
        # A problem's identity begins with its data's, so problems on the same data are neighbours.
        by_problem = attrgetter("problem")
        try:
            for _, group in groupby(sorted(points, key=by_problem), by_problem):
                self._share_problem(list(group))
            self._wait(leaving=0)
            for point, reason in self._unsent:  # last, since they may change what others are sent
                warnings.warn(_STAYS_HERE.format(reason), stacklevel=1)
                self._keep(point, _run_here(point))
        finally:
            with self._lock:
                self._open = False
            self._pool.close()

    def _share_problem(self, points: list[Point]) -> None:
        try:
            problem = make_problem(points)
        except Exception as error:
            for point in points:
                self._keep(point, failure(error))
            return
        packed = None
        for point in points:
            try:
                require_unchanged(point)
                packed = packed or PackedProblem(problem)
                task, blobs = packed.task(point)
            except Exception as error:
                self._keep(point, failure(error))
            else:
                self._under_way += 1
                self._pool.submit(task, blobs).add_done_callback(partial(self._settle, point))
                self._wait(leaving=self._pool.room(packed.size) - 1)

    def _settle(self, point: Point, future: Future[Row]) -> None:
        try:
            self._keep(point, future.result())
            self._endings.put(None)
        except BaseException as error:
            self._endings.put(error)

    def _keep(self, point: Point, row: Row) -> None:
        with self._lock:
            if row["status"] == "unsent":
                self._unsent.append((point, row["error"]))
            elif self._open:
                self._keeper(point, row)

    def _wait(self, leaving: int) -> None:
        while self._under_way > leaving:
            self._under_way -= 1
            if error := self._endings.get():
                raise error


_STAYS_HERE = "a point cannot be sent to another process ({}), so it runs in this one"


def _run_here(point: Point) -> Row:
    try:
        require_unchanged(point)
        row = run_point(point.scenario, point.engine, make_problem([point]))
    except Exception as error:
        return failure(error)
    if row["status"] == "interrupted":
        raise KeyboardInterrupt
    return row
