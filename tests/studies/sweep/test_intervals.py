import numpy as np
import pytest
from scipy import stats

from asyncsim.studies.sweep.summaries import half_widths
from tests.studies.sweep.study import made_up

TRIALS = 3000


@pytest.mark.parametrize(
    ("shape", "spreads", "failing"),
    [
        ((3, 10), (1, 0, 0), 0),
        ((3, 10), (0, 1, 0), 0),
        ((3, 10), (1, 2, 0), 0),
        ((5, 5), (1, 1, 1), 0),
        ((3, 10), (1, 0, 0), 0.2),
        ((6, 10), (1, 3, 0.3), 0.2),
        ((4, 5, 3), (1, 1, 0, 0.3), 0),
    ],
)
def test_intervals_cover_the_truth_whichever_seeds_matter(shape, spreads, failing):
    random = np.random.default_rng(0)
    sizes = [*np.where(np.eye(len(shape)), shape, 1), shape]  # each seed's effect, then noise
    values = sum(s * random.normal(size=(*n, TRIALS)) for s, n in zip(spreads, sizes, strict=True))
    ran = random.random(shape) >= failing
    covered = abs(values[ran].mean(axis=0)) <= half_widths(values, ran)
    assert 0.93 < covered.mean() < 0.975


def test_a_seed_that_changes_nothing_narrows_nothing():
    table = np.random.default_rng(1).normal(size=(4, 5, 1, 20))
    alone = half_widths(table[:, :, 0], np.ones((4, 5), bool))
    assert half_widths(table.repeat(6, axis=2), np.ones((4, 5, 6), bool)) == pytest.approx(alone)


def test_the_summary_counts_data_sets_and_not_their_repeats():
    data = np.array([[1.0, 2.0, 6.0], [3.0, 1.0, 4.0]])

    def row_at(seed, cores, data_seed):
        if (cores, data_seed) == (1, 2):
            return {"status": "failed"} if seed else None
        return {"status": "budget", "objective": data[cores, data_seed]}

    axes = {"seed": [*range(10)], "machine.cores": [0, 1], "problem.generator.seed": [0, 1, 2]}
    summary = made_up(axes, row_at).summary
    for row, values in zip(summary.iloc, (data[0], data[1, :2]), strict=True):
        expected = stats.ttest_1samp(values, 0).confidence_interval()
        assert (row.objective_low, row.objective_high) == pytest.approx(expected)
