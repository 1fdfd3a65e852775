"""The sentence with which a report begins, and what it says limits a speedup."""

import re
from dataclasses import replace

import pytest

from asyncsim.engines.runner import problem_of
from asyncsim.reports.document.details import scalings
from asyncsim.reports.document.finding import finding
from asyncsim.reports.document.sources import gather
from asyncsim.scenario import load
from asyncsim.studies.sweep.point import run_point
from tests.reports.runs import SCENARIO, on_cores, report, section, words
from tests.studies.sweep.study import decay, made_up

ONE_SEED, CHANCE = " That is from one seed.", " With one seed, the lead may be chance; run several."


def row(status, time, objective=1.0, unit="s", updates=10):
    numbers = {"time": time, "objective": objective, "time_unit": unit, "updates": updates}
    return decay(1, status) | numbers


@pytest.mark.parametrize(
    ("key", "rows", "expected"),
    [
        (
            "solver",
            [row("converged", 6), row("converged", 2), row("converged", 3), row("budget", 1)],
            "“b” converged soonest, in 2 s: 1.5 times as fast as “c”, and 3 times as fast as “a”."
            + ONE_SEED,
        ),
        (
            "solver",
            [row("converged", 2.2), row("converged", 2)],
            "“b” converged in 2 s, and “a” in 2.2 s." + CHANCE,
        ),
        (
            "solver",
            [row("diverged", 1), row("converged", 0.02)],
            "“b” alone converged, in 20 ms." + ONE_SEED,
        ),
        (
            "solver",
            [row("converged", 1, updates=40), row("converged", 20, unit="ticks", updates=20)],
            "“b” converged soonest, in 20 updates: 2 times as fast as “a”." + ONE_SEED,
        ),
        (
            "solver",
            [row("budget", 1, -1.0), row("budget", 9, -3.0), row("diverged", 1, -9.0)],
            "“b” ended at an objective of -3, which is 2 below “a”." + CHANCE,
        ),
        ("solver", [row("budget", 1)] * 2, "“a” and “b” ended equally low, at an objective of 1."),
        (
            "machine.model",
            [row("budget", 8, 0.5), row("budget", 2)],
            "“b” made updates fastest: 4 times as fast as “a”." + ONE_SEED,
        ),
        (
            "machine.model",
            [row("budget", 2.2), row("budget", 2)],
            "“b” made updates 1.1 times as fast as “a”." + CHANCE,
        ),
        ("solver", [row("diverged", 1)] * 2, ""),
        ("problem.lam", [row("budget", 1, 1.0), row("budget", 1, 2.0)], ""),
        ("stop.tol", [row("converged", 1), row("converged", 2)], ""),
    ],
)
def test_settings_are_ranked_only_by_what_means_the_same_for_all(key, rows, expected):
    rows = dict(zip("abcd", rows, strict=False))
    assert finding(gather(made_up({key: list(rows)}, rows.get)), [key]) == expected


@pytest.mark.parametrize(
    ("a", "b", "wins"),
    [
        ([1, 2.5], [3, 4], True),
        ([1, 3.5], [3, 4], False),
        ([1, 2, 3, 4, 5], [2, 3, 4, 5, 6], True),
        ([1, 2, 3, 4, 5], [3, 2, 4, 5, 6], False),
    ],
)
def test_a_lead_within_the_seeds_scatter_names_no_winner(a, b, wins):
    times, axes = {"a": a, "b": b}, {"solver": ["a", "b"], "seed": list(range(len(a)))}
    sweep = made_up(axes, lambda solver, seed: row("converged", times[solver][seed]))
    said = finding(gather(sweep), axes)
    assert ("soonest" in said, "overlap" in said) == (wins, not wins)


