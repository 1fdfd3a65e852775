import math

import numpy as np
import pytest

import asyncsim
from tests.support.lan_yang import (
    CONCAVITY as MU,
    CURVATURE as L,
    minimise_scad,
    on_many_cores,
    run,
    scad_slope,
    sensing,
)
from tests.support.transcription import chosen_blocks

MATRIX, RHS, PROBLEM = sensing()
TOL = {"tol": 1e-7, "passes": 20_000}


def plain_rapdual(matrix, rhs, blocks, choices, s):
    """Algorithms 3 and 4, with (3.10) and (3.11). Also returns the theorem's s."""
    count = len(blocks)
    c = (2 * MU + L) * max(np.linalg.norm(matrix[:, block], 2) for block in blocks) ** 2 / MU
    alpha = 1 - 2 / (count * (math.sqrt(1 + 8 * c) + 1))
    tau, eta = alpha / (1 - alpha), (alpha - (count - 1) / count) * MU / (1 - alpha)
    x, last = np.zeros(matrix.shape[1]), rhs
    for first in range(0, len(choices), s):
        centre, before, g = x.copy(), x.copy(), -last
        for chosen in choices[first : first + s]:
            g = (tau * g + matrix @ (count * alpha * (x - before) + x) - rhs) / (1 + tau)
            y = -(scad_slope(-g) + 2 * MU * (-g - last))
            before = x.copy()
            for i in blocks[chosen]:
                linear = matrix[:, i] @ y - 2 * MU * centre[i] - eta * x[i]
                x[i] = minimise_scad(linear, 2 * MU + eta)
        last = np.array([minimise_scad(v, 2 * MU) for v in y - 2 * MU * last])
    big = (2 + L / MU) * max(2, L**2 / MU**2)
    return np.concatenate([x, last]), math.ceil(-math.log(big) / math.log(alpha))


@pytest.mark.parametrize(("batch", "blocks"), [(False, 9), (True, 1)])
def test_rapdual_is_algorithms_3_and_4(batch, blocks):
    result = run(PROBLEM, 120, name="rapdual", batch=batch, inner=40)
    spans = np.arange(9).reshape(blocks, -1)
    expected, s = plain_rapdual(MATRIX, RHS, spans, chosen_blocks(result), 40)
    assert result.x == pytest.approx(expected, rel=1e-8, abs=1e-10)
    assert result.prox_evaluations == 120 * (9 if batch else 1)
    assert run(PROBLEM, 0, name="rapdual", batch=batch).scenario["solver"]["inner"] == s


def test_wide_blocks_and_a_general_last_block():
    last = np.random.default_rng(1).standard_normal((4, 4))
    result = run(sensing(last=last)[2] | {"block_size": 3}, 60, name="rapdual", inner=20)
    matrix, rhs = np.linalg.solve(last, MATRIX), np.linalg.solve(last, RHS)
    expected, _ = plain_rapdual(matrix, rhs, np.arange(9).reshape(3, 3), chosen_blocks(result), 20)
    assert result.x == pytest.approx(expected, rel=1e-8, abs=1e-10)


@on_many_cores
def test_many_cores_meet_the_optimality_conditions(engine, machine):
    matrix, rhs, problem = sensing(8, 40)
    solver = {"name": "rapdual", "inner": "s/10"}
    result = asyncsim.run(problem=problem, solver=solver, machine=machine, stop=TOL, engine=engine)
    x, last = np.split(result.x, [40])
    assert matrix @ x + last == pytest.approx(rhs, abs=1e-6)
    assert scad_slope(x) == pytest.approx(matrix.T @ scad_slope(last), abs=1e-6)
    assert "no theorem" in result.notes[0]


def test_a_box_holds_all_but_the_last_block():
    problem = PROBLEM | {"lower": 0.1, "upper": 0.5}
    result = asyncsim.run(problem=problem, solver={"name": "rapdual", "inner": "s/10"}, stop=TOL)
    assert result.status == "converged"
    assert (result.x[:9].min(), result.x[:9].max()) == (0.1, 0.5)
    assert np.abs(result.x[9:]).max() > 1


def test_admm_sweeps_the_blocks_then_the_last_and_then_the_multiplier():
    rho, x, last, y = 2 * L, np.zeros(9), RHS, -scad_slope(RHS)
    for _ in range(6):
        for i, column in enumerate(MATRIX.T):
            others = MATRIX @ x - column * x[i] + last - RHS
            x[i] = minimise_scad(column @ (y + rho * others), rho * column @ column)
        last = np.array([minimise_scad(v, rho) for v in y + rho * (MATRIX @ x - RHS)])
        y = y + rho * (MATRIX @ x + last - RHS)
    result = run(PROBLEM, 6 * 9, name="admm")
    assert result.x == pytest.approx(np.concatenate([x, last]), rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("solver", [{"name": "admm"}, {"name": "rapdual", "inner": "s/10"}])
def test_an_empty_column_does_no_harm(solver):
    whole = PROBLEM["data"][0].copy()
    whole.data[whole.indptr[2] : whole.indptr[3]] = 0
    result = asyncsim.run(problem=PROBLEM | {"data": (whole, RHS)}, solver=solver, stop=TOL)
    assert (result.status, result.x[2]) == ("converged", 0)


def test_a_mismatch_names_the_solvers_that_can():
    with pytest.raises(asyncsim.InputError, match=r"sum over samples; use .*rapdual.*admm"):
        run(PROBLEM, 1, name="rapgrad")
    grouped = {"kind": "lasso", "data": (MATRIX, RHS), "lam": 1, "penalty": "group-lasso"}
    with pytest.raises(asyncsim.InputError, match=r"couples them; use .*rapgrad"):
        run(grouped, 1, name="rapdual")


def test_lost_writes_do_not_move_the_constraint():
    machine = {"cores": 4, "compute": {"law": "exponential"}, "writes": "lossy"}
    solver = {"name": "rapdual", "inner": "s/10"}
    result = asyncsim.run(problem=PROBLEM, solver=solver, machine=machine, stop={"passes": 5000})
    assert result.lost_updates > 0
    assert result.metrics["infeasibility"] < 1e-8
