"""Schedules from the abstract model. Its clock ticks once an update, or with the Poisson clocks."""

import math
from typing import Any

import numpy as np

from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Floats, Ints, Records
from asyncsim.jit import Struct, entry
from asyncsim.jit.stream import keyed, unit
from asyncsim.timing.schedule import (
    COMMIT,
    DRAWS,
    EVENT,
    MISSED,
    READ,
    STAGE,
    Chunk,
    Scheduler,
    power_of_two,
)
from asyncsim.timing.specs.delays import Delays
from asyncsim.timing.specs.selection import Selection, Selector, spread
from asyncsim.timing.workload import Workload

NONE = -1
# Update k is in slot k % slots. Those that read the same x are a list that starts in its slot.
SLOT = np.dtype(
    [
        ("block", np.int64),
        ("delay", np.int64),
        ("first_reader", np.int64),
        ("next_reader", np.int64),
        ("start", np.float64),
    ]
)
COUNTS = np.dtype(
    [(name, np.int64) for name in ("drawn", "used", "commits", "events", "missed")]
    + [("time", np.float64)]
)


class Lookahead(Struct):
    """Draws updates `bound` ahead, so that each is computed when its x is current, and held."""

    slots: Records
    counts: Records
    events: Records
    missed: Records
    draws: Ints
    selector: Selector
    bound: int
    by_choice: Floats
    by_block: Floats  # empty unless the delay is a vector, whose missed writes are undone instead
    per_block: bool
    lateness: Ints  # of each part of x in one read; empty unless updates write all of x
    stage_length: int
    rate: float  # of all the Poisson clocks together, or 0
    key: int

    def slot(self, number: int) -> Any:
        return self.slots[number % len(self.slots)]

    def reach(self, number: int) -> int:
        """No read is older than the bound, the run or the stage."""
        return min(self.bound, number % self.stage_length if self.stage_length else number)

    def draw(self) -> None:
        counts = self.counts[0]
        number, update = counts.drawn, self.slot(counts.drawn)
        update["block"] = self.selector.choose(0, number, number)
        update["delay"] = self.draws[counts.used]
        source = self.slot(number)
        if len(self.by_block) == 0:
            scaled = round(update["delay"] * self.by_choice[update["block"]])
            update["delay"] = min(scaled, self.reach(number))
            source = self.slot(number - update["delay"])
        update["next_reader"] = source["first_reader"]
        source["first_reader"] = number
        counts.drawn += 1
        counts.used += 1

    def delay_of(self, number: int, block: int) -> int:
        """With which an update sees a block: the same draw for every write to it."""
        update = self.slot(number)
        delay = update["delay"]
        if self.per_block:
            delay = self.draws[int(unit(keyed(keyed(self.key, number), block)) * len(self.draws))]
        return round(delay * self.by_block[block] * self.by_choice[update["block"]])

    def unseen(self, number: int, age: int) -> float:
        """The share of an earlier write that the delay vector hides."""
        if len(self.lateness) == 0:
            return 1.0 if age <= self.delay_of(number, self.slot(number - age)["block"]) else 0.0
        hidden = 0
        for part in range(len(self.lateness)):
            hidden += int(age <= self.lateness[part])
        return hidden / len(self.lateness)

    def miss_writes(self, number: int) -> int:
        """List the writes that the delay vector hides, and make the oldest the update's delay."""
        counts, update = self.counts[0], self.slot(number)
        first, oldest = counts.missed, 0
        for part in range(len(self.lateness)):
            self.lateness[part] = self.delay_of(number, part)
        for age in range(1, self.reach(number) + 1):
            unseen = self.unseen(number, age)
            if unseen > 0:
                self.missed[counts.missed].commit = number - age
                self.missed[counts.missed].seen = 1.0 - unseen
                counts.missed += 1
                oldest = age
        update["delay"] = oldest
        return counts.missed - first

    def emit(self, kind: int, number: int, missed: int) -> None:
        counts, update = self.counts[0], self.slot(number)
        event = self.events[counts.events]
        counts.events += 1
        event.kind, event.slot, event.missed = kind, number % len(self.slots), missed
        event.block, event.staleness = update["block"], update["delay"]
        event.time, event.end = counts.time, counts.time
        event.start = update["start"] if kind == COMMIT else counts.time

    def step(self) -> None:
        counts = self.counts[0]
        number = counts.commits
        if self.stage_length and number % self.stage_length == 0:
            self.emit(STAGE, number, 0)
        reader = self.slot(number)["first_reader"]
        self.slot(number)["first_reader"] = NONE
        while reader != NONE:
            self.emit(READ, reader, self.miss_writes(reader) if len(self.by_block) else 0)
            self.slot(reader)["start"] = counts.time
            reader = self.slot(reader)["next_reader"]
        gap = -math.log(1.0 - unit(keyed(~self.key, number))) / self.rate if self.rate else 1.0
        counts.time += gap
        self.emit(COMMIT, number, 0)
        counts.commits += 1


