"""What keeps a run from perfect speedup, as shares of its cores' time."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np

from asyncsim.result import Result
from asyncsim.timing.schedule import STAGE
from asyncsim.timing.specs.machine import Machine
from asyncsim.timing.trace import (
    CANCELLED,
    DROPPED,
    PARKED,
    QUEUEING,
    SENDING,
    WAITING,
    Trace,
    spans_of,
)

USEFUL = "useful work"
NOTICEABLE = 0.01

_NAMES = {
    WAITING: "lock",
    CANCELLED: "cancelled work",
    DROPPED: "lost work",
    SENDING: "network",
    QUEUEING: "server queue",
    PARKED: "parked",
}

Limits = dict[str, float]


def limits_of(result: Result, serial_updates: float | None = None) -> Limits:
    """`serial_updates` is how many one core needs for as good an answer."""
    machine = result.scenario.get("machine", {}) | {"cores": result.cores}
    if result.engine == "native":  # whose cores obey no such key
        machine["contention"] = 0.0
    limits = limits_in(result.trace, result.stalls, machine)
    return (
        with_staleness(limits, serial_updates / result.updates)
        if serial_updates and result.updates
        else limits
    )


def limits_in(trace: Trace | None, stalls: Limits, machine: Mapping[str, Any]) -> Limits:
    """The shares sum to one, largest first. Waiting is known only from a trace."""
    shares = time_shares(trace) if trace else {}
    staged = trace is not None and (trace.events["kind"] == STAGE).any()
    if staged or machine.get("sync") or machine.get("max_lead") is not None:
        shares["barrier"] = shares.pop("idle", 0.0)
    if machine.get("process") and machine.get("lock", "none") == "none":
        shares["queue"] = shares.pop("lock", 0.0)  # of the model's own
    # Stalls are of the whole run, and a trace may have the network's only in the mean.
    shares |= stalls | {"lock": shares.get("lock", 0.0) + stalls.get("lock", 0.0)}
    working = max(1 - sum(shares.values()), 0.0)
    crowd = {key: machine[key] for key in machine.keys() & {"contention", "contention_cores"}}
    useful = working / Machine(cores=machine["cores"], **crowd).crowding
    return _ranked(shares | {"contention": working - useful, USEFUL: useful})


def with_staleness(limits: Limits, needed: float) -> Limits:
    """Only this share of the updates would have been needed on one core."""
    useful, needed = limits.get(USEFUL, 0.0), min(needed, 1.0)
    return _ranked(limits | {USEFUL: useful * needed, "staleness": useful * (1 - needed)})


def _ranked(shares: Limits) -> Limits:
    total, ranked = sum(shares.values()), sorted(shares.items(), key=lambda item: -item[1])
    return {name: share / total for name, share in ranked if share > 1e-9}


def in_words(limits: Limits, most: int = 3, ignoring: str = "") -> str:
    """As in "hot line 71%, sharing 12%"."""
    named = (
        name for name in limits if name not in (USEFUL, ignoring) and limits[name] >= NOTICEABLE
    )
    return ", ".join(f"{name} {limits[name]:.0%}" for name in islice(named, most)) or "nothing"


def time_shares(trace: Trace) -> Limits:
    """Idle, and on each activity that is not an update's own."""
    updates, nothing = trace.updates, dict.fromkeys(["idle", *_NAMES.values()], 0.0)
    if not len(updates):
        return nothing
    spans = spans_of(trace)
    seconds, last = spans["end"] - spans["start"], np.zeros(trace.cores)
    np.maximum.at(last, spans["core"], spans["end"])
    # An update shows only once its read is over, so a short silence at the end is not idleness.
    longest = (updates["end"] - updates["start"] + updates["queued"]).max()
    total = np.where(last.max() - last > longest, last.max(), last).sum()
    if total == 0:
        return nothing
    idle = max(round(float(1 - seconds.sum() / total), 9), 0.0)
    spent = np.bincount(spans["activity"], seconds, max(_NAMES) + 1) / total
    return {"idle": idle} | {name: float(spent[kind]) for kind, name in _NAMES.items()}
