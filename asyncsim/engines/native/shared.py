"""All that the workers have in common, and how each makes its own view of it."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any, Self

import numpy as np

from asyncsim.engines.native import host
from asyncsim.engines.native.loops import ROW, UNBOUNDED, Coordinated, Lockstep, Rules, Worker, work
from asyncsim.engines.native.pace import Pace, Unpaced
from asyncsim.engines.native.replica import Replicas, replicas_of
from asyncsim.engines.native.sync import SPACING, Sync, new_counters
from asyncsim.engines.notes.aftermath import bypass_notes, is_users_kernel, residual_notes
from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Ints, Records
from asyncsim.jit.memory import Memory, memory_over
from asyncsim.jit.stream import seed_global_generators, stream_keys
from asyncsim.jit.struct import holds_users_struct
from asyncsim.solvers import Program
from asyncsim.solvers.common.kernel import Kernel, new_tally
from asyncsim.timing.specs.selection import Selector

BATCH_WORK = 2e5  # multiply-adds for each visit to the shared ticket counter
LONGEST_DELAY = 2**22  # longer ones are counted as this


@dataclass(frozen=True)
class Shared:
    kernel: Kernel
    state: Floats
    replicas: Replicas | None
    counters: Ints
    made: Ints  # a padded row for each worker
    tallies: Ints  # likewise
    checksums: Ints  # likewise, of a user's kernel's writes
    rows: Records
    stage_work: Ints
    selector: Selector
    rules: Rules
    pace: Unpaced
    workers: int
    seed: int
    proposal_size: int
    counts_staleness: bool
    batch: int
    stage_length: int

    @classmethod
    def of(
        cls,
        program: Program,
        selector: Selector,
        rules: Rules,
        pace: Unpaced,
        *,
        workers: int,
        seed: int,
        trace: int,
        staleness: bool,
    ) -> Self:
        limits.require_memory(5 * ROW.itemsize * trace, f"record.trace = {trace:,}", "lower it")
        workload = program.workload
        batch = int(np.clip(BATCH_WORK / (workload.work.mean() * workload.batches.max()), 1, 512))
        stages = trace // workload.stage_length + 1 if workload.stage_length else 0
        counts = np.zeros((workers, SPACING), np.int64)
        # Paced workers mostly sleep, and are measured in mid-update.
        racing = not (rules.commits_alone() or isinstance(pace, Pace))
        return cls(
            kernel=program.kernel,
            state=program.state,
            replicas=replicas_of(program, workers) if racing else None,
            counters=new_counters(workers, rules.holds),
            made=counts[:, :1],
            tallies=counts[:, 1 : 1 + len(new_tally())],
            checksums=counts[:, -1:],
            rows=np.zeros(trace, ROW),
            stage_work=np.zeros(stages, np.int64),
            selector=selector,
            rules=rules,
            pace=pace,
            workers=workers,
            seed=seed,
            proposal_size=program.proposal_size,
            counts_staleness=staleness or program.needs_staleness,
            batch=1 if isinstance(pace, Pace) or rules.lead != UNBOUNDED else batch,
            stage_length=workload.stage_length,
        )

    def worker(self, core: int) -> Worker:
        """The plainest kind that will do."""
        crowded = self.workers > host.cores()
        basics: dict[str, Any] = {
            "sync": Sync(self.counters, self.workers, core, crowded, np.zeros(1, np.int64)),
            "selector": self.selector,
            "pace": self.pace,
            "memory": self._memory(core),
            "proposal": np.zeros(self.proposal_size),
            "keys": stream_keys(self.seed, "sampling", self.workers),
            "tally": self.tallies[core],
            "made": self.made[core],
            "batch": self.batch,
            "stage_length": self.stage_length,
        }
        if self.rules == Rules() and not self.counts_staleness:
            return Worker(**basics)
        flight = np.zeros(1, ROW)
        flight["core"] = core
        return (Lockstep if self.rules.lockstep else Coordinated)(
            **basics,
            rules=self.rules,
            rows=self.rows,
            stage_work=self.stage_work,
            flight=flight,
            histogram=np.zeros(LONGEST_DELAY + 1 if self.counts_staleness else 0, np.int64),
            made_before_stage=np.zeros(1, np.int64),
        )

    def states(self) -> Floats:
        """A row for each copy of the state that workers compute on."""
        return self.replicas.states[:, : len(self.state)] if self.replicas else self.state[None]

    def notes_on_writes(self, program: Program) -> Iterator[str]:
        """On those of a user's kernel that went astray."""
        if self.replicas:
            copies = zip(self.states(), self.checksums, strict=True)
            notes = {note for own in copies for note in bypass_notes(program, *own)}
            unseen = "Each real worker kept its own copy of the state, so no other saw them."
            yield from (f"{note} {unseen}" for note in notes)
        elif self.workers > 1:
            yield from bypass_notes(program, self.state, self.checksums)
        yield from residual_notes(program, self.states()[0])

    def _memory(self, core: int) -> Memory:
        checksum = self.checksums[core] if is_users_kernel(self.kernel) else None
        if self.replicas is None:
            atomic = self.workers > 1 and not self.rules.commits_alone()
            return memory_over(self.state, atomic=atomic, checksum=checksum)
        own = memory_over(self.states()[core], checksum=checksum)
        return self.replicas.memory(own, self.state, core)

    def prepare(self) -> None:
        """Load the compiled loop, before the workers are forked."""
        work.compile(self.kernel, self.worker(0), 0, 0)

    def answer(self, pipe: Connection, core: int) -> None:
        """Make the updates of each (first, end) and say so; answer None with the histogram."""
        worker = self.worker(core)
        run = work.compile(self.kernel, worker, 0, 0)
        if holds_users_struct(self.kernel):
            seed_global_generators(self.seed, core)
        pipe.send(None)
        while True:
            if span := pipe.recv():
                if self.workers > 1:
                    host.step_aside(os.getppid() + core)  # so that two runs at once differ
                pipe.send(run(self.kernel, worker, *span))
            elif isinstance(worker, Coordinated):
                reach = int(self.made.sum()) + self.workers  # scanning it all would map 32 MB
                pipe.send(np.trim_zeros(worker.histogram[:reach], "b"))
