import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import asyncsim
from asyncsim.reports.plots.series import series
from asyncsim.reports.plots.speedup import speedups
from tests.reports.runs import SCENARIO, on_cores, pictures, words


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("name", ["plot_convergence", "plot_staleness", "plot_timeline"])
def test_a_plot_returns_the_labelled_axes_that_it_was_given(name):
    ax = Figure().subplots()
    assert getattr(on_cores(3), name)(ax) is ax
    assert ax.get_xlabel() and ax.get_ylabel()


def test_the_overview_is_saved_in_each_format():
    axes = on_cores(3).plot()
    assert len(axes) == 3
    for kind, signature in {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF"}.items():
        axes[0].figure.savefig(file := io.BytesIO(), format=kind, dpi=40)
        assert file.getvalue().startswith(signature)


def test_the_overview_leaves_out_what_was_not_recorded():
    assert len(replace(on_cores(2), staleness=None, trace=None).plot()) == 1


def test_curves_drawn_in_turn_are_the_histories_in_different_colours():
    first, second = on_cores(1), on_cores(4)
    ax = second.plot_convergence(first.plot_convergence(x="time"), x="time", label="four")
    for line, run in zip(ax.lines, (first, second), strict=True):
        assert np.array_equal(line.get_data(), [run.history["time"], run.history["stationarity"]])
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
    assert (labels(ax), ax.get_yscale()) == (["four"], "log")


def test_a_run_that_overflowed_is_drawn_up_to_a_cross():
    run = on_cores(4, {"solver.step": 50, "record.every": 100, "stop.updates": 10**4})
    run.history["stationarity"][-1] = np.inf
    ax = run.plot_convergence()
    ax.figure.canvas.draw()
    assert (run.status, ax.lines[-1].get_marker()) == ("diverged", "X")


def test_staleness_is_a_share_of_the_updates():
    shares, edges, _ = on_cores(4).plot_staleness().patches[0].get_data()
    assert shares.tolist() == [1 / 400] * 3 + [397 / 400]
    assert edges.tolist() == [-0.5, 0.5, 1.5, 2.5, 3.5]


def test_speedup_is_the_sum_of_the_speeds_or_with_a_barrier_the_slowest():
    machine = {"machine.speeds": [1, 1, 1, 0.25], "stop.updates": 2600}
    runs = [on_cores(p, machine | {"machine.sync": s}) for s in (False, True) for p in (4, 1, 2)]
    ax = asyncsim.plot_speedup(runs)
    free, held = (bars.lines[0].get_ydata().tolist() for bars in ax.containers)
    assert (free, held) == (pytest.approx([1, 2, 3.25], 0.01), pytest.approx([1, 2, 1], 0.01))
    assert labels(ax) == ["ideal", "no barrier", "barrier"]


def test_time_to_converge_leaves_out_a_point_with_a_seed_that_did_not():
    base = on_cores(1)
    done = replace(base, status="converged")
    runs = [replace(done, time=6.0), replace(done, cores=2, time=4.0), replace(done, cores=4)]
    (line,) = speedups({"": [*runs, replace(base, cores=4)]}, "solution").values()
    assert {cores: own.item() for cores, own in line.items()} == {1: 1, 2: 1.5}


def test_a_default_step_that_follows_the_cores_does_not_split_a_line():
    runs = [on_cores(p, {"solver.step": None, "seed": s}) for p in (1, 2) for s in (0, 1)]
    assert runs[0].step != runs[-1].step
    assert list(speedups(runs)) == [""]
    assert {name: len(own) for name, own in series(runs).items()} == {"1 core": 2, "2 cores": 2}
    given = [on_cores(p, {"solver.step": step}) for step in (0.1, 0.2) for p in (1, 2)]
    assert list(speedups(given)) == ["step = 0.1", "step = 0.2"]


def test_a_label_names_a_barrier_even_if_the_cores_tell_the_runs_apart():
    runs = [on_cores(2), on_cores(4, {"machine.sync": True})]
    assert list(series(runs)) == ["2 cores, no barrier", "4 cores, barrier"]


def test_a_label_is_neither_maths_nor_hidden():
    ax = asyncsim.plot_convergence({r"$\nonsense$": on_cores(1), "_b": on_cores(2)})
    ax.figure.canvas.draw()
    assert len(labels(ax)) == 2


@pytest.mark.parametrize(
    ("plot", "remedy"),
    [
        (lambda run: run.plot_convergence(y="objectve"), "did you mean 'objective'"),
        (lambda run: run.plot_convergence(y="gap"), "record.gap = true"),
        (lambda run: replace(run, staleness=None).plot_staleness(), "record.staleness = true"),
        (lambda run: asyncsim.plot_speedup([run]), "differ only in machine.cores"),
        (lambda run: asyncsim.plot_speedup([run], measure="fast"), "solution, throughput"),
        (lambda run: asyncsim.plot_convergence([]), "give a Result"),
    ],
)
def test_a_plot_that_cannot_be_made_names_the_remedy(plot, remedy):
    with pytest.raises(asyncsim.InputError, match=remedy):
        plot(on_cores(2))


def test_the_notebook_view_has_numbers_and_plots_and_opens_no_figure():
    from matplotlib import pyplot

    view = replace(on_cores(4), notes=["<b>mine</b>"])._repr_html_()
    assert "on 4 simulated cores" in view and "400 100 µs" in words(view)
    assert "<b>mine" not in view and "<b>mine</b>" in words(view)
    assert len(pictures(view)) == 2
    assert not pyplot.get_fignums()


def test_results_load_no_matplotlib_and_report_stays_callable():
    script = (
        "import sys, asyncsim; first = asyncsim.report; asyncsim.Result\n"
        "import asyncsim.reports.plots.runs\n"
        "assert callable(first) and callable(asyncsim.report)\n"
        "assert 'matplotlib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_ticks_and_seconds_do_not_share_an_axis():
    abstract = replace(on_cores(1), scenario=SCENARIO | {"delays": {"law": "constant"}})
    with pytest.raises(asyncsim.InputError, match="ticks"):
        asyncsim.plot_convergence([on_cores(1), abstract], x="time")
