"""The cost of sharing memory, against closed forms and hand-worked cases."""

import numpy as np
import pytest

import asyncsim
from asyncsim.timing.plan.coherence import keeps_replicas, lines_of
from asyncsim.timing.workload import Upkeep, Workload
from tests.support.schedules import pattern_of, quadratic, simulate


def pace(cores, *, load=None, size=1, updates=3200, **keys):
    """Updates a second in the second half of a run whose every update changes x."""
    tables = {"selection": keys.pop("selection", {}), "size": size, "step": 1e-6, "load": load}
    result = simulate(updates, machine={"cores": cores, "compute": 1} | keys, **tables)
    times = result.trace.updates["time"]
    first = len(times) // 2 // cores * cores
    return (len(times) - first) / (times[-1] - times[first - 1])


@pytest.mark.parametrize("cores", [25, 100])
@pytest.mark.parametrize(("key", "moves"), [("cache_line", 1), ("latency", 3)])
def test_one_hot_line_caps_the_throughput_at_one_over_its_holding_time(cores, key, moves):
    """It moves to be read, and for an atomic write to be loaded again and to be swapped."""
    holding = moves * 2.0 * (cores - 1) / cores
    assert pace(cores, **{key: 2.0}) == pytest.approx(1 / holding, rel=0.01)


def test_a_line_in_light_demand_costs_its_moves_and_little_more():
    """Half the time the other core had it last. A load overlaps ten misses."""
    assert 2 / pace(2, latency=1e-3) - 1 == pytest.approx(0.5e-3 * (0.1 + 1 + 1), rel=0.01)
    lossy = pace(2, latency=1e-3, writes="lossy")
    assert 2 / lossy - 1 == pytest.approx(0.5e-3 * (0.1 + 0.1), rel=0.02)


def test_each_further_cell_of_a_hot_line_holds_it_for_two_more_moves():
    load = {"pattern": [[1] * 8]}
    assert pace(50, load=load, latency=1.0) == pytest.approx(1 / (3 * 0.98 + 2 * 7), rel=0.01)


def test_private_lines_cost_nothing():
    load = {"pattern": np.kron(np.eye(4), np.ones(8)).tolist()}
    assert pace(4, size=4, load=load, latency=5.0, selection={"partition": True}) == pytest.approx(
        4
    )
    assert pace(4, size=4, load=load, latency=5.0) < 0.2


def test_lines_are_classed_by_how_often_and_how_fully_they_are_touched():
    rows = np.zeros((4, 24))
    rows[:, [0, 1]] = rows[0, 8] = rows[3, 16] = 1
    lines = lines_of(Workload(np.ones(4), pattern=pattern_of(rows)), 2, partition=True)
    found = lines[lines["read"] > 0][["count", "read", "cells", "users"]].tolist()
    assert sorted(found) == [(1, 1, 2, 2), (2, 0.25, 1, 1)]


@pytest.mark.parametrize(("cores", "dirty", "atomics"), [(1, 0, 0), (2, 1.5, 2), (4, 3, 2)])
def test_cache_line_and_atomic_are_prices_for_a_line(cores, dirty, atomics):
    """Of R lines read, R·W / (R + W) are dirty when others wrote W."""
    rate = pace(cores, load={"read_lines": 6, "write_lines": 2}, cache_line=2e-4, atomic=1e-4)
    assert cores / rate - 1 == pytest.approx(2e-4 * dirty + 1e-4 * atomics, rel=1e-3, abs=1e-12)


def test_writes_that_change_nothing_cost_nothing():
    machine = {"cores": 4, "compute": 1, "cache_line": 1, "atomic": 1, "latency": 1}
    last = simulate(10_000, problem=quadratic(start=[1]), machine=machine).trace.updates[-1]
    assert last["time"] - last["start"] == pytest.approx(1)


def test_a_lock_on_x_serves_one_core_at_a_time():
    """Its lock moves once, and its 100 lines ten at a time."""
    load = {"pattern": [[1] * 800], "locks_x": True}
    assert pace(100, load=load, latency=1.0) == pytest.approx(1 / (1 + 9.9), rel=0.02)


def dense_least_squares(rows=99):
    """An update is 100 multiply-adds, of which following a change is 99."""
    matrix = np.random.default_rng(0).standard_normal((rows, 50))
    return asyncsim.Lasso(data=(matrix, np.ones(rows)), lam=0, form="residual")


@pytest.mark.parametrize(("cores", "followed"), [(2, 1), (8, 7), (100, 50)])
def test_each_core_follows_the_others_changes_in_a_residual_of_its_own(cores, followed):
    """Each takes two moves to hear of, and one to write. No column is followed twice in a row."""
    machine = {"cores": cores, "compute": 1, "latency": 0.01}
    last = simulate(20_000, step=1e-6, problem=dense_least_squares(), machine=machine)
    last = last.trace.updates[-1]
    assert last["time"] - last["start"] == pytest.approx(1.01 + followed * (0.02 + 0.99), rel=1e-3)


