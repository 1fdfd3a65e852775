"""The methods for a server, and for gossip, against plain transcriptions and known answers."""

import itertools
import math

import networkx as nx
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import asyncsim
from tests.support.plain import CENTRE, bowl, event_loop, gradient, on_cores, run
from tests.support.transcription import regression_data

SECONDS = [1, 1.25, 2.5, 3.125]  # exact in binary, so that ties are ties
MACHINE, CORES, STEP = on_cores(*SECONDS), len(SECONDS), 0.05
SHIFTS = np.random.default_rng(0).normal(size=(CORES, 3))
CANCELLING = [{"name": "ringmaster", "cancel": True}, {"name": "rennala", "cancel": True}]
SOLVERS = [
    *({"name": n} for n in ("ringmaster", "rennala", "malenia", "fedbuff", "piag", "ad-psgd")),
    *CANCELLING,
    {"name": "fedbuff", "local_steps": 3},
]
each_solver = pytest.mark.parametrize(
    "solver", SOLVERS, ids=lambda s: "-".join(map(str, s.values()))
)


def own_gradient(x, core):
    return gradient(x) + SHIFTS[core]


def solve(name, updates=90, **keys):
    problem = bowl(sample_gradient=lambda x, random, core: own_gradient(x, core))
    return run({"name": name, "step": STEP} | keys, updates, problem=problem, machine=MACHINE)


def assert_follows(result, apply, **keys):
    *_, (time, x) = event_loop(SECONDS, result.updates, apply, own_gradient, **keys)
    assert x.any() and result.time == pytest.approx(time)
    assert result.x == pytest.approx(x, abs=1e-12)


@pytest.mark.parametrize("cancel", [False, True])
def test_ringmaster_follows_its_rule(cancel):
    result = solve("ringmaster", limit=3, cancel=cancel)
    assert bool(result.cancelled_updates) == cancel
    assert_follows(
        result,
        lambda x, g, core, delay: x - STEP * g if delay < 3 else None,
        cancel_at=3 if cancel else None,
    )


@pytest.mark.parametrize("cancel", [False, True])
@pytest.mark.parametrize("name", ["rennala", "malenia"])
def test_a_batch_is_of_gradients_at_the_current_x(name, cancel):
    batch = []

    def apply(x, g, core, delay):
        batch.extend([] if delay else [(core, g)])
        if name == "rennala":
            terms, wanted = [g for _, g in batch], 5
        else:
            own = ([g for k, g in batch if k == core] for core in range(CORES))
            terms, wanted = [np.mean(each, axis=0) for each in own if each], CORES
        if len(terms) < wanted:
            return None
        batch.clear()
        return x - STEP * np.mean(terms, axis=0)

    keys = {"batch": 5} if name == "rennala" else {}
    assert_follows(solve(name, cancel=cancel, **keys), apply, cancel_at=int(cancel))


def test_fedbuff_follows_its_rule_and_each_local_step_takes_a_gradients_time():
    changes = []

    def change(x, core):
        y = x
        for _ in range(3):
            y = y - STEP * own_gradient(y, core)
        return y - x

    def apply(x, delta, core, delay):
        changes.append(delta / math.sqrt(1 + delay))
        return None if len(changes) % 2 else x + 0.7 * np.mean(changes[-2:], axis=0)

    result = solve("fedbuff", 200, buffer=2, local_steps=3, server_step=0.7)
    rounds = event_loop([3 * t for t in SECONDS], 200, apply, change)
    *_, (_, x) = itertools.takewhile(lambda event: event[0] <= result.time, rounds)
    assert result.x == pytest.approx(x, abs=1e-12)


@pytest.mark.parametrize("adaptive", [False, True])
def test_piag_follows_its_rule(adaptive):
    table, ages = np.full((CORES, 3), np.nan), np.zeros(CORES)

    def apply(x, g, core, delay):
        table[core], ages[core] = g, delay
        if np.isnan(table).any():
            return None
        step = STEP / (1 + adaptive * ages.mean())
        ages[:] += 1
        return x - step * table.mean(axis=0)

    assert_follows(solve("piag", adaptive=adaptive), apply)


def test_ad_psgd_follows_its_rule():
    result, copies = solve("ad-psgd"), np.zeros((CORES, 3))
    gradients = [own_gradient(copies[core], core) for core in range(CORES)]
    for core, link in result.trace.updates[["core", "block"]].tolist():
        other = list(nx.cycle_graph(CORES)[core])[link % 2]
        copies[[core, other]] = copies[[core, other]].mean(axis=0)
        copies[core] -= STEP * gradients[core]
        gradients[core] = own_gradient(copies[core], core)
    assert result.x == pytest.approx(copies.mean(axis=0), abs=1e-12)
    spread = np.sqrt(((copies - result.x) ** 2).sum(axis=1).mean())
    assert result.metrics["disagreement"] == pytest.approx(spread)


