"""Forecasts from a few measurements, and the ranges of predictions."""

import importlib
from pathlib import Path

import pytest

import asyncsim
from asyncsim.studies.uncertainty import WIDTHS, with_range
from asyncsim.studies.validation.forecast import Forecast
from tests.support.plain import Descent, bowl
from tests.support.schedules import quadratic

ROOT = Path(__file__).parents[2]
COUNTS = 1, 2, 4, 8, 16, 32


def curve(rule, counts=COUNTS):
    return {n: rule(n) for n in counts}


def amdahl(n):
    return n / (1 + 0.1 * (n - 1))


def test_with_ideal_cores_a_forecast_is_amdahls_law():
    made = Forecast(curve(amdahl, (1, 2, 4)), curve(float))
    assert [made.speedup(n) for n in (4, 8, 32)] == pytest.approx([*map(amdahl, (4, 8, 32))])


def test_it_is_over_another_baseline_too():
    over_two = curve(lambda n: amdahl(n) / amdahl(2), (2, 4, 8))
    made = Forecast(over_two, curve(lambda n: n / 2, COUNTS[1:]), baseline=2)
    assert made.speedup(32) == pytest.approx(amdahl(32) / amdahl(2))


@pytest.mark.parametrize("model", [lambda n: min(n, 6), lambda n: n if n <= 8 else n / 3, amdahl])
def test_a_model_that_the_measurements_bear_out_is_followed(model):
    made = Forecast(curve(model, (1, 2, 4)), curve(model))
    assert curve(made.speedup, COUNTS[2:]) == pytest.approx(curve(model, COUNTS[2:]))


def test_a_slow_start_does_not_lower_a_ceiling():
    made = Forecast(curve(amdahl, (1, 2, 4)), curve(lambda n: min(n, 6)))
    assert [made.speedup(8), made.speedup(32)] == pytest.approx([amdahl(8), 6])


def test_a_ceiling_that_the_measurements_pass_is_set_aside():
    made = Forecast(curve(float, (1, 2, 4, 8)), curve(lambda n: min(n, 3)))
    assert made.speedup(32) == pytest.approx(32)


def test_a_range_widens_with_distance_and_with_doubt():
    made = Forecast(curve(amdahl, (1, 2, 4)), curve(float))
    near, far, unsure = (
        made.interval(*own) for own in ((8, 0.16), (32, 0.16), (32, 0.16, (2.5, 3.8)))
    )
    assert near[0] < made.speedup(8) < near[1]
    assert near[1] / near[0] < far[1] / far[0] < unsure[1] / unsure[0]


@pytest.mark.parametrize(
    ("value", "interval", "words"),
    [
        (1.8312, (1.62, 2.07), "1.8 (1.6 to 2.1)"),
        (57.3, (28.1, 70.4), "60 (30 to 70)"),
        (7.912, (7.85, 7.97), "7.91 (7.85 to 7.97)"),
        (21.7, (3.4, 68.0), "3 to 70"),
        (1.0, (1.0, 1.0), "1"),
    ],
)
def test_no_more_digits_are_printed_than_a_range_supports(value, interval, words):
    assert with_range(value, interval) == words


def test_validate_forecasts_a_link_that_the_measurements_have_yet_to_fill():
    server = {"kind": "server", "server_bandwidth": 10, "send_bytes": 1, "fetch_bytes": 0}
    found = asyncsim.validate(
        problem=bowl(),
        solver=Descent(step=1e-3),
        stop={"updates": 3000},
        machine={"compute": "lognormal", "topology": server},
        measured={1: 1, 2: 1.95, 4: 3.85},
        cores=[3, 32],
    )
    *known, last = found.rows
    assert [row.forecast_speedup for row in known] == [None] * 4
    assert last.forecast_speedup == pytest.approx(11, rel=0.03)  # 10 a second, over 1 in 1.1 s
    for row in found.rows:
        assert row.predicted_interval[0] <= row.predicted_speedup <= row.predicted_interval[1]
    assert 8 < last.forecast_interval[0] < last.forecast_speedup < last.forecast_interval[1] < 15
    assert "Amdahl's law" in found.plot().axes[0].get_legend_handles_labels()[1]


def test_a_vague_forecast_says_what_to_measure():
    found = asyncsim.validate(
        problem=quadratic(4), solver="asyspcd", stop={"updates": 99}, measured={2: 1.9}, cores=[64]
    )
    assert "time a real run on 32 cores" in found.notes[-1]


def test_contention_is_not_charged_beyond_the_cores_that_showed_it():
    machine = asyncsim.Machine(compute=1, contention=0.25, contention_cores=2, cores=64)
    result = asyncsim.run(problem=quadratic(4), machine=machine, stop={"updates": 64})
    assert result.time == 1.25
    assert asyncsim.audit(result).limits["contention"] == pytest.approx(0.2)


@pytest.mark.full
def test_the_widths_are_those_that_the_published_curves_give(monkeypatch):
    if not (file := ROOT.parent / "shared/data/scaling/curves.csv").exists():
        pytest.skip("the published curves are absent")
    monkeypatch.syspath_prepend(ROOT / "analysis")
    scoring, points = importlib.import_module("scoring"), importlib.import_module("many_cores")
    points = points.points_in(file)
    for kind in ("dense", "sparse"):
        own = points[(points.kind == kind) & (points.cores > 1)]
        width = scoring.width_for(own, scoring.blind_covers)
        assert WIDTHS[kind].blind == pytest.approx(width, abs=0.01)
    for share in (0.25, 0.5):
        held = scoring.forecast_covers(scoring.forecasts(points, share), WIDTHS["shared"].forecast)
        assert 0.7 <= held.mean() <= 0.9