def test_plain_stores_go_to_one_residual():
    workload = Workload(np.ones(1), upkeep=Upkeep(rows=100, entries=100, share=1))
    machines = [{}, {"lock": "block"}, {"writes": "lossy"}, {"lock": "global"}]
    found = [keeps_replicas(asyncsim.Machine(cores=8, **keys), workload) for keys in machines]
    assert found == [True, True, False, False]


def test_locks_and_barriers_pay_for_their_own_lines():
    quiet = {"load": {"read_lines": 0, "write_lines": 0}, "latency": 0.25}
    assert pace(4, lock="global", **quiet) == pytest.approx(1 / (1 + 2 * 0.25))
    assert pace(4, sync=True, **quiet) == pytest.approx(4 / (1 + 2 * 4 * 0.25))
    writers = {"lock": "readers-writer", "read_share": 1e-9, "write_share": 0.5}
    in_rounds = 0.5 + 4 * (0.5 + 2 * 0.25)  # all read and compute together, then write in turn
    assert pace(4, **writers, **quiet) == pytest.approx(4 / in_rounds, rel=1e-3)


@pytest.mark.parametrize(("cores", "rate"), [(1, 1), (4, 4), (16, 5)])
def test_shared_bandwidth_caps_the_throughput(cores, rate):
    assert pace(cores, load={"traffic": 100}, bandwidth=500) == pytest.approx(rate, rel=0.002)


def test_the_cap_holds_for_uneven_and_straggling_cores():
    keys = {"speeds": [4, 4, 1, 0.25] * 2, "stragglers": {"probability": 0.1, "slowdown": 5}}
    rate = pace(8, load={"traffic": 100}, bandwidth=500, updates=20_000, **keys)
    assert rate == pytest.approx(5, rel=0.03)


def test_a_sockets_bandwidth_has_the_knee_that_was_measured():
    """Kerncraft's loads on a Xeon E5-2690 v2, in GB/s. Only the first and last are given."""
    measured = {1: 15.7, 2: 28.7, 3: 39.6, 4: 48.3, 6: 55.7, 10: 55.9}
    for cores, rate in measured.items():
        found = 15.7 * pace(cores, load={"traffic": 15.7}, socket_bandwidth=56.4, updates=120)
        assert found == pytest.approx(rate, rel=0.1)


def test_bandwidth_belongs_to_a_socket_and_cached_data_needs_none():
    keys = {"latency": [{"cores": 8, "seconds": 0}, {"cores": 16, "seconds": 0}]}
    keys |= {"load": {"traffic": 100}, "socket_bandwidth": 100}
    assert pace(8, placement="packed", **keys) == pytest.approx(1, rel=0.001)
    assert pace(8, **keys) == pytest.approx(2, rel=0.001)
    assert pace(8, cache=100, **keys) == pytest.approx(8)


def test_dense_hogwild_stops_scaling_and_the_audit_says_why():
    random = np.random.default_rng(0)
    data = random.normal(size=(200, 54)), random.choice([-1.0, 1.0], 200)
    runs = [
        asyncsim.run(
            problem={"kind": "logistic", "data": data, "lam": 0.0},
            solver="hogwild",
            machine={"model": "xeon-e7-4830v2", "cores": cores, "compute": 6e-6},
            stop={"updates": 5000},
        )
        for cores in (1, 15, 25)
    ]
    alone, fewer, more = (run.time for run in runs)
    assert alone == pytest.approx(5000 * 6e-6)
    assert more == pytest.approx(fewer, rel=0.1)
    limits = asyncsim.audit(runs[2]).limits
    assert next(iter(limits)) == "hot line"
    assert sum(limits.values()) == pytest.approx(1)
    assert limits["useful work"] == pytest.approx(alone / more / 25, rel=0.05)


def test_limits_name_the_barrier_the_lock_and_staleness():
    def limits(**keys):
        return asyncsim.audit(simulate(400, machine={"compute": 1} | keys)).limits

    assert limits(speeds=[1, 0.5], sync=True)["barrier"] == pytest.approx(0.25, abs=0.01)
    assert limits(cores=4, lock="global")["lock"] == pytest.approx(0.75, abs=0.01)
    assert limits(cores=2, contention=1) == pytest.approx({"useful work": 0.5, "contention": 0.5})
    one, many = (
        asyncsim.run(
            problem=quadratic(8), machine={"cores": cores, "compute": 1}, stop={"tol": 1e-6}
        )
        for cores in (1, 16)
    )
    useful = asyncsim.audit(many, serial=one).limits["useful work"]
    assert useful == pytest.approx(one.time / many.time / 16, rel=0.05)
    assert useful < 0.5
