"""The main job in one go: one kernel on virtual cores and on real ones."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from asyncsim.engines.native import host
from asyncsim.engines.progress import stage_bar
from asyncsim.engines.runner import run, uninterrupted
from asyncsim.result import Result
from asyncsim.studies.uncertainty import WIDTHS, Interval, around
from asyncsim.studies.validation import Validation, validate

REAL_DATA, GENERATED = "digits-lasso", "gram-lasso"
VIRTUAL_CORES = 1, 4, 16, 64
MOST_MEASURED = 8
SERVER, SERVER_CORES = "xeon-e7-4830v2", (1, 2, 4, 8, 16, 40)


@dataclass(frozen=True)
class Demo:
    simulated: list[Result]
    native: Result
    validation: Validation
    on_server: list[Result]
    """This computer's time for an update, with the costs of sharing of a measured large machine."""

    @property
    def server_speedups(self) -> dict[int, float]:
        return {run.cores: self.on_server[0].time / run.time for run in self.on_server}

    @property
    def server_interval(self) -> Interval:
        """Of the speedup on all its cores."""
        cores = self.on_server[-1].cores
        return around(self.server_speedups[cores], cores, WIDTHS["dense"].blind)


def demo() -> Demo:
    def solve(engine: str, cores: int, **keys: object) -> Result:
        return uninterrupted(
            run(REAL_DATA, engine=engine, set={"machine.cores": cores}, record=keys)
        )

    with stage_bar("demo", 2) as begin:
        begin("virtual cores; the first run compiles")
        with _compiling_for_workers():
            simulated = [solve("sim", cores, every=400) for cores in VIRTUAL_CORES]
        begin("real cores")
        native = solve("native", min(host.cores(), 2))
    validation = validate(GENERATED, _core_counts(host.cores()), repeats=8, progress=True)
    on_server = [_on_server(cores, validation) for cores in SERVER_CORES]
    return Demo(simulated, native, validation, on_server)


def _on_server(cores: int, here: Validation) -> Result:
    machine = {"model": SERVER, "cores": cores, "work": here.machine.work}
    record = {"trace": 0, "every": here.updates}
    return uninterrupted(run(GENERATED, machine=machine, record=record))


def _core_counts(real: int) -> list[int]:
    """Powers of two: a few that will be measured, and then those beyond this computer's cores."""
    most = max(VIRTUAL_CORES[-1], 2 * real)
    powers = (2**k for k in range(most.bit_length()))
    return [cores for cores in powers if cores <= MOST_MEASURED or cores > real]


@contextmanager
def _compiling_for_workers() -> Iterator[None]:
    """Meanwhile another core fills the compile cache with the real workers' two loops."""
    script = (
        "import asyncsim\n"
        "for staleness in (False, True):\n"
        f"    asyncsim.run({GENERATED!r}, engine='native', stop={{'updates': 0}},"
        " record={'staleness': staleness})"
    )
    quiet = subprocess.DEVNULL  # whatever fails there fails again here, and is reported then
    with subprocess.Popen([sys.executable, "-c", script], stdout=quiet, stderr=quiet):
        yield
