"""Notes on the keys of [machine] and [selection] that a run does not obey as they were written."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from asyncsim.errors import InputError
from asyncsim.scenario import Scenario
from asyncsim.solvers import Program
from asyncsim.timing.specs.laws import cores_listed
from asyncsim.timing.specs.machine import Machine, ObeyedBy, keys_obeyed_by
from asyncsim.timing.specs.selection import Selection
from asyncsim.timing.workload import Workload


class Clash(NamedTuple):
    """A key, and what can keep it from meaning what it says."""

    key: str
    occurs: bool
    causes: str
    """The keys and tables that decide whether it occurs."""
    note: str


def notes_on_keys(
    scenario: Scenario, selection: Selection, program: Program, is_simulated: bool = True
) -> list[str]:
    """Only the user's own keys get one, and not if a sweep varies the cause."""
    machine = scenario.machine or Machine()
    written = {f"machine.{key}" for key in _own_keys(machine)}
    written |= {f"selection.{key}" for key in scenario.selection.model_dump(exclude_none=True)}
    swept = set(map(_outer_key, scenario.sweep))
    clashes = [
        *_of_cores(machine, program.workload),
        *_of_memory(machine, selection),
        *_of_hardware(machine),
        *(_of_streaming(program.workload) if is_simulated else ()),
        *_of_topology(machine, program.workload),
        *_of_selection(scenario, selection, program),
    ]
    notes = [
        f"{clash.key} {clash.note}."
        for clash in clashes
        if clash.occurs
        and _outer_key(clash.key) in written
        and swept.isdisjoint(["machine.model", *clash.causes.split()])
    ]
    if machine.latency and machine.cores > (most := machine.latency[-1].cores) > 1:
        notes.append(
            f"machine.cores = {machine.cores}, and machine.latency describes {most}; the rest were "
            "taken to be in further sockets, no further away than the furthest."
        )
    laws = scenario.delays, machine.compute, machine.work.jitter
    notes += [note for law in laws if law for note in law.notes]
    return notes


def notes_on_real_workers(machine: Machine, guarded: bool, paced: bool) -> list[str]:
    """`guarded`: a readers-writer lock has been added, to keep reads consistent."""
    notes, obeyed = [], keys_obeyed_by(ObeyedBy.PACED if paced else ObeyedBy.NATIVE)
    if guarded:
        notes.append("Reads were kept consistent by a readers-writer lock, which slows the run.")
    if paced and machine.lock == "readers-writer":
        obeyed |= {"read_share", "write_share"}
    whole_reads = guarded or machine.cores == 1 or machine.reads_avoid_writes
    if whole_reads if machine.reads == "consistent" else not paced:
        obeyed |= {"reads"}
    if machine.passes_messages:
        obeyed.discard("topology")
    notes += _ignored(machine, obeyed, paced)
    if machine.reads == "consistent" and not whole_reads:
        notes.append(
            'For consistent reads, set record.staleness = true or lock = "readers-writer".'
        )
    return notes


def notes_on_a_server(machine: Machine, paced: bool, gossips: bool) -> list[str]:
    """For real workers whose commits one process makes."""
    obeyed = keys_obeyed_by(ObeyedBy.PACED if paced else ObeyedBy.NATIVE)
    obeyed |= {"reads", *["topology"] * gossips}
    if machine.passes_messages and not gossips:
        obeyed.discard("topology")
    if paced and machine.reads == "inconsistent":  # their reads are too brief to meet a write
        obeyed.remove("reads")
    notes = _ignored(machine, obeyed, paced)
    if gossips and not paced and machine.topology:
        notes.append("A real run takes the topology's links, and not their latency or bandwidth.")
    return notes


def _ignored(machine: Machine, obeyed: set[str], paced: bool) -> list[str]:
    ignored = _listed([key for key in _differences(machine, Machine()) if key not in obeyed])
    return [f"A {'paced' if paced else 'real'} run ignores {ignored}."] if ignored else []


def _of_cores(machine: Machine, workload: Workload) -> Iterator[Clash]:
    speeds, moments = len(machine.speeds or ()), [(c.core, c.at) for c in machine.changes]
    yield Clash(
        "machine.speeds",
        speeds > machine.cores,
        "machine.cores",
        f"has {speeds} entries, and the machine only {machine.cores} core"
        f"{'s' * (machine.cores > 1)}; to use them all, set cores = {speeds}",
    )
    laws = cores_listed(machine.compute) or 0
    yield Clash(
        "machine.compute",
        laws > machine.cores,
        "machine.cores",
        f"has {laws} laws, and the machine fewer cores; to use them all, set cores = {laws}",
    )
    gaps = len(machine.gap) if isinstance(machine.gap, tuple) else 0
    yield Clash(
        "machine.gap",
        gaps > max(machine.cores, laws),
        "machine.cores",
        f"has {gaps} entries, one for each core, and the machine fewer cores; set cores = {gaps}, "
        "or put the list within a list for every core to draw from it",
    )
    yield Clash(
        "machine.work",
        machine.compute is not None,
        "",
        "has no effect, since compute sets every duration; remove compute, here or in the model",
    )
    yield Clash(
        "machine.changes",
        len(set(moments)) < len(moments),
        "",
        "gives a core two speeds at one time, and the greater holds; remove one",
    )
    yield Clash(
        "machine.barrier",
        not machine.sync and not workload.stage_length,
        "machine.sync solver solver.name",
        "has no effect, since this solver has no stages; for a barrier, set sync = true",
    )
    yield Clash(
        "machine.sync",
        machine.sync and machine.lock in ("global", "block") and machine.cores > 1,
        "",
        "keeps the cores in rounds, but one that waits for a lock reads a newer x than the others; "
        'for the same x, set lock = "none"',
    )


