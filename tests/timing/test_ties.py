"""Times that are equal on paper tie, so a schedule does not depend on the unit of time."""

import heapq
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from tests.support.schedules import assert_same_run, column, simulate
from tests.timing.test_agreement import BLOCKS, scenarios

SECONDS = {"at", "duration", "rejoin", "unit", "gap", "cache_line", "atomic", "latency", "barrier"}
SECONDS |= {"server_time"}
factors = st.sampled_from([0.1, 1 / 3, 1e-6, 7e-9, 60]) | st.floats(1e-9, 1e6)


def scaled(value, factor, key=""):
    """A machine in another unit. `work.jitter` is a pure number, so it stays."""
    if key == "compute":
        if not isinstance(value, dict):
            return value * factor
        if "values" in value:
            return value | {"values": [factor * v for v in value["values"]]}
        return value | {"mean": factor}
    if isinstance(value, dict):
        return {name: scaled(item, factor, name) for name, item in value.items()}
    if isinstance(value, list):
        return [scaled(item, factor, key * (key == "gap")) for item in value]
    if key.endswith("bandwidth"):
        return value / factor
    return value * factor if key in SECONDS and value else value


def same_in_any_unit(scenario, factor):
    machine = scenario["machine"] | {"work": scenario["machine"]["work"] | {"overhead": 0}}
    plain = simulate(80, size=BLOCKS, **scenario | {"machine": machine})
    scenario = scenario | {"machine": scaled(machine, factor)}
    other = simulate(80, size=BLOCKS, **scenario)
    order = ["kind", "core", "block", "staleness", "missed"]
    assert other.trace.events[order].tolist() == plain.trace.events[order].tolist()
    assert other.trace.missed["commit"].tolist() == plain.trace.missed["commit"].tolist()
    assert other.time == pytest.approx(factor * plain.time, rel=1e-12)
    np.testing.assert_array_equal(other.x, plain.x)
    assert_same_run(other, simulate(80, size=BLOCKS, engine="simpy", **scenario))


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(scenarios, factors)
def test_scaling_every_time_changes_nothing_else(scenario, factor):
    same_in_any_unit(scenario, factor)


@pytest.mark.full
@settings(max_examples=2000, deadline=None, derandomize=True, database=None)
@given(scenarios, factors)
def test_many_more_machines_and_units(scenario, factor):
    same_in_any_unit(scenario, factor)


def staleness_on_paper(speeds, updates):
    due = sorted((1 / speed, core, 0) for core, speed in enumerate(speeds))
    found = []
    for commits in range(updates):
        time, core, since = due[0]
        found.append(commits - since)
        heapq.heapreplace(due, (time + 1 / speeds[core], core, commits + 1))
    return found


@pytest.mark.parametrize("engine", ["sim", "simpy"])
@pytest.mark.parametrize("compute", [0.1, 1e-6])
def test_a_schedule_is_that_of_exact_fractions(engine, compute):
    speeds = [Fraction(1, 3), Fraction(1), Fraction(7, 10), Fraction(3, 10)]
    machine = {"speeds": list(map(float, speeds)), "compute": compute}
    result = simulate(2000, machine=machine, engine=engine)
    assert column(result, "staleness") == staleness_on_paper(speeds, 2000)


@pytest.mark.parametrize("bus", [{}, {"bandwidth": 1e7}])
def test_ties_last_for_millions_of_updates(bus):
    def run(factor):
        machine = scaled({"speeds": [1, 0.5, 1 / 3], "compute": 1e-6} | bus, factor)
        return simulate(2_000_000, machine=machine, load={"traffic": 6.0}, record={"trace": 0})

    assert run(1).staleness.histogram.tolist() == run(1e6).staleness.histogram.tolist()


@pytest.mark.parametrize("engine", ["sim", "simpy"])
@pytest.mark.parametrize(
    "event",
    [{"pauses": [{"core": 0, "at": 0.3, "duration": 9}]}, {"failures": [{"core": 0, "at": 0.3}]}],
)
def test_an_update_that_ends_as_its_core_stops_is_committed(engine, event):
    result = simulate(3, machine={"compute": 0.1} | event, engine=engine)
    assert column(result, "time") == pytest.approx([0.1, 0.2, 0.3])


def test_a_users_model_ties_too(tmp_path):
    (tmp_path / "thirds.py").write_text(
        "import asyncsim\n"
        "class Thirds(asyncsim.Model):\n"
        "    def update(self, core, block):\n"
        "        self.read(core, block)\n"
        "        yield self.wait(core, (0.1, 0.3)[core])\n"
        "        yield from self.commit(core)\n"
    )
    result = simulate(400, machine={"model": str(tmp_path / "thirds.py"), "cores": 2})
    assert column(result, "staleness") == staleness_on_paper([Fraction(3), Fraction(1)], 400)


def test_times_that_differ_on_paper_do_not_tie():
    assert column(simulate(2, machine={"speeds": [1, 1 + 1e-12], "compute": 1}), "core") == [1, 0]
