"""A key that other keys leave without effect is named in the notes."""

import pytest

from asyncsim.engines.notes.machine_keys import notes_on_keys
from asyncsim.engines.runner import problem_of
from asyncsim.engines.setup import prepare
from asyncsim.scenario import load
from asyncsim.solvers import SOLVERS
from tests.support.transcription import regression_data

A, B = regression_data()
ALL, UNEVEN = len(B), {"rule": "poisson", "rates": [1, 9]}


def notes(name, keys, cores=1, **tables):
    problem = {"kind": "lasso", "data": (A, B), "lam": 0.1}
    solver, machine = {"name": name, **keys}, {"cores": cores}
    scenario = load({"problem": problem, "solver": solver, "machine": machine, **tables})
    setup = prepare(scenario, problem_of(scenario))
    on_keys = notes_on_keys(scenario, setup.selection, setup.program)
    return " ".join([*setup.program.notes, *on_keys])


@pytest.mark.parametrize(
    ("name", "keys", "named", "cure"),
    [
        ("arock", {"step": 0.1, "decay": 0.1, "floor": 0.5}, "floor", {"floor": 0.05}),
        ("arock", {"floor": 0.5}, "floor", {"decay": 0.1}),
        ("arock", {"decay": 1}, "decay", {"step": 0.5}),
        ("asyflexa", {"decay": 1}, "decay", {"step": 0.5}),
        ("asyflexa", {"inner_steps": 3}, "inner_steps", {"inner_steps": 10}),
        ("asyflexa", {"tau": 0, "adapt_tau": True}, "adapt_tau", {"tau": 1}),
        ("asyspcd", {"refresh": 100}, "refresh", {"refresh": None}),
        ("asysbcdvr", {"batch": ALL + 1}, "batch", {"batch": ALL}),
        ("vr-block", {"batch": ALL + 1}, "batch", {"batch": ALL}),
        ("vr-block", {"batch": ALL, "ratio": 0.5}, "ratio", {"batch": 1}),
        ("sg", {"batch": ALL + 1}, "batch", {"batch": ALL}),
        ("bsg", {"batch": ALL, "batch_growth": 1}, "batch_growth", {"batch": 1}),
        ("bsg", {"step": 1, "batch_power": 2}, "batch_power", {"batch_growth": 1}),
        (
            "sbmd",
            {"step": 1, "batch": ALL, "step_rule": "batch"},
            "step",
            {"step_rule": "constant"},
        ),
    ],
)
def test_a_key_without_effect_is_named(name, keys, named, cure):
    assert notes(name, keys).startswith(f"solver.{named} ")
    assert not notes(name, keys | cure)


@pytest.mark.parametrize(
    ("name", "keys", "selection"),
    [
        *((name, {}, "cyclic") for name in ("ag", "sg", "sbmd")),
        *((name, {"batch": True}, "cyclic") for name in ("rapgrad", "rapdual")),
        *((name, {}, UNEVEN) for name in ("hogwild", "svrg", "rapgrad")),
        ("bsg", {"order": "shuffled"}, "cyclic"),
        ("bcgd", {}, "shuffled"),
    ],
)
def test_a_selection_that_the_solver_cannot_follow_is_named(name, keys, selection):
    assert notes(name, keys, selection=selection).startswith("selection.")


@pytest.mark.parametrize("name", ["bsg", "bcgd", "asyspcd", "admm"])
def test_a_selection_that_is_followed_is_not(name):
    assert not notes(name, {}, selection="cyclic")


def test_a_limit_that_drops_most_updates_is_named():
    assert "delay_limit" in notes("asyspcd", {"delay_rule": "drop", "delay_limit": 2}, cores=8)
    assert not notes("asyspcd", {"delay_rule": "drop"}, cores=8)


@pytest.mark.parametrize("name", SOLVERS.members)
def test_the_defaults_need_no_note(name):
    assert not notes(name, {})
