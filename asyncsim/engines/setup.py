"""From a scenario to all that an engine needs, with every default filled in."""

import math
from dataclasses import dataclass, replace
from functools import partial

from asyncsim.engines.native.replica import upkeep_of
from asyncsim.errors import InputError
from asyncsim.foundations import seeds
from asyncsim.methods.adapter import is_method
from asyncsim.problems import Problem
from asyncsim.problems.forms.whole import WITH_GRADIENTS
from asyncsim.problems.keys.sharded import Sharded
from asyncsim.scenario import Record, Scenario, Stop
from asyncsim.solvers import Context, Program, require_match
from asyncsim.timing.plan import Plan
from asyncsim.timing.specs.machine import Machine
from asyncsim.timing.specs.selection import Selection
from asyncsim.timing.specs.topology import Topology
from asyncsim.timing.workload import LINE_BYTES, Links


@dataclass(frozen=True)
class Setup:
    scenario: Scenario
    problem: Problem
    program: Program
    machine: Machine
    selection: Selection
    stop: Stop
    record: Record


def machine_of(scenario: Scenario) -> Machine:
    if scenario.replay:
        return Machine(cores=scenario.replay.trace.cores)
    return scenario.machine or Machine()


def prepare(scenario: Scenario, problem: Problem) -> Setup:
    machine, stop, replay = machine_of(scenario), scenario.stop, scenario.replay
    program = _program(scenario, problem, machine)
    usual = Selection(rule="uniform", partition=machine.passes_messages)
    selection = scenario.selection.over(program.selection.over(usual))
    _refuse_shards(scenario, problem, machine.cores)
    if replay:
        if replay.keeps_blocks(program.workload, scenario.selection.over(program.selection)):
            selection = replay.selection
        if stop.updates is None or stop.updates > replay.updates:
            stop = stop.replace(updates=replay.updates)
    return Setup(scenario, problem, program, machine, selection, stop, scenario.record)


def _refuse_shards(scenario: Scenario, problem: Problem, cores: int) -> None:
    """Only methods in plain Python obey them. One core has every sample anyway."""
    spec, solver = scenario.problem, scenario.solver
    if isinstance(spec, Sharded) and spec.shards and cores > 1 and not is_method(solver):
        complaint = f"{solver.name} shares its data among all cores"
        raise InputError(f"problem.shards: {complaint}; {remedy_for_sampling(problem)}")


def remedy_for_sampling(problem: Problem) -> str:
    return "remove it" + ", or use a method such as asgd" * isinstance(problem, WITH_GRADIENTS)


def _program(scenario: Scenario, problem: Problem, machine: Machine) -> Program:
    solver = scenario.solver
    require_match(solver, problem, scenario.problem.kind)
    delay = scenario.delays.expected if scenario.delays else machine.cores - 1.0
    if scenario.replay:
        delay = scenario.replay.delay
    if solver.serial and delay:
        raise InputError(f"solver.name = {solver.name!r} is serial; use one core and no delay")

    def program_for(delay: float) -> Program:
        random = seeds.generator(scenario.seed, "solver")
        context = Context(
            machine.cores, delay, scenario.selection, random, partial(_links, scenario, machine)
        )
        program = solver.program(problem, context)
        if not isinstance(program, Program):
            raise InputError(f"plug-in {solver.name}: program must return an asyncsim.Program")
        lines = math.ceil(program.state.nbytes / LINE_BYTES)
        workload = replace(program.workload, state_lines=lines, x_bytes=problem.start.nbytes)
        return replace(program, workload=replace(workload, upkeep=upkeep_of(program, problem)))

    program = program_for(delay)
    if machine.gap or (machine.passes_messages and not program.workload.links):
        # How many updates fit a gap or a message depends on their work, which only a program knows.
        return program_for(Plan(machine, program.workload, scenario.seed).expected_delay)
    return program


def _links(scenario: Scenario, machine: Machine) -> Links:
    """Without a topology, the cores form a ring whose links cost nothing."""
    gossips = f"solver.name = {scenario.solver.name!r} keeps a copy of x on each node"
    if scenario.delays:
        raise InputError(f"{gossips}, and [delays] has none; use [machine] with a topology")
    if machine.misses_writes:
        remedy = "remove machine.reads, torn and writes"
        raise InputError(f"{gossips}, and exchanges are atomic; {remedy}")
    if scenario.selection.partition is False or scenario.selection.rule == "lipschitz":
        raise InputError(f"{gossips}, and a core picks among its own links; remove [selection]")
    topology = scenario.replay.topology if scenario.replay else machine.topology
    if topology and topology.kind == "all-reduce":
        raise InputError(f'{gossips}, and an all-reduce has no neighbours; set kind = "ring"')
    return (topology or Topology(kind="ring")).links(machine.cores)
