"""Methods with a copy of x on each node."""

import networkx as nx
import numpy as np
import pytest

import asyncsim
from tests.support.plain import CENTRE, Descent, on_cores, run


class Averaging(asyncsim.Method):
    """Each node first adds its own number to its copy, and from then on only averages."""

    gossips = True

    def setup(self, x, cores):
        self.pairs = []

    def compute(self, x, job):
        job.local["jobs"] = job.local.get("jobs", 0) + 1
        return job.core if job.local["jobs"] == 1 else 0

    def commit(self, x, own, job):
        x[:] = job.neighbour_x[:] = (x + job.neighbour_x) / 2
        x += own
        self.pairs.append((job.core, job.neighbour))


class Descending(Descent):
    gossips = True

    def commit(self, x, gradient, job):
        x[:] = job.neighbour_x[:] = (x + job.neighbour_x) / 2
        x -= self.step * gradient


def test_gossip_keeps_the_mean_and_meets_at_it():
    graph, means = nx.lollipop_graph(4, 2), []
    result = run(
        method := Averaging(),
        3000,
        machine={"cores": 6, "compute": 1, "topology": graph},
        callback=lambda row, x: means.extend(x if row["updates"] >= 6 else []),
    )
    assert means == pytest.approx([2.5] * len(means), abs=1e-12)
    assert result.history["disagreement"].max() > 1 > 1e-9 > result.metrics["disagreement"]
    assert set(method.pairs) == set(graph.to_directed().edges)
    assert result.notes == []


def test_an_exchange_pays_its_edge_there_and_back():
    graph = nx.Graph()
    graph.add_edge(0, 1, latency=0.5, bandwidth=24)  # x is 24 bytes
    graph.add_edge(1, 2, latency=2)
    result = run(method := Averaging(), 40, machine=on_cores(1, 1, 1, topology=graph))
    taken = result.trace.updates["time"] - result.trace.updates["start"]
    assert taken.tolist() == [4 if 0 in pair else 5 for pair in method.pairs]


def test_gossip_converges_and_is_the_same_in_simpy_and_in_a_replay():
    machine = {"cores": 6, "compute": "exponential", "topology": {"kind": "torus", "latency": 1}}
    assert run(Descending, 4000, machine=machine).x == pytest.approx(CENTRE, abs=1e-6)
    short = run(Descending, machine=machine)
    assert run(Descending, machine=machine, engine="simpy").x.tolist() == short.x.tolist()
    assert run(Descending, replay=short).x.tolist() == short.x.tolist()


def test_one_core_is_its_own_neighbour():
    assert run(Descending).x == pytest.approx(run(Descent).x, abs=1e-15)


def with_a_lone_node():
    graph = nx.path_graph(2)
    graph.add_node(2)
    return graph


@pytest.mark.parametrize(
    ("tables", "complaint"),
    [
        ({"machine": {"cores": 3, "topology": with_a_lone_node()}}, "no path joins .* node 2"),
        ({"machine": {"cores": 2, "topology": nx.empty_graph(1)}}, "node 0 has no neighbour"),
        ({"machine": {"cores": 2, "writes": "lossy"}}, "exchanges are atomic"),
        ({"delays": {"law": "constant", "value": 1}}, "with a topology"),
    ],
)
def test_what_cannot_gossip_is_refused(tables, complaint):
    with pytest.raises(asyncsim.InputError, match=complaint):
        run(Descending, **tables)


@pytest.mark.full
@pytest.mark.parametrize("engine", ["native", "paced"])
def test_real_workers_gossip_as_the_simulator_does_on_their_schedule(engine):
    machine = {"cores": 3, "topology": {"kind": "ring", "latency": 1e-9}}
    real = run(Descending, 60, machine=machine, engine=engine, record={"trace": 60})
    assert np.array_equal(run(Descending, 60, replay=real).x, real.x)
