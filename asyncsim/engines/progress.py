"""Progress on standard error. Bars are shown only on a terminal or in a notebook."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING

from numba.core import event

from asyncsim.engines.monitor import Watcher

if TYPE_CHECKING:
    from rich.progress import Progress

COMPILING = "Compiling, which takes some seconds the first time.\n"


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _: event.Event) -> None:
        if not _Announcer.announced:
            _Announcer.announced = True
            sys.stderr.write(COMPILING)

    def on_end(self, _: event.Event) -> None:
        pass


def announcing_compilation(shown: bool = True) -> AbstractContextManager[object]:
    """Say so once in a process, even into a pipe. Code from the cache is no such event."""
    return event.install_listener("numba:compile", _Announcer()) if shown else nullcontext()


def has_breakpoint(kind: type) -> bool:
    members = (member for base in kind.__mro__ for member in vars(base).values())
    names = {name for m in members if inspect.isfunction(m) for name in m.__code__.co_names}
    return bool(names & {"breakpoint", "set_trace"})


def bars(shown: bool = True) -> "Progress":
    """Each task needs a `detail` field."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
        console=console,
        transient=True,
        refresh_per_second=2,
        disable=not (shown and (console.is_terminal or console.is_jupyter)),
    )


@contextmanager
def progress_bar(title: str) -> Iterator[Watcher]:
    with bars() as progress, announcing_compilation():
        task = progress.add_task(title, total=None, detail="loading")

        def show(spent: float, row: dict[str, float]) -> None:
            detail = f"objective {row['objective']:.8g}, stationarity {row['stationarity']:.1e}"
            progress.update(task, total=1.0, completed=spent, detail=detail)

        yield show


@contextmanager
def stage_bar(title: str, stages: int, shown: bool = True) -> Iterator[Callable[[str], None]]:
    """Yields a function to call with the name of each stage as it begins."""
    with bars(shown) as progress, announcing_compilation(shown):
        task = progress.add_task(title, total=stages, completed=-1, detail="")
        yield lambda detail: progress.update(task, advance=1, detail=detail)