def _of_memory(machine: Machine, selection: Selection) -> Iterator[Clash]:
    locked = machine.lock in ("global", "readers-writer")
    # A message may arrive during a read whatever the lock, but never after a barrier.
    apart = machine.reads_avoid_writes and (machine.sync or not machine.passes_messages)
    cause, cure = (
        (f'lock = "{machine.lock}"', 'lock = "none"') if locked else ("sync", "sync = false")
    )
    for key, occurs, what in (
        ("reads", machine.reads == "inconsistent" and apart, "read"),
        ("torn", machine.torn and apart, "read"),
        ("writes", machine.writes == "lossy" and locked, "other write"),
    ):
        note = f"changes no value, since under {cause} no {what} meets a write; set {cure}"
        yield Clash(f"machine.{key}", occurs, "machine.sync machine.lock machine.topology", note)
    for key, occurs in (("torn", machine.torn), ("writes", machine.writes == "lossy")):
        note = "has no effect, since a write takes no time; set write_share above 0"
        yield Clash(
            f"machine.{key}", occurs and not machine.write_share, "machine.write_share", note
        )
    yield Clash(
        "machine.reads",
        machine.reads == "inconsistent" and machine.sync and machine.lock == "block",
        "machine.sync",
        "has no effect, since under sync each read is a snapshot; set sync = false",
    )
    for occurs, cause, remedy in (
        (machine.torn and machine.write_share > 0, "torn writes", "set torn = false"),
        (machine.passes_messages, "messages", 'use a topology with memory, such as "server"'),
    ):
        yield Clash(
            "machine.reads",
            machine.reads == "consistent" and occurs and not apart and machine.cores > 1,
            "machine.torn machine.topology",
            f'= "consistent" does not hold, since {cause} let a read see an x that never was; '
            f"{remedy}",
        )
    yield Clash(
        "machine.read_share",
        not machine.sweep_share,
        "machine.reads machine.lock machine.sync",
        'has no effect; it needs reads = "inconsistent" without sync, or lock = "readers-writer"',
    )
    yield Clash(
        "machine.write_share",
        not machine.writes_take_time,
        "machine.torn machine.writes machine.lock",
        'has no effect; it needs torn = true, writes = "lossy" or lock = "readers-writer"',
    )
    yield Clash(
        "machine.history",
        not machine.misses_writes and not machine.passes_messages,
        "machine.reads machine.torn machine.writes machine.sync machine.topology",
        "has no effect, since no read misses a write; to bound staleness, set max_lead",
    )
    yield Clash(
        "machine.lock",
        machine.lock == "block" and bool(selection.partition) and machine.cores > 1,
        "selection.partition solver solver.name machine.topology",
        '= "block" is never waited for, since each block has one owner; '
        "set selection.partition = false",
    )


def _of_hardware(machine: Machine) -> Iterator[Clash]:
    grouped, most = len(machine.latency) > 1, machine.latency[-1].cores if machine.latency else 1
    seated = "machine.latency machine.socket_bandwidth machine.sockets"
    yield Clash(
        "machine.overlap", not machine.latency, "machine.latency", "has no effect; set latency too"
    )
    yield Clash(
        "machine.sockets",
        not (grouped or machine.socket_bandwidth),
        seated,
        "has no effect; give groups of cores in latency, or set socket_bandwidth",
    )
    yield Clash(
        "machine.placement",
        not (grouped or (machine.socket_bandwidth and most > 1)) or machine.sockets == 1,
        seated,
        "has no effect, since there are no sockets to choose among; give their cores in latency",
    )
    yield Clash(
        "machine.cache",
        not (machine.bandwidth or machine.socket_bandwidth),
        "machine.bandwidth machine.socket_bandwidth",
        "has no effect, since memory has no limit; set socket_bandwidth",
    )


def _of_streaming(workload: Workload) -> Iterator[Clash]:
    for key in ("bandwidth", "socket_bandwidth"):
        yield Clash(
            f"machine.{key}",
            not np.any(workload.traffic),
            "solver solver.name problem",
            "has no effect, since it limits the data that a compiled solver streams from memory, "
            "and this solver states none; for the bytes of messages, set machine.topology",
        )


