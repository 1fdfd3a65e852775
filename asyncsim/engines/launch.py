"""Start the engine of a given name."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from asyncsim.engines.base import Engine
from asyncsim.engines.setup import Setup
from asyncsim.engines.simulation import Simulation
from asyncsim.errors import InputError
from asyncsim.foundations import seeds
from asyncsim.methods.server import PlainKernel
from asyncsim.timing.plan import Plan
from asyncsim.timing.schedule import Scheduler
from asyncsim.timing.specs.selection import Selector
from asyncsim.usercode import plugins

ENGINES = ("sim", "simpy", "native", "paced")
SIMULATED_TRACE = 10_000


@contextmanager
def launch(name: str, setup: Setup) -> Iterator[Engine]:
    program, seed, cores = setup.program, setup.scenario.seed, setup.machine.cores
    with ExitStack() as stack:
        if isinstance(kernel := program.kernel, PlainKernel):
            stack.enter_context(seeds.seeded_globals(seed, "run"))
        if name not in ("sim", "simpy"):
            yield stack.enter_context(_real(name, setup).running())
        elif isinstance(kernel, PlainKernel):
            yield stack.enter_context(_simulated_method(name, setup, kernel).running())
        else:
            scheduler, trace = _scheduler(name, setup), _trace_length(name, setup)
            yield Simulation(program, scheduler, cores, seed, trace)


def _simulated_method(name: str, setup: Setup, kernel: PlainKernel) -> Any:
    from asyncsim.engines.methods.loop import Loop
    from asyncsim.engines.methods.player import Player

    scenario, trace = setup.scenario, _trace_length(name, setup)
    if name == "sim" and not (scenario.replay or scenario.delays or setup.machine.process):
        return Loop(
            kernel, _plan(setup, can_follow_messages=True), _selector(setup), scenario.seed, trace
        )
    cores, blocks = setup.machine.cores, setup.program.workload.blocks
    scheduler: Any = _scheduler(name, setup)
    if scenario.replay or scenario.delays:
        return Player(kernel, scheduler, cores, blocks, trace, scenario)
    from asyncsim.engines.methods.model_player import ModelPlayer

    return ModelPlayer(kernel, scheduler, cores, blocks, trace, scenario)


def _selector(setup: Setup) -> Selector:
    workload, cores = setup.program.workload, setup.machine.cores
    return setup.selection.selector(workload, cores, setup.scenario.seed)


def _plan(setup: Setup, can_follow_messages: bool = False) -> Plan:
    workload, partition = setup.program.workload, bool(setup.selection.partition)
    return Plan(setup.machine, workload, setup.scenario.seed, partition, can_follow_messages)


def _trace_length(name: str, setup: Setup) -> int:
    """Only a native run is slowed by being recorded."""
    usual = 0 if name == "native" else SIMULATED_TRACE
    asked = usual if setup.record.trace is None else setup.record.trace
    return min(asked, setup.stop.updates or asked)


def _real(name: str, setup: Setup) -> Any:
    from asyncsim.engines.methods.real import RealLoop
    from asyncsim.engines.native.engine import Native, Paced

    scenario, program, machine = setup.scenario, setup.program, setup.machine
    if scenario.delays:
        raise InputError(f"[delays] cannot be imposed on the {name} engine; use [machine], or sim")
    if scenario.replay:
        raise InputError(f"replay: the {name} engine makes its own schedule; use sim")
    selector = _selector(setup)
    record = setup.record.replace(trace=_trace_length(name, setup))
    if isinstance(program.kernel, PlainKernel):
        return RealLoop(setup, selector, record.trace or 0, paced=name == "paced")
    if name == "paced":
        return Paced(program, machine, selector, scenario.seed, record, scenario.stretch)
    return Native(program, machine, selector, scenario.seed, record)


def _scheduler(name: str, setup: Setup) -> Scheduler:
    scenario, machine, workload = setup.scenario, setup.machine, setup.program.workload
    if scenario.replay:
        return scenario.replay.scheduler(workload, setup.selection, partial(_selector, setup))
    selection, selector, seed = setup.selection, _selector(setup), scenario.seed
    if scenario.delays:
        from asyncsim.timing.schedulers.abstract import AbstractScheduler

        return AbstractScheduler(scenario.delays, workload, selection, selector, seed)
    plan = _plan(setup)
    if name == "sim" and machine.process is None:
        from asyncsim.timing.schedulers.compiled import CompiledScheduler

        return CompiledScheduler(plan, selector)
    from asyncsim.timing.schedulers.processes import Model
    from asyncsim.timing.schedulers.processes.scheduler import ModelScheduler

    model = machine.process or Model
    model = model if isinstance(model, type) else plugins.load_class(model, Model)
    return ModelScheduler(model(plan, selector, seed), plan)
