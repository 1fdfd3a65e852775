"""What a method's job pays for its two messages, at the sizes that it states."""

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from asyncsim.engines.methods.calendars import NEVER, Calendar
from asyncsim.engines.methods.flows import Crossings, Flows, Lane
from asyncsim.engines.methods.lockstep import NOTE, Lockstep
from asyncsim.engines.methods.outages import Outages
from asyncsim.foundations.arrays import cells
from asyncsim.methods import Job
from asyncsim.timing.plan import Plan
from asyncsim.timing.plan.locks import Locks
from asyncsim.timing.plan.routes import Routes, Ways

FETCH, SEND, SERVE = range(3)


def messages_for(plan: Plan, calendar: Calendar, outages: Outages, seed: int) -> "Messages | None":
    if plan.follows_messages:
        return QueuedMessages(plan, calendar, outages, seed)
    return Messages(plan) if plan.machine.topology and plan.routes.are_awaited else None


class Leg:
    """The ways of one of a job's two messages, in forms that are quick to read one at a time."""

    def __init__(self, routes: Routes, ways: Ways) -> None:
        self.size, self._blocks, self._node = ways.size, routes.blocks, cells(routes.node)
        self._columns, self._cells_to_a_way = (
            routes.access.shape[1],
            routes.access.size // len(ways.rate),
        )
        self._seconds, self.latency, self.rate = map(cells, (ways.seconds, ways.latency, ways.rate))
        is_shared = np.isfinite(routes.capacity[ways.link])
        self._starts = cells(ways.way[is_shared].searchsorted(np.arange(len(ways.rate) + 1)))
        self._links, self._shares = cells(ways.link[is_shared]), cells(ways.share[is_shared])

    def way(self, job: Job) -> int:
        cell = self._node[job.core] * self._columns + self._columns * job._block // self._blocks
        return cell // self._cells_to_a_way

    def alone(self, job: Job, size: float | None) -> float:
        """The seconds of a message of this size, or the usual, that meets no other."""
        way = self.way(job)
        if size is None:
            return self._seconds[way]
        return size and self.latency[way] + size / self.rate[way]

    def crossings(self, way: int) -> Crossings:
        own = slice(self._starts[way], self._starts[way + 1])
        return tuple(zip(self._links[own], self._shares[own], strict=True))


class Messages:
    """Those that meet no others. Their seconds are a part of the job's stall."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._routes = plan, plan.routes
        self._legs = Leg(plan.routes, plan.routes.fetch), Leg(plan.routes, plan.routes.send)
        self._jobs = 0
        self._extra_seconds = self._extra_fetched = self._extra_sent = 0.0  # beyond the usual

    def fetch(self, job: Job) -> Iterable[float]:
        """The waits before the job computes."""
        job._fetched, job._reply = job._reply, None
        return ()

    def stall(self, job: Job, usual: float) -> float:
        """From the stall of a job whose messages have the usual sizes."""
        self._jobs += 1
        if job._fetched is None and job._sent is None:
            return usual
        (fetch, send), (fetching, sending) = self._legs, self._alone(job)
        paid = fetch.alone(job, None) + send.alone(job, None)
        self._extra_seconds += fetching + sending - paid
        self._count_bytes(job)
        return max(usual - paid, 0.0) + (fetching + sending)

    def send(self, job: Job, computed_for: float) -> Iterable[float]:
        """The waits after it has computed."""
        return ()

    def queue(self, job: Job) -> Iterable[float]:
        """And those after its result has arrived."""
        return ()

    def arrive(self, core: int) -> None:
        """Its job can commit. The time of one that is cut short counts as cancelled or lost."""

    def abandon(self, core: int) -> None:
        pass

    def hear_of_round(self) -> None:
        """The method has restarted or woken cores."""

    def transit(self, job: Job) -> tuple[float, float, float]:
        """Of a job that is about to commit, as a `Trace` keeps it."""
        return self._in_order(*self._alone(job), 0.0)

    def among(self, stalls: dict[str, float], jobs: int) -> dict[str, float]:
        """The seconds of an average job's stalls, with these messages."""
        if self._extra_seconds:
            network = stalls.get("network", 0.0) + self._extra_seconds / self._jobs
            return stalls | {"network": max(network, 0.0)}
        return stalls

    def notes(self, pace: float) -> list[str]:
        routes, jobs = self._routes, max(self._jobs, 1)
        fetched, sent = self._extra_fetched / jobs, self._extra_sent / jobs
        return self._plan.notes(pace, (routes.fetch.size + fetched, routes.send.size + sent))

    def _alone(self, job: Job) -> tuple[float, float]:
        fetch, send = self._legs
        return fetch.alone(job, job._fetched), send.alone(job, job._sent)

    def _count_bytes(self, job: Job) -> None:
        if job._fetched is not None:
            self._extra_fetched += job._fetched - self._routes.fetch.size
        if job._sent is not None:
            self._extra_sent += job._sent - self._routes.send.size

    def _in_order(self, fetch: float, send: float, serve: float) -> tuple[float, float, float]:
        return (0.0, send + fetch, serve) if self._plan.workload.links else (fetch, send, serve)