def _of_topology(machine: Machine, workload: Workload) -> Iterator[Clash]:
    if (topology := machine.topology) is None:
        return
    edges, places = topology.edges, topology.places or 0
    for key in ("latency", "bandwidth"):
        yield Clash(
            f"machine.topology.{key}",
            bool(getattr(topology, key))
            and bool(edges)
            and all(getattr(edge, key) is not None for edge in edges),
            "",
            "has no effect, since every edge gives its own; remove it, or theirs",
        )
    yield Clash(
        "machine.topology",
        not (topology.latency or topology.bandwidth or workload.links)
        and not (topology.server_bandwidth or topology.server_time)
        and not any(edge.latency or edge.bandwidth for edge in edges),
        "machine.topology",
        "delays nothing; give it a latency or a bandwidth",
    )
    yield Clash(
        "machine.topology.nodes",
        topology.nodes == 1 and topology.kind != "server",
        "machine.topology",
        "= 1 leaves no edge to cross; set 2 or more",
    )
    yield Clash(
        f"machine.topology.{'nodes' if topology.nodes else 'hosts' if topology.hosts else 'edges'}",
        (machine.cores > 1 or "cores" not in machine.model_fields_set) and machine.cores < places,
        "machine.cores",
        f"has {places} places for {machine.cores} cores, so some hold none; set cores = {places}",
    )
    yield Clash(
        "machine.topology.fetch_bytes",
        topology.fetch_bytes is not None and not (topology.has_memory or workload.links),
        "machine.topology solver solver.name",
        "has no effect, since no node fetches x; set send_bytes",
    )
    yield Clash(
        "machine.topology.shared",
        bool(topology.shared and topology.kind == "server" and not topology.server_bandwidth)
        and machine.cores <= (topology.nodes or machine.cores)
        and not workload.links,
        "machine.topology machine.cores",
        "has no effect, since each core has an edge of its own; set server_bandwidth",
    )
    yield Clash(
        "machine.topology.edges",
        len({frozenset(edge.between) for edge in edges}) < len(edges),
        "",
        "joins two nodes twice, but an edge runs both ways and the later figures hold; remove one",
    )


def _of_selection(scenario: Scenario, selection: Selection, program: Program) -> Iterator[Clash]:
    if scenario.replay:  # which has its own notes
        return
    cores = scenario.machine.cores if scenario.machine else 1
    owners = cores if selection.partition else 1
    yield Clash(
        "selection.partition",
        bool(selection.partition and scenario.delays),
        "",
        "has no effect, since [delays] has no cores to own blocks; use [machine] in its place",
    )
    yield Clash(
        "selection.rates",
        not scenario.delays,
        "",
        "weigh only a core's choice among the blocks open to it, and cores keep their own pace; "
        "for Poisson clocks, use [delays] in place of a machine",
    )
    yield Clash(
        "selection.rule",
        program.workload.blocks == owners
        and selection.rule not in ("uniform", "poisson", program.selection.rule),
        "machine.cores selection.partition solver solver.name problem",
        "has no effect, since a core has only one block to choose; remove it",
    )


def notes_on_model(machine: Machine, obeyed: set[str] | None) -> list[str]:
    """A SimPy model with an `update` of its own obeys only the keys that it has been seen to."""
    if machine.process is None or obeyed is None:
        return []
    own = _own_keys(machine)
    obeyed |= {"topology"} if machine.passes_messages else set()
    obeyed |= {"reads"} if machine.reads == "consistent" else set()
    ignored = _listed([key for key in own if key not in obeyed and key != "failures"])
    losses = [f"ignores {ignored}"] if ignored else []
    if "failures" in own and "failures" not in obeyed:
        losses.append("loses no update under way to machine.failures")
    remedy = "call `yield from super().update(core, block)` in its update"
    name = machine.process.__name__ if isinstance(machine.process, type) else machine.process.name
    return [f"{name} {' and '.join(losses)}; {remedy}."] if losses else []


def _own_keys(machine: Machine) -> list[str]:
    """Those that the user changed from the named model's, or else from the defaults."""
    base = Machine()
    with suppress(InputError):  # a cluster's worker may not have the model's file
        base = Machine(model=machine.model, cores=machine.cores)
    return [key for key in _differences(machine, base) if key in _differences(machine, Machine())]


def _differences(machine: Machine, other: Machine) -> list[str]:
    return [key for key in Machine.model_fields if getattr(machine, key) != getattr(other, key)]


def _outer_key(dotted: str) -> str:
    """Such as machine.topology, for a key within it."""
    return ".".join(dotted.split(".")[:2])


def _listed(keys: list[str]) -> str:
    return ", ".join(f"machine.{key}" for key in keys)
