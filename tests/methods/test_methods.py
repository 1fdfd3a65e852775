"""Methods in plain Python, simulated."""

import math
import pickle
import sys
import traceback
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from sklearn.linear_model import Lasso

import asyncsim
from tests.support.plain import CENTRE, Descent, Watching, bowl, event_loop, gradient, on_cores, run
from tests.support.transcription import regression_data

UNEVEN = {"cores": 6, "compute": "exponential"}


class Patient(Descent):
    R: int = 2

    def commit(self, x, gradient, job):
        if job.delay < self.R:
            x -= self.step * gradient


def method(**members):
    return type("Mine", (Descent,), members)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([0.25, 0.5, 1, 2, 4, 8]), min_size=1, max_size=6), st.integers(1, 5)
)
def test_constant_durations_give_a_hand_written_loops_iterates(seconds, limit):
    def apply(x, gradient, core, delay):
        return x - 0.05 * gradient if delay < limit else None

    seen = []
    result = run(
        Patient(R=limit),
        60,
        machine=on_cores(*seconds),
        record={"every": 1},
        callback=lambda row, x: seen.append((row["time"], *x)),
    )
    expected = [(time, *x) for time, x in event_loop(seconds, 60, apply)]
    np.testing.assert_allclose(seen[1:], expected, rtol=0, atol=1e-12)
    assert result.gradient_evaluations == 60 + len(seconds) - 1


def test_a_job_tells_its_core_number_staleness_delay_and_time():
    class EveryOther(Watching):
        def commit(self, x, result, job):
            self.step = 0.05 * (job.number % 2)
            super().commit(x, result, job)
            self.delays = job.delays.tolist()

    run(watching := EveryOther(), 4, machine=on_cores(1, 2.5, 9))
    assert watching.jobs == [(0, 0, 0, 0, 1), (0, 1, 0, 0, 2), (1, 2, 2, 1, 2.5), (0, 3, 1, 0, 3)]
    assert watching.delays == [1, 1, 2]


