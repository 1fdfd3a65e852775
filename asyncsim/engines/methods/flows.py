"""Messages that share links by max-min fairness: none can go faster but at a slower one's cost.

Messages that cross the same shared links form a *lane*, and all have one rate. So a lane needs only
a count of the bytes that each has had, and a heap. Only the core whose message will end first is
booked. A server's link is one lane each way, however many cores there are.
"""

from collections.abc import Callable
from heapq import heapify, heappop, heappush

from asyncsim.engines.methods.calendars import NEVER, NOBODY
from asyncsim.foundations.arrays import Floats

Crossings = tuple[tuple[int, float], ...]
"""Links, each with the share of a message's bytes that cross it."""


class Lane:
    __slots__ = "at", "cap", "crossings", "ends", "first", "heap", "rate", "room", "served", "users"

    def __init__(
        self, crossings: Crossings, cap: float, room: float, users: list[dict["Lane", None]]
    ) -> None:
        self.crossings, self.cap = crossings, cap  # the most for one message
        self.room = room  # and for all of them, if no other lane is busy
        self.users = users  # for each of its links, the lanes that are busy there
        self.rate = self.served = self.at = 0.0  # each message has had `served` bytes by `at`
        self.ends: dict[int, float] = {}  # what `served` will be when each core's message ends
        self.heap: list[tuple[float, int]] = []  # of those, and of some that no longer hold
        self.first = NOBODY


class Flows:
    def __init__(self, capacity: Floats, book: Callable[[int, float], None]) -> None:
        self._capacity, self._book = capacity.tolist(), book
        self._lanes: dict[tuple[Crossings, float], Lane] = {}
        self._busy: dict[int, dict[Lane, None]] = {}  # on each link
        self._lane_of: dict[int, Lane] = {}

    def lane(self, crossings: Crossings, cap: float) -> Lane:
        if (crossings, cap) not in self._lanes:
            room = min(self._capacity[link] / share for link, share in crossings)
            users = [self._busy.setdefault(link, {}) for link, _ in crossings]
            self._lanes[crossings, cap] = Lane(crossings, cap, room, users)
        return self._lanes[crossings, cap]

    def start(self, core: int, lane: Lane, size: float, now: float, gain: float = 0.0) -> float:
        """Returns the seconds for which to book the core. Another's message may book it anew.

        It gains so many bytes at the cost of the last message to have joined its lane, if any.
        """
        if ends := lane.ends:
            lane.served += lane.rate * (now - lane.at)
            if gain:
                rival = next(reversed(ends))
                gain = min(max(gain, lane.served - ends[rival]), size)
                ends[rival], size, lane.rate = ends[rival] + gain, size - gain, 0.0
                heappush(lane.heap, (ends[rival], rival))
        else:
            for users in lane.users:
                users[lane] = None
        end = ends[core] = lane.served + size
        heappush(lane.heap, (end, core))
        lane.at, self._lane_of[core] = now, lane
        return self._share_out(lane, now, core)

    def stop(self, core: int, now: float) -> None:
        """Its message has arrived, or is given up. It may have none."""
        if (lane := self._lane_of.pop(core, None)) is None:
            return
        del lane.ends[core]
        if not lane.ends:
            lane.heap.clear()
            lane.rate, lane.served, lane.first = 0.0, 0.0, NOBODY
            for users in lane.users:
                del users[lane]
        elif len(lane.heap) > 2 * len(lane.ends) + 16:
            lane.heap = [(end, own) for own, end in lane.ends.items()]
            heapify(lane.heap)
        self._share_out(lane, now, NOBODY)

    def _share_out(self, lane: Lane, now: float, starter: int) -> float:
        if lane.ends and sum(map(len, lane.users)) == len(lane.users):  # it has its links to itself
            rate = lane.room / len(lane.ends)
            return self._set_rate(lane, rate if rate < lane.cap else lane.cap, now, starter)
        rates = fair_rates(_connected(lane), self._capacity)
        waits = [self._set_rate(own, rate, now, starter) for own, rate in rates.items()]
        return min(waits, default=NEVER)

    def _set_rate(self, lane: Lane, rate: float, now: float, starter: int) -> float:
        """Book the lane's first core; or if that is the starter, return its seconds."""
        heap, ends = lane.heap, lane.ends
        end, first = heap[0]
        while ends.get(first) != end:
            heappop(heap)
            end, first = heap[0]
        if first != lane.first:
            if lane.first in ends:
                self._book(lane.first, NEVER)
        elif rate == lane.rate:
            return NEVER
        served = lane.served = lane.served + lane.rate * (now - lane.at)
        lane.rate, lane.at, lane.first = rate, now, first
        seconds = (end - served) / rate if end > served else 0.0
        if first == starter:
            return seconds
        self._book(first, seconds)
        return NEVER


def _connected(lane: Lane) -> list[Lane]:
    """The busy lanes whose rates may depend on this one's messages."""
    found, links = {lane: None}, set[int]()
    for known in (queue := [lane]):
        for (link, _), users in zip(known.crossings, known.users, strict=True):
            if link not in links:
                links.add(link)
                queue += [other for other in users if other not in found]
                found |= users
    return [own for own in found if own.ends]


def fair_rates(lanes: list[Lane], capacity: list[float]) -> dict[Lane, float]:
    """Raise all rates together. Each stops at its own cap, or when one of its links is full."""
    rates: dict[Lane, float] = {}
    room = {link: capacity[link] for lane in lanes for link, _ in lane.crossings}
    while lanes:
        demand: dict[int, float] = {}
        for lane in lanes:
            for link, share in lane.crossings:
                demand[link] = demand.get(link, 0.0) + share * len(lane.ends)
        level, full = min((room[link] / wanted, link) for link, wanted in demand.items())
        stopped = [lane for lane in lanes if lane.cap < level]
        stopped = stopped or [lane for lane in lanes if full in dict(lane.crossings)]
        for lane in stopped:
            rate = rates[lane] = min(lane.cap, level)
            for link, share in lane.crossings:
                room[link] -= rate * share * len(lane.ends)
        lanes = [lane for lane in lanes if lane not in rates]
    return rates
