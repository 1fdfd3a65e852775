"""The machine in SimPy: each core is a process. A user's model replaces or extends these.

Ties in time go to the core with the lowest number, and a core does all that takes no time before
the next has its turn. So without a gap a core reads straight after its commit, ahead of tied ones.
"""

import math
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import simpy

from asyncsim.errors import InputError
from asyncsim.foundations import seeds
from asyncsim.timing.plan import NO_OUTAGE, Plan
from asyncsim.timing.plan.clock import before
from asyncsim.timing.plan.gaps import drawing
from asyncsim.timing.plan.journal import take_chunk
from asyncsim.timing.plan.lead import Lead
from asyncsim.timing.plan.roster import Roster
from asyncsim.timing.schedule import Client
from asyncsim.timing.schedulers.processes.queues import Process, Queues, Stopwatch, TyingEnvironment
from asyncsim.timing.specs import selection
from asyncsim.timing.specs.machine import Machine

_STEPS = ("read", "commit", "end")


class Order:
    """Each update reads once, commits once and ends."""

    def __init__(self, file: Path | type | None, cores: int) -> None:
        self._file, self._taken = file, [0] * cores

    def restart(self, core: int) -> None:
        self._taken[core] = 0

    def cancel(self, core: int) -> None:
        self._taken[core] = _STEPS.index("end")

    def take(self, core: int, step: str) -> None:
        due = _STEPS[self._taken[core]]
        if step != due:
            raise InputError(
                f"{self._file}: an update came to its {step} when its {due} was due; call "
                "`self.read(core, block)` once, and then `yield from self.commit(core)` once"
            )
        self._taken[core] += 1


@contextmanager
def blaming(file: Path | type | None) -> Iterator[None]:
    """Name the line of the model's file from which an exception came. A class keeps its own."""
    try:
        yield
    except Exception as error:
        if not isinstance(file, Path) or isinstance(error, InputError | MemoryError):
            raise
        original = error.__cause__ or error  # SimPy raises a copy
        frames = traceback.extract_tb(original.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(file.resolve())]
        place = f"{file}, line {lines[-1]}" if lines else file
        complaint = str(error).strip().rpartition("\n")[2]
        raise InputError(f"{place}: {type(error).__name__}: {complaint}") from error


class _CoreFailed(Exception):
    pass


class _Watched:
    """A machine that notes which of its keys a model reads."""

    def __init__(self, machine: Machine, read: set[str]) -> None:
        self._machine, self._read = machine, read

    def __getattr__(self, name: str) -> Any:
        self._read.add(name)
        return getattr(self._machine, name)