@entry
def _advance(model: Lookahead, commits: int) -> None:
    counts = model.counts[0]
    counts.events, counts.missed = 0, 0
    ahead = 0 if len(model.by_block) else model.bound
    for _ in range(commits):
        # Before drawing: a delay vector must come from the same refill as its update's draw.
        spare_events = len(model.events) - counts.events
        spare_rows = len(model.missed) - counts.missed
        if spare_events < ahead + 3 or spare_rows < model.bound - ahead:
            return
        while counts.drawn <= counts.commits + ahead:
            if counts.used == len(model.draws):
                return
            model.draw()
        model.step()


class AbstractScheduler(Scheduler):
    def __init__(
        self,
        delays: Delays,
        workload: Workload,
        selection: Selection,
        selector: Selector,
        seed: int,
    ) -> None:
        self._delays, self._random = delays, seeds.generator(seed, "timing")
        bound, blocks = delays.bound, workload.blocks
        self.slots = bound + 1
        self.history = power_of_two(bound + 1) if delays.is_vector else 0
        slots, counts = np.zeros(self.slots, SLOT), np.zeros(1, COUNTS)
        slots["first_reader"], counts["used"] = NONE, DRAWS
        scales = delays.scale_by_block or (1.0,)
        by_block = spread(scales, workload.parts or blocks, "delays.scale_by_block")
        self._model = Lookahead(
            slots=slots,
            counts=counts,
            events=np.zeros(DRAWS + bound, EVENT),
            missed=np.empty(4 * DRAWS + bound if delays.is_vector else 0, MISSED),
            draws=np.empty(DRAWS, np.int64),
            selector=selector,
            bound=bound,
            by_choice=spread(delays.scale_by_choice or (1.0,), blocks, "delays.scale_by_choice"),
            by_block=by_block if delays.is_vector else np.empty(0),
            per_block=delays.per_block,
            lateness=np.zeros(workload.parts if delays.is_vector else 0, np.int64),
            stage_length=workload.stage_length,
            rate=float(selection.weights(workload).sum()) if selection.rule == "poisson" else 0.0,
            key=seeds.derive(seed, "delay vectors"),
        )
        self._advance = _advance.compile(self._model, 0)

    def advance(self, commits: int, real_writes: float) -> Chunk:
        model, counts = self._model, self._model.counts[0]
        if counts["used"] == DRAWS:
            model.draws[:] = self._delays.sample(self._random, int(counts["drawn"]), DRAWS)
            counts["used"] = 0
        # `stalest_first` knows only of the latest read.
        self._advance(model, 1 if len(model.lateness) else commits)
        return Chunk(model.events[: counts["events"]], model.missed[: counts["missed"]])

    def stalest_first(self) -> Ints | None:
        return np.argsort(-self._model.lateness, kind="stable")