class QueuedMessages(Messages):
    """Each is followed over the links that it shares, and to a server that commits in turn."""

    def __init__(self, plan: Plan, calendar: Calendar, outages: Outages, seed: int) -> None:
        super().__init__(plan)
        self._calendar, self._gossips = calendar, bool(plan.workload.links)
        self._flows, self._server = Flows(plan.routes.capacity, outages.book), Locks()
        self._lane = cache(self._find_lane)
        self._seconds = [[0.0] * plan.machine.cores for _ in (FETCH, SEND, SERVE)]  # the latest
        self._on_links = self._at_server = 0.0
        self._lockstep = Lockstep(plan.machine.cores, seed) if plan.lead is None else None

    def fetch(self, job: Job) -> Iterable[float]:
        job._fetched, job._reply = job._reply, None
        return () if self._gossips else self._carry(job, FETCH, job._fetched)

    def stall(self, job: Job, usual: float) -> float:
        self._jobs += 1
        self._count_bytes(job)
        return usual

    def send(self, job: Job, computed_for: float) -> Iterable[float]:
        if self._lockstep:
            self._lockstep.hear_of_job(job.core, computed_for)
        return self._exchange(job) if self._gossips else self._carry(job, SEND, job._sent)

    def queue(self, job: Job) -> Iterable[float]:
        return self._serve(job) if self._routes.server_time else ()

    def arrive(self, core: int) -> None:
        fetch, send, serve = self._seconds
        self._on_links += fetch[core] + send[core]
        self._at_server += serve[core]

    def abandon(self, core: int) -> None:
        self._flows.stop(core, self._calendar.now)
        self._leave_server(core)

    def hear_of_round(self) -> None:
        if self._lockstep and not self._lockstep.is_broken:
            self._lockstep = None

    def transit(self, job: Job) -> tuple[float, float, float]:
        fetch, send, serve = self._seconds
        return self._in_order(fetch[job.core], send[job.core], serve[job.core])

    def among(self, stalls: dict[str, float], jobs: int) -> dict[str, float]:
        totals = {"network": self._on_links, "server queue": self._at_server}
        return stalls | {cause: own / max(jobs, 1) for cause, own in totals.items() if own}

    def notes(self, pace: float) -> list[str]:
        return super().notes(pace) + [NOTE] * bool(self._lockstep and self._lockstep.is_broken)

    def _exchange(self, job: Job) -> Iterator[float]:
        yield from self._carry(job, SEND, job._sent)
        yield from self._carry(job, FETCH, job._fetched)

    def _carry(self, job: Job, leg: int, size: float | None) -> Iterator[float]:
        core, calendar, lockstep = job.core, self._calendar, self._lockstep
        ways, began = self._legs[leg], calendar.now
        if size := ways.size if size is None else size:
            latency, rate, lane = self._lane(leg, ways.way(job))
            if lane is None:
                yield latency + size / rate
            else:
                if latency:
                    yield latency
                gain = size * lockstep.luck() if lockstep and lockstep.is_broken else 0.0
                yield self._flows.start(core, lane, size, calendar.now, gain)
                self._flows.stop(core, calendar.now)
                if lockstep and calendar.now - began > 1.01 * (latency + size / rate):
                    lockstep.hear_of_crowding(size / lane.room)
        self._seconds[leg][core] = calendar.now - began

    def _serve(self, job: Job) -> Iterator[float]:
        core, began = job.core, self._calendar.now
        if job._sent != 0:
            yield self._routes.server_time if self._server.acquire(core, 0, True) else NEVER
            self._leave_server(core)
        self._seconds[SERVE][core] = self._calendar.now - began

    def _leave_server(self, core: int) -> None:
        for heir in self._server.release(core):
            self._calendar.book(heir, self._routes.server_time)

    def _find_lane(self, leg: int, way: int) -> tuple[float, float, Lane | None]:
        """A message's latency, its rate when alone, and its lane if it can meet others."""
        ways = self._legs[leg]
        crossings, rate = ways.crossings(way), ways.rate[way]
        return ways.latency[way], rate, self._flows.lane(crossings, rate) if crossings else None
