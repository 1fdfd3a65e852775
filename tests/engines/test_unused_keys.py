"""A key that a run cannot obey gets a note, whose remedy works; a healthy run gets none."""

import numpy as np
import pytest

import asyncsim
from asyncsim.engines.notes.machine_keys import notes_on_real_workers
from asyncsim.foundations import catalog
from tests.support.schedules import simulate

RING = {"kind": "ring", "latency": 2}
TWICE = [{"between": [0, 1], "latency": 1}, {"between": [1, 0], "latency": 2}]
POISSON = {"rule": "poisson", "rates": [1, 2]}
DELAYS = {"law": "constant", "value": 2}


def run(machine=None, **tables):
    return simulate(60, size=6, machine=machine, **tables)


def noted(machine=None, **tables):
    notes = run(machine, **tables).notes
    return [note.split()[0] for note in notes if not note.startswith("This is one run")]


def three_cores(keys):
    return {"cores": 3, "compute": {"law": "exponential"}} | keys


# A key with its value, the keys beside which it does nothing, and the remedy that its note gives.
IDLE = [
    ("work", {"unit": 1}, {}, {"compute": None}),
    ("barrier", 1, {}, {"sync": True}),
    ("reads", "inconsistent", {"sync": True}, {"sync": False}),
    (
        "reads",
        "inconsistent",
        {"sync": True, "lock": "readers-writer"},
        {"sync": False, "lock": "none"},
    ),
    ("reads", "inconsistent", {"lock": "global"}, {"lock": "none"}),
    ("torn", True, {"sync": True}, {"sync": False}),
    ("torn", True, {"lock": "readers-writer"}, {"lock": "none"}),
    ("torn", True, {"write_share": 0}, {"write_share": 0.4}),
    ("writes", "lossy", {"lock": "global"}, {"lock": "none"}),
    ("writes", "lossy", {"write_share": 0}, {"write_share": 0.4}),
    ("read_share", 0.9, {}, {"reads": "inconsistent"}),
    ("write_share", 0.4, {}, {"torn": True}),
    ("history", 64, {}, None),
]


@pytest.mark.parametrize(("key", "value", "beside", "remedy"), IDLE)
def test_a_key_that_changes_nothing_is_noted_until_the_remedy(key, value, beside, remedy):
    def effect(machine):
        given, left_out = (run(machine | own) for own in ({key: value}, {}))
        ends = [result.trace.updates["end"] for result in (given, left_out)]
        same = np.array_equal(given.x, left_out.x) and np.allclose(*ends, rtol=1e-12, atol=0)
        return [note.split()[0] for note in given.notes], same

    assert effect(three_cores(beside)) == ([f"machine.{key}"], True)
    if remedy:
        assert effect(three_cores(beside | remedy)) == ([], False)


@pytest.mark.parametrize(
    ("machine", "key"),
    [
        ({"speeds": [1] * 5}, "speeds"),
        ({"sync": True, "lock": "global"}, "sync"),
        ({"reads": "consistent", "torn": True}, "reads"),
        ({"reads": "consistent", "topology": RING}, "reads"),
        ({"lock": "block", "topology": RING}, "lock"),
        ({"changes": [{"core": 0, "at": 1, "speed": s} for s in (3, 2)]}, "changes"),
        ({"topology": {"kind": "ring"}}, "topology"),
        ({"topology": RING | {"nodes": 1}}, "topology.nodes"),
        ({"topology": RING | {"nodes": 5}}, "topology.nodes"),
        ({"topology": {"kind": "graph", "edges": TWICE}}, "topology.edges"),
        ({"topology": {"kind": "graph", "edges": TWICE[:1], "latency": 5}}, "topology.latency"),
    ],
)
def test_a_key_that_another_overrides_is_noted(machine, key):
    assert noted(three_cores(machine)) == [f"machine.{key}"]


def test_selection_keys_that_mean_less_than_they_say():
    assert noted(delays=DELAYS, selection={"partition": True}) == ["selection.partition"]
    assert noted({"cores": 2}, selection=POISSON) == ["selection.rates"]
    assert noted(delays=DELAYS, selection=POISSON) == []
    owned = {"rule": "lipschitz", "partition": True}
    assert noted({"cores": 6}, selection=owned) == ["selection.rule"]
    assert noted({"cores": 3}, selection=owned) == []


@pytest.mark.parametrize("model", catalog.MODELS.names())
def test_a_models_own_keys_make_no_noise(model):
    for changes in ({}, {"cores": 1}, {"sync": True}, {"compute": 1e-4}):
        result = simulate(5, size=32, machine={"model": model} | changes)
        assert result.notes == simulate(5, size=32, machine=result.scenario["machine"]).notes == []


def test_a_key_held_constant_while_its_cause_is_swept_makes_no_noise():
    machine = {"cores": 2, "speeds": [1, 1, 1], "barrier": 1}
    assert noted(machine, sweep={"machine.sync": [False, True]}) == ["machine.speeds"]
    assert noted(machine, sweep={"machine.cores": [2, 3]}) == ["machine.barrier"]
    assert len(noted(machine, sweep={"solver.step": [0.1, 0.2]})) == 2
    assert noted({"cores": 2, "barrier": 1}, load={"stage_length": 10}) == []


def test_speeds_count_the_cores_unless_a_model_does():
    assert asyncsim.Machine(model="shared-accelerator", speeds=[1] * 100).cores == 100
    assert asyncsim.Machine(model=None, Speeds=[1, 2]).cores == 2
    assert asyncsim.Machine(Model="laptop").cores == 4
    assert "set cores = 6" in run({"model": "laptop", "speeds": [1] * 6}).notes[0]
    assert noted({"model": "laptop", "speeds": [1] * 6, "cores": 6}) == []


def test_a_models_coordination_gives_way_to_the_users(tmp_path):
    asyncsim.Machine(cores=2, max_lead=3).save(tmp_path / "near.toml")
    assert asyncsim.Machine(model=str(tmp_path / "near.toml"), sync=True).max_lead is None


@pytest.mark.parametrize(
    ("wait", "ignored"),
    [
        ("1", "machine.speeds, machine.lock"),
        ("self.duration(core, block)", "machine.lock"),
        ("len(self.machine.lock)", "machine.speeds"),
        (None, None),
    ],
)
def test_keys_that_a_users_model_bypasses_are_noted(tmp_path, wait, ignored):
    own = f"self.read(core, block); yield self.wait(core, {wait}); yield from self.commit(core)"
    body = own if wait else "yield from super().update(core, block)"
    (file := tmp_path / "mine.py").write_text(
        f"import asyncsim\nclass Mine(asyncsim.Model):\n    def update(self, core, block): {body}\n"
    )
    notes = run({"model": str(file), "speeds": [1, 2], "lock": "global"}).notes
    assert [note.split(";")[0] for note in notes] == [f"mine.py ignores {ignored}"] * bool(wait)


def test_real_workers_say_when_reads_were_not_as_asked():
    def notes(guarded, **keys):
        return notes_on_real_workers(asyncsim.Machine(cores=2, **keys), guarded, paced=False)

    assert notes(False, reads="consistent")[0] == "A real run ignores machine.reads."
    assert not any("ignores" in note for note in notes(True, reads="consistent"))
    assert notes(False, sync=True) == []
