"""Methods in plain Python, on real workers."""

import os
import random
import subprocess
import sys
import traceback

import numpy as np
import pytest

import asyncsim
from tests.support.plain import CENTRE, Descent, bowl, gradient, on_cores, run

TWO = {"cores": 2}


def noisy(x, generator, core):
    return gradient(x) + 0.1 * generator.normal(size=3)


class Stateful(Descent):
    """State crosses between the server and the workers in every way that it can."""

    def setup(self, x, cores):
        self.rate, self.processes = self.step, set()

    def compute(self, x, job):
        job.local["jobs"] = job.local.get("jobs", 0) + 1
        return self.scaled(job.gradient(x)), os.getpid()

    def scaled(self, gradient):
        return self.rate * gradient

    def commit(self, x, result, job):
        job.local["jobs"] += 1
        x -= result[0] * (1 + 0.1 * job.random.random() / job.local["jobs"])
        self.rate *= 0.99
        self.processes.add(result[1])


def test_real_workers_give_what_the_simulator_gives_on_their_schedule():
    tables = {"problem": bowl(sample_gradient=noisy), "updates": 200}
    record = {"trace": 200, "every": 7}
    real = run(method := Stateful(), machine=TWO, engine="native", record=record, **tables)
    assert len(method.processes - {os.getpid()}) == 2
    assert real.notes == []
    assert real.staleness.mean == pytest.approx(1, abs=0.2)  # pauses do not drain the workers
    assert run(Stateful, replay=real, **tables).x.tolist() == real.x.tolist()


def test_paced_workers_keep_their_machines_order():
    tables = {"machine": on_cores(2, 5, max_lead=1), "updates": 9, "record": {"every": 2}}
    paced, simulated = run(engine="paced", stretch=0.03, **tables), run(**tables)
    assert paced.trace.updates["core"].tolist() == simulated.trace.updates["core"].tolist()
    assert paced.x == pytest.approx(simulated.x, abs=1e-12)
    assert paced.time >= 0.9 * simulated.time


def test_paced_workers_keep_their_machines_gap():
    tables = {"machine": on_cores(2, gap=3), "updates": 3}
    assert run(engine="paced", stretch=0.01, **tables).time >= run(**tables).time == 18


def test_a_workers_exception_comes_with_its_traceback():
    class Failing(Descent):
        def compute(self, x, job):
            return {}["missing"]

    with pytest.raises(KeyError) as caught:
        run(Failing, machine=TWO, engine="native")
    shown = "".join(traceback.format_exception(caught.value))
    assert 'in compute\n    return {}["missing"]' in shown
    assert "Failing.compute, for Job(" in shown


@pytest.mark.full
@pytest.mark.parametrize(
    ("keys", "staleness"),
    [({"sync": True}, [50, 50]), ({"lock": "global"}, [100]), ({"reads": "inconsistent"}, None)],
)
def test_real_workers_obey_the_machine(keys, staleness):
    result = run(Descent(step=0.2), machine=TWO | keys, engine="native")
    assert result.x == pytest.approx(CENTRE, abs=1e-2)
    assert staleness is None or result.staleness.histogram.tolist() == staleness


@pytest.mark.full
def test_what_a_workers_copy_does_differently_is_noted():
    class Counting(Descent):
        def setup(self, x, cores):
            self.jobs = 0

        def compute(self, x, job):
            self.jobs += 1
            return job.gradient(x)

    notes = " ".join(run(Counting, machine=TWO, engine="native").notes)
    assert "`compute` changed self.jobs" in notes


@pytest.mark.full
def test_bad_gradients_and_blow_ups_end_as_they_do_in_the_simulator():
    with pytest.raises(asyncsim.InputError, match="sample_gradient returned shape"):
        run(problem=bowl(sample_gradient=lambda x, *_: x[1:]), engine="native")
    assert run(Descent(step=1e300), machine=TWO, engine="native").status == "diverged"


@pytest.mark.full
def test_a_script_with_no_guard_can_print_and_debug_in_a_worker(tmp_path):
    (tmp_path / "script.py").write_text(
        "import asyncsim\n"
        "class Mine(asyncsim.Method):\n"
        "    def compute(self, x, job):\n"
        "        print('computing')\n"
        "        breakpoint()\n"
        "    def commit(self, x, result, job): pass\n"
        "problem = asyncsim.Function(start=[42], objective=sum, gradient=lambda x: x)\n"
        "asyncsim.run(problem=problem, solver=Mine, stop={'updates': 1}, engine='native')\n"
    )
    command = [sys.executable, tmp_path / "script.py"]
    done = subprocess.run(command, input="p x\nc\n", capture_output=True, text=True, check=True)
    assert "computing" in done.stdout
    assert "array([42.])" in done.stdout


