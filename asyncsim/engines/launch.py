"""Start the engine of a given name."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from asyncsim.engines.base import Engine
from asyncsim.engines.setup import Setup
from asyncsim.engines.simulation import Simulation
from asyncsim.errors import InputError
from asyncsim.foundations import seeds
from asyncsim.methods.server import PlainKernel
from asyncsim.timing.plan import Plan
from asyncsim.timing.schedule import Scheduler
from asyncsim.usercode import plugins

ENGINES = ("sim", "simpy", "native", "paced")
SIMULATED_TRACE = 10_000


@contextmanager
def launch(name: str, setup: Setup) -> Iterator[Engine]:
    program, seed = setup.program, setup.scenario.seed
    with ExitStack() as stack:
        if isinstance(program.kernel, PlainKernel):
            stack.enter_context(seeds.seeded_globals(seed, "run"))
        if name in ("sim", "simpy"):
            scheduler, trace = _scheduler(name, setup), _trace_length(name, setup)
            yield Simulation(program, scheduler, setup.machine.cores, seed, trace)
        else:
            yield stack.enter_context(_real(name, setup).running())


def _trace_length(name: str, setup: Setup) -> int:
    """Only a native run is slowed by being recorded."""
    usual = 0 if name == "native" else SIMULATED_TRACE
    asked = usual if setup.record.trace is None else setup.record.trace
    return min(asked, setup.stop.updates or asked)


def _real(name: str, setup: Setup) -> Any:
    from asyncsim.engines.methods.real import method_server
    from asyncsim.engines.native.engine import Native, Paced

    scenario, program, machine = setup.scenario, setup.program, setup.machine
    if scenario.delays:
        raise InputError(f"[delays] cannot be imposed on the {name} engine; use [machine], or sim")
    if scenario.replay:
        raise InputError(f"replay: the {name} engine makes its own schedule; use sim")
    selector = setup.selection.selector(program.workload, machine.cores, scenario.seed)
    record = setup.record.replace(trace=_trace_length(name, setup))
    if isinstance(program.kernel, PlainKernel):
        return method_server(setup, selector, record.trace or 0, paced=name == "paced")
    if name == "paced":
        return Paced(program, machine, selector, scenario.seed, record, scenario.stretch)
    return Native(program, machine, selector, scenario.seed, record)


def _scheduler(name: str, setup: Setup) -> Scheduler:
    scenario, machine, workload = setup.scenario, setup.machine, setup.program.workload
    selection, seed = setup.selection, scenario.seed
    selector = selection.selector(workload, machine.cores, seed)
    if scenario.replay:
        return scenario.replay.scheduler(workload, selection, selector)
    if scenario.delays:
        from asyncsim.timing.schedulers.abstract import AbstractScheduler

        return AbstractScheduler(scenario.delays, workload, selection, selector, seed)
    plan = Plan(machine, workload, seed, bool(selection.partition))
    if name == "sim" and machine.process is None:
        from asyncsim.timing.schedulers.compiled import CompiledScheduler

        return CompiledScheduler(plan, selector)
    from asyncsim.timing.schedulers.processes import Model

    model = plugins.load_class(machine.process, Model) if machine.process else Model
    return model(plan, selector, seed)