def test_ringmaster_without_a_limit_and_fedbuff_without_a_buffer_are_asgd():
    x = solve("asgd").x.tolist()
    assert solve("ringmaster", limit=np.inf, cancel=True).x.tolist() == x
    assert solve("fedbuff", buffer=1, exponent=0).x.tolist() == x


@pytest.mark.parametrize("batch", [1, 2, 7, 12])
def test_a_rennala_step_takes_the_least_time_that_fills_its_batch(batch):
    ends = sorted(k * t for t in SECONDS for k in range(1, batch + 1))
    least = next(end for end in ends if sum(end // t for t in SECONDS) >= batch)
    assert solve("rennala", 6 * batch, batch=batch, cancel=True).time == pytest.approx(6 * least)


@pytest.mark.parametrize(
    ("name", "step", "weights"),
    [("asgd", 0.002, 1 / np.array(SECONDS)), ("malenia", 0.1, None), ("piag", 0.02, None)],
)
def test_only_asgd_settles_nearer_to_the_fast_workers_data(name, step, weights):
    centres = np.array([-3.0, -1.0, 1.0, 5.0])
    problem = asyncsim.Function(
        start=[0.0],
        objective=lambda x: np.mean((x - centres) ** 2) / 2,
        gradient=lambda x: x - centres.mean(),
        sample_gradient=lambda x, random, core: x - centres[core],
    )
    result = run({"name": name, "step": step}, 5000, problem=problem, machine=MACHINE)
    ripple = 10 * step if name == "asgd" else 1e-9  # each core pulls in its turn
    assert result.x == pytest.approx([np.average(centres, weights=weights)], abs=ripple)


def test_a_slower_ring_makes_ad_psgd_slower():
    def seconds(**link):
        machine = {"cores": 6, "compute": 1, "topology": {"kind": "ring"} | link}
        result = run("ad-psgd", machine=machine, stop={"tol": 1e-6})
        assert result.status == "converged"
        return result.time

    # A job takes 1 s and two crossings, and x is 24 bytes.
    assert [seconds(latency=1), seconds(bandwidth=12)] == pytest.approx(
        np.multiply([3, 5], seconds())
    )


@each_solver
def test_the_defaults_solve_a_lasso_on_uneven_cores(solver):
    data = regression_data()
    machine = {"compute": "exponential", "speeds": np.geomspace(0.1, 1, 6)}
    problem = {"kind": "lasso", "data": data, "lam": 0.05}
    result = run(solver, problem=problem, machine=machine, stop={"tol": 1e-6})
    best = Lasso(0.05, fit_intercept=False, tol=1e-12).fit(*data).coef_
    assert (result.status, result.notes) == ("converged", [])
    assert result.x == pytest.approx(best, abs=1e-4)


def test_a_run_that_shards_have_biased_says_which_methods_they_would_not():
    features, targets = regression_data()
    problem = {"kind": "lasso", "data": (features, targets), "shards": targets > 0, "lam": 0.05}
    tables = {"problem": problem, "machine": on_cores(1, 8), "stop": {}}
    assert "malenia and piag" in run("ringmaster", **tables).notes[0]
    assert run("piag", **tables).stationarity < 1e-9


@pytest.mark.parametrize(
    ("solver", "fails_at", "note"),
    [
        ("malenia", 0.5, "waited for core 2"),
        ("malenia", 10, "waited for core 2"),
        ("piag", 0.5, "core 2 has sent no gradient"),
        ("piag", 10, "core 2 has sent no gradient"),
        ({"name": "rennala", "batch": 500}, 10, "lower solver.batch"),
        ({"name": "fedbuff", "buffer": 500}, 10, "lower solver.buffer"),
    ],
)
def test_a_server_that_waits_in_vain_says_for_what(solver, fails_at, note):
    machine = MACHINE | {"failures": [{"core": 2, "at": fails_at}]}
    (only,) = run(solver, 200, problem=bowl(lipschitz=3), machine=machine).notes
    assert note in only


@pytest.mark.full
@pytest.mark.parametrize("engine", ["native", "paced"])
@each_solver
def test_real_workers_converge_as_the_simulator_does_on_their_schedule(solver, engine):
    machine = {"cores": 2} | ({"compute": 0.001} if engine == "paced" else {})
    tables = {"machine": machine, "stop": {"tol": 1e-5}, "record": {"trace": 10**5}}
    real = run(solver, engine=engine, **tables)
    assert real.status == "converged" and real.x == pytest.approx(CENTRE, abs=1e-4)
    again = run(real.scenario["solver"], real.updates, replay=real)
    assert again.x.tolist() == real.x.tolist()
