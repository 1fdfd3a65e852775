import runpy
from pathlib import Path

import numpy as np
import pytest

import asyncsim

ROOT = Path(__file__).parents[2]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scenarios" / "papers")
    return runpy.run_path(str(ROOT / "scenarios" / "papers" / "xu_yin.py"))


@pytest.mark.full
def test_every_experiment_runs_at_its_quick_size(script, tmp_path, capsys):
    script["main"]("xu-yin", script["EXPERIMENTS"], ["--out", str(tmp_path)])
    assert len(list(tmp_path.glob("*.png"))) == 5
    printed = capsys.readouterr().out
    assert "stand-in for Gisette" in printed and "not real EEG" in printed
    assert "nan" not in printed


def test_the_built_in_scenarios():
    assert asyncsim.run("streaming-bsg").objective == pytest.approx(5.53e-3, rel=0.1)
    assert asyncsim.run("tensor-bsg").metrics["relative_error"] < 0.05


@pytest.mark.full
@pytest.mark.parametrize("name", ["figure-2", "figure-5"])
def test_a_users_file_takes_the_stand_ins_place(script, tmp_path, capsys, name):
    matrix = np.random.default_rng(0).standard_normal((70, 236))
    np.savez(tmp_path / "mine.npz", X=matrix, y=matrix[:, 0] > 0)
    arguments = [name, "--data", str(tmp_path / "mine.npz"), "--out", str(tmp_path)]
    script["main"]("xu-yin", script["EXPERIMENTS"], arguments)
    assert "synthetic" not in capsys.readouterr().out
    assert (tmp_path / f"xu-yin-{name}.png").exists()


@pytest.mark.full
def test_table_2_within_a_tenth_in_all_twenty_cells(script):
    means = script["table_2_means"](100)
    for method, printed in script["TABLE_2"].items():
        np.testing.assert_allclose(means[method], printed, rtol=0.1, err_msg=method)


@pytest.mark.full
def test_theory_against_practice(tmp_path, capsys):
    runpy.run_path(str(ROOT / "analysis" / "theory_xu_yin.py"))["main"](["--out", str(tmp_path)])
    assert capsys.readouterr().out.count("under the bound throughout: True") == 4
