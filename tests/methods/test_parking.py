"""Methods that park and wake cores, and hear of lost jobs."""

import tracemalloc

import numpy as np
import pytest

import asyncsim
from tests.support.plain import CENTRE, Descent, bowl, gradient, on_cores, run

each_engine = pytest.mark.parametrize("engine", ["sim", "simpy"])


class Relay(Descent):
    """One core works at a time, and hands over to the next that is online."""

    def setup(self, x, cores):
        self.first_cores, self.lost = [0], []

    def commit(self, x, gradient, job):
        super().commit(x, gradient, job)
        self.hand_over(job)

    def on_lost(self, x, job):
        self.lost.append((job.core, job.time, job.online.tolist()))
        self.hand_over(job)

    def hand_over(self, job):
        job.park()
        ready = np.flatnonzero(job.parked & job.online)
        job.wake(ready[ready.searchsorted(job.core + 1) % len(ready)])


@each_engine
def test_a_relay_goes_round_and_past_a_failure(engine):
    machine = on_cores(1, 2, 3, failures=[{"core": 1, "at": 2, "rejoin": 7}])
    result = run(method := Relay(), 6, machine=machine, engine=engine)
    commits = [(0, 1), (2, 5), (0, 6), (2, 9), (0, 10), (1, 12)]
    assert result.trace.updates[["core", "time"]].tolist() == commits
    assert (method.lost, result.notes) == ([(1, 2, [True, False, True])], [])
    shares = {"parked": 24 / 36, "useful work": 11 / 36, "lost work": 1 / 36}
    assert asyncsim.audit(result).limits == pytest.approx(shares)
    again = run(method, 6, replay=result)
    assert (again.x.tolist(), len(again.notes)) == (result.x.tolist(), 1)
    assert method.lost == [(1, 2, [True, False, True])]
    assert asyncsim.audit(again).limits == pytest.approx(shares)


@each_engine
@pytest.mark.parametrize("coordination", [{"sync": True}, {"max_lead": 1}])
def test_a_parked_core_holds_nobody_up(coordination, engine):
    assert run(Relay, 6, machine=on_cores(1, 2, 3, **coordination), engine=engine).time == 12


@each_engine
def test_backups_help_under_a_barrier_too(engine):
    solver = {"name": "fedavg", "cohort": 2, "backups": 2, "step": 0.1}
    machine = on_cores(1, 9, 1, 9, sync=True, barrier=0.5)
    assert run(solver, 20, machine=machine, engine=engine).time == 10 + 9 * 0.5


@pytest.mark.parametrize("engine", ["sim", "simpy", pytest.param("native", marks=pytest.mark.full)])
def test_a_run_whose_cores_are_all_parked_stalls_and_says_why(engine):
    class Once(Descent):
        def commit(self, x, gradient, job):
            super().commit(x, gradient, job)
            job.park()

    result = run(Once, machine=on_cores(1, 2, 3), engine=engine)
    assert (result.status, result.updates) == ("stalled", 3)
    assert "3 of 3 are parked" in result.notes[0]


@pytest.mark.parametrize("cores", [3, -1, [0, 7], 0.5, [True]])
def test_waking_a_core_that_does_not_exist_is_refused(cores):
    class Lost(Descent):
        def commit(self, x, gradient, job):
            job.wake(cores)

    with pytest.raises(asyncsim.InputError, match=r"job.wake\(.*from 0 to 2"):
        run(Lost, machine={"cores": 3})


def test_delays_have_no_cores_to_park():
    class Parking(Descent):
        def commit(self, x, gradient, job):
            super().commit(x, gradient, job)
            job.park()

    (only,) = run(Parking, delays={"law": "constant", "value": 2}).notes
    assert "job.park" in only


