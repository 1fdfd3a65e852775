"""Streams, tensors, bilinear models and their data."""

import numpy as np
import pytest

import asyncsim
from asyncsim.jit import entry
from asyncsim.problems.forms.sampled import violation
from asyncsim.problems.penalties import ElasticNet, GroupLasso
from asyncsim.problems.views.blocks import Blocks, cut

EEG = {"name": "eeg-stand-in", "samples": 40, "channels": 3, "features": 12}
BILINEAR = {"kind": "bilinear-logistic", "generator": EEG, "rank": 2}
TENSOR = {"kind": "tensor-recovery", "size": 4, "slices": 2, "samples": 30, "rank": 2}


def built(problem, seed=0):
    return asyncsim.Scenario(problem=problem).problem.build(seed)


@pytest.mark.parametrize(
    "problem", [{"kind": "streaming-least-squares", "features": 5}, TENSOR, BILINEAR]
)
def test_gradients_match_finite_differences(problem):
    model = built(problem)
    x = np.random.default_rng(0).standard_normal(len(model.start))
    nudges = 1e-6 * np.eye(len(x))
    differences = [(model.objective(x + h) - model.objective(x - h)) / 2e-6 for h in nudges]
    np.testing.assert_allclose(model.value_and_gradient(x)[1], differences, atol=1e-6)
    assert model.stationarity(x) == pytest.approx(np.linalg.norm(differences))


def test_the_tensor_has_rank_two_and_its_factors_fit_every_measurement():
    model, ones, outside = built(TENSOR | {"lam": 0.5}), np.ones(4), np.array([1, 0, 0, 1])
    x = np.concatenate([ones, -outside, ones, outside, ones, outside])
    row = model.measure(x)
    assert row["relative_error"] == 0 and row["objective"] == pytest.approx(0.5 * 18)


def test_held_out_samples_are_not_trained_on():
    model, other = (built(BILINEAR | {"holdout": 10}, seed) for seed in (0, 1))
    assert len(model.training.target) == 30 and "not real EEG" in model.notes[0]
    assert not np.isin(model.held_out.matrix.sum(1), model.training.matrix.sum(1)).any()
    always_positive = np.append(np.zeros(14), 1.0)
    assert model.measure(always_positive)["accuracy"] == np.mean(model.held_out.target > 0)
    assert not np.array_equal(model.start, other.start)


def test_a_users_file_gives_the_same_model_as_its_arrays(tmp_path):
    made = built(BILINEAR)
    np.savez(tmp_path / "eeg.npz", X=made.training.matrix, y=made.training.target + 2)
    read = built(
        {"kind": "bilinear-logistic", "data": tmp_path / "eeg.npz", "channels": 3, "rank": 2}
    )
    assert read.objective(read.start) == made.objective(made.start) and not read.notes


def test_the_linear_generators_keep_the_papers_scaling():
    finite = built({"kind": "lasso", "generator": {"name": "gaussian", "features": 5}})
    assert finite.objective(finite.truth) == pytest.approx(0.005, rel=0.1)
    clouds = built({"kind": "logistic", "generator": "two-clouds"})
    centred = clouds.matrix - 5 * clouds.targets[:, None]
    assert clouds.targets.sum() == 0 and centred.std() == pytest.approx(1, rel=0.01)


def test_violation_is_the_distance_from_zero_to_the_subdifferential():
    boxed = Blocks(cut(6, 1), ElasticNet(1.0, 0.0), 5, -2.0, 2.0)
    x, gradient = np.array([0, 0, 1, 2, -2, 0.0]), np.array([0.5, -3, 1, -9, -1, 4.0])
    assert violation(boxed, x, gradient) == pytest.approx(np.linalg.norm([0, 2, 2, 0, 2, 4]))
    groups = Blocks(cut(6, 2), GroupLasso(5.0), 6)
    x, gradient = np.array([0, 0, 0, 0, 0.3, 0.4]), np.array([1, 1, 6, 8, -3, -2.0])
    assert violation(groups, x, gradient) == pytest.approx(np.linalg.norm([0, 5, 2]))


@entry
def subgradient(penalty, block, into):
    penalty.subgradient(block, into)


def test_a_penalty_gets_its_subgradient_from_its_proximal_map():
    into = np.empty(2)
    subgradient(GroupLasso(5.0), np.array([0.3, -0.4]), into)
    np.testing.assert_allclose(into, [3, -4], rtol=1e-7)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (TENSOR | {"slices": 5}, "problem.slices = 5: it must be at most size, 4"),
        (TENSOR | {"size": 10**4}, "GiB.*lower size or samples"),
        (BILINEAR | {"channels": 5}, "problem.channels = 5: .*divides the 12"),
        (BILINEAR | {"holdout": 40}, "problem.holdout = 40: it must be fewer"),
        (BILINEAR | {"data": "iris"}, "problem.data: a generator makes its own"),
        (BILINEAR | {"generator": EEG | {"features": 13}}, "a multiple of channels, 3"),
        ({"kind": "bilinear-logistic"}, "problem.data: missing"),
        ({"kind": "bilinear-logistic", "data": "iris"}, "problem.channels: missing"),
    ],
)
def test_refusals(problem, message):
    with pytest.raises(asyncsim.InputError, match=message):
        built(problem)
