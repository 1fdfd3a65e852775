"""A machine that cannot run gets an error or a status, and never hangs."""

import networkx as nx
import pytest

from asyncsim import InputError
from tests.support.schedules import simulate

TWO_ISLANDS = {"kind": "graph", "edges": [{"between": [0, 1]}, {"between": [2, 3]}]}


@pytest.mark.parametrize(
    ("machine", "complaint"),
    [
        ({"cores": 0}, "machine.cores = 0"),
        ({"speeds": [1, 0]}, "machine.speeds.1 = 0"),
        ({"cores": 3, "speeds": [1, 1]}, "2 entries for 3 cores"),
        ({"changes": [{"core": 0, "at": 1, "speed": 0}]}, "machine.changes.0.speed = 0"),
        ({"pauses": [{"core": 1, "at": 0, "duration": 1}]}, "machine.pauses.0.core = 1"),
        ({"pauses": [{"core": 0, "at": 0, "duration": float("inf")}]}, "finite"),
        ({"failures": [{"core": 0, "at": 2, "rejoin": 1}]}, "machine.failures.0.rejoin = 1"),
        ({"compute": 0}, "machine.compute.value = 0"),
        ({"compute": {"law": "exponental"}}, "did you mean 'exponential'"),
        ({"compute": {"law": "uniform", "low": 2, "high": 1}}, "machine.compute.high = 1"),
        ({"compute": {"law": "pareto", "shape": 1}}, "machine.compute.shape = 1"),
        ({"compute": {"law": "scipy", "name": "norm"}}, "can be negative"),
        ({"compute": {"law": "scipy", "name": "gamma"}}, "it takes a, loc, scale"),
        ({"compute": {"law": "scipy", "name": "poisson", "args": [0]}}, "only zero durations"),
        ({"compute": {"law": "empirical", "file": "absent.csv"}}, "absent.csv"),
        ({"sync": True, "max_lead": 1}, "machine.max_lead"),
        ({"reads": "inconsistent", "torn": True, "read_share": 1}, "machine.read_share = 1"),
        ({"cores": 4, "topology": TWO_ISLANDS}, "disconnected: no path joins node 0 to node 2"),
        ({"cores": 2, "topology": nx.empty_graph(2)}, "disconnected"),
        ({"topology": nx.DiGraph([(0, 1)])}, "to_undirected"),
        ({"topology": {"kind": "graph"}}, "machine.topology.edges"),
        ({"topology": TWO_ISLANDS | {"nodes": 2}}, "machine.topology.nodes"),
        ({"topology": {"kind": "ring", "memory": [0]}}, "machine.topology.memory"),
        ({"topology": {"kind": "ring", "nodes": 10**6}}, "over the limit"),
        ({"cores": 5, "topology": {"kind": "ring"}}, "5 cores cannot each own one of 4 blocks"),
        *(
            ({key: 4}, f"machine.{key}: unknown key; did you mean 'cores'")
            for key in ("workers", "worker", "n_threads", "num_nodes", "clients", "processes")
        ),
        ({"wrok": {}}, "did you mean 'work'"),
        ({"model": "labtop"}, "did you mean 'laptop'"),
    ],
)
def test_a_bad_machine_is_refused_in_one_line(machine, complaint):
    with pytest.raises(InputError, match=complaint) as refusal:
        simulate(10, size=4, machine=machine)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("tables", "complaint"),
    [
        ({"delays": {"law": "constant"}}, "delays.value: missing"),
        ({"delays": {"law": "poisson", "value": 3}}, "delays.value: the poisson law takes mean"),
        ({"delays": {"law": "uniform", "low": 3, "high": 2}}, "delays.low = 3"),
        ({"delays": {"law": "constant", "value": -1}}, "delays.value = -1"),
        ({"delays": {"law": "trace", "file": "absent.csv"}}, "absent.csv"),
        ({"delays": {"law": "burst", "max": 1, "scale_by_block": [1] * 5}}, "5 entries for 4"),
        ({"delays": {"law": "burst", "max": 1}, "machine": {"cores": 2}}, "in place of"),
        ({"selection": {"rates": [1, 2]}}, "selection.rates"),
        ({"selection": {"partition": True}, "machine": {"cores": 5}}, "selection.partition"),
    ],
)
def test_bad_delays_and_selection_are_refused(tables, complaint):
    with pytest.raises(InputError, match=complaint):
        simulate(10, size=4, **tables)


def dead(at, *cores):
    return {"failures": [{"core": core, "at": at} for core in cores]}


@pytest.mark.parametrize("engine", ["sim", "simpy"])
@pytest.mark.parametrize(
    ("keys", "updates"),
    [
        (dead(0, 0, 1), 0),
        (dead(2.5, 0, 1), 4),
        (dead(2.5, 0, 1) | {"lock": "global"}, 2),
        (dead(2.5, 1) | {"sync": True}, 5),
        (dead(2.5, 1) | {"max_lead": 3}, 8),
    ],
)
def test_cores_that_are_dead_or_wait_for_the_dead_stall(keys, updates, engine):
    result = simulate(100, machine={"cores": 2, "compute": 1} | keys, engine=engine)
    assert (result.status, result.updates) == ("stalled", updates)
    assert "machine.failures" in result.notes[-1]


def test_the_living_finish_a_dead_cores_stage():
    machine = {"cores": 2, "compute": 1} | dead(2.5, 1)
    assert simulate(20, load={"stage_length": 6}, machine=machine).status == "budget"
