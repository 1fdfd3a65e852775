"""Workers that each keep their own residual lose no write, and wait for nobody."""

import numpy as np
import psutil
import pytest
from scipy import sparse

import asyncsim
from asyncsim.engines.base import Horizon
from asyncsim.engines.launch import launch
from asyncsim.engines.native.replica import LOG, replicas_of
from asyncsim.engines.setup import prepare
from asyncsim.jit.memory import memory_over
from tests.engines.rig import ENDLESS, helpers_of, wait_until


def setup_on(matrix, machine=None, form="residual", solver="asyspcd"):
    targets = np.random.default_rng(0).standard_normal(matrix.shape[0])
    problem = asyncsim.Lasso(data=(matrix, targets), lam=1e-4, form=form)
    scenario = asyncsim.Scenario(problem=problem, machine=machine, solver=solver)
    return prepare(scenario, problem.build(0)), targets


def assert_all_agree(states, x, matrix, targets):
    for state in states:
        np.testing.assert_array_equal(state[: len(x)], x)
        np.testing.assert_allclose(state[len(x) :], matrix @ x - targets, atol=1e-10)


@pytest.mark.parametrize(
    ("rows", "density", "form", "replicated"),
    [
        (2_000, 1, "residual", [2, 8, 1000]),
        (8, 1, "residual", [2, 8, 1000]),
        (2_000, 1, "gram", []),
        (20_000, 0.025, "residual", [2, 8]),
        (20_000, 0.005, "residual", [2]),
        (20_000, 0.001, "residual", []),
    ],
)
def test_longer_columns_are_followed_by_more_workers(rows, density, form, replicated):
    matrix = sparse.random(rows, 3, density, "csc", random_state=0)
    workload = setup_on(matrix.toarray() if density == 1 else matrix, form=form)[0].program.workload
    assert [cores for cores in (1, 2, 8, 1000) if workload.is_replicated(cores)] == replicated


def three_workers(matrix):
    """Uncompiled, so that a test says who runs when."""
    setup, targets = setup_on(matrix)
    replicas, shared = replicas_of(setup.program, 3), setup.program.state
    states = replicas.states[:, : len(shared)]
    memories = [replicas.memory(memory_over(own), shared, k) for k, own in enumerate(states)]
    return setup.program.kernel.problem, memories, shared[: matrix.shape[1]], targets


@pytest.mark.parametrize("kind", [np.asarray, sparse.csc_array])
def test_no_addition_is_lost_in_any_order_of_writing_and_catching_up(kind):
    random = np.random.default_rng(0)
    matrix = random.standard_normal((5, 3))
    problem, memories, x, targets = three_workers(kind(matrix))
    expected = np.zeros(3)
    for core, i, amount, action in random.integers(3, size=(400, 4)):
        memory = memories[core]
        if action == 0:
            memory.catch_up()
            continue
        expected[i] += amount
        if action == 1:
            memory.add(i, float(amount))
            problem.smooth.follow(memory, i, float(amount))
        else:
            while not problem.compare_and_write(memory, i, seen := memory.state[i], seen + amount):
                pass
        assert_all_agree([memory.state], memory.state[:3], matrix, targets)
    for memory in memories:
        memory.catch_up()
    np.testing.assert_array_equal(x, expected)
    assert_all_agree([memory.state for memory in memories], x, matrix, targets)


@pytest.mark.parametrize("missed", [LOG - 1, LOG, LOG + 1, 2 * LOG + 7])
def test_a_worker_that_has_been_lapped_finds_the_write_that_left_the_log(missed):
    matrix = np.random.default_rng(0).standard_normal((2, 3))
    problem, (writer, sleeper, _), x, targets = three_workers(matrix)
    problem.write(writer, 0, 5.0)
    for k in range(1, missed):
        problem.write(writer, 1, float(k % 2 + 1))
    problem.write(sleeper, 1, 7.0)  # over a value that it never saw
    sleeper.catch_up()
    assert x.tolist() == [5, 7, 0]
    assert_all_agree([sleeper.state], x, matrix, targets)
    problem.write(writer, 2, 1.0)
    sleeper.catch_up()
    assert sleeper.state[:3].tolist() == [5, 7, 1]


