"""Messages that share links, and a server that commits one at a time."""

import networkx as nx
import numpy as np
import pytest

import asyncsim
from asyncsim.timing.trace import ACTIVITIES, spans_of
from tests.support import plain
from tests.support.plain import on_cores, run
from tests.support.schedules import simulate

JITTERED = {"law": "lognormal", "mean": 1}


class Descent(plain.Descent):
    step: float = 1e-3  # which no delay here makes diverge


def server(**keys):
    return {"kind": "server", "fetch_bytes": 100, "send_bytes": 100} | keys


def times(result):
    return result.trace.updates[["core", "time"]].tolist()


def pace(result):
    """Updates a second, in the second half."""
    times = result.trace.updates["time"][result.updates // 2 :]
    return 1 / np.polyfit(np.arange(len(times)), times, 1)[0]


def test_a_later_message_halves_the_rate_of_an_earlier():
    """Core 0 sends 50 bytes alone, and 50 beside core 1, which then sends its last 50 alone."""
    topology = server(server_bandwidth=100, fetch_bytes=0, latency=0.25)
    result = run(Descent, 2, machine=on_cores(1, 1.5, topology=topology))
    assert times(result) == [(0, pytest.approx(2.75)), (1, pytest.approx(3.25))]


def test_the_servers_link_is_a_cap_and_no_further_hop():
    for bandwidth, seconds in ((50, 2), (400, 1)):
        topology = server(server_bandwidth=100, bandwidth=bandwidth)
        assert run(Descent, 1, machine=on_cores(1, topology=topology)).time == 1 + 2 * seconds


def test_commits_wait_their_turn_and_the_timeline_and_audit_show_it():
    topology = server(latency=0.5, server_time=2)
    result = run(Descent, 3, machine=on_cores(1, 1, 1, topology=topology))
    assert times(result) == [(0, 4), (1, 6), (2, 8)]
    spans = spans_of(result.trace)
    assert [(ACTIVITIES[s["activity"]], s["end"]) for s in spans[spans["core"] == 2]] == [
        ("sending", 0.5),
        ("update", 1.5),
        ("sending", 2),
        ("server queue", 8),
    ]
    busy = run(Descent, 600, machine=on_cores(1, 1, 1, topology=topology))
    shares = {"server queue": 4 / 6, "network": 1 / 6, "useful work": 1 / 6}
    assert asyncsim.audit(busy).limits == pytest.approx(shares, abs=0.01)


def by_small_steps_of_fair_sharing(graph, seconds, fetched, sent, commits):
    """Every rate is found anew at every event. Node k holds core k, and the last is the server."""
    home = len(seconds)
    paths = [nx.shortest_path(graph, home, core) for core in range(home)]
    now, log = 0.0, []
    phase, left = [0] * home, [float(fetched)] * home
    while len(log) < commits:
        links = {
            core: list(nx.utils.pairwise(paths[core][:: 1 - phase[core]]))
            for core in range(home)
            if phase[core] != 1
        }
        rates, rising = np.array([float(own == 1) for own in phase]), set(links)
        while rising:
            users = {e: [c for c in links if e in links[c]] for c in rising for e in links[c]}
            room = {
                e: (graph.edges[e]["bandwidth"] - rates[own].sum()) / len(rising & set(own))
                for e, own in users.items()
            }
            full = min(room, key=room.get)
            rates[list(rising)] += room[full]
            rising -= set(users[full])
        core = int(np.argmin(left / rates))
        now, left = now + (step := left[core] / rates[core]), left - step * rates
        log += [(core, now)] * (phase[core] == 2)
        phase[core] = (phase[core] + 1) % 3
        left[core] = (fetched, seconds[core], sent)[phase[core]]
    return log


@pytest.mark.parametrize("seed", range(12))
def test_any_tree_is_shared_as_a_plain_loop_shares_it(seed):
    random, cores = np.random.default_rng(seed), 2 + seed % 6
    graph, order = nx.empty_graph(cores + 1), [cores, *random.permutation(cores).tolist()]
    for k in range(1, cores + 1):
        graph.add_edge(order[k], order[random.integers(k)], bandwidth=random.uniform(50, 200))
    seconds = random.uniform(0.5, 2, cores).tolist()
    edges = [{"between": ends, "bandwidth": own} for *ends, own in graph.edges(data="bandwidth")]
    topology = server(kind="graph", edges=edges, memory=[cores], hosts=[*range(cores)])
    topology |= {"shared": True, "send_bytes": 170}
    result = run(Descent, 2 * cores, machine=on_cores(*seconds, topology=topology))
    expected = by_small_steps_of_fair_sharing(graph, seconds, 100, 170, 2 * cores)
    np.testing.assert_allclose(times(result), expected, rtol=1e-9)


RUNNERS = {
    "method": lambda machine: run(Descent, 4000, machine=machine),
    "simpy": lambda machine: run(Descent, 2000, machine=machine, engine="simpy"),
    "kernel": lambda machine: simulate(4000, size=4, machine=machine),
}


@pytest.mark.parametrize("runner", RUNNERS)
@pytest.mark.parametrize("compute", [1, "exponential"])
@pytest.mark.parametrize(
    "keys",
    [
        {"server_bandwidth": 500, "fetch_bytes": 20},
        {"server_bandwidth": 500, "send_bytes": 20},
        {"server_time": 0.2},
        {"shared": True, "bandwidth": 250, "nodes": 2, "send_bytes": 20},
    ],
)
def test_a_saturated_link_gives_bandwidth_over_bytes(keys, compute, runner):
    result = RUNNERS[runner]({"cores": 40, "compute": compute, "topology": server(**keys)})
    assert pace(result) == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize("runner", RUNNERS)
def test_a_round_pays_for_all_its_messages(runner):
    machine = {"cores": 8, "compute": 1, "sync": True, "topology": server(server_bandwidth=400)}
    result = RUNNERS[runner](machine)
    assert result.time == pytest.approx(result.updates / 8 * (2 + 1 + 2))


@pytest.mark.parametrize("runner", RUNNERS)
def test_a_round_ends_in_a_ring_all_reduce(runner):
    ring = {"kind": "all-reduce", "latency": 0.1, "bandwidth": 50, "send_bytes": 400}
    result = RUNNERS[runner]({"cores": 8, "compute": 1, "sync": True, "topology": ring})
    assert result.time == pytest.approx(result.updates / 8 * (1 + 14 * (0.1 + 400 / (8 * 50))))


def test_nodes_that_pass_messages_meet_a_shared_edges_ceiling():
    """On a line of three, each end's edge brings it the writes of the other two."""
    line = {"kind": "graph", "edges": [{"between": [0, 1]}, {"between": [1, 2]}], "bandwidth": 50}
    machine = {"compute": 1, "topology": line | {"send_bytes": 100, "shared": True}}
    assert pace(simulate(900, size=3, machine=machine)) == pytest.approx(3 / 4, rel=0.01)


def test_a_node_cannot_outrun_its_own_edges():
    mesh = {"kind": "complete", "bandwidth": 10, "send_bytes": 100, "shared": True}
    result = simulate(300, size=3, machine={"cores": 3, "compute": 1, "topology": mesh})
    assert pace(result) == pytest.approx(3 / 10, rel=0.01)


def test_two_servers_carry_half_of_x_each():
    edges = [{"between": ["hosts", home]} for home in "ab"]
    two = server(kind="graph", edges=edges, memory=["a", "b"], hosts=["hosts"], server_bandwidth=50)
    assert run(Descent, 1, machine=on_cores(1, topology=two)).time == 1 + 1 + 1


def test_a_kernels_audit_counts_all_of_its_queueing():
    machine = {"cores": 16, "compute": 1, "sync": True, "topology": server(server_time=1)}
    limits = asyncsim.audit(simulate(1600, size=4, machine=machine)).limits
    assert limits["useful work"] == pytest.approx(1 / 17, abs=0.005)


class Gossip(Descent):
    gossips = True

    def setup(self, x, cores):
        self.pairs = set()

    def commit(self, x, gradient, job):
        super().commit(x, gradient, job)
        self.pairs.add((job.core, job.neighbour))


def test_gossip_shares_an_edge_with_the_neighbours_answers():
    """Core 0's answer comes from 2 s on, and core 1 sends the same way from 2.5 s on."""
    pair = server(kind="complete", bandwidth=100, shared=True)
    assert times(run(Gossip, 1, machine=on_cores(1, 2.5, topology=pair))) == [(0, 3.5)]


@pytest.mark.parametrize("form", [nx.Graph, lambda e: {"kind": "graph", "edges": e}])
def test_numbered_nodes_keep_their_numbers_and_each_gets_a_core(form):
    edges = [(0, 2), (1, 2), (2, 3)]
    topology = form(edges if form is nx.Graph else [{"between": edge} for edge in edges])
    result = run(method := Gossip(), machine={"compute": 1, "topology": topology})
    assert (result.cores, {tuple(sorted(pair)) for pair in method.pairs}) == (4, set(edges))


def test_a_failure_or_a_cancellation_frees_the_link():
    class Impatient(Descent):
        def commit(self, x, gradient, job):
            job.restart([1])
            job.park([1])

    topology = server(server_bandwidth=100, fetch_bytes=0)
    failing = on_cores(1, 1, topology=topology, failures=[{"core": 1, "at": 2}])
    assert times(run(Descent, 1, machine=failing)) == [(0, 2.5)]
    # At 2.25 s, core 1 has sent 25 bytes beside core 0, and core 2 is about to begin.
    result = run(Impatient, 2, machine=on_cores(1, 1.5, 2.5, topology=topology))
    assert times(result) == [(0, 2.5), (2, 3.5)]


@pytest.mark.parametrize("steady", [1, JITTERED | {"cv": 0.001}, [1] * 16 + [2] * 16])
def test_constant_times_do_not_stay_in_lockstep(steady):
    machine = {"cores": 32, "compute": 1, "topology": server(server_bandwidth=400)}
    constant, jittered = (
        run(Descent, 3000, machine=machine | {"compute": c}) for c in (steady, JITTERED)
    )
    assert pace(constant) == pytest.approx(pace(jittered), rel=0.2)  # and not half
    assert constant.updates / constant.time <= 4
    assert ["lockstep" in note for note in constant.notes + jittered.notes] == [True]


@pytest.mark.parametrize("runner", RUNNERS)
@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"bandwidth": 1000}, ["server_bandwidth"]),
        ({"bandwidth": 1000, "nodes": 2}, ["shared", "server_bandwidth"]),
        ({"bandwidth": 1e5}, []),
    ],
)
def test_an_overloaded_link_gets_a_note_that_names_the_key(keys, named, runner):
    notes = RUNNERS[runner]({"cores": 40, "compute": 1, "topology": server(**keys)}).notes
    assert len(notes) == len(named)
    assert all(f"topology.{key}" in note for key, note in zip(named, notes, strict=True))


@pytest.mark.parametrize(
    ("topology", "complaint"),
    [
        ({"kind": "all-reduce"}, "set machine.sync = true"),
        ({"kind": "ring", "server_time": 1}, "topology.server_time: this ring has no server"),
        (server(send_bytes=-1), "topology.send_bytes"),
        (server(server_bandwidth=np.nan), "topology.server_bandwidth"),
    ],
)
def test_a_bad_topology_is_refused(topology, complaint):
    with pytest.raises(asyncsim.InputError, match=complaint):
        run(machine={"cores": 2, "topology": topology})


@pytest.mark.full
def test_a_paced_kernel_meets_the_servers_ceiling():
    machine = {"cores": 4, "compute": 1, "topology": server(server_time=1, latency=0.5)}
    result = simulate(40, size=4, machine=machine, engine="paced", stretch=0.03)
    assert pace(result) < 1.1  # and not 4 in 3 s; a busy computer can only lower it
