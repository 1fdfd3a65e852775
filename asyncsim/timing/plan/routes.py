"""The ways that updates' messages take through a topology, and how long each takes on its own."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.timing.specs.machine import Machine
from asyncsim.timing.specs.topology import Graph, Topology
from asyncsim.timing.workload import LINE_BYTES, Links, Workload

NO_LINKS = np.empty(0, np.int64)


@dataclass(frozen=True)
class Ways:
    """Those that one kind of message can take."""

    size: float
    """Its bytes, unless its job states others."""
    seconds: Floats  # for that size, with the network to itself
    latency: Floats
    rate: Floats  # bytes a second, likewise
    # An entry for each link that a way crosses, with the share of the message's bytes that do.
    way: Ints
    link: Ints
    share: Floats

    @classmethod
    def direct(cls, size: float, count: int, latency: float = 0, rate: float = math.inf) -> "Ways":
        """Over no link that another message could want."""
        figures = (np.full(count, float(own)) for own in (latency + size / rate, latency, rate))
        return cls(size, *figures, NO_LINKS, NO_LINKS, np.empty(0))  # type: ignore[call-arg]


class Routes:
    """An update fetches x and sends its result. Its ways depend on its *cell*, which is a row for
    its core's node, and a column for its block's home. In gossip it sends first, and the columns
    are the links to neighbours.
    """

    def __init__(self, machine: Machine, workload: Workload) -> None:
        topology = self._topology = machine.topology or Topology(kind="server")
        self.blocks, self._gossip = workload.blocks, workload.links
        self.has_queues, self.server_time = topology.has_queues, topology.server_time or 0.0
        self.are_awaited = bool(self._gossip or not topology.passes_messages)
        """Whether a core waits for its messages to arrive."""
        # Among sockets that share no link, a whole x is one block, and has one home.
        self._writes_to_all = workload.parts and (topology.kind == "graph" or self.has_queues)
        self.node, self._rows = np.zeros(machine.cores, np.int64), 1
        self.lag = np.zeros((1, 1))
        """[writer's node, reader's node]: until a write can be seen."""
        self.capacity = self._bandwidth = np.empty(0)
        """Of each link that messages can meet on, and otherwise infinite."""
        fetched, sent = _sizes(topology, workload)
        self.fetch, self.send = Ways.direct(fetched, 1), Ways.direct(sent, 1)
        if topology.kind == "all-reduce":
            self.send = _ring_all_reduce(topology, topology.nodes or machine.cores, sent)
        elif machine.topology and (graph := topology.graph(machine.cores)).nodes > 1:
            self._cross(graph, machine.cores)
        self.fetch, self.send = (
            ways if ways.size else replace(ways, seconds=0 * ways.seconds)
            for ways in (self.fetch, self.send)
        )
        cells = np.arange(len(self.send.seconds))
        self.access = (self.fetch.seconds[self.fetch_way(cells)] + self.send.seconds).reshape(
            self._rows, -1
        )
        """The seconds of each cell's two messages."""

    @property
    def mean_access(self) -> Floats:
        """The seconds of each core's two messages, on average over its blocks."""
        return self.access.mean(axis=1)[self.node]

    def cell(self, core: Ints, block: Ints) -> Ints:
        """Which is also the way of its sending."""
        columns = self.access.shape[1]
        return self.node[core] * columns + columns * block.astype(np.int64) // self.blocks

    def fetch_way(self, cell: Ints) -> Ints:
        return cell * len(self.fetch.seconds) // len(self.send.seconds)

    def in_order(self, transit: Floats) -> Floats:
        """From seconds of fetching, sending and queueing to those that a `Trace` keeps."""
        if self._gossip:
            transit[:, 1] += transit[:, 0]
            transit[:, 0] = 0.0
        return transit

    def overloads(self, paces: Floats, sizes: tuple[float, float] | None) -> Iterator[str]:
        """Notes on unshared links, given each core's updates a second."""
        topology = self._topology
        if not np.isfinite(self._bandwidth).any():
            return
        load = self._load(self._by_cell(paces), sizes or (self.fetch.size, self.send.size))
        edges = len(self._bandwidth)
        excess = np.max(load[:edges] / self._bandwidth * self._is_crowded[:edges])
        if excess > 1 and topology.shared is None and not topology.shares_edges:
            yield (
                f"An edge carried {excess:,.1f} times its bandwidth, since each message had it "
                "alone. For messages that share it, set machine.topology.shared = true."
            )
        excess = load[edges:].max(initial=0) / self._bandwidth[0]
        if excess > 1 and topology.kind == "server" and not topology.server_bandwidth:
            yield (
                f"The server's traffic was {excess:,.1f} times the bandwidth of a link, since each "
                "node had its own. For one that all share, set machine.topology.server_bandwidth."
            )

    def _cross(self, graph: Graph, cores: int) -> None:
        topology, fetched, sent = self._topology, self.fetch.size, self.send.size
        if self._gossip:
            self.fetch, self.send = _exchanges(graph, self._gossip, fetched, sent)
        else:
            self.node, self._rows = graph.host_of(cores), len(graph.hosts)
            if topology.passes_messages:
                self.lag, self.send = _broadcasts(graph, sent)
            else:
                to_homes = _from_homes if self._writes_to_all else _between_hosts_and_homes
                self.fetch = _from_homes(graph, fetched)
                self.send = _reversed(graph, to_homes(graph, sent))
        self._bandwidth = graph.bandwidth
        edges = graph.bandwidth if topology.shares_edges else np.full(len(graph.tail), math.inf)
        servers = np.full(2 * len(graph.homes), topology.server_bandwidth or math.inf)
        self.capacity = np.append(edges, servers)
        self.fetch, self.send = (self._capped(graph, ways) for ways in (self.fetch, self.send))
        # A core that awaits its messages meets nobody on a link that only it uses.
        crowd = np.sign(self._by_cell(np.ones(cores)))
        if not self._gossip:
            crowd *= np.bincount(self.node, minlength=self._rows)[:, None]
        self._is_crowded = self._load(crowd, (1.0, 1.0), whole=True) > int(self.are_awaited)
        self.capacity[~self._is_crowded] = math.inf

    def _capped(self, graph: Graph, ways: Ways) -> Ways:
        """With the links of the servers themselves, and no faster than any shared link allows."""
        home = np.full(graph.nodes, -1)
        home[graph.homes] = np.arange(len(graph.homes))
        parts = [(ways.way, ways.link, ways.share)]
        for side, ends in enumerate((graph.tail, graph.head)):
            meets = (at := home[ends[ways.link]]) >= 0
            parts += [(ways.way[meets], len(ends) + 2 * at[meets] + side, ways.share[meets])]
        way, link, share = map(np.concatenate, zip(*parts, strict=True))
        keys, entry = np.unique(way * len(self.capacity) + link, return_inverse=True)
        way, link = np.divmod(keys, len(self.capacity))
        share = np.bincount(entry, share).astype(float)
        ways = replace(ways, way=way, link=link, share=share)
        if not (self.are_awaited and np.isfinite(self.capacity).any()):
            return ways
        # Over shared edges a message flows through the nodes, and is not stored at each.
        rate = np.full_like(ways.rate, math.inf) if self._topology.shares_edges else ways.rate
        np.minimum.at(rate, way, self.capacity[link] / share)
        return replace(ways, rate=rate, seconds=ways.latency + ways.size / rate)

    def _by_cell(self, by_core: Floats) -> Floats:
        """Shared out as if every block were as likely."""
        if self._gossip:
            choices = np.diff(self._gossip.bounds)
            return np.repeat(by_core / choices, choices)[None]
        columns = len(self.send.seconds) // self._rows
        chances = np.bincount(np.arange(self.blocks) * columns // self.blocks, minlength=columns)
        return np.outer(np.bincount(self.node, by_core, self._rows), chances / self.blocks)

    def _load(self, by_cell: Floats, sizes: tuple[float, float], whole: bool = False) -> Floats:
        """On each link. With `whole`, a message counts in full wherever a part of it goes."""
        sends, load = by_cell.ravel(), np.zeros(len(self.capacity))
        fetches = np.bincount(self.fetch_way(np.arange(len(sends))), sends)
        for ways, messages, size in zip((self.fetch, self.send), (fetches, sends), sizes):  # noqa: B905
            shares = 1.0 if whole else ways.share
            load += np.bincount(ways.link, size * messages[ways.way] * shares, len(load))
        return load


def _sizes(topology: Topology, workload: Workload) -> tuple[float, float]:
    fetched, sent = (
        workload.x_bytes
        if workload.sends_x or topology.kind == "all-reduce"
        else LINE_BYTES * float(np.mean(lines))
        for lines in (workload.read_lines, workload.write_lines)
    )
    return (
        fetched if topology.fetch_bytes is None else topology.fetch_bytes,
        sent if topology.send_bytes is None else topology.send_bytes,
    )


def _ring_all_reduce(topology: Topology, nodes: int, size: float) -> Ways:
    """In each of 2(n − 1) steps, every node passes on one n-th of the bytes."""
    steps = 2 * (nodes - 1)
    rate = (topology.bandwidth or math.inf) * nodes / steps if steps else math.inf
    return Ways.direct(size, 1, steps * topology.latency, rate)


def _along(graph: Graph, size: float, seconds: Floats, way: Ints, link: Ints) -> Ways:
    """Stored and forwarded at each node."""
    latency, pace = (
        np.bincount(way, own[link], len(seconds)).astype(float)
        for own in (graph.latency, 1 / graph.bandwidth)
    )
    rate = np.divide(1, pace, out=np.full_like(pace, math.inf), where=pace > 0)
    return Ways(size, seconds, latency, rate, way, link, np.ones(len(way)))


def _exchanges(graph: Graph, links: Links, answered: float, sent: float) -> tuple[Ways, Ways]:
    own, way = np.repeat(links.node, np.diff(links.bounds)), np.arange(len(links.neighbour))
    back, there = (
        _along(graph, size, graph.latency[link] + size / graph.bandwidth[link], way, link)
        for size, link in (
            (answered, graph.link(links.neighbour, own)),
            (sent, graph.link(own, links.neighbour)),
        )
    )
    return back, there


def _reversed(graph: Graph, paths: Ways) -> Ways:
    return replace(paths, link=graph.link(graph.head[paths.link], graph.tail[paths.link]))


def _from_homes(graph: Graph, size: float) -> Ways:
    """Every home sends its share at once, and the slowest decides."""
    homes = len(graph.homes)
    paths = _between_hosts_and_homes(graph, size / homes)
    seconds, latency, rate = (
        a.reshape(-1, homes) for a in (paths.seconds, paths.latency, paths.rate)
    )
    figures = seconds.max(axis=1), latency.max(axis=1), rate.min(axis=1) * homes
    return Ways(size, *figures, paths.way // homes, paths.link, paths.share / homes)


def _between_hosts_and_homes(graph: Graph, size: float) -> Ways:
    """A way to each host from each home."""
    seconds, previous = _quickest(graph, graph.homes, size)
    way = np.arange(len(graph.hosts) * len(graph.homes))
    at, steps = graph.hosts[way // len(graph.homes)], []
    while len(way):
        before = previous[way % len(graph.homes), at]
        way, at, before = (own[before >= 0] for own in (way, at, before))
        steps.append((way, graph.link(before, at)))
        at = before
    ways, links = map(np.concatenate, zip(*steps, strict=True))
    return _along(graph, size, seconds[:, graph.hosts].T.ravel(), ways, links)


def _broadcasts(graph: Graph, size: float) -> tuple[Floats, Ways]:
    """The lags between hosts, and the tree of links over which each one's writes spread."""
    seconds, previous = _quickest(graph, graph.hosts, size)
    reached = np.zeros(previous.shape, bool)
    reached[:, graph.hosts] = np.isfinite(graph.bandwidth).any()
    way, at = np.nonzero(reached)
    while len(way):  # on to the nodes that only relay
        before = previous[way, at]
        is_new = (before >= 0) & ~reached[way, np.maximum(before, 0)]
        way, at = way[is_new], before[is_new]
        reached[way, at] = True
    way, at = np.nonzero(reached & (previous >= 0))
    tree = {"way": way, "link": graph.link(previous[way, at], at), "share": np.ones(len(way))}
    lag = np.ascontiguousarray(seconds[:, graph.hosts])
    return lag, replace(Ways.direct(size, len(graph.hosts)), **tree)  # type: ignore[arg-type]


def _quickest(graph: Graph, sources: Ints, size: float) -> tuple[Floats, Ints]:
    """[source, node]: the seconds for `size` bytes, and the node before it on their path."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    ends = graph.tail.astype(np.int32), graph.head.astype(np.int32)  # as older SciPy needs
    seconds = graph.latency + size / graph.bandwidth
    links = csr_array((seconds, ends), shape=(graph.nodes, graph.nodes))
    return dijkstra(links, indices=sources, return_predecessors=True)