class Model:
    """The base class of a machine that you write in SimPy, where each core is a process.

    Write one when the keys of `Machine` cannot describe your system, as when cores queue for an
    accelerator. A subclass overrides `update`, which says how the time of one update passes, or
    `setup`, which makes resources and background processes, or both. `update` must call `read` once
    and then `commit` once, because those two moments decide what the solver sees and how stale it
    is.

    Give the class, or the path of a file that defines it, as `machine.model`. The engine makes the
    instance.

    Attributes
    ----------
    env : simpy.Environment
        The simulation, whose clock is in seconds.
    machine : Machine
        The scenario's machine, with its `cores` and its other keys.
    random : numpy.random.Generator
        A generator that follows the scenario's seed.

    Examples
    --------
    Four cores that queue for one accelerator are no faster than one core.

    >>> import simpy
    >>> import asyncsim
    >>> class OneAccelerator(asyncsim.Model):
    ...     def setup(self):
    ...         self.accelerator = simpy.Resource(self.env)
    ...
    ...     def update(self, core, block):
    ...         self.read(core, block)
    ...         with self.accelerator.request() as turn:
    ...             yield turn
    ...             yield self.wait(core, self.duration(core, block))
    ...         yield from self.commit(core)
    >>> machine = {"model": OneAccelerator, "cores": 4, "compute": 1}
    >>> asyncsim.run("diabetes-lasso", machine=machine, stop={"updates": 100}).time
    100.0
    """

    def __init__(self, plan: Plan, selector: selection.Selector, seed: int) -> None:
        self.env = TyingEnvironment() if plan.tolerance else simpy.Environment(0.0)
        self._used: set[str] = set()
        self.machine = cast(Machine, _Watched(plan.machine, self._used))
        self.random = seeds.generator(seed, "model")
        self._plan, self._journal, self._totals = plan, plan.journal, plan.journal.totals[0]
        self._selector, self._choose = selector, selection.choose.compile(selector, 0, 0, 0)
        cores = range(self._plan.machine.cores)
        self._started, outages = [0] * len(cores), plan.outages()
        self._outages = [deque(outages.get(core, [NO_OUTAGE])) for core in cores]
        self._queues, self._stopwatch = Queues(self.env), Stopwatch(self.env, len(cores))
        self._client: Client | None = None
        self._draw_gap = drawing(plan.gaps)
        self._roster = Roster(len(cores))
        self._lead = self._new_lead()
        self._stated: dict[int, float] = {}  # the work of each core's update, once it has read
        self._tickets = self._all_finished = self._last_commit = self._overran = 0
        self._stage_end = 0 if plan.workload.stage_length else None
        self._stage_opens, self._others_restarted, self._steps_in_vain = 0.0, False, 0
        self._in_flight: set[int] = set()
        self._cancelled: dict[int, float] = {}  # core to the seconds until it starts again
        self._order = Order(self._plan.machine.process, len(cores))
        with blaming(self._plan.machine.process):
            self.setup()
        opening = self._open_stage() if plan.workload.stage_length else 0.0
        self._processes = [
            self._stopwatch.assign(self.env.process(self._run_core(core, opening)), core)
            for core in cores
        ]

    # What a model overrides.

    def setup(self) -> None:
        """Make resources and start background processes, once, before any core starts."""

    def update(self, core: int, block: int) -> Process:
        """Play out one update, as a SimPy process. By default it follows the machine's keys.

        An override calls `self.read(core, block)` once, lets time pass, and then does
        `yield from self.commit(core)` once.

        Parameters
        ----------
        core : int
            The core that makes the update, from 0.
        block : int
            The block that was chosen for it.

        Yields
        ------
        simpy.Event
            Each thing that the core waits for, such as `self.wait(core, seconds)`.
        """
        machine, env, stalls = self._plan.machine, self.env, self._plan.stalls
        asked = env.now
        self._used.add("update")
        if machine.lock != "none":
            key = block if machine.lock == "block" else 0
            yield from self._queues.acquire(core, key, alone=machine.lock != "readers-writer")
        self._begin(core, block, env.now - asked)
        work = self._plan.draws.durations.draw(core, block)
        stall = stalls.charge(core, block, env.now) if stalls.costly else 0.0
        if machine.sweep_share:
            yield from self._spend(core, work * machine.sweep_share)
        self._order.take(core, "read")
        stall = self._end_read(core, stall)
        if machine.lock == "readers-writer":
            self._queues.release(core)
        computing, storing = self._plan.shares(self._stated[core])
        self._overran += self._stated[core] < machine.sweep_share
        yield from self._spend(core, work * computing, stall)
        if machine.lock == "readers-writer":
            asked = env.now
            yield from self._queues.acquire(core, 0, alone=True)
            self._journal.updates[core]["blocked"] = env.now - asked
        if machine.store_share:
            writing = self._plan.speeds.elapse(core, env.now, work * storing)
            writing += self._plan.writer_hand_over
            self._write(core, writing)
            yield self.wait(core, writing)
        else:
            yield from self.commit(core)

    # What a model's `update` is made from.

    def read(self, core: int, block: int) -> None:
        """Let a core read the shared state now. The solver computes its update from this snapshot.

        Parameters
        ----------
        core : int
            The core that reads.
        block : int
            The block that it updates.
        """
        self._order.take(core, "read")
        self._begin(core, block, 0.0)
        self._end_read(core, 0.0)

    def duration(self, core: int, block: int) -> float:
        """Draw how long an update takes, by the machine's law, speeds, stragglers and pauses.

        After `read`, the duration is for the work that a method's job has stated.

        Parameters
        ----------
        core : int
            The core that makes the update.
        block : int
            The block that it updates.

        Returns
        -------
        float
            The seconds. They pass only once you `wait` for them.
        """
        self._used.add("duration")
        if self._plan.draws.durations.exhausted():  # a model may draw twice in one turn
            self._plan.draws.refill()
        work = self._plan.draws.durations.draw(core, block)
        if core in self._in_flight:
            self._used.add("stated work")
            work *= self._stated.get(core, 1.0)
        seconds = self._plan.speeds.elapse(core, self.env.now, work)
        self._stopwatch.drawn[core] = seconds
        return seconds

    def wait(self, core: int, seconds: float) -> simpy.Event:
        """Make a timeout for a core. Of those that end together, the lowest core's comes first.

        Parameters
        ----------
        core : int
            The core that waits.
        seconds : float
            How long it waits.

        Returns
        -------
        simpy.Event
            The event for `update` to yield.
        """
        if not seconds >= 0:
            raise ValueError(f"cannot wait for {seconds} seconds")
        self._stopwatch.timed[core] += seconds
        return self._queues.timeout(core, seconds)

    def commit(self, core: int) -> Process:
        """Apply a core's update to the shared state now. Call this with `yield from`.

        Parameters
        ----------
        core : int
            The core that commits, which must have read.

        Yields
        ------
        simpy.Event
            Events that take no time, at which the engine catches up.
        """
        self._write(core, 0.0)
        if self._totals["commits"] == self._last_commit or self._journal.full():
            yield self._queues.at_once()  # the chunk ends here
            if self._others_restarted:
                yield self.wait(core, 0.0)

    def cancel(self, core: int, after: float = 0.0) -> bool:
        """Give up the update that a core has read and not yet committed.

        That core's `update` gets a `simpy.Interrupt`, which it need not catch.

        Parameters
        ----------
        core : int
            The core whose update to give up.
        after : float, default 0
            The seconds until the core starts a new update.

        Returns
        -------
        bool
            Whether the core had such an update.
        """
        if core not in self._in_flight:
            return False
        self._in_flight.remove(core)
        self._journal.cancel(core, self.env.now)
        self._order.cancel(core)
        self._queues.withdraw(core, self._processes[core].target)
        self._tickets -= 1
        self._cancelled[core] = after
        if self._processes[core] is self.env.active_process:
            raise simpy.Interrupt(None)
        self._processes[core].interrupt()
        return True

    # The life of a core.

    def _run_core(self, core: int, opening: float) -> Process:
        yield self.wait(core, opening)
        while (yield from self._await_turn(core)):
            block = self._choose(self._selector, core, self._started[core], self._tickets)
            self._started[core] += 1
            self._tickets += 1
            self._order.restart(core)
            self._stopwatch.start(core)
            try:
                yield from self.update(core, block) or ()
            except simpy.Interrupt:
                if core not in self._cancelled:
                    raise
            except _CoreFailed:
                yield from self._drop(core)
                continue
            if core in self._cancelled:
                yield self.wait(core, self._cancelled.pop(core))
            else:
                self._order.take(core, "end")
                self._queues.release(core)
                yield from self._finish(core)

    def _begin(self, core: int, block: int, queued: float) -> None:
        waited = self._stopwatch.split(core, is_last=False)
        self._journal.begin(core, core, block, self.env.now, _longer(queued, waited))
        self._in_flight.add(core)

    def _end_read(self, core: int, stall: float) -> float:
        """A method's job computes now, and states its work. Returns its stall."""
        self._journal.read(core, self.env.now)
        self._stated[core] = 1.0
        if self._client:
            self._client.catch_up(take_chunk(self._journal))
            self._stated[core], stall = self._client.bill(core, stall)
        return stall

    def _drop(self, core: int) -> Process:
        self._in_flight.remove(core)
        self._journal.drop(core, self.env.now)
        self._queues.release(core)
        self._tickets -= 1
        self._queues.let_go(0.0)
        if self._client:
            self._others_restarted = False
            self._client.catch_up(take_chunk(self._journal))
            if self._others_restarted:
                yield self.wait(core, 0.0)

    def _write(self, core: int, seconds: float) -> None:
        self._order.take(core, "commit")
        update = self._journal.updates[core]
        update["blocked"] = _longer(update["blocked"], self._stopwatch.split(core, is_last=True))
        self._journal.commit(core, self.env.now, self.env.now + seconds)
        self._in_flight.remove(core)
        self._others_restarted, self._steps_in_vain = False, 0

    def _await_turn(self, core: int) -> Process:
        """Wait while the core is parked, down, too far ahead or out of tickets; False if dead."""
        outages = self._outages[core]
        while True:
            while self._has_come(outages[0][1]):
                outages.popleft()
            fails, rejoins = outages[0]
            too_far_ahead = self._lead and self._lead.is_ahead(core)
            if self._roster.parked[core]:
                was_awake = self._roster.fall_asleep(core, self.env.now)
                if was_awake and self._lead and self._lead.leave(core):
                    self._raise_floor()
                yield self._queues.sleep(core)
            elif self._has_come(fails):
                if rejoins == math.inf:
                    return False
                yield self.wait(core, rejoins - self.env.now)
            elif not self._has_come(self._stage_opens):
                yield self.wait(core, self._stage_opens - self.env.now)
            elif too_far_ahead or self._tickets == self._stage_end:
                yield self._queues.hold(core)
            else:
                return True

    def _has_come(self, time: float) -> bool:
        return not before(self.env.now, time, self._plan.tolerance)

    def _finish(self, core: int) -> Process:
        if gap := self._draw_gap(core):
            yield self.wait(core, self._plan.speeds.elapse(core, self.env.now, gap))
        self._all_finished += 1
        if self._all_finished == self._stage_end:
            self._journal.settle()
            self._queues.let_go(seconds := self._open_stage())
            yield self.wait(core, seconds)
        elif self._lead and self._lead.finish(core):
            self._raise_floor()
            if self._plan.machine.sync:
                yield self.wait(core, self._plan.barrier_time)

    def _raise_floor(self) -> None:
        if self._plan.machine.sync:
            self._journal.settle()
        self._queues.let_go(self._plan.barrier_time if self._plan.machine.sync else 0.0)

    def _new_lead(self) -> Lead | None:
        most, asleep = self._plan.lead, int(self._roster.asleep.sum())
        return None if most is None else Lead(self._plan.machine.cores, most, asleep)

    def _open_stage(self) -> float:
        self._stage_end = self._all_finished + self._plan.workload.stage_length
        self._lead = self._new_lead()
        seconds = self._plan.barrier_time + self._plan.stage_time
        self._stage_opens = self.env.now + seconds
        self._journal.stage(self.env.now, self._stage_opens, self._plan.barrier_time)
        return seconds

    def _spend(self, core: int, work: float, stall: float = 0.0) -> Process:
        seconds = self._plan.speeds.elapse(core, self.env.now, work) + stall
        fails = self._outages[core][0][0]
        if before(fails, self.env.now + seconds, self._plan.tolerance):
            yield self.wait(core, max(fails - self.env.now, 0.0))
            raise _CoreFailed
        yield self.wait(core, seconds)


def _longer(known: float, timed: float) -> float:
    """A wait for one of the machine's own locks is known exactly, and is timed too."""
    return timed if timed > known * (1 + 1e-6) else known
