"""Turn this computer into a machine model, without ever running the solver on two workers."""

from pathlib import Path
from typing import Any, Unpack

from asyncsim.engines.native import host
from asyncsim.engines.runner import one_blas_thread, problem_of
from asyncsim.engines.setup import Setup, machine_of, prepare
from asyncsim.foundations import storage
from asyncsim.methods.server import PlainKernel
from asyncsim.problems import Problem
from asyncsim.scenario import Changes, Record, Scenario, Source, Tables, load, takes_tables
from asyncsim.studies.calibration.microbenchmarks import Footprint, contention, sharing_costs
from asyncsim.studies.calibration.serial import (
    rounded,
    run_serially,
    server_share,
    work_of,
    writes_of,
)
from asyncsim.timing.plan.coherence import commits_alone
from asyncsim.timing.specs.machine import Machine, ObeyedBy, keys_obeyed_by


@takes_tables
def calibrate(
    scenario: Source = None,
    *,
    set: Changes = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    **tables: Unpack[Tables],
) -> Machine:
    """Measure this computer, and return a machine that models it for one solver on one problem.

    It times the solver on one real worker, and measures separately what it costs the cores to share
    memory. The solver never runs on two workers, so the model's speedups are true predictions.
    Leave the computer alone for the seconds that this takes.

    Parameters
    ----------
    scenario : str, path, dict or Scenario, optional
        A TOML file, a built-in name from `asyncsim list scenarios`, or the tables themselves.
    set : dict, optional
        New values for dotted keys, as in `{"solver.step": 0.5}`. The value None removes a key.
    out : str or path, optional
        A TOML file in which to save the machine, for a scenario to name as `machine.model`.
    overwrite : bool, default False
        Whether to replace the file `out` if it exists.
    **tables
        The scenario's keys, such as `problem`, `solver`, `machine`, `stop` and `seed`. Each
        replaces the scenario's own, and None removes it.

    Returns
    -------
    Machine
        A model with this computer's cores, and with the scenario's barrier and locks.

    Examples
    --------
    >>> import asyncsim
    >>> here = asyncsim.calibrate("diabetes-lasso", out="here.toml")
    >>> here.description
    'Calibrated for asyspcd on a lasso problem...'
    >>> asyncsim.run("diabetes-lasso", machine=here.resized(16)).cores
    16
    """
    resolved = load(scenario, set, **tables)
    if out is not None:
        storage.refuse_existing(Path(out), overwrite)
    machine = measure_machine(resolved, problem_of(resolved))[0]
    if out is not None:
        machine.save(out, overwrite=overwrite)
    return machine


def on_real_cores(scenario: Scenario, cores: int) -> Scenario:
    """With only those keys of the machine that real workers obey, and nothing recorded."""
    machine = Machine(cores=cores, **coordination_of(scenario))
    return scenario.replace(machine=machine, delays=None, replay=None, record=Record(trace=0))


def measure_machine(scenario: Scenario, problem: Problem) -> tuple[Machine, int]:
    """The model, and the updates of the one-worker run that it was measured on."""
    cores = host.cores()
    with one_blas_thread():
        serial = prepare(on_real_cores(scenario, 1), problem)
        updates, seconds = run_serially(serial)
        work = work_of(serial, updates, seconds)
        if isinstance(serial.program.kernel, PlainKernel):
            costs = _server_costs(serial, updates, cores)
        else:  # last, since a simulation uses the program up
            footprint = Footprint.of(serial.program, seconds, writes_of(serial, updates))
            costs = {"reads": "inconsistent"}
            if cores > 1:
                costs |= sharing_costs(footprint, cores, atomic=not commits_alone(serial.machine))
    description = f"Calibrated for {scenario.solver.name} on a {scenario.problem.kind} problem."
    if cores == 1:
        description += " The computer had one core, so no cost of sharing was measured."
    if (groups := costs.get("latency")) and groups[-1].cores > 1:
        cores = groups[-1].cores  # without hyperthreads
    machine = Machine(
        description=description, cores=cores, contention_cores=cores, work=work, **costs
    )
    return coordinated(machine, scenario, serial), updates


def _server_costs(serial: Setup, updates: int, cores: int) -> dict[str, Any]:
    """The server does one thing at a time, as if each commit held a writer's lock."""
    share = min(server_share(serial, updates), 0.98)
    keys = {"lock": "readers-writer", "read_share": 1e-3, "write_share": rounded(share)}
    return keys | {"contention": contention(cores) if cores > 1 else 0.0}


def coordinated(machine: Machine, scenario: Scenario, serial: Setup) -> Machine:
    """With the scenario's barrier and locks. The lock that stands for a server stays."""
    keys = coordination_of(scenario)
    if isinstance(serial.program.kernel, PlainKernel) and keys["lock"] == "none":
        del keys["lock"]
    return machine.replace(**keys)


def coordination_of(scenario: Scenario) -> dict[str, object]:
    keys = keys_obeyed_by(ObeyedBy.NATIVE) - {"model", "description", "cores"}
    return {key: getattr(machine_of(scenario), key) for key in keys}
