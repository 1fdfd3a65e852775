"""Writes that escape the memory model or are lost in it, and commits on real cores."""

import re
from dataclasses import replace

import numpy as np
import pytest

import asyncsim
from asyncsim.jit.memory import memory_over
from asyncsim.solvers.common.steps import proximal_step
from tests.support.transcription import regression_data, soft

A, B = regression_data()
LASSO = {"kind": "lasso", "data": (A, B), "lam": 0.1}
RESIDUAL = LASSO | {"form": "residual"}
DIABETES = RESIDUAL | {"data": "diabetes", "standardize": True, "intercept": True, "lam": 1.0}
LOSSY = {"cores": 8, "writes": "lossy"}
BY_METHODS, BY_SLICE, IN_COMPUTE, ONCE, BY_VIEW = range(5)


class WritingKernel(asyncsim.Kernel):
    way: int
    held: np.ndarray

    def compute(self, state, job):
        if self.way == IN_COMPUTE:
            state[0] += 1.0

    def commit(self, memory, job):
        memory.add(0, 0.1)
        memory.store(1, job.random.normal())
        memory.add_dense(2, 0.3, self.held[:3])
        if self.way == BY_SLICE or (self.way == ONCE and job.number == 77):
            for i in range(2):
                memory.state[i] -= 1e-9
        if self.way == BY_VIEW:
            self.held[0] += 1.0


class Writing(asyncsim.Solver):
    way: int

    def program(self, problem, context):
        state = problem.state()
        held = state[:3] if self.way == BY_VIEW else np.ones(3)
        return asyncsim.Program(WritingKernel(self.way, held), state, problem.workload, 1)


def bypassed(way, machine, **more):
    stop = {"updates": 500}
    result = asyncsim.run(
        problem=LASSO, solver=Writing(way=way), machine=machine, stop=stop, **more
    )
    return any("bypasses the memory model" in note for note in result.notes)


@pytest.mark.parametrize("machine", [LOSSY, {"cores": 8}, {"cores": 8, "reads": "consistent"}])
def test_every_write_that_escapes_is_noted_and_no_other(machine):
    assert [bypassed(way, machine) for way in range(5)] == [False, True, True, True, True]


@pytest.mark.full
def test_real_cores_note_them_too():
    noted = [bypassed(way, {"cores": 2}, engine="native") for way in range(5)]
    assert noted == [False, True, True, True, True]


def test_on_one_core_a_direct_write_escapes_nothing():
    assert not bypassed(BY_SLICE, {"cores": 1})


def test_the_drift_of_a_residual_is_reported_with_its_size():
    states = []

    class Watched(asyncsim.Solver):
        def program(self, problem, context):
            from asyncsim.solvers.asyspcd import AsySPCD

            program = AsySPCD().program(problem, context)
            return replace(program, metrics=lambda _, state: states.append(state.copy()) or {})

    result = asyncsim.run(problem=RESIDUAL, solver=Watched, machine=LOSSY, stop={"updates": 2000})
    x, residual = np.split(states[-1], [12])
    (note,) = result.notes
    assert note.startswith(f"{result.lost_updates:,} commits") and "solver.refresh" in note
    reported = float(re.search(r"drifted from x by (\S+) in norm", note)[1])
    assert reported == pytest.approx(np.linalg.norm(A @ x - B - residual), rel=5e-3)


def test_a_users_sums_may_be_a_matrix():
    class Summing(Writing):
        def program(self, problem, context):
            sums = np.full((2, 2), 3.0), np.ones((2, 2))
            return replace(super().program(problem, context), maintained=lambda *_: sums)

    solver, stop = Summing(way=BY_METHODS), {"updates": 500}
    result = asyncsim.run(problem=LASSO, solver=solver, machine=LOSSY, stop=stop)
    assert any("drifted by 4 in norm (the true norm is 2)" in note for note in result.notes)


def test_lost_writes_to_x_alone_leave_no_drift():
    result = asyncsim.run(problem=LASSO | {"form": "gram"}, machine=LOSSY, stop={"tol": 1e-8})
    assert result.lost_updates > 0 and (result.status, result.notes) == ("converged", [])


@pytest.mark.parametrize(
    "name", ["asyspcd", *(pytest.param(n, marks=pytest.mark.full) for n in ("arock", "asyflexa"))]
)
def test_the_refresh_that_the_note_names_reaches_the_optimum(name):
    scenario = {"problem": DIABETES, "solver": {"name": name}, "machine": LOSSY}
    if name == "asyflexa":  # lost writes raise the objective, at which τ would double and slow it
        scenario["solver"]["adapt_tau"] = False
    scenario |= {"stop": {"tol": 1e-8, "updates": 100_000}}
    drifted = asyncsim.run(scenario)
    every = int(re.search(r"solver\.refresh = (\d+)", " ".join(drifted.notes))[1])
    result = asyncsim.run(scenario, set={"solver.refresh": every})
    assert drifted.objective > 1534 and result.lost_updates > 0
    assert (result.status, result.notes) == ("converged", [])
    assert result.objective == pytest.approx(1533.77, abs=0.005)


@pytest.mark.full
@pytest.mark.parametrize(
    "solver", [{"name": "rapgrad"}, {"name": "rapdual"}, {"name": "bsg", "average": True}]
)
def test_a_solvers_own_sums_are_reported_too(solver):
    def drifted(machine):
        result = asyncsim.run(problem=LASSO, solver=solver, machine=machine, stop={"updates": 300})
        return any("drifted by" in note for note in result.notes)

    assert drifted(LOSSY) and not drifted({"cores": 8})


def test_a_proximal_step_starts_again_from_a_value_that_changed_under_it():
    blocks = asyncsim.Lasso(data=(A, B), lam=0.1, block_size=3).build(0).blocks
    memory, intrusions = memory_over(np.array([1.0, 2.0, 3.0]), atomic=True), [10.0]

    class Raced:
        def compare_and_write(self, memory, i, seen, value):
            if i == 1 and intrusions:
                memory.state[1:] += intrusions.pop()
            return memory.compare_and_store(i, seen, value)

    Raced.blocks = blocks
    proximal_step(Raced(), memory, 0, 3, 0.5, np.ones(9))
    np.testing.assert_allclose(memory.state, soft(np.array([1.0, 12.0, 13.0]) - 0.5, 0.05))


@pytest.mark.full
@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize("name", ["arock", "asyspcd", "asyflexa", "vr-block", "asysbcdvr"])
def test_real_cores_lose_no_commit(name, width):
    """With a tiny step every commit to a block adds the same, so x counts those that landed."""
    whole = {"vr-block": {"batch": 4}, "asysbcdvr": {"batch": 4, "stage_length": 10**9}}
    solver = {"name": name, "step": 1e-15} | whole.get(
        name, {"tau": 1} if name == "asyflexa" else {}
    )
    problem = LASSO | {"data": (np.eye(4), np.ones(4)), "lam": 0.0, "block_size": width}
    scenario = {"problem": problem, "solver": solver, "stop": {"updates": 4_000_000}}
    one, two = (asyncsim.run(scenario, machine={"cores": n}, engine="native").x for n in (1, 2))
    assert two.sum() == pytest.approx(one.sum(), rel=1e-7, abs=0)
