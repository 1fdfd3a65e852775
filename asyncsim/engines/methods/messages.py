"""What a method's job pays for its two messages, at the sizes that it states."""

import math
from collections.abc import Iterable, Iterator
from functools import cache

from asyncsim.engines.methods.calendars import NEVER, Calendar
from asyncsim.engines.methods.flows import Flows, Lane
from asyncsim.engines.methods.outages import Outages
from asyncsim.foundations import seeds
from asyncsim.methods import Job
from asyncsim.timing.plan import Plan
from asyncsim.timing.plan.locks import Locks
from asyncsim.timing.specs.laws import LogNormal

FETCH, SEND, SERVE = range(3)
UNEVENNESS = LogNormal().cv  # as much as durations vary by default
SAME = 1e-9  # the share by which two durations can differ and be the same on paper


def messages_for(plan: Plan, calendar: Calendar, outages: Outages, seed: int) -> "Messages | None":
    if plan.follows_messages:
        return QueuedMessages(plan, calendar, outages, seed)
    return Messages(plan) if plan.machine.topology and plan.routes.are_awaited else None


class Messages:
    """Those that meet no others. Their seconds are a part of the job's stall."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._routes = plan, plan.routes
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
        routes, (fetching, sending) = self._routes, self._alone(job)
        paid = float(routes.access.flat[routes.cell(job.core, job._block)])
        self._extra_seconds += fetching + sending - paid
        self._count_bytes(job)
        return max(usual - paid, 0.0) + (fetching + sending)

    def send(self, job: Job) -> Iterable[float]:
        """The waits after it has computed."""
        return ()

    def queue(self, job: Job) -> Iterable[float]:
        """And those after its result has arrived."""
        return ()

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
        routes, cell = self._routes, self._routes.cell(job.core, job._block)
        fetching = routes.fetch.alone(routes.fetch_way(cell), job._fetched)
        return fetching, routes.send.alone(cell, job._sent)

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
        self._sizes = plan.routes.fetch.size, plan.routes.send.size
        self._has_columns = plan.routes.access.shape[1] > 1
        self._passage = cache(self._find_passage)
        self._seconds = [[0.0] * plan.machine.cores for _ in (FETCH, SEND, SERVE)]  # the latest
        self._totals = [0.0, 0.0, 0.0]
        self._lockstep = Lockstep(seed) if plan.tolerance and plan.lead is None else None

    def fetch(self, job: Job) -> Iterable[float]:
        job._fetched, job._reply = job._reply, None
        return () if self._gossips else self._carry(job, FETCH, job._fetched)

    def stall(self, job: Job, usual: float) -> float:
        self._jobs += 1
        self._count_bytes(job)
        return usual

    def send(self, job: Job) -> Iterable[float]:
        return self._exchange(job) if self._gossips else self._carry(job, SEND, job._sent)

    def queue(self, job: Job) -> Iterable[float]:
        return self._serve(job) if self._routes.server_time else ()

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
        fetch, send, serve = self._totals
        totals = {"network": fetch + send, "server queue": serve}
        return stalls | {cause: own / max(jobs, 1) for cause, own in totals.items() if own}

    def notes(self, pace: float) -> list[str]:
        return super().notes(pace) + (self._lockstep.notes() if self._lockstep else [])

    def _exchange(self, job: Job) -> Iterator[float]:
        yield from self._carry(job, SEND, job._sent)
        yield from self._carry(job, FETCH, job._fetched)

    def _carry(self, job: Job, leg: int, size: float | None) -> Iterator[float]:
        core, calendar, lockstep = job.core, self._calendar, self._lockstep
        size, began = self._sizes[leg] if size is None else size, calendar.now
        if size:
            latency, rate, lane = self._passage(leg, core, job._block if self._has_columns else 0)
            if lane is None:
                yield latency + size / rate
            else:
                if latency:
                    yield latency
                gain = size * lockstep.luck() if lockstep and lockstep.is_broken else 0.0
                yield self._flows.start(core, lane, size, calendar.now, gain)
                self._flows.stop(core, calendar.now)
                if lockstep and not lockstep.is_broken:
                    lockstep.watch((core, leg), calendar.now - began, latency + size / rate)
        seconds = self._seconds[leg][core] = calendar.now - began
        self._totals[leg] += seconds

    def _serve(self, job: Job) -> Iterator[float]:
        core, began = job.core, self._calendar.now
        if job._sent != 0:
            yield self._routes.server_time if self._server.acquire(core, 0, True) else NEVER
            self._leave_server(core)
        seconds = self._seconds[SERVE][core] = self._calendar.now - began
        self._totals[SERVE] += seconds

    def _leave_server(self, core: int) -> None:
        for heir in self._server.release(core):
            self._calendar.book(heir, self._routes.server_time)

    def _find_passage(self, leg: int, core: int, block: int) -> tuple[float, float, Lane | None]:
        """A message's latency, its rate when alone, and its lane if it can meet others."""
        routes, cell = self._routes, self._routes.cell(core, block)
        ways, way = (routes.fetch, routes.fetch_way(cell)) if leg == FETCH else (routes.send, cell)
        entries, rate = slice(*ways.way.searchsorted([way, way + 1])), float(ways.rate[way])
        crossed = zip(ways.link[entries].tolist(), ways.share[entries].tolist(), strict=True)
        crossings = tuple(own for own in crossed if routes.capacity[own[0]] < math.inf)
        lane = self._flows.lane(crossings, rate) if crossings else None
        return float(ways.latency[way]), rate, lane


class Lockstep:
    """Fair sharing keeps cores with constant times in one pattern for ever, where TCP's drift.

    So once a crowded message has taken as long as its last two, messages that meet trade bytes at
    random. No link carries more or less for it. Rounds that a barrier or a method imposes are left.
    """

    def __init__(self, seed: int) -> None:
        self.is_broken, self._random = False, seeds.generator(seed, "lockstep")
        self._latest: dict[tuple[int, int], tuple[float, int]] = {}  # and how often it has recurred

    def watch(self, message: tuple[int, int], seconds: float, alone: float) -> None:
        last, repeats = self._latest.get(message, (0.0, 0))
        recurs = seconds > alone * (1 + SAME) and math.isclose(seconds, last, rel_tol=SAME)
        self._latest[message] = seconds, repeats + 1 if recurs else 0
        self.is_broken = recurs and repeats > 0

    def luck(self) -> float:
        """As a share of a message's size."""
        return UNEVENNESS * self._random.standard_normal()

    def notes(self) -> list[str]:
        note = (
            "Constant times held the cores in lockstep on a shared link, so messages were given "
            "uneven shares of it, as TCP gives them. Real throughput then depends on the "
            "congestion control, and can differ by half; for a steadier answer, give "
            'machine.compute some jitter, as the law "lognormal" has.'
        )
        return [note] if self.is_broken else []
