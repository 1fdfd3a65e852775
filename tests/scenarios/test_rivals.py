import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.full


def test_ringmasters_experiment_agrees_with_a_numpy_loop(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "analysis")
    assert runpy.run_path(str(ROOT / "analysis" / "ringmaster.py"))["main"]() < 0.25


def test_only_methods_that_weigh_workers_alike_lead_on_skewed_shards(tmp_path):
    tuned = runpy.run_path(str(ROOT / "scenarios" / "servers.py"))["main"](tmp_path)
    equal, skewed = (best.summary.set_index("solver")["gap"] for best in tuned.values())
    assert set(skewed.nsmallest(2).index) == {"malenia", "piag"}
    assert equal["asgd"] < equal["malenia"]
    assert (tmp_path / "servers.png").exists()


def scenario(name, folder):
    return runpy.run_path(str(ROOT / "scenarios" / f"{name}.py"))["main"](folder)


def test_some_local_steps_beat_one_on_a_slow_link(tmp_path):
    gaps = scenario("local_steps", tmp_path).results.set_index("solver.local_steps")["gap"]
    assert gaps[16] < gaps[1]


def test_top_k_needs_error_feedback_and_beats_whole_gradients_by_the_clock(tmp_path):
    whole, fed_back, alone = (r.metrics["gap"] for r in scenario("top_k", tmp_path).values())
    assert fed_back < alone < whole


def test_a_block_method_converges_under_each_rule(tmp_path):
    for result in scenario("own_blocks", tmp_path).values():
        assert result.stationarity < 1e-2 * result.history["stationarity"][0]
