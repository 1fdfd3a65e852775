"""Writes under stripe locks lose nothing, and a lock that is never released hangs nothing."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from scipy import sparse

import asyncsim
from asyncsim.engines.base import Horizon
from asyncsim.engines.launch import launch
from asyncsim.engines.native.stripes import new_locks, stripe_width, striped
from asyncsim.engines.setup import prepare
from asyncsim.jit import entry
from asyncsim.jit.memory import checksum_of, memory_over
from tests.engines.rig import ENDLESS, helpers_of


def setup_on(matrix, cores=1, form="residual"):
    targets = np.random.default_rng(0).standard_normal(matrix.shape[0])
    problem = asyncsim.Lasso(data=(matrix, targets), lam=1e-4, form=form)
    scenario = asyncsim.Scenario(problem=problem, machine={"cores": cores})
    return prepare(scenario, problem.build(0)), targets


@pytest.mark.parametrize(
    ("rows", "density", "form", "width"),
    [
        (2_000, 1, "residual", 512),
        (2_000, 1, "gram", 0),
        (8, 1, "residual", 0),
        (20_000, 0.25, "residual", 2048),
        (20_000, 0.01, "residual", 4096),
        (20_000, 0.002, "residual", 0),
    ],
)
def test_only_long_columns_are_added_under_locks(rows, density, form, width):
    matrix = sparse.random(rows, 3, density, "csc", random_state=0)
    setup, _ = setup_on(matrix.toarray() if density == 1 else matrix, form=form)
    assert stripe_width(setup.program.kernel) == width


@entry
def write_in_every_way(memory, ones, places, times):
    for _ in range(times):
        memory.add_dense(3, 1.0, ones)
        memory.add_sparse(3, 10.0, places, ones[: len(places)])
        memory.add(20, 100.0)
        seen = memory.state[21]
        while not memory.compare_and_store(21, seen, seen + 1000.0):
            seen = memory.state[21]


def test_vectors_and_single_cells_can_be_written_together():
    state, locks, checksums = np.zeros(80), new_locks(80, 32), np.zeros((4, 1), np.int64)
    places, times = np.array([69, 17, 18, 28, 29, 0], np.uint32), 100_000

    def write(checksum):
        memory = striped(memory_over(state, atomic=True, checksum=checksum), locks, 32)
        write_in_every_way(memory, np.ones(70), places, times)

    write(checksums[0])  # which compiles
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(write, checksums))
    once = np.zeros(80)
    once[3:73] = 1
    once[3 + places] += 10
    once[20:22] += 100, 1000
    np.testing.assert_array_equal(state, 5 * times * once)
    assert checksum_of(state) == int(checksums.sum()) % 2**64


def test_a_crowd_keeps_the_residual_true_and_outlives_no_dead_holder():
    matrix = np.random.default_rng(1).standard_normal((1_500, 1_200))
    setup, targets = setup_on(matrix, cores=8)
    others = set(helpers_of(psutil.Process()))
    with launch("native", setup) as engine:
        engine.advance(Horizon(30_000))
        x, residual = np.split(engine.state, [1_200])
        assert np.count_nonzero(x) > 1_000
        np.testing.assert_allclose(residual, matrix @ x - targets, atol=1e-11)

        engine._shared.locks[:] = 1  # as the victim would leave them
        started = set(helpers_of(psutil.Process())) - others
        next(process for process in started if not process.children()).kill()
        with pytest.raises(asyncsim.RunError, match="killed by SIGKILL"):
            engine.advance(Horizon(ENDLESS))