def test_a_real_worker_drops_a_cancelled_job_at_its_next_gradient():
    class Endless(Descent):
        """Core 1's jobs last until they are cancelled."""

        def compute(self, x, job):
            while job.core == 1:
                job.gradient(x)
            return job.gradient(x)

        def commit(self, x, gradient, job):
            super().commit(x, gradient, job)
            job.restart([1])

    real = run(Endless, 200, machine=TWO, engine="native", record={"trace": 200, "every": 200})
    assert (real.status, real.staleness.max) == ("budget", 0)
    assert real.cancelled_updates > 1  # so it was given a second job
    assert real.x.tolist() == run(updates=200).x.tolist()


@pytest.mark.full
def test_paced_workers_cancel_as_simulated_ones_do():
    class Restarting(Descent):
        def commit(self, x, gradient, job):
            super().commit(x, gradient, job)
            job.restart(job.delays >= 2)

    tables = {"machine": on_cores(2, 3, 20), "updates": 12}
    paced, simulated = (
        run(Restarting, engine="paced", stretch=0.05, **tables),
        run(Restarting, **tables),
    )
    assert 2 not in paced.trace.updates["core"]
    assert paced.cancelled_updates == pytest.approx(simulated.cancelled_updates, abs=3)


@pytest.mark.full
def test_a_method_is_calibrated_and_validated():
    found = asyncsim.validate(problem=bowl(), solver=Descent, stop={"updates": 300}, repeats=2)
    assert (found.machine.lock, found.rows[1].measured_staleness.histogram.sum()) == (
        "readers-writer",
        300,
    )
    assert 0 < found.rows[1].predicted_speedup <= min(2.1, 1.05 / found.machine.write_share)


def test_a_large_attribute_reaches_workers_and_a_large_log_stays_behind():
    class Anchored(Descent):
        def setup(self, x, cores):
            self.anchor, self.log = np.zeros(20_000), []

        def compute(self, x, job):
            return job.gradient(x) + self.anchor[-1]

        def commit(self, x, slope, job):
            super().commit(x, slope, job)
            self.log.append(np.zeros(10_000))
            self.anchor[-1] += job.number % 7 == 6

    real = run(Anchored, 40, engine="native", record={"every": 40})
    assert (real.x.tolist(), real.notes) == (run(Anchored, 40).x.tolist(), [])


@pytest.mark.full
def test_a_change_that_may_reach_workers_late_is_noted():
    table = np.zeros(20_000)

    class Tabled(Descent):
        def compute(self, x, job):
            return job.gradient(x) + table[0]

        def commit(self, x, slope, job):
            super().commit(x, slope, job)
            table[0] += job.number == 10

    (note,) = run(Tabled, 40, engine="native", record={"every": 40}).notes
    assert "The server changed table" in note


@pytest.mark.full
def test_workers_draw_different_numbers_from_every_generator():
    class Drawing(Descent):
        def setup(self, x, cores):
            self.own, self.draws = np.random.default_rng(0), []

        def compute(self, x, job):
            return self.own.random(), np.random.random(), random.random()  # noqa: NPY002

        def commit(self, x, draws, job):
            self.draws += draws

    run(method := Drawing(), 6, machine=TWO | {"sync": True}, engine="native")
    assert len(set(method.draws)) == 18


@pytest.mark.full
def test_a_workers_reply_leaves_the_users_classes_alone():
    factor = 1

    class Message:
        def factor(self):
            return factor

    class Sending(Descent):
        def compute(self, x, job):
            return Message()

        def commit(self, x, message, job):
            x += type(message) is Message

    assert run(Sending, 2, engine="native").x.tolist() == [2, 2, 2]
    factor = 3
    assert Message().factor() == 3


HOLDS_THE_GIL = """
import ctypes, os, asyncsim
class Mine(asyncsim.Method):
    def compute(self, x, job):
        os.write(1, b"%d\\n" % os.getpid())
        ctypes.PyDLL(None).sleep(30)
    def commit(self, x, result, job): pass
problem = asyncsim.Function(start=[1], objective=sum, gradient=lambda x: x)
asyncsim.run(problem=problem, solver=Mine, machine={"cores": 2}, engine="native")
"""


@pytest.mark.full
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux signals a parent's death")
def test_workers_that_hold_the_gil_end_with_their_program():
    with subprocess.Popen([sys.executable, "-c", HOLDS_THE_GIL], stdout=subprocess.PIPE) as program:
        assert len({program.stdout.readline() for _ in range(2)}) == 2
        program.kill()
        program.communicate(timeout=15)  # the pipe closes when the last worker has gone
