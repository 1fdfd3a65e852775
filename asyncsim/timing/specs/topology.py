"""Where cores and memory sit in a graph whose edges have a latency and a bandwidth."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from asyncsim.errors import InputError
from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import Count, NonNegative, Positive, SettingError, Spec, one_of
from asyncsim.timing.workload import Links

if TYPE_CHECKING:
    import networkx as nx

Node = int | str


class Edge(Spec):
    between: tuple[Node, Node]
    latency: NonNegative | None = None
    bandwidth: Positive | None = None


@dataclass(frozen=True)
class Routes:
    """A topology reduced to the seconds that updates pay. Rows are the nodes that hold cores."""

    node: Ints  # of each core
    access: Floats  # [node, home]: to read the whole state, and write a block kept at that home
    lag: Floats  # [writer's node, reader's node]: until a write can be seen

    @classmethod
    def flat(cls, cores: int) -> Self:
        return cls(np.zeros(cores, np.int64), np.zeros((1, 1)), np.zeros((1, 1)))


class Topology(Spec):
    """With `memory` nodes, cores pay to reach them. Without, nodes pass messages to each other."""

    kind: Annotated[str, one_of("numa", "server", "ring", "torus", "complete", "graph")]
    latency: NonNegative = 0.0
    """Seconds to cross an edge that gives no figure of its own."""
    bandwidth: Positive | None = None
    """Bytes a second on such an edge; left out, unlimited."""
    nodes: Count | None = None
    """Nodes that hold cores: by default 2 NUMA sockets, otherwise one for each core."""
    edges: tuple[Edge, ...] = ()
    memory: tuple[Node, ...] = ()
    """In a graph, the nodes that keep the state, in equal shares."""
    hosts: Annotated[tuple[Node, ...], Field(min_length=1)] | None = None
    """In a graph, the nodes over which the cores are spread; by default all."""

    @model_validator(mode="before")
    @classmethod
    def _from_networkx(cls, value: Any) -> Any:
        """A graph's edges may have `latency` and `bandwidth`, and its nodes `memory` or `host`."""
        if not hasattr(value, "adj"):
            return value
        if value.is_directed():
            raise SettingError("", "the graph is directed; pass graph.to_undirected()")
        names = {node: node if isinstance(node, Node) else str(node) for node in value}
        edges = [
            Edge(
                between=(names[u], names[v]), latency=e.get("latency"), bandwidth=e.get("bandwidth")
            )
            for u, v, e in value.edges(data=True)
        ]
        hosts = [names[node] for node, host in value.nodes(data="host", default=True) if host]
        memory = [names[node] for node, keeps in value.nodes(data="memory") if keeps]
        return {"kind": "graph", "edges": edges, "memory": memory, "hosts": hosts}

    @model_validator(mode="after")
    def _graph_keys(self) -> Self:
        if self.kind == "graph" and not (self.edges or self.hosts):
            raise SettingError("edges", "missing; add some, as in [{ between = [0, 1] }]")
        if self.kind == "graph" and self.nodes:
            raise SettingError("nodes", "a graph has those that its edges name; use hosts")
        for key in ("edges", "memory", "hosts"):
            if getattr(self, key) and self.kind != "graph":
                raise SettingError(key, f'a {self.kind} makes its own; set kind = "graph"')
        return self

    @property
    def passes_messages(self) -> bool:
        return self.kind not in ("numa", "server") and not self.memory

    def routes(self, cores: int, read_bytes: float, write_bytes: float) -> Routes:
        graph, hosts, homes = self._layout(cores)
        node = np.arange(cores) * len(hosts) // cores
        if self.passes_messages:
            lag = _travel(graph, hosts, hosts, write_bytes)
            return Routes(node, np.zeros((len(hosts), 1)), lag)
        read = _travel(graph, homes, hosts, read_bytes / len(homes)).max(axis=0)
        write = _travel(graph, homes, hosts, write_bytes).T
        return Routes(node, np.ascontiguousarray(read[:, None] + write), np.zeros((1, 1)))

    def links(self, cores: int, size: float) -> Links:
        """With a copy of x, of `size` bytes, on every node. One alone is its own neighbour."""
        graph, hosts, _ = self._layout(cores)
        index = {name: k for k, name in enumerate(graph)}
        places = [hosts[k] for k in np.arange(cores) * len(hosts) // cores]
        own = [{far: edge for far, edge in graph[name].items() if far != name} for name in places]
        if len(graph) == 1:
            if self.kind == "graph" or cores > 1:
                raise InputError(
                    f"machine.topology: node {places[0]!r} has no neighbour to exchange with; "
                    "give it two nodes or more"
                )
            own = [{places[0]: {"latency": 0.0, "bandwidth": math.inf}}]
        edges = [edge for near in own for edge in near.values()]
        return Links(
            nodes=len(graph),
            node=np.array([index[name] for name in places]),
            bounds=np.cumsum([0, *map(len, own)]),
            neighbour=np.array([index[far] for near in own for far in near]),
            seconds=2 * np.array([edge["latency"] + size / edge["bandwidth"] for edge in edges]),
        )

    def _layout(self, cores: int) -> tuple["nx.Graph", list[Any], list[Any]]:
        """The graph, its nodes with cores, and its nodes with memory."""
        import networkx as nx

        count = self.nodes or (2 if self.kind == "numa" else cores)
        if self.kind == "graph":
            graph = nx.Graph()
            graph.add_nodes_from([*(self.hosts or ()), *self.memory])
            for edge in self.edges:
                graph.add_edge(*edge.between, **edge.model_dump(exclude_none=True))
            hosts, homes = list(self.hosts or graph), list(self.memory)
        elif count > limits.TOPOLOGY_NODES:
            raise InputError(
                f"machine.topology: {count:,} nodes is over the limit of "
                f"{limits.TOPOLOGY_NODES:,}; set topology.nodes to put several cores on each"
            )
        elif self.kind == "server":
            graph, hosts, homes = nx.star_graph(count), list(range(1, count + 1)), [0]
        else:
            rows = max(k for k in range(1, math.isqrt(count) + 1) if count % k == 0)
            graph = {
                "ring": lambda: nx.cycle_graph(count),
                "torus": lambda: nx.grid_2d_graph(rows, count // rows, periodic=True),
            }.get(self.kind, lambda: nx.complete_graph(count))()
            hosts = list(graph)
            homes = hosts if self.kind == "numa" else []
        for _, _, link in graph.edges(data=True):
            link.setdefault("latency", self.latency)
            link.setdefault("bandwidth", self.bandwidth or math.inf)
        reached = nx.node_connected_component(graph, hosts[0])
        if cut_off := [node for node in [*hosts, *homes] if node not in reached]:
            raise InputError(
                f"machine.topology is disconnected: no path joins node {hosts[0]!r} to node "
                f"{cut_off[0]!r}; add an edge"
            )
        return graph, hosts, homes


def _travel(graph: "nx.Graph", sources: list[Any], targets: list[Any], size: float) -> Floats:
    """Seconds for `size` bytes along the quickest path, stored and forwarded at each node."""
    import networkx as nx
    from scipy.sparse.csgraph import dijkstra

    for _, _, link in graph.edges(data=True):
        link["seconds"] = link["latency"] + size / link["bandwidth"]
    index = {node: k for k, node in enumerate(graph)}
    links = nx.to_scipy_sparse_array(graph, weight="seconds", dtype=np.float64)
    # Older SciPy takes no wider indices here.
    links.indices, links.indptr = links.indices.astype(np.int32), links.indptr.astype(np.int32)
    seconds = dijkstra(links, indices=[index[node] for node in sources])
    return np.ascontiguousarray(seconds[:, [index[node] for node in targets]])
