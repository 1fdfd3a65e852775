"""Where cores and memory sit in a graph whose edges have a latency and a bandwidth."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from asyncsim.errors import InputError
from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.keys import Takes
from asyncsim.foundations.spec import Count, NonNegative, Positive, SettingError, Spec, one_of
from asyncsim.timing.workload import Links

if TYPE_CHECKING:
    import networkx as nx

Node = int | str
KINDS = "numa", "server", "ring", "torus", "complete", "graph", "all-reduce"


class Edge(Spec):
    between: Annotated[tuple[Node, Node], Takes("pair of int or str")]
    """The two nodes that the edge joins, each a number or a word."""
    latency: NonNegative | None = None
    """The seconds that a message takes to cross this edge, in place of the topology's `latency`."""
    bandwidth: Positive | None = None
    """The bytes a second that this edge carries, in place of the topology's `bandwidth`."""


@dataclass(frozen=True)
class Graph:
    """Nodes are numbered from 0. Each edge is two links, one each way, in order of their tails."""

    nodes: int
    tail: Ints
    head: Ints
    latency: Floats
    bandwidth: Floats
    hosts: Ints  # the nodes with cores
    homes: Ints  # and those with memory

    def host_of(self, cores: int) -> Ints:
        """Each core's place among the hosts."""
        return np.arange(cores) * len(self.hosts) // cores

    def link(self, tail: Ints, head: Ints) -> Ints:
        order, keys = self._index
        return order[keys.searchsorted(tail.astype(np.int64) * self.nodes + head)]

    @cached_property
    def _index(self) -> tuple[Ints, Ints]:
        keys = self.tail * self.nodes + self.head
        order = np.argsort(keys)
        return order, keys[order]