@pytest.mark.parametrize(
    ("runs", "labels", "scalings"),
    [
        ({"serial": (1, 0), "wide": (4, 0)}, ["serial", "wide"], [""]),
        ({"1": (1, 0), "4": (4, 0)}, ["1 core", "4 cores"], [""]),
        ({"old": (1, 0), "new": (1, 0)}, ["old", "new"], ["old", "new"]),
        ({"first": (1, 0), "second": (1, 1)}, ["first, second"], [""]),
        ({"seed 0": (1, 0), "seed 1": (1, 1)}, [""], [""]),
        ({"x1": (1, 0), "x2": (1, 1), "x3": (4, 0), "x4": (4, 1)}, ["1 core", "4 cores"], ["x"]),
        (
            {f"v2-p{n}/seed-{seed}": (n, seed) for n in (1, 4) for seed in (0, 1)},
            ["v2-p1", "v2-p4"],
            ["v2"],
        ),
    ],
)
def test_a_line_takes_the_name_that_its_runs_share(runs, labels, scalings):
    subject = gather({name: on_cores(n, {"seed": seed}) for name, (n, seed) in runs.items()})
    assert list(subject.compared()) == labels
    assert list(subject.compared("machine.cores")) == scalings


def test_the_headline_uses_the_runs_names():
    said = finding(gather({"serial": on_cores(1), "wide": on_cores(4)}), ["machine.cores"])
    assert said.startswith("“wide” made updates fastest: 4 times as fast as “serial”.")


def test_one_run_says_how_it_ended():
    ending = "The run spent the budget after 400 updates and 200 µs, at an objective of"
    assert finding(gather(on_cores(2)), []).startswith(ending)


def test_a_default_step_that_follows_the_cores_leaves_them_ranked_as_machines():
    runs = gather([on_cores(cores, {"solver.step": None}) for cores in (1, 4)])
    expected = "“4 cores” made updates fastest: 4 times as fast as “1 core”." + ONE_SEED
    assert finding(runs, ["machine.cores", "solver.step"]) == expected


def bars(markup):
    """Each bar's percentages, by their cause."""
    found = re.findall(r"<b>(.*?)</b>(.*?)</div>", markup, re.S)
    segment = r'data-cause="(.*?)" style="width: (.*?)%'
    return {name: {k: float(v) for k, v in re.findall(segment, own)} for name, own in found}


def swept_here(changes, counts):
    """A sweep over the cores, without the wait for a worker process."""
    points = {cores: load(SCENARIO, changes | {"machine.cores": cores}) for cores in counts}
    rows = {cores: run_point(own, "sim", problem_of(own)) for cores, own in points.items()}
    return replace(made_up({"machine.cores": counts}, rows.get), scenario=points[1].table())


@pytest.mark.parametrize("is_swept", [False, True])
def test_a_barrier_takes_the_time_that_a_slow_core_leaves_idle(is_swept, tmp_path, undrawn):
    machine = {"machine.speeds": [1, 0.25], "machine.sync": True}
    if is_swept:
        source = swept_here(machine, [1, 2])
    else:
        source = [on_cores(cores, machine) for cores in (1, 2)]
    page = report(source, tmp_path)
    waiting = pytest.approx({"useful work": 62.5, "barrier": 37.5}, abs=0.3)  # 3 of every 8 µs
    assert bars(section(page, "speedup")) == {"1 core": {"useful work": 100}, "2 cores": waiting}
    assert bars(section(page, "audit"))["this run"] == waiting
    assert re.search("limit the speedup: barrier 3[78]%", words(page))


def test_updates_beyond_those_of_one_core_are_put_down_to_staleness(tmp_path, undrawn):
    serial = replace(on_cores(1), status="converged", updates=300)
    page = report([serial, replace(on_cores(4), status="converged")], tmp_path)
    wasted = pytest.approx({"useful work": 75, "staleness": 25})
    assert bars(section(page, "speedup"))["4 cores"] == wasted
    assert bars(section(page, "audit"))["this run"] == wasted


def test_an_open_placement_gives_the_range_from_spread_to_packed():
    def runs(**machine):
        changes = {f"machine.{key}": value for key, value in machine.items()}
        return [on_cores(n, {"machine.model": "xeon-e7-4830v2"} | changes) for n in (1, 8)]

    def placements(results):
        return scalings(gather(results), None, is_placed=False)[0].placements

    spread, packed = runs(), runs(placement="packed")
    low, high = (one.time / eight.time for one, eight in (spread, packed))
    assert placements(spread) == {8: pytest.approx((low, high))} and low < high
    assert placements(packed) == placements([spread[0], replace(spread[1], time=1.0)]) == {}
