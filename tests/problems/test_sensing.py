import numpy as np
import pytest

import asyncsim
from asyncsim.jit import entry
from asyncsim.problems.generators import LanYang, LanYangSensing
from asyncsim.problems.kinds.sensing import Sensing
from asyncsim.problems.penalties import SmoothedScad
from asyncsim.problems.views.blocks import Blocks, whole_prox
from tests.support.lan_yang import minimise_scad, scad, scad_slope, sensing

GRID = np.linspace(-10, 10, 4001)


def test_scad_has_the_printed_values():
    penalty = SmoothedScad(0.5)
    assert [penalty.value([x]) for x in GRID] == pytest.approx(0.5 * scad(GRID))


@pytest.mark.parametrize("settings", [(0.5,), (3.0, 0.7, 2.5, 0.01), (1.0, 0.5, 3.0, 1.0)])
def test_scads_slope_and_constants_agree_with_finite_differences(settings):
    penalty, h = SmoothedScad(*settings), 1e-6
    slopes = np.array([penalty.slope(x) for x in GRID])
    differences = [(penalty.value([x + h]) - penalty.value([x - h])) / (2 * h) for x in GRID]
    assert slopes == pytest.approx(differences, abs=1e-6)
    bends = np.diff(slopes) / np.diff(GRID)
    assert -penalty.concavity() - 1e-9 <= bends.min()
    assert np.abs(bends).max() <= penalty.curvature()


@entry
def prox_of_one(blocks, i, centre, step, guess, scratch):
    return whole_prox(blocks, i, centre, step, guess, scratch)


def test_the_whole_prox_finds_the_minimiser_from_any_guess():
    blocks, random = Blocks(np.array([0, 1]), SmoothedScad(1.0), 1), np.random.default_rng(0)
    for _ in range(500):
        centre, guess = random.standard_normal(2) * 10 ** random.uniform(-3, 1.5, 2)
        step = 10 ** random.uniform(-4, 0.4)
        found = prox_of_one(blocks, 0, centre, step, guess, np.empty(1))
        assert found == pytest.approx(minimise_scad(-centre / step, 1 / step), abs=1e-11)


def test_the_measures_are_the_optimality_conditions():
    matrix, rhs, problem = sensing()
    x = 3 * np.random.default_rng(1).standard_normal(13)
    dual = scad_slope(x[:9]) - matrix.T @ scad_slope(x[9:])
    primal = matrix @ x[:9] + x[9:] - rhs
    assert Sensing(**problem).build(0).measure(x) == pytest.approx(
        {
            "objective": scad(x).sum(),
            "stationarity": np.linalg.norm([*dual, *primal]),
            "infeasibility": primal @ primal,
        }
    )


def test_other_columns_stand_in_for_a_singular_last_block():
    _, rhs, problem = sensing(last=np.ones((4, 4)))
    model = Sensing(**problem).build(0)
    assert problem["data"][0] @ model.start == pytest.approx(rhs)
    assert model.measure(model.start)["infeasibility"] == pytest.approx(0, abs=1e-20)
    with pytest.raises(asyncsim.InputError, match=r"problem\.lower: .*reorder"):
        Sensing(**problem, lower=0).build(0)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({}, "data: missing"),
        ({"data": (np.ones((3, 2)), np.ones(3))}, "3 × 2, and needs more columns"),
        ({"data": (np.ones((2, 5)), np.ones(2))}, "linearly dependent"),
        ({"generator": "lan-yang-sensing", "penalty": "l1"}, "must be smooth"),
        ({"generator": "lan-yang-sensing", "lam": 0}, "lam = 0"),
        ({"generator": "lan-yang-sensing", "penalty": {"name": "scad", "gamma": 2}}, "gamma = 2"),
        ({"generator": {"name": "lan-yang-sensing", "features": 100}}, "more than samples"),
    ],
)
def test_bad_problems_are_refused(keys, complaint):
    with pytest.raises(asyncsim.InputError, match=complaint):
        Sensing(**keys).build(0)


def test_the_generators_follow_section_4():
    data = LanYang().generate(np.random.default_rng(0))
    assert (data.matrix.shape, np.count_nonzero(data.truth)) == ((1000, 100), 20)
    assert (data.weight, data.lam) == (1 / 1000, 0.01 / 2)
    data = LanYangSensing().generate(np.random.default_rng(0))
    assert np.array_equal(data.matrix[:, 1000:].toarray(), np.eye(100))
    assert data.matrix[:, :1000].nnz == pytest.approx(10_000, rel=0.05)
    assert np.count_nonzero(data.truth) == 200
    assert data.matrix @ data.truth == pytest.approx(data.targets)
