import numpy as np
import pytest

import asyncsim
from asyncsim import InputError
from asyncsim.studies.sweep.store import MOST_ROWS
from tests.studies.sweep.study import decay, made_up, tuning_sweep


def curves(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines if line.get_gid()}


def test_a_saved_history_is_a_thinned_copy_of_the_runs(study, warm):
    study.tables["record"] = {"every": 1}
    study.sweep({"seed": [0, 1]})
    kept = asyncsim.Sweep.load(study.out).histories.query("seed == 1")
    whole = asyncsim.run(study.file({}), seed=1).history
    rows = kept["updates"].to_numpy(int)
    assert len(rows) <= MOST_ROWS and np.diff(rows).max() <= 5
    assert [*rows[:10], rows[-1]] == [*range(10), 300]
    for name, column in whole.items():
        assert kept[name].to_numpy() == pytest.approx(column[rows], rel=1e-12)


def test_a_curve_is_the_mean_in_a_band_that_spans_the_seeds():
    ax = made_up({"seed": [1, 2]}, lambda seed: decay(1, pace=seed)).plot("objective", "time")
    ((time, mean),) = (xy.T for xy in curves(ax).values())
    assert time[-1] == 10  # where the first run ended
    assert mean == pytest.approx((np.exp(-time) + np.exp(-time / 2)) / 2)
    band = ax.collections[0].get_paths()[0].vertices
    assert np.unique(band[band[:, 0] == 10, 1]) == pytest.approx(np.exp([-10, -5]))
    assert ax.get_yscale() == "log"


def test_a_seed_that_converged_stays_at_its_last_value():
    done = made_up({"seed": [1, 2]}, lambda seed: decay(seed, "converged", end=10 // seed))
    (xy,) = curves(done.plot("objective", "updates")).values()
    assert xy[-1] == pytest.approx([10, np.exp(-10)])


def test_a_diverged_setting_is_marked_and_leaves_the_scale_to_the_rest():
    rows = {1: decay(1), 9: decay(-60, "diverged")}
    ax = made_up({"solver.step": [1, 9]}, rows.get).plot("objective", "passes")
    ax.figure.canvas.draw()
    assert list(curves(ax)) == ["step = 1", "step = 9 (1 of 1 diverged)"]
    assert ax.get_ylim()[1] < 100


def test_each_method_gets_its_best_step_at_which_no_seed_diverged():
    with pytest.warns(UserWarning, match="solver = slow, 4, is the largest tried") as said:
        best = tuning_sweep().best()
    assert best.notes == [str(warning.message) for warning in said] and len(said) == 1
    assert (best.summary["solver.step"].tolist(), best.points, best.missing) == ([2, 4], 4, 0)
    assert list(curves(best.plot("objective", "time"))) == ["quick, step = 2", "slow, step = 4"]
    assert [text.get_text() for text in best.plot().get_xticklabels()] == ["quick", "slow"]


@pytest.mark.filterwarnings("ignore:The best")
@pytest.mark.parametrize(
    ("options", "step"),
    [({}, 2), ({"by": "objective"}, 1), ({"by": "objective", "maximize": True}, 3)],
)
def test_the_soonest_to_converge_is_best_unless_a_measure_is_named(options, step):
    def row_at(step, seed):
        if step > 3 and seed:  # a step with a seed that failed, or has yet to run, cannot win
            return {"status": "failed"} if step == 4 else None
        rate, end = {1: (2, 9), 2: (1, 5), 3: (0.1, 2)}.get(step, (50, 1))
        return decay(rate, "budget" if (step, seed) == (3, 1) else "converged", end)

    done = made_up({"solver.step": [1, 2, 3, 4, 5], "seed": [0, 1]}, row_at)
    assert done.best(**options).summary["solver.step"].tolist() == [step]


def test_a_method_with_no_sound_step_is_left_out_with_a_note():
    done = made_up({"solver.step": [1, 2]}, lambda _: decay(-1, "diverged"))
    with pytest.warns(UserWarning, match="No solver.step is best"):
        assert done.best().summary.empty
    with pytest.raises(InputError, match="not swept"):
        done.best("solver.batch")