def test_one_seed_gives_one_result_in_both_simulators():
    def noisy(x, random, core):
        return gradient(x) + random.normal(size=3) + np.random.rand()  # noqa: NPY002

    tables = {"problem": bowl(sample_gradient=noisy), "machine": UNEVEN}
    theirs = np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (run(seed=seed, **tables).x for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() == run(seed=1, engine="simpy", **tables).x.tolist()
    assert first.tolist() != other.tolist()
    assert (np.random.get_state()[1] == theirs).all()  # noqa: NPY002


def test_each_core_has_its_own_dictionary_and_generator():
    def compute(self, x, job):
        job.local["jobs"] = job.local.get("jobs", 0) + 1
        return job.local["jobs"], job.random.random()

    def commit(self, x, result, job):
        self.last = getattr(self, "last", {}) | {job.core: result}

    counting = method(compute=compute, commit=commit)()
    run(counting, 5, machine=on_cores(1, 4))
    (jobs, draw), (other_jobs, other_draw) = counting.last.values()
    assert (jobs, other_jobs) == (4, 1)
    run(counting, 4, machine=on_cores(1))
    assert counting.last == {0: (4, draw)}
    assert draw != other_draw


def test_a_run_neither_sees_the_last_ones_state_nor_changes_a_key():
    class Heavy(Descent):
        def __init__(self):
            super().__init__(step=0.1)
            self.velocity = np.zeros(3)

        def commit(self, x, gradient, job):
            self.step *= 0.9
            self.velocity += gradient
            x -= self.step * self.velocity

    heavy = Heavy()
    assert run(heavy, 10).x.tolist() == run(heavy, 10).x.tolist()
    assert heavy.step == 0.1
    assert heavy.velocity.any()


def test_a_constant_delay_reads_the_iterate_of_so_many_commits_ago():
    run(watching := Watching(), 20, delays={"law": "constant", "value": 3})
    for number, read in enumerate(watching.reads):
        assert read.tolist() == watching.iterates[max(number - 3, 0)].tolist()
    assert [job[3] for job in watching.jobs] == [0, 1, 2] + [3] * 17


def ages_read(watching):
    """How many commits old each coordinate of each read was by its commit."""
    iterates = np.array(watching.iterates)
    return np.array(
        [(iterates[: k + 1][::-1] == read).argmax(axis=0) for k, read in enumerate(watching.reads)]
    ), all((iterates == read).any(axis=0).all() for read in watching.reads)


def test_a_delay_vector_gives_each_coordinate_its_own_age():
    delays = {"law": "constant", "value": 2, "scale_by_block": [0, 2, 1]}
    run(watching := Watching(), 20, delays=delays)
    ages, all_existed = ages_read(watching)
    assert all_existed
    assert (ages[4:] == [0, 4, 2]).all()
    run(
        watching,
        600,
        delays={"law": "uniform", "high": 2, "per_block": True},
        set={"solver.step": 1e-3},
    )
    ages, all_existed = ages_read(watching)
    assert all_existed
    assert ages.mean(axis=0) == pytest.approx([1, 1, 1], abs=0.15)
    assert np.abs(np.corrcoef(ages.T) - np.eye(3)).max() < 0.15


def test_an_inconsistent_read_sweeps_x_while_others_write():
    # Core 1 reads from 0 to 3, a coordinate a second, while core 0 commits at 1, 2 and 3.
    machine = on_cores(1, 4, reads="inconsistent", read_share=0.75)
    result = run(watching := Watching(), 5, machine=machine)
    assert watching.jobs[4][:4] == (1, 4, 4, 4)
    assert watching.reads[4].tolist() == [watching.iterates[k][k] for k in range(3)]
    assert asyncsim.audit(result).inconsistent_share > 0


@pytest.mark.parametrize(
    "keys",
    [
        {"reads": "inconsistent"},
        {"reads": "inconsistent", "torn": True},
        {"writes": "lossy"},
        {"topology": {"kind": "ring", "latency": 0.5}},
        {"lock": "readers-writer", "failures": [{"core": 1, "at": 3, "rejoin": 9}]},
        {"sync": True},
    ],
    ids=lambda keys: "+".join(keys),
)
def test_any_machine_converges_agrees_with_simpy_and_replays(keys):
    tables = {"machine": UNEVEN | keys, "updates": 3000}
    result = run(**tables)
    assert result.x == pytest.approx(CENTRE, abs=1e-6)
    short = run(**tables | {"updates": 200})
    assert run(**tables | {"updates": 200}, engine="simpy").x.tolist() == short.x.tolist()
    assert run(updates=200, replay=short).x.tolist() == short.x.tolist()


def test_a_lossy_commit_overwrites_only_the_cells_that_both_wrote():
    def commit(self, x, _, job):
        x[[job.core, 2]] += 1

    result = run(method(commit=commit), 2, machine=on_cores(1, 1, writes="lossy"))
    assert (result.x.tolist(), result.lost_updates) == ([1, 1, 1], 1)


def test_a_method_solves_a_built_in_lasso_or_says_that_it_left_out_the_prox():
    matrix, targets = regression_data()
    tables = {"problem": asyncsim.Lasso(data=(matrix, targets), lam=0.1), "machine": UNEVEN}
    result = run("asgd", stop={"tol": 1e-10}, **tables)
    expected = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(matrix, targets).coef_
    assert (result.status, result.notes) == ("converged", [])
    assert result.x == pytest.approx(expected, abs=1e-8)
    assert "never called job.prox" in run(**tables).notes[0]


def test_fields_are_keys(tmp_path):
    result = run(Patient(step=0.01), set={"solver.R": 5}, out=tmp_path)
    assert result.scenario["solver"] == {"name": "Patient", "step": 0.01, "R": 5}
    assert asyncsim.Result.load(tmp_path).step == 0.01
    solver = asyncsim.Scenario(problem={"kind": "quadratic"}, solver=Patient(R=7)).solver
    assert pickle.loads(pickle.dumps(solver)).R == 7
    with pytest.raises(asyncsim.InputError, match="stp: unknown key; did you mean 'step'"):
        Patient(stp=1)
    with pytest.raises(asyncsim.InputError, match=r"solver\.R = 'many'"):
        run(Patient, set={"solver.R": "many"})


def test_a_dataclass_and_declared_state_work_too():
    @dataclass
    class Declared(Descent):
        step: float = 0.25

    class Typed(Descent):
        velocity: np.ndarray

        def setup(self, x, cores):
            self.velocity = np.zeros_like(x)

    assert run(Declared(0.125), 1).x.tolist() == (-0.125 * gradient(np.zeros(3))).tolist()
    assert run(Typed).x.tolist() == run().x.tolist()


def writes_to_x(self, x, job):
    x[0] = 1


@pytest.mark.parametrize(
    ("members", "complaint"),
    [
        ({"compute": writes_to_x}, r"test_methods.py, line \d+: writes_to_x changes an x"),
        ({"commit": lambda self, x, g, job: x - g}, "commit returned an array"),
        ({"commit": lambda self, x, g: None}, r"needs a method commit\(self, x, result, job\)"),
        ({"compute": lambda self, x, job: job.delays}, "use it in `commit`"),
    ],
)
def test_a_mistake_in_a_method_is_named(members, complaint):
    with pytest.raises(asyncsim.InputError, match=complaint):
        run(method(**members))


def test_a_commit_that_only_rebinds_x_is_noted():
    def commit(self, x, gradient, job):
        x = x - gradient

    assert "only rebinds" in run(method(commit=commit)).notes[0]


def test_an_exception_keeps_its_type_and_its_traceback_from_a_file_too(tmp_path):
    (file := tmp_path / "mine.py").write_text(
        "import asyncsim\n"
        "class Mine(asyncsim.Method):\n"
        "    def compute(self, x, job): return {}['missing']\n"
        "    def commit(self, x, result, job): pass\n"
    )
    with pytest.raises(KeyError) as caught:
        run(str(file))
    last = traceback.extract_tb(caught.value.__traceback__)[-1]
    assert (last.filename, last.lineno) == (str(file), 3)
    assert "Mine.compute, for Job(core=0" in caught.value.__notes__[0]


def test_print_and_breakpoint_work(capsys, monkeypatch):
    def compute(self, x, job):
        print("reading")
        breakpoint()
        return x

    frames = []
    monkeypatch.setattr(sys, "breakpointhook", lambda: frames.append(sys._getframe(1).f_locals))
    run(method(compute=compute), 1)
    assert (capsys.readouterr().out, frames[0]["job"].core) == ("reading\n", 0)


@pytest.mark.parametrize(
    "keys",
    [
        {"gradient": lambda x: np.full(3, np.nan)},
        {"gradient": lambda x: -np.exp(x)},
        {"gradient": lambda x: [-math.exp(value) for value in x]},
        {"gradient": lambda x: np.asarray_chkfinite(x) - np.exp(x)},
    ],
)
def test_blowing_up_is_a_result(keys):
    result = run(Descent(step=10), problem=bowl(**keys), record={"every": 50})
    assert result.status == "diverged"


@pytest.mark.parametrize(
    ("rule", "limit", "factor"),
    [
        ("none", None, lambda delay: 1),
        ("scale", 1, lambda delay: min(2 / (1 + delay), 1)),
        ("drop", 2, lambda delay: delay <= 2),
        ("adaptive", None, lambda delay: 3 / max(3, delay)),
    ],
)
def test_asgd_follows_its_rule(rule, limit, factor):
    def apply(x, gradient, core, delay):
        return x - 0.05 * factor(delay) * gradient if factor(delay) else None

    solver = {"step": 0.05, "delay_rule": rule, "delay_limit": limit}
    *_, (_, expected) = event_loop([1, 2, 8], 50, apply)
    assert run(solver, 50, machine=on_cores(1, 2, 8)).x == pytest.approx(expected, abs=1e-12)


def test_asgd_is_a_functions_default_and_picks_a_step_that_converges():
    result = asyncsim.run(problem=bowl(), machine={"cores": 32}, stop={"tol": 1e-8})
    assert (result.scenario["solver"]["name"], result.status) == ("asgd", "converged")
    assert "estimated at the start, as 2.22" in result.notes[0]
    known = asyncsim.run(problem=bowl(lipschitz=4), machine={"cores": 2}, stop={"updates": 1})
    assert (known.step, known.notes) == (1 / 8, [])


def test_the_studies_take_a_method(tmp_path):
    # On ½x², one core is stable below a step of 2 and exact at 1.
    problem = asyncsim.Function(start=[1], objective=lambda x: x @ x / 2, gradient=lambda x: x)
    (row,) = asyncsim.advise(problem=problem, solver=Descent(), cores=[1], repeats=1).rows
    assert row.largest_stable == pytest.approx(2, rel=0.03)
    result = run(machine=UNEVEN, updates=300)
    assert asyncsim.audit(result).max_delay == result.staleness.max > 0
    assert asyncsim.bounds(result) == []
    assert "Descent" in asyncsim.report(result, tmp_path / "report.html").read_text()


def test_no_progress_bar_is_drawn_over_a_debuggers_prompt(monkeypatch, capsys):
    class Paused(Descent):
        def setup(self, x, cores):
            breakpoint()

    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr(sys, "breakpointhook", lambda: None)
    for method, drawn in ((Descent, True), (Paused, False)):
        asyncsim.run(problem=bowl(), solver=method, stop={"updates": 1}, progress=True)
        assert bool(capsys.readouterr().err) == drawn
