"""SimPy is the test of the compiled scheduler and of the event loop, however a run is cut up."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from asyncsim.foundations import catalog
from asyncsim.timing.schedule import CANCEL, COMMIT, READ
from tests.support.plain import Descent, run
from tests.support.schedules import assert_same_run, simulate

BLOCKS = 6
# Round numbers make ties, where two schedulers are likeliest to part.
moments = st.sampled_from([0, 0.5, 1, 2, 3.3, 7, 12])
lengths = st.sampled_from([0.25, 0.5, 1, 2, 3.7])
laws = st.sampled_from(
    [
        1,
        {"law": "empirical", "values": [0.5, 1, 2]},
        {"law": "exponential"},
        {"law": "pareto", "shape": 1.5},
    ]
)
gap_or_none = lengths | st.just(0)
gaps = st.lists(gap_or_none | st.lists(gap_or_none, min_size=1, max_size=3), min_size=1, max_size=3)


def table(required=None, **optional):
    return st.fixed_dictionaries(required or {}, optional=optional)


def outage(core, at, length):
    return {"core": core, "at": at, "rejoin": length and at + length}


queueing = table(
    {"kind": st.sampled_from(["numa", "server"]), "server_bandwidth": st.just(128)},
    bandwidth=st.just(256),
    server_time=lengths,
)


@st.composite
def machines(draw, own_laws=False, queues=False):
    cores = draw(st.integers(1, BLOCKS))
    core = st.integers(0, cores - 1)
    kinds = st.sampled_from(["numa", "server", "ring", "torus", "complete"])
    parts = table(
        {"cores": st.just(cores), "work": table({"unit": st.just(0.25), "jitter": laws})},
        compute=laws | st.lists(laws, min_size=cores, max_size=cores) if own_laws else laws,
        speeds=st.lists(lengths, min_size=cores, max_size=cores),
        stragglers=table({"probability": st.just(0.2), "slowdown": lengths}, recover=st.just(0.3)),
        changes=st.lists(table({"core": core, "at": moments, "speed": lengths}), max_size=3),
        pauses=st.lists(table({"core": core, "at": moments, "duration": lengths}), max_size=3),
        failures=st.lists(st.builds(outage, core, moments, lengths | st.none()), max_size=3),
        reads=st.just("inconsistent"),
        writes=st.just("lossy"),
        torn=st.just(True),
        lock=st.sampled_from(["global", "block", "readers-writer"]),
        write_share=st.sampled_from([0, 0.25, 0.5]),
        bandwidth=st.just(64),
        cache_line=lengths,
        latency=lengths,
        socket_bandwidth=st.just(32),
        atomic=lengths,
        topology=table({"kind": kinds, "latency": lengths}, bandwidth=st.just(256))
        | (queueing if queues else st.nothing()),
        barrier=lengths,
        gap=lengths | gaps,
    )
    coordination = [{}, {"sync": True}, {"max_lead": 0}, {"max_lead": 2}]
    return draw(parts) | draw(st.sampled_from(coordination))


scenarios = table(
    {
        "machine": machines(queues=True),
        "seed": st.integers(0, 99),
        "selection": table(
            rule=st.sampled_from(["lipschitz", "cyclic", "shuffled"]), partition=st.booleans()
        ),
        "load": table(
            work=st.just([1, 2, 4, 4, 8, 16]),
            batches=st.just([1, 2, 3]),
            stage_length=st.integers(1, 20),
            stage_work=st.just(24),
        ),
    }
)


def without_waiting(scenario):
    """Machines whose cores never wait have a compiled scheduler of their own."""
    waits = {"lock", "failures", "sync", "max_lead", "torn", "writes", "stage_length"}
    return scenario | {
        name: {key: value for key, value in scenario[name].items() if key not in waits}
        for name in ("machine", "load")
    }


scenarios |= scenarios.map(without_waiting)


def agree(scenario, stride):
    compiled = simulate(80, size=BLOCKS, **scenario)
    assert_same_run(compiled, simulate(80, size=BLOCKS, engine="simpy", **scenario))
    for engine in ("sim", "simpy"):
        record = {"trace": 80, "every": stride}
        assert_same_run(
            compiled, simulate(80, size=BLOCKS, engine=engine, record=record, **scenario)
        )


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(scenarios, st.sampled_from([1, 7]))
def test_random_machines_give_one_schedule_in_both_engines_and_any_chunks(scenario, stride):
    agree(scenario, stride)


@pytest.mark.full
@settings(max_examples=1000, deadline=None, derandomize=True, database=None)
@given(scenarios, st.sampled_from([1, 7]))
def test_many_more_random_machines(scenario, stride):
    agree(scenario, stride)


class Cancelling(Descent):
    lazy_compute: bool = False

    def commit(self, x, gradient, job):
        super().commit(x, gradient, job)
        job.restart(job.random.random(len(job.delays)) < 0.3)


class Directing(Descent):
    """States its work and its bytes, and parks, wakes and cancels cores, all at random."""

    def setup(self, x, cores):
        self.first_cores = range(0, cores, 2)

    def compute(self, x, job):
        job.spend(job.random.choice([0.25, 1, 3]))
        job.send(job.random.choice([0, 64, 512]))
        return job.gradient(x)

    def commit(self, x, gradient, job):
        super().commit(x, gradient, job)
        job.reply(job.random.choice([0, 128]))
        self.on_lost(x, job)

    def on_lost(self, x, job):
        for order, chance in ((job.park, 0.2), (job.wake, 0.7), (job.restart, 0.1)):
            order(job.random.random(len(job.parked)) < chance)


def agree_on_cancelling(machine, method):
    tables = {"machine": machine, "updates": 40}
    looped = run(method, **tables)
    assert_same_run(looped, run(method, engine="simpy", record={"every": 7}, **tables))
    events = looped.trace.events
    for core in range(looped.cores):
        kinds = events["kind"][events["core"] == core].tolist()
        assert all(before == READ for before, kind in pairwise(kinds) if kind == COMMIT)
    assert looped.cancelled_updates == np.sum(events["kind"] == CANCEL)


methods = st.sampled_from([Descent(), Cancelling(), Cancelling(lazy_compute=True), Directing()])


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(machines(), methods)
def test_the_event_loop_and_simpy_agree_and_commit_no_cancelled_job(machine, method):
    agree_on_cancelling(machine, method)


@pytest.mark.full
@settings(max_examples=1000, deadline=None, derandomize=True, database=None)
@given(machines(own_laws=True), methods)
def test_they_do_on_many_more_machines_with_a_law_for_each_core(machine, method):
    agree_on_cancelling(machine, method)


def test_they_do_when_a_crowd_is_restarted_by_a_core_whose_gap_may_be_none():
    machine = {"cores": 200, "compute": {"law": "exponential"}, "gap": [[0, 0.01]]}
    agree_on_cancelling(machine, Cancelling(lazy_compute=True))


@pytest.mark.parametrize(
    "model", [name for name, file in catalog.MODELS.names().items() if file.suffix == ".toml"]
)
def test_a_built_in_model_gives_one_schedule_in_both_engines(model):
    compiled, simpy = (simulate(1000, size=40, machine=model, engine=e) for e in ("sim", "simpy"))
    assert compiled.updates == 1000
    assert compiled.staleness.mean > 0
    assert_same_run(compiled, simpy)


def test_the_engines_agree_past_a_refill_that_learns_how_many_writes_are_real():
    runs = (simulate(9000, size=2, step=0.3, machine="laptop", engine=e) for e in ("sim", "simpy"))
    assert_same_run(*runs)


@pytest.mark.parametrize(
    "tables",
    [
        {"machine": {"model": "laptop", "torn": True, "writes": "lossy"}},
        {"machine": {"cores": 4, "compute": 1, "topology": {"kind": "ring", "latency": 9}}},
        {"delays": {"law": "geometric", "mean": 5}, "selection": "poisson"},
        {"delays": {"law": "uniform", "high": 40, "per_block": True}},
        {"delays": {"law": "poisson", "mean": 3}, "load": {"stage_length": 50}},
    ],
)
def test_a_long_schedule_does_not_depend_on_its_chunks(tables):
    whole, cut = (
        simulate(20_000, size=4, record={"trace": 20_000, "every": every}, **tables)
        for every in (20_000, 331)
    )
    assert_same_run(whole, cut)


def test_another_seed_gives_another_schedule():
    one, other = (simulate(50, machine="laptop", seed=seed) for seed in (0, 1))
    assert one.time != other.time


def test_a_core_that_is_woken_as_a_stage_begins_waits_for_it():
    work = {"overhead": 0, "unit": 0.25, "jitter": {"law": "empirical", "values": [0.5, 1, 2]}}
    load = {"work": [1, 2, 4, 4, 8, 16], "stage_work": 24, "stage_length": 6}
    agree({"machine": {"cores": 3, "work": work, "max_lead": 2}, "seed": 5, "load": load}, 7)
