import re
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import asyncsim
from asyncsim.reports import pages
from tests.reports.runs import SCENARIO, on_cores, pictures, report, section, sections, words
from tests.studies.sweep.study import tuning_sweep
from tests.support.transcription import regression_data


def test_a_folder_of_runs_gets_its_plots_first_and_its_settings_last(comparison):
    page = comparison.read_text("utf-8")
    names = ["convergence", "speedup", "results", "staleness", "timeline", "audit", "settings"]
    assert sections(page) == names  # no theorem covers the solver
    assert all('class="reading"' in section(page, name) for name in names if name != "results")
    assert all("time on the machine" in pictures(section(page, names[0]))[k] for k in (0, 3))
    assert "varied machine.cores 1, 2, 10" in words(section(page, "settings"))
    assert all("cores-10" in pictures(section(page, n))[0] for n in ("convergence", "staleness"))
    assert "updates a second" in pictures(section(page, "speedup"))[0]
    assert len(pictures(section(page, "timeline"))) == 3
    assert "selection uniform" in words(section(page, "audit"))
    assert "Updates were up to 9 commits out of date" in section(page, "audit")


def test_one_bare_run_gets_only_what_it_can_show(tmp_path, undrawn):
    page = report(replace(on_cores(1), trace=None), tmp_path)
    assert sections(page) == ["convergence", "settings"] and "kept no trace" in footer(page)
    assert re.search('alt="(.*?)"', page)[1].endswith("by updates")


def footer(page):
    return page[page.index("<footer>") :]


def test_the_command_replaces_its_own_report_and_no_other_file(cli, tmp_path, undrawn):
    on_cores(2).save(tmp_path)
    assert cli("report", tmp_path, "--json").json() == {"files": [str(tmp_path / "report.html")]}
    assert cli("report", tmp_path / "result.json", "--title", "Again").status == 0
    assert "<h1>Again</h1>" in (tmp_path / "report.html").read_text("utf-8")
    (mine := tmp_path / "mine.html").write_text("notes")
    refused = cli("report", tmp_path, "--out", mine)
    assert (refused.status, mine.read_text()) == (2, "notes") and "--overwrite" in refused.err
    assert cli("report", tmp_path, "--out", mine, "--overwrite").status == 0
    assert pages.SIGNATURE in mine.read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("absent", "no such folder"),
        ("empty", "no results"),
        ("a.txt", "a file"),
        ("bad", "damaged"),
    ],
)
def test_a_folder_without_results_is_refused_in_a_line(cli, tmp_path, name, complaint):
    for folder in ("empty", "bad"):
        (tmp_path / folder).mkdir()
    for file in ("a.txt", "bad/arrays.npz"):
        (tmp_path / file).write_text("text")
    outcome = cli("report", tmp_path / name)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1) and complaint in outcome.err
    assert not list(tmp_path.rglob("*.html"))


def test_a_damaged_result_costs_no_other(tmp_path, undrawn):
    on_cores(2).save(tmp_path / "good")
    shutil.copytree(tmp_path / "good", tmp_path / "cut")
    (tmp_path / "cut/arrays.npz").write_bytes((tmp_path / "good/arrays.npz").read_bytes()[:300])
    page = report(tmp_path, tmp_path)
    assert "arrays.npz is damaged" in page and "on 2 simulated cores" in page


def test_runs_that_diverged_never_began_or_kept_nothing_are_reported(tmp_path):
    runs = {
        "diverged": on_cores(4, {"solver.step": 1e80, "record.every": 100}),
        "empty": on_cores(2, {"stop.updates": 0}),
        "bare": replace(on_cores(1), staleness=None, trace=None),
    }
    page = report(runs, tmp_path)
    assert "3 runs: 2 spent the budget, 1 diverged" in page
    assert "selection cannot tell" in words(section(page, "audit"))
    assert "kept no trace" in section(page, "timeline") and "is empty" in section(page, "audit")


def test_users_text_in_a_plot_stays_text():
    label = "</text><script>$x^$ & 漢"
    address = pages.picture(lambda ax: asyncsim.plot_staleness({label: on_cores(1)}, ax))
    assert f"{label}: mean 0" in ElementTree.fromstring(pictures(address)[0]).itertext()


def test_a_logarithmic_axis_names_its_powers():
    (picture,) = pictures(pages.picture(lambda ax: ax.semilogy([1e-2, 10])))
    assert {"10⁻²", "10⁻¹", "10⁰", "10¹"} <= set(ElementTree.fromstring(picture).itertext())


