import numpy as np
import pytest
from scipy import stats

import asyncsim
from tests.support.plain import Descent, event_loop, on_cores, run
from tests.support.schedules import simulate

IMPATIENT = """
import asyncsim

class Impatient(asyncsim.Model):
    def setup(self):
        self.env.process(self.watchdog())

    def watchdog(self):
        while True:
            yield self.env.timeout(2.5)
            for core in range(self.machine.cores):
                self.cancel(core)
"""


class Restarting(Descent):
    limit: int = 2

    def commit(self, x, gradient, job):
        super().commit(x, gradient, job)
        job.restart(np.flatnonzero(job.delays >= self.limit))


class Lazy(Restarting):
    lazy_compute = True


@pytest.mark.parametrize("method", [Restarting, Lazy])
@pytest.mark.parametrize("limit", [1, 2, 5])
def test_cancelling_gives_a_hand_written_loops_iterates(method, limit):
    seconds = [1, 1.25, 2.5, 3.125, 8]
    loop = event_loop(seconds, 80, lambda x, g, core, delay: x - 0.05 * g, cancel_at=limit)
    *_, (time, x) = loop
    result = run(method(limit=limit), 80, machine=on_cores(*seconds))
    assert (result.time, result.staleness.max) == (pytest.approx(time), limit - 1)
    assert result.x == pytest.approx(x, abs=1e-12)
    assert run(method(limit=limit), 80, replay=result).x.tolist() == result.x.tolist()


def test_cancelled_work_shows_in_the_result_the_audit_and_the_timeline(tmp_path):
    # The slow core is cancelled at 2 and 4, and never commits.
    run(Restarting, 5, machine=on_cores(1, 10), out=tmp_path)
    result = asyncsim.Result.load(tmp_path)
    found = asyncsim.audit(result)
    assert (result.cancelled_updates, found.cancelled_updates, found.dropped_updates) == (2, 2, 0)
    assert (found.cancelled_share, found.idle_share) == (pytest.approx(0.4), 0)
    assert "cancelled update" in result.plot_timeline().get_legend_handles_labels()[1]


def test_a_method_that_cancels_everything_for_ever_still_ends():
    class Never(Descent):
        def commit(self, x, gradient, job):
            job.restart()

    result = run(Never, machine=on_cores(1, 2, 3), stop={"tol": 1e-9, "time": 50.5})
    assert (result.status, result.updates, result.cancelled_updates) == ("budget", 50, 100)
    assert "No commit changed x" in result.notes[0]


def test_a_model_of_ones_own_can_cancel_a_kernels_updates(tmp_path):
    (tmp_path / "impatient.py").write_text(IMPATIENT)
    machine = on_cores(1, 4, model=str(tmp_path / "impatient.py"))
    result = simulate(5, machine=machine)
    assert result.trace.updates["time"].tolist() == [1, 2, 3.5, 4.5, 6]
    assert result.cancelled_updates == 4


@pytest.mark.full
def test_a_model_that_always_cancels_is_an_error_and_no_hang(tmp_path):
    (tmp_path / "impatient.py").write_text(IMPATIENT)
    with pytest.raises(asyncsim.InputError, match="always cancels"):
        simulate(5, machine=on_cores(3, 4, model=str(tmp_path / "impatient.py")))


def test_cancelling_needs_a_machine_or_its_own_recording():
    with pytest.raises(asyncsim.InputError, match=r"\[delays\] has none"):
        run(Restarting, delays={"law": "constant", "value": 3})
    with pytest.raises(asyncsim.InputError, match="has cancelled"):
        run(Restarting, replay=run(machine=on_cores(1, 4)))


@pytest.mark.parametrize("cores", [[2], -1, [0.5], [True]])
def test_only_cores_can_be_restarted(cores):
    class Wrong(Descent):
        def commit(self, x, gradient, job):
            job.restart(cores)

    with pytest.raises(asyncsim.InputError, match="give cores from 0 to 1"):
        run(Wrong, machine=on_cores(1, 2))


@pytest.mark.parametrize(
    "keys",
    [
        {"compute": 1, "speeds": np.resize([1, 1 / 2, 1 / 3, 1 / 10], 100)},  # commits that tie
        {"compute": stats.halfnorm(np.arange(1, 301), 3), "gap": 0.5},
        {"compute": "exponential", "cores": 2000},
        pytest.param({"compute": "exponential", "cores": 6000}, marks=pytest.mark.full),
        pytest.param(
            {"compute": "exponential", "cores": 100, "reads": "inconsistent"},
            marks=pytest.mark.full,
        ),
    ],
)
def test_a_cohort_of_cores_restarts_as_it_does_in_simpy(keys):
    class Capricious(Descent):
        lazy_compute = True

        def commit(self, x, gradient, job):
            super().commit(x, gradient, job)
            job.restart(job.random.random(len(job.delays)) < job.random.uniform(0.5, 1))

    ours, theirs = (run(Capricious, 30, machine=keys, engine=e) for e in ("sim", "simpy"))
    assert ours.cancelled_updates > 1000
    assert ours.trace.events.tolist() == theirs.trace.events.tolist()