class Topology(Spec):
    """A network. Cores pay to reach its memory or, if it has none, pass messages to each other."""

    kind: Annotated[str, one_of(*KINDS)]
    """The layout of the network. With `numa` and `server`, cores pay to reach the memory. In a
    `ring`, a `torus` and a `complete` graph, nodes pass messages. A `graph` has your own `edges`,
    and an `all-reduce` ends each round of a machine with `sync`.
    """
    latency: NonNegative = 0.0
    """The seconds that a message takes to cross an edge that has no latency of its own."""
    bandwidth: Positive | None = None
    """The bytes a second on an edge that has no bandwidth of its own. By default there is no limit.
    """
    nodes: Count | None = None
    """The number of nodes that hold cores, in any kind but `graph`. By default it is 2 for `numa`,
    and otherwise one for each core.
    """
    edges: tuple[Edge, ...] = ()
    """The edges of a `graph`."""
    memory: Annotated[tuple[Node, ...], Takes("list of int or str")] = ()
    """The nodes of a `graph` that keep the state, in equal shares. A write of all of x goes to all
    of them.
    """
    hosts: Annotated[tuple[Node, ...], Field(min_length=1), Takes("list of int or str")] | None = (
        None
    )
    """The nodes of a `graph` over which the cores are spread, in the order given. By default they
    are all the nodes, in the order of their numbers.
    """
    shared: bool | None = None
    """Whether messages share each edge's bandwidth, each way. By default they do if
    `server_bandwidth` is given.
    """
    server_bandwidth: Positive | None = None
    """The bytes a second, each way, that all the messages of a node with memory share. It caps
    their rate, and is no further hop.
    """
    server_time: NonNegative | None = None
    """The seconds that a node with memory needs for a commit. By default it needs none. Commits are
    made one at a time, in order of arrival, and take effect as they end.
    """
    fetch_bytes: NonNegative | None = None
    """The size in bytes of the message that brings x to a core, unless the job states one. By
    default it is the size of x or, between a compiled solver and memory, that of the cache lines
    read. With 0 the message takes no time.
    """
    send_bytes: NonNegative | None = None
    """The size in bytes of the message that carries a core's result, unless the job states one. By
    default it is the size of x or, between a compiled solver and memory, that of the cache lines
    written. With 0 the message takes no time, though its commit still does.
    """

    @model_validator(mode="before")
    @classmethod
    def _from_networkx(cls, value: Any) -> Any:
        """A graph's edges may have `latency` and `bandwidth`, and its nodes `memory` or `host`."""
        if not hasattr(value, "adj"):
            return value
        if value.is_directed():
            raise SettingError("", "the graph is directed; pass graph.to_undirected()")
        names = {node: int(node) if isinstance(node, Integral) else str(node) for node in value}
        edges = [
            Edge(
                between=(names[u], names[v]), latency=e.get("latency"), bandwidth=e.get("bandwidth")
            )
            for u, v, e in value.edges(data=True)
        ]
        hosts = [names[node] for node, host in value.nodes(data="host", default=True) if host]
        memory = [names[node] for node, keeps in value.nodes(data="memory") if keeps]
        return {"kind": "graph", "edges": edges, "memory": memory, "hosts": _in_order(hosts)}

    @model_validator(mode="after")
    def _graph_keys(self) -> Self:
        if self.kind == "graph" and not (self.edges or self.hosts):
            raise SettingError("edges", "missing; add some, as in [{ between = [0, 1] }]")
        if self.kind == "graph" and self.nodes:
            raise SettingError("nodes", "a graph has those that its edges name; use hosts")
        for key in ("edges", "memory", "hosts"):
            if getattr(self, key) and self.kind != "graph":
                raise SettingError(key, f'a {self.kind} makes its own; set kind = "graph"')
        for key in ("server_bandwidth", "server_time"):
            if getattr(self, key) and not self.has_memory:
                remedy = "name it in memory" if self.kind == "graph" else 'set kind = "server"'
                raise SettingError(key, f"this {self.kind} has no server; {remedy}")
        return self

    @property
    def has_memory(self) -> bool:
        return self.kind in ("numa", "server") or bool(self.memory)

    @property
    def passes_messages(self) -> bool:
        return not self.has_memory and self.kind != "all-reduce"

    @property
    def shares_edges(self) -> bool:
        return bool(self.server_bandwidth) if self.shared is None else self.shared

    @property
    def has_queues(self) -> bool:
        """Whether one job's messages can hold up another's."""
        queues = self.shares_edges or self.server_bandwidth or self.server_time
        return bool(queues) and self.kind != "all-reduce"

    @property
    def places(self) -> int | None:
        """The number of nodes for cores, where the keys fix it."""
        named = {node for edge in self.edges for node in edge.between}
        return self.nodes or len(self.hosts or named) or None

    def links(self, cores: int) -> Links:
        """With a copy of x on every node. One alone is its own neighbour."""
        graph = self.graph(cores)
        node = graph.hosts[graph.host_of(cores)]
        if graph.nodes == 1:
            if self.kind == "graph" or cores > 1:
                raise InputError(
                    f"machine.topology: node {(self.hosts or [0])[0]!r} has no neighbour to "
                    "exchange with; give it two nodes or more"
                )
            return Links(1, node, np.arange(2), node)
        first, end = (graph.tail.searchsorted(node, side) for side in ("left", "right"))
        bounds = np.append(0, np.cumsum(end - first))
        own = np.arange(bounds[-1]) + np.repeat(first - bounds[:-1], end - first)
        return Links(graph.nodes, node, bounds, graph.head[own])

    def graph(self, cores: int) -> Graph:
        count = self.nodes or (2 if self.kind == "numa" else cores)
        if self.kind == "server":  # which may be too large for networkx
            centre, clients = np.zeros(count, np.int64), np.arange(1, count + 1)
            figures = (np.full(2 * count, own) for own in (self.latency, self._bandwidth))
            ends = np.append(centre, clients), np.append(clients, centre)
            return Graph(count + 1, *ends, *figures, hosts=clients, homes=centre[:1])  # type: ignore[misc]
        graph, hosts, homes = self._layout(count)
        number = {name: k for k, name in enumerate(_in_order(list(graph)))}
        ends_of_links = [(name, far) for name in number for far in graph[name] if far != name]
        edges = [graph.edges[ends] for ends in ends_of_links]
        return Graph(
            nodes=len(graph),
            tail=np.array([number[name] for name, _ in ends_of_links], np.int64),
            head=np.array([number[far] for _, far in ends_of_links], np.int64),
            latency=np.array([edge.get("latency", self.latency) for edge in edges], float),
            bandwidth=np.array([edge.get("bandwidth", self._bandwidth) for edge in edges], float),
            hosts=np.array([number[name] for name in hosts], np.int64),
            homes=np.array([number[name] for name in homes], np.int64),
        )

    @property
    def _bandwidth(self) -> float:
        return self.bandwidth or math.inf

    def _layout(self, count: int) -> tuple["nx.Graph", list[Any], list[Any]]:
        """The graph, its nodes with cores, and its nodes with memory."""
        import networkx as nx

        if self.kind == "graph":
            graph = nx.Graph()
            graph.add_nodes_from([*(self.hosts or ()), *self.memory])
            for edge in self.edges:
                graph.add_edge(*edge.between, **edge.model_dump(exclude_none=True))
            hosts, homes = list(self.hosts or _in_order(list(graph))), list(self.memory)
        elif count > limits.TOPOLOGY_NODES:
            raise InputError(
                f"machine.topology: {count:,} nodes is over the limit of "
                f"{limits.TOPOLOGY_NODES:,}; set topology.nodes to put several cores on each"
            )
        else:
            rows = max(k for k in range(1, math.isqrt(count) + 1) if count % k == 0)
            graph = {
                "ring": lambda: nx.cycle_graph(count),
                "torus": lambda: nx.grid_2d_graph(rows, count // rows, periodic=True),
            }.get(self.kind, lambda: nx.complete_graph(count))()
            hosts = list(graph)
            homes = hosts if self.kind == "numa" else []
        reached = nx.node_connected_component(graph, hosts[0])
        if cut_off := [node for node in [*hosts, *homes] if node not in reached]:
            raise InputError(
                f"machine.topology is disconnected: no path joins node {hosts[0]!r} to node "
                f"{cut_off[0]!r}; add an edge"
            )
        return graph, hosts, homes


def _in_order(nodes: list[Any]) -> list[Any]:
    """Numbered nodes go by their numbers, and named ones as they came."""
    return sorted(nodes) if all(isinstance(node, int) for node in nodes) else nodes