@pytest.fixture
def with_theorem(tmp_path):
    matrix, targets = regression_data()
    np.savetxt(data := tmp_path / "data.csv", np.column_stack([matrix, targets]), delimiter=",")
    problem = {"kind": "lasso", "data": str(data), "lam": 0.1}
    solver = {"name": "asyflexa", "tau": 0.5, "step": 1e-9}  # small enough for its theorem
    return asyncsim.run(SCENARIO, problem=problem, solver=solver), data


def test_a_missing_or_changed_data_file_costs_only_the_bounds(with_theorem, tmp_path, undrawn):
    result, data = with_theorem
    whole = report(result, tmp_path)
    assert all(bound.theorem in words(whole) for bound in asyncsim.bounds(result))
    assert "Cannelli" in section(whole, "bounds") and "<img" in section(whole, "bounds")
    data.write_text("".join(data.read_text().splitlines(keepends=True)[1:]))
    assert "data.csv has changed" in footer(report(result, tmp_path))
    data.unlink()
    without = report(result, tmp_path)
    assert "data.csv" in footer(without)
    assert sections(without) == [name for name in sections(whole) if name != "bounds"]
    assert all(section(without, name) == section(whole, name) for name in sections(without))


def plug_in(tmp_path):
    """A file that leaves a mark if it is run."""
    (file := tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    return str(file)


@pytest.mark.parametrize(
    ("table", "key", "tag"), [("problem", "penalty", "name"), ("machine", "compute", "law")]
)
def test_a_stored_result_runs_no_plug_in(with_theorem, tmp_path, undrawn, table, key, tag):
    result, _ = with_theorem
    result.scenario[table][key] = {tag: plug_in(tmp_path)}
    result.save(tmp_path / "saved")
    assert "plug-in" in footer(report(tmp_path / "saved", tmp_path))
    assert not (tmp_path / "ran").exists()


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    grid = {"machine.cores": [1, 2, 4], "machine.speeds": [[1, 1], [2, 2, 2, 2]], "seed": [0, 1]}
    asyncsim.sweep(SCENARIO, grid, out=folder, jobs=1)
    return folder


def test_a_sweep_gets_its_table_speedup_failures_and_some_whole_runs(swept, tmp_path):
    page = report(swept, tmp_path)
    assert "A sweep of 12 points: 10 spent the budget, 2 failed" in page
    assert "2 failed: machine.speeds" in words(page)
    assert "4 of its points were simulated again" in words(page)
    assert "speeds = [2, 2, 2, 2]" in pictures(section(page, "speedup"))[0]
    assert len(pictures(section(page, "timeline"))) == 4


def test_a_sweeps_curves_and_best_steps_need_no_run(tmp_path):
    page = report(tuning_sweep(), tmp_path)
    convergence = section(page, "convergence")
    best = pictures(convergence)[0]
    assert "slow, step = 4" in best and "quick, step = 2" in best and "step = 1" not in best
    assert "at its best step, “quick, step = 2” ended lowest" in words(page)
    assert "The best solver.step for solver = slow, 4, is the largest tried" in words(convergence)


def test_a_sweep_of_format_1_gets_its_curves_by_running_again(tmp_path, undrawn):
    page = report(Path(__file__).parents[1] / "stability/format-1/sweep", tmp_path)
    assert "2 of 2 points were saved with no history" in page
    assert "by time" in section(page, "convergence")


@pytest.mark.parametrize("edit", ["plug-in", "step"])
def test_a_sweep_shows_no_run_but_its_own(swept, tmp_path, undrawn, edit):
    sweep = asyncsim.Sweep.load(swept)
    sweep.scenario["solver"] |= {"step": 0.01} if edit == "step" else {"name": plug_in(tmp_path)}
    page = report(sweep, tmp_path)
    assert ("no longer gives the saved row" if edit == "step" else "never runs code") in page
    assert "<img" in section(page, "speedup") and "timeline" not in sections(page)
    assert "is shown for 0 of 2 lines" in words(page)
    assert not (tmp_path / "ran").exists()


def test_a_sweep_with_no_finished_point_says_so(swept, tmp_path):
    shutil.copy(swept / "sweep.json", tmp_path)
    assert "12 points have yet to run" in report(tmp_path, tmp_path)
