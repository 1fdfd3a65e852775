"""Seconds that an update spends on memory and the network, whatever its core's speed."""

import math

import numpy as np

from asyncsim.foundations.arrays import Floats, Records
from asyncsim.jit import Struct
from asyncsim.timing.plan.coherence import demand_on, keeps_replicas, lines_of, waiting
from asyncsim.timing.plan.tolls import Tolls
from asyncsim.timing.specs.machine import Machine
from asyncsim.timing.workload import Workload

CAUSES = ("sharing", "hot line", "bandwidth", "network", "server queue", "lock")
SHARING, HOT_LINE, BANDWIDTH, NETWORK, SERVER, LOCK = range(len(CAUSES))
KNEE = 4  # the norm that joins an update's own time to its socket's; the higher, the sharper
STEP = 1.0001  # between the paces that are told apart

PRICES = np.dtype(
    [
        ("loading", np.float64),
        ("writing", np.float64),  # for a commit that changes something
        ("waiting", np.float64),
        ("real_share", np.float64),  # of recent commits' lines, those that changed
        ("owed", np.float64),  # that share, summed over updates not yet charged for a write
        ("own", np.float64),  # seconds outside stalls, in the `cycles` since prices were last set
        ("cycles", np.float64),
        ("now", np.float64),
        ("charges", np.float64),
    ]
)


class Stalls(Struct):
    """Both schedulers charge these. Prices are for an average block, and `Pricing` sets them."""

    costly: bool
    prices: Records
    streaming: Floats  # each core's price
    sizes: Floats  # for each block: what it loads, writes and streams, over the average block's
    tolls: Tolls
    hand_over: float  # of a lock that is held for the whole update
    resumes: Floats  # each core's last beginning plus its stall; negative before the first
    spent: Floats  # on each cause

    def charge(self, core: int, block: int, now: float) -> float:
        prices, spent = self.prices[0], self.spent
        if self.resumes[core] >= 0:
            prices["own"] += max(now - self.resumes[core], 0.0)
            prices["cycles"] += 1
        # Some updates pay for a whole write and the rest for none, which matters at a barrier.
        prices["owed"] += prices["real_share"]
        writes = np.floor(prices["owed"])
        prices["owed"] -= writes
        sharing = prices["loading"] * self.sizes[block, 0]
        sharing += prices["writing"] * self.sizes[block, 1] * writes
        streaming = self.streaming[core] * self.sizes[block, 2]
        network, server = self.tolls.charge(core, block, now)
        prices["charges"] += 1
        spent[SHARING] += sharing
        spent[HOT_LINE] += prices["waiting"]
        spent[BANDWIDTH] += streaming
        spent[NETWORK] += network
        spent[SERVER] += server
        spent[LOCK] += self.hand_over
        seconds = sharing + prices["waiting"] + streaming + network + server + self.hand_over
        self.resumes[core], prices["now"] = now + seconds, now
        return seconds


