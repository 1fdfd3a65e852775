import networkx as nx
import numpy as np
import pytest

from asyncsim.timing.trace import MISSED_ROWS
from tests.support.schedules import column, commits, simulate


def seconds(result):
    """Of each core's first update."""
    first = {core: time for core, start, time, _ in commits(result) if start == 0}
    return [first[core] for core in range(result.cores)]


def test_a_parameter_server_costs_a_fetch_and_a_send():
    topology = {"kind": "server", "latency": 2, "bandwidth": 64}
    machine = {"cores": 2, "compute": 1, "topology": topology}
    result = simulate(2, load={"read_lines": 5, "write_lines": 3}, machine=machine)
    assert seconds(result) == [1 + (2 + 5) + (2 + 3)] * 2


def test_writing_to_the_other_socket_costs_a_crossing():
    machine = {"cores": 4, "compute": 1, "topology": {"kind": "numa", "latency": 2}}
    result = simulate(200, size=2, machine=machine)
    updates = result.trace.updates
    remote = updates["core"] // 2 != updates["block"]
    np.testing.assert_array_equal(updates["time"] - updates["start"], 1 + 2 + 2 * remote)


def test_a_networkx_graph_is_crossed_by_its_quickest_path():
    graph = nx.Graph()
    graph.add_node("store", memory=True, host=False)
    graph.add_edge("near", "store", latency=1)
    graph.add_edge("far", "store", latency=10)
    graph.add_edge("far", "near", latency=0, bandwidth=32)
    result = simulate(4, machine={"cores": 2, "compute": 1, "topology": graph})
    assert seconds(result) == [1 + 2 * 1, 1 + 2 * (64 / 32 + 1)]


@pytest.mark.parametrize(
    ("topology", "graph"),
    [
        ({"kind": "ring"}, nx.cycle_graph(6)),
        ({"kind": "torus"}, nx.grid_2d_graph(3, 4, periodic=True)),
        ({"kind": "complete"}, nx.complete_graph(3)),
        ({"kind": "graph", "edges": [{"between": [0, 1]}, {"between": [1, 2]}]}, nx.path_graph(3)),
    ],
)
def test_each_node_sees_anothers_block_as_late_as_the_path_is_long(topology, graph):
    """Rounds take 1 and an edge 1.25, so what is h edges away was last seen ⌈1.25 h⌉ rounds ago."""
    nodes = np.arange(len(graph))
    lag = np.ceil(1.25 * nx.floyd_warshall_numpy(graph)).astype(int)
    hessian, rounds = 0.5 * np.eye(len(graph)) + 0.5, [np.zeros(len(graph))]
    for k in range(10):
        seen = np.array(rounds)[np.maximum(k - lag, 0), nodes]
        rounds.append(rounds[k] - 0.1 * (hessian * (seen - 1)).sum(axis=1))

    machine = {"cores": len(graph), "compute": 1, "topology": topology | {"latency": 1.25}}
    result = simulate(10 * len(graph), size=len(graph), step=0.1, machine=machine)
    assert column(result, "block") == column(result, "core")
    assert result.time == 10
    np.testing.assert_allclose(result.x, rounds[-1], atol=1e-12)


def test_a_barrier_waits_for_the_last_message():
    ring = {"cores": 4, "compute": 1, "sync": True, "topology": {"kind": "ring", "latency": 3}}
    result = simulate(8, size=4, machine=ring)
    shared = simulate(8, size=4, selection={"partition": True}, machine=ring | {"topology": None})
    assert result.time == 1 + 2 * 3 + 1
    np.testing.assert_array_equal(result.x, shared.x)


@pytest.mark.parametrize("kind", ["numa", "server", "ring", "torus", "complete"])
@pytest.mark.parametrize("cores", [1, 2, 5])
def test_edges_without_figures_cost_nothing(kind, cores):
    machine = {"cores": cores, "compute": 1, "topology": {"kind": kind}}
    assert simulate(3 * cores, size=5, machine=machine).time == 3


def test_the_default_step_allows_for_messages_in_flight():
    near, far = (
        simulate(1, size=4, step=None, machine={"cores": 4, "compute": 1, "topology": ring}).step
        for ring in ({"kind": "ring"}, {"kind": "ring", "latency": 10})
    )
    assert far < near / 10


def test_a_slow_network_shortens_the_trace_rather_than_fill_the_memory():
    machine = {"cores": 2, "compute": 1, "topology": {"kind": "ring", "latency": 1e4}}
    whole, cut = (
        simulate(5000, size=2, step=1e-5, machine=machine, record={"every": every})
        for every in (5000, 77)
    )
    assert whole.updates == 5000
    # The k-th read misses the other node's k / 2 writes so far.
    assert len(whole.trace.updates) == pytest.approx(2 * MISSED_ROWS**0.5, abs=3)
    np.testing.assert_array_equal(whole.trace.events, cut.trace.events)
