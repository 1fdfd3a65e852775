import html
import re
import shlex

import numpy as np
import pytest
from PIL import Image, ImageChops

import asyncsim
from asyncsim.reports.lessons import LESSONS
from asyncsim.reports.lessons.replay import replay
from asyncsim.scenario import load
from asyncsim.studies.audit import audit
from tests.reports.runs import data_of, words

WITH_PLAYER = [name for name in LESSONS if name not in ("divergence", "fast-workers")]


@pytest.mark.parametrize("name", WITH_PLAYER)
def test_acting_out_a_pages_frames_gives_the_engines_path(lesson, name):
    """A student who copies cells and takes gradient steps as told must land where x did."""
    data = data_of(lesson(name)[0])
    hessian = np.array(data["hessian"])
    for runs in data["runs"]:
        for step, run in zip(data["steps"], runs, strict=True):
            x, copies, version = np.array(run["path"][0]), {}, 0
            for frame in run["frames"]:
                update = run["updates"][frame["update"]]
                copy = copies.setdefault(frame["update"], np.full(2, np.nan))
                if frame["kind"] != "commit":
                    cells = slice(None) if frame["kind"] == "read" else frame["cell"]
                    copy[cells] = x[cells]
                    continue
                x[update["block"]] -= step * hessian[update["block"]] @ copy
                assert update["staleness"] == version - update["since"]
                version += 1
                assert copy == pytest.approx(update["view"], rel=1e-5, abs=1e-9)
                assert x == pytest.approx(run["path"][version], rel=1e-5, abs=1e-9)
            assert version >= 4


def test_only_unlocked_reads_of_one_cell_at_a_time_see_phantoms(lesson):
    machines = data_of(lesson("phantom-read")[0])["runs"]
    seen = [any(update["phantom"] for update in runs[1]["updates"]) for runs in machines]
    assert seen == [True, False, False]


@pytest.mark.parametrize("seed", range(4))
def test_phantoms_by_value_are_the_audits_inconsistent_reads(seed):
    scenario = load("teach-phantom-read", {"seed": seed, "machine.cores": 8, "solver.step": 0.05})
    updates = replay(scenario).updates
    share = audit(asyncsim.run(scenario, stop={"time": 18e-6})).inconsistent_share
    assert 0 < np.mean([update.phantom for update in updates]) == pytest.approx(share)


def test_the_stability_map_is_the_recurrence_and_its_roots(lesson):
    data = data_of(lesson("divergence")[0])
    for delay, runs in zip(data["delays"], data["runs"], strict=True):
        for step, run in zip(data["steps"], runs, strict=True):
            x = [1.0]
            for k in range(len(run["path"]) - 1):
                x.append(x[k] - step * x[max(k - delay, 0)])
            assert run["path"] == pytest.approx(x, rel=1e-3, abs=1e-12)
            roots = np.roots(np.polyadd([1, -1] + [0] * delay, [step]))
            assert run["diverged"] == (np.abs(roots).max() > 1)


def test_the_animation_is_a_slide_that_moves(lesson):
    with Image.open(lesson("divergence")[1]) as gif:
        assert (gif.size, gif.n_frames) == ((1280, 720), 51)
        first = gif.convert("RGB")
        gif.seek(20)
        assert ImageChops.difference(first, gif.convert("RGB")).getbbox()
        assert first.getpixel((0, 0)) == (255, 255, 255)
    asyncsim.reports.pages.refuse_foreign(lesson("divergence")[1], overwrite=False)


def numbers(path, pattern):
    return np.array(re.findall(pattern, words(path.read_text("utf-8"))), float)


def test_the_tables_bear_out_the_lessons(lesson):
    staleness = numbers(lesson("stale-read")[0], r"(\d) (\d\.\d\d) \d+")
    assert staleness[:, 1] == pytest.approx([0, 1, 3, 3, 7], abs=0.01)
    cores, free, held = numbers(lesson("barrier")[0], r"(\d+) (\d+\.\d\d) (\d+\.\d\d) \d+\.\d\d").T
    harmonic = np.cumsum(1 / np.arange(1, 65))[cores.astype(int) - 1]
    assert free == pytest.approx(cores, rel=0.02)
    assert held == pytest.approx(cores / harmonic, rel=0.03)
    blocks = numbers(lesson("block-delay")[0], r"([\d.]+)% (\d\.\d\d) (\d\.\d\d)")
    assert blocks == pytest.approx(np.array([[20, 1 / 4, 4], [50, 1, 1]]), rel=0.05)


@pytest.mark.parametrize("name", LESSONS)
def test_the_command_that_a_lesson_suggests_runs(lesson, cli, name):
    command = re.search("<pre><code>asyncsim (.*?)</code>", lesson(name)[0].read_text("utf-8"))[1]
    assert cli(*shlex.split(html.unescape(command)), "--json").json()["status"] == "budget"


def test_the_command_lists_suggests_and_spares_other_files(cli, tmp_path):
    assert all(name in cli("teach").out for name in LESSONS)
    assert "did you mean 'barrier'" in cli("teach", "barier").err
    (mine := tmp_path / "stale-read.html").write_text("mine")
    assert (cli("teach", "stale-read", "--out", tmp_path).status, mine.read_text()) == (2, "mine")
    assert cli("teach", "stale-read", "--out", mine).status == 2
    made = cli("teach", "stale-read", "--out", tmp_path, "--overwrite", "--json")
    assert made.json() == {"files": [str(mine)]} and data_of(mine)["runs"]


def test_only_asgd_settles_where_the_workers_pulls_cancel(lesson):
    data = data_of(lesson("fast-workers")[0])
    asgd, *fair = ([run["rest"] for run in runs] for runs in data["runs"])
    weighted = [np.average([1, -1], weights=[ratio, 1]) for ratio in data["ratios"]]
    assert asgd == pytest.approx(weighted, abs=0.05)  # a step
    assert not np.any(fair)