class Pricing:
    """Follows the pace of the cores and the share of real writes, on which every queue depends."""

    def __init__(self, machine: Machine, workload: Workload, tolls: Tolls, partition: bool) -> None:
        self._machine, self._workload = machine, workload
        self._shares = machine.cores > 1 and bool(machine.latency or machine.cache_line)
        self._atomic = machine.atomic if machine.cores > 1 else 0.0
        self._limited = bool(machine.bandwidth or machine.socket_bandwidth)
        costly = self._shares or self._limited or bool(self._atomic or tolls.are_due)
        amounts = workload.read_lines, workload.write_lines, workload.traffic
        sizes = (
            np.column_stack([workload.per_block(a) for a in amounts]) if costly else np.ones((1, 3))
        )
        _, self._written, self._bytes = means = sizes.mean(axis=0)
        self._replicated = keeps_replicas(machine, workload)
        if self._replicated:
            self._written = 1.0  # only x is written atomically
        elif self._shares:
            self._lines = lines_of(workload, machine.cores, partition)
        if self._limited:
            self._sockets = machine.seats[1]
            data = workload.data_bytes or self._bytes * workload.blocks
            data /= len(np.unique(self._sockets)) if partition else 1
            self._bytes *= max(1 - machine.cache / (data or 1.0), 0.0)
        self.stalls = Stalls(
            costly=costly,
            prices=np.zeros(1, PRICES),
            streaming=np.zeros(machine.cores),
            sizes=sizes / np.where(means > 0, means, 1.0),
            tolls=tolls,
            hand_over=machine.hand_over if machine.lock in ("global", "block") else 0.0,
            resumes=np.full(machine.cores, -1.0),
            spent=np.zeros(len(CAUSES)),
        )
        self.stalls.prices["real_share"] = 1.0
        self._settled: dict[str, float] | None = None
        self._fixed = float(tolls.access.mean()) + self.stalls.hand_over

    def spent(self) -> dict[str, float]:
        """By an average update. Those since prices were last set may never be played."""
        return self._settled or self._spent()

    def _spent(self) -> dict[str, float]:
        spent = self.stalls.spent / max(float(self.stalls.prices[0]["charges"]), 1.0)
        return {
            cause: float(seconds) for cause, seconds in zip(CAUSES, spent, strict=True) if seconds
        }

    def update(self, usual: float, real_share: float | None) -> None:
        """`usual` is an update's time outside stalls, until some have been seen."""
        machine, prices = self._machine, self.stalls.prices[0]
        self._settled = self._spent()
        if real_share is not None:
            prices["real_share"] = real_share
        real_share, own = float(prices["real_share"]), usual
        if prices["cycles"]:  # rounded, so that the unit of time cannot change a tie
            own *= STEP ** round(math.log(prices["own"] / prices["cycles"] / usual + 1e-9, STEP))
        prices["own"] = prices["cycles"] = 0.0
        running = np.ones(machine.cores)
        for failure in machine.failures:
            running[failure.core] *= not failure.at <= prices["now"] < (failure.rejoin or np.inf)
        prices["writing"] = self._atomic * self._written
        computing, cores, followed = own, max(int(running.sum()), 1), 0.0
        own += self._fixed + real_share * prices["writing"]
        if self._replicated:  # the other cores' changes, during one of this core's updates
            followed = min((cores - 1) * real_share, self._workload.blocks)
        if self._shares and self._replicated:
            own += self._price_following(computing, real_share, followed)
        elif self._shares:
            own += self._price_lines(own, real_share, cores)
        if self._limited:
            streamed = self._bytes * (1 + followed)
            self.stalls.streaming[:] = self._with_streaming(own, streamed, running) - own

    def _price_following(self, computing: float, real_share: float, followed: float) -> float:
        """A change moves a line of x and one of the log, to its writer and then to each reader."""
        machine, upkeep, prices = self._machine, self._workload.upkeep, self.stalls.prices[0]
        assert upkeep
        move = machine.mean_latency + machine.cache_line  # each waits for the last: none overlap
        prices["loading"] = followed * (2 * move + upkeep.share * computing)
        prices["writing"] += machine.mean_latency  # it need not wait for the log's line
        return float(prices["loading"]) + real_share * machine.mean_latency

    def _price_lines(self, own: float, real_share: float, running: int) -> float:
        machine, prices = self._machine, self.stalls.prices[0]
        demand = demand_on(self._lines, machine, self._workload, real_share)
        moving, cores = demand.loading + demand.writing, 1 if machine.lock == "global" else running
        prices["loading"] = demand.loading
        prices["writing"] += demand.writing / (real_share or 1.0)
        prices["waiting"] = waiting(
            demand.servers, demand.holding, demand.interrupted, cores, own + moving
        )
        return moving + float(prices["waiting"])

    def _with_streaming(self, own: float, streamed: float, running: Floats) -> Floats:
        """The seconds of each core's update. One core's own streaming is already in `own`."""
        machine, sockets = self._machine, self._sockets
        neighbours = np.maximum(np.bincount(sockets, running)[sockets], 1)
        load = streamed / (machine.socket_bandwidth or np.inf) / own
        seconds = own * (1 + (neighbours**KNEE - 1) * load**KNEE) ** (1 / KNEE)
        return np.maximum(seconds, running.sum() * streamed / (machine.bandwidth or np.inf))