def workers_among(processes):
    return [process for process in processes if not process.children()]


def test_a_crowd_keeps_every_residual_true_waits_for_no_sleeper_and_ends_with_a_death():
    matrix = np.random.default_rng(1).standard_normal((500, 400))
    setup, targets = setup_on(matrix, {"cores": 8}, solver={"name": "asyspcd", "step": 1e-3})
    others = set(helpers_of(psutil.Process()))
    with launch("native", setup) as engine:
        shared, x = engine._shared, engine.state[:400]
        engine.advance(Horizon(30_000))
        assert np.count_nonzero(x) > 350
        assert_all_agree([engine.state, *shared.states()], x, matrix, targets)

        victim = workers_among(set(helpers_of(psutil.Process())) - others)[0]
        written = shared.replicas.places.diagonal()
        before = written.copy()
        engine._pool.tell((engine.updates, ENDLESS))
        wait_until(lambda: (written > before).any())
        victim.suspend()
        before = written.copy()
        wait_until(lambda: (written > before + LOG).any())
        victim.kill()
        with pytest.raises(asyncsim.RunError, match="killed by SIGKILL"):
            engine._pool.replies()


@pytest.mark.full
@pytest.mark.parametrize(
    ("machine", "refresh"),
    [({}, 1000), ({"sync": True}, None), ({"lock": "block"}, None), ({"lock": "global"}, 1000)],
)
def test_barriers_locks_and_stages_keep_every_residual_true(machine, refresh):
    matrix = np.random.default_rng(1).standard_normal((500, 400))
    solver = {"name": "asyspcd", "step": 1e-2, "refresh": refresh}
    setup, targets = setup_on(matrix, {"cores": 4} | machine, solver=solver)
    with launch("native", setup) as engine:
        for updates in (2_500, 20_000):
            engine.advance(Horizon(updates))
            states = [engine.state, *engine._shared.states()]
            assert_all_agree(states, engine.state[:400], matrix, targets)
    assert len(states) == (2 if machine.get("lock") == "global" else 5)


class CountingKernel(asyncsim.Kernel):
    """Coordinate descent that counts its commits in one more cell of the state."""

    problem: asyncsim.Coordinates
    fault: int

    def compute(self, state, job):
        job.proposal[0] = self.problem.partial(state, job.block)

    def commit(self, memory, job):
        value = memory.state[job.block] - 0.1 * job.proposal[0]
        if self.fault == 1:
            memory.store(job.block, value)
        else:
            self.problem.write(memory, job.block, value)
        if self.fault == 2:
            memory.state[-1] += 1
        else:
            memory.add(len(memory.state) - 1, 1.0)


class Counting(asyncsim.Solver):
    fault: int = 0

    def program(self, problem, context):
        return asyncsim.Program(
            CountingKernel(problem.coordinates, self.fault),
            np.append(problem.state(), 0.0),
            problem.workload,
            proposal_size=1,
            metrics=lambda kernel, state: {"counted": state[-1]},
        )


@pytest.mark.parametrize(
    ("engine", "cores"),
    [("sim", 1), *(pytest.param("native", cores, marks=pytest.mark.full) for cores in (1, 2))],
)
def test_a_users_kernel_shares_its_own_cells_and_hears_of_writes_that_go_astray(engine, cores):
    matrix = np.random.default_rng(1).standard_normal((200, 50))
    problem = asyncsim.Lasso(data=(matrix, matrix.sum(axis=1)), lam=0, form="residual")
    scenario = {"problem": problem, "machine": {"cores": cores}, "stop": {"updates": 200_000}}
    right, unfollowed, direct = (
        asyncsim.run(scenario, solver=Counting(fault=fault), engine=engine) for fault in range(3)
    )
    assert (right.history["counted"][-1], right.notes) == (200_000, [])
    np.testing.assert_allclose(right.x, 1.0)
    assert any("out of step with x" in note for note in unfollowed.notes)
    assert any("no other saw" in note for note in direct.notes) == (cores > 1)