def test_a_released_method_keeps_its_own_meanings_for_these_names():
    class Older(Descent):
        first_cores: tuple = (0,)
        updates_blocks: bool = True

        def on_lost(self, reason, count):
            raise AssertionError

    class Logging(Descent):
        on_lost = 0

        def setup(self, x, cores):
            self.first_cores = []

    machine = on_cores(1, 2, 3, failures=[{"core": 1, "at": 1, "rejoin": 2}])
    usual = run(Descent, machine=machine)
    for result in (run(method, machine=machine) for method in (Older, Logging)):
        assert (result.x.tolist(), result.passes) == (usual.x.tolist(), usual.passes)


def harmonic(count):
    return sum(1 / k for k in range(1, count + 1))


@pytest.mark.parametrize(
    ("cores", "cohort", "backups"), [(8, 8, 0), (10_000, 8, 0), (8, 5, 3), (500, 5, 3)]
)
def test_a_round_takes_a_difference_of_harmonic_numbers(cores, cohort, backups):
    rounds, machine = 2500, {"cores": cores, "compute": "exponential"}
    solver = {"name": "fedavg", "cohort": cohort, "backups": backups, "step": 0.1}
    result = run(solver, rounds * cohort, machine=machine | {"topology": {"kind": "server"}})
    deviation = sum(1 / k**2 for k in range(backups + 1, cohort + backups + 1)) ** 0.5
    expected = harmonic(cohort + backups) - harmonic(backups)
    assert result.time / rounds == pytest.approx(expected, abs=4 * deviation / rounds**0.5)
    assert result.cancelled_updates == backups * (rounds - 1)


def test_fedavg_follows_its_rule():
    shifts, x = np.random.default_rng(0).normal(size=(3, 3)), np.zeros(3)
    for _ in range(5):
        copies = np.tile(x, (3, 1))
        for _ in range(4):
            copies -= 0.05 * (np.array([gradient(y) for y in copies]) + shifts)
        x = x + 0.7 * (copies.mean(axis=0) - x)
    problem = bowl(sample_gradient=lambda x, random, core: gradient(x) + shifts[core])
    solver = {"name": "fedavg", "step": 0.05, "local_steps": 4, "server_step": 0.7}
    result = run(solver, 15, problem=problem, machine=on_cores(1, 2, 3))
    assert (result.time, result.x) == (5 * 4 * 3, pytest.approx(x, abs=1e-12))


@each_engine
def test_fedavg_outlives_failures_even_of_every_core(engine):
    failures = [{"core": core, "at": 2.5, "rejoin": 5 + core} for core in range(4)]
    failures += [{"core": 0, "at": 20}, {"core": 1, "at": 0, "rejoin": 1}]
    machine = {"cores": 4, "compute": "exponential", "failures": failures}
    result = run({"name": "fedavg", "cohort": 2, "step": 0.3}, 400, machine=machine, engine=engine)
    assert (result.status, result.x) == ("budget", pytest.approx(CENTRE, abs=1e-6))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_parked_client_holds_no_copy_of_x(lazy):
    class Lazy(Relay):
        lazy_compute = lazy

    wide = bowl(start=np.ones(50_000), objective=lambda x: x @ x, gradient=lambda x: 2 * x)
    tracemalloc.start()
    run(Lazy, 300, problem=wide, machine={"cores": 10_000})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * wide.start.nbytes


@pytest.mark.full
@pytest.mark.parametrize("engine", ["native", "paced"])
def test_real_workers_are_parked_and_woken(engine):
    tables = {"machine": {"cores": 3}, "engine": engine, "record": {"trace": 60}}
    relay = run(Relay, 12, **tables)
    assert relay.trace.updates["core"].tolist() == [0, 1, 2] * 4
    assert asyncsim.audit(relay).limits["parked"] > 0.5
    solver = {"name": "fedavg", "cohort": 1, "backups": 1, "local_steps": 2, "step": 0.1}
    real = run(solver, 30, **tables)
    assert real.x.tolist() == run(solver, 30, machine={"cores": 3}).x.tolist()
