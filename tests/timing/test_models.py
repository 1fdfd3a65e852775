"""The built-in models, and a user's own."""

import pytest
import simpy

import asyncsim
from asyncsim.foundations import catalog
from tests.support.schedules import assert_same_run, commits, simulate
from tests.support.transcription import regression_data

MODELS = catalog.MODELS.names()
LASSO = {"kind": "lasso", "data": regression_data(features=24), "lam": 0.05}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_solves_a_problem_and_says_where_its_numbers_come_from(name):
    result = asyncsim.run(problem=LASSO, machine=name, stop={"tol": 1e-4})
    assert result.status == "converged"
    assert any(word in MODELS[name].read_text() for word in ("illustrative", "github.com"))


def test_a_model_takes_overrides_and_any_number_of_cores():
    machine = asyncsim.Machine(model="big-little", cores=10, reads="consistent")
    assert machine.speeds == (1,) * 4 + (0.35,) * 4 + (1,) * 2
    assert (machine.reads, machine.bandwidth) == ("consistent", 3e10)
    ring = asyncsim.Machine(model="ring", topology={"latency": 1}).topology
    assert (ring.kind, ring.latency, ring.bandwidth) == ("ring", 1, 1.25e9)


@pytest.mark.parametrize("name", [name for name in MODELS if MODELS[name].suffix == ".toml"])
def test_a_saved_model_and_a_results_own_record_run_alike(name, tmp_path):
    asyncsim.Machine(model=name).save(tmp_path / "saved.toml")
    original = simulate(100, size=8, machine=name)
    for machine in (str(tmp_path / "saved.toml"), original.scenario["machine"]):
        assert_same_run(original, simulate(100, size=8, machine=machine))


def test_the_simpy_example_is_short_and_its_accelerators_limit_the_rate():
    assert len(MODELS["shared-accelerator"].read_text().splitlines()) < 50
    result = simulate(4000, machine={"model": "shared-accelerator", "cores": 16, "compute": 1})
    free = 2 - 10 / (50 + 3.5 + 10)  # the job rests for 50, queues for about 3.5 and runs for 10
    assert result.updates / result.time == pytest.approx(free / 0.5, rel=0.04)


@pytest.mark.parametrize("solver", ["asyspcd", "arock", "asyflexa", "hogwild"])
def test_a_simpy_model_drives_any_solver(solver):
    best = asyncsim.run(problem=LASSO, stop={"tol": 1e-10}).objective
    machine = {"model": "shared-accelerator", "cores": 4}
    result = asyncsim.run(problem=LASSO, solver=solver, machine=machine, stop={"updates": 6000})
    start = result.history["objective"][0]
    assert result.staleness.mean == pytest.approx(3, abs=0.05)
    assert result.objective - best < 0.01 * (start - best)


@pytest.fixture
def model(tmp_path):
    def write(*lines, **keys):
        head = [
            "import asyncsim",
            "class Mine(asyncsim.Model):",
            "  def update(self, core, block):",
        ]
        (tmp_path / "mine.py").write_text("\n".join(head + [f"    {line}" for line in lines]))
        return {"model": str(tmp_path / "mine.py"), "cores": 2, "compute": 1} | keys

    return write


READ, WAIT, COMMIT = (
    "self.read(core, block)",
    "yield self.wait(core, 1)",
    "yield from self.commit(core)",
)


def test_a_users_model_keeps_the_machines_barrier(model):
    machine = model(READ, "yield self.env.timeout(1 + core)", COMMIT, sync=True)
    result = simulate(4, step=0.25, machine=machine)
    assert commits(result) == [(0, 0, 1, 0), (1, 0, 2, 1), (0, 2, 3, 0), (1, 2, 4, 1)]
    assert result.x == [0.75]


def test_a_users_model_can_extend_the_built_in_update(model):
    machine = model(WAIT, "yield from super().update(core, block)", lock="global")
    assert commits(simulate(3, machine=machine)) == [(0, 1, 2, 0), (1, 2, 3, 0), (0, 3, 4, 0)]


class Ring(asyncsim.Model):
    """Named like a built-in model, for which it must not be taken."""

    seconds = 2

    def update(self, core, block):
        self.read(core, block)
        yield self.wait(core, self.seconds)
        yield from self.commit(core)


def test_a_machine_keeps_a_models_class_and_stores_its_name(tmp_path):
    machine = asyncsim.Machine(model=Ring).resized(3).replace(sync=True)
    assert (machine.model, machine.process, machine.topology) == ("Ring", Ring, None)
    stored = machine.model_dump(mode="json", exclude_none=True)
    with pytest.raises(asyncsim.InputError, match=r"<Ring>.*give the class again"):
        asyncsim.Machine(**stored)
    assert asyncsim.Machine(**stored | {"model": Ring}) == machine
    with pytest.raises(asyncsim.InputError, match="no file can hold the class Ring"):
        machine.save(tmp_path / "m.toml")


def test_a_models_class_runs_and_its_result_is_stored(tmp_path):
    result = simulate(4, machine={"model": Ring, "cores": 2, "lock": "global"})
    assert result.time == 4 and any("Ring ignores machine.lock" in note for note in result.notes)
    result.save(tmp_path)
    assert asyncsim.Result.load(tmp_path).scenario["machine"]["model"] == "Ring"


def test_a_sweep_tells_models_classes_apart():
    class Slow(Ring):
        seconds = 5

    scenario = {"problem": LASSO, "stop": {"updates": 4}}
    rows = asyncsim.sweep(scenario, {"machine.model": [Ring, Slow]}, jobs=1).results
    assert dict(zip(rows["machine.model"], rows["time"], strict=True)) == {"Ring": 8, "Slow": 20}


def test_another_simpy_model_replaces_the_last(model):
    file, machine = model(READ, COMMIT)["model"], asyncsim.Machine(model="shared-accelerator")
    assert str(machine.replace(model=file).process) == file
    assert machine.replace(model=Ring).process is Ring
    assert str(machine.replace(model=Ring).replace(model=file).process) == file


def test_a_class_that_is_no_model_is_refused():
    with pytest.raises(asyncsim.InputError, match=r"model = <dict>: .*subclass of asyncsim.Model"):
        asyncsim.Machine(model=dict)


def test_updates_may_take_no_time(model):
    result = simulate(12_000, machine=model(READ, COMMIT))
    assert (result.updates, result.time) == (12_000, 0)


def test_a_deadlocked_model_stalls(model):
    assert simulate(5, machine=model(READ, "yield self.env.event()")).status == "stalled"


@pytest.mark.parametrize(
    ("lines", "complaint"),
    [
        ([READ, WAIT], "its end when its commit was due"),
        ([READ, WAIT, "self.commit(core)"], "its end when its commit was due"),
        ([READ], "its end when its commit was due"),
        ([WAIT, COMMIT], "its commit when its read was due"),
        ([READ, WAIT, COMMIT, COMMIT], "its commit when its end was due"),
        ([READ, "yield self.wait(core, -1)"], "line 5: ValueError: cannot wait for -1"),
        ([READ, "yield self.wait(core, 1 / 0)"], "line 5: ZeroDivisionError"),
        ([READ, "yield 3"], "Invalid yield"),
    ],
)
def test_a_models_mistake_is_named_in_one_line(model, lines, complaint):
    with pytest.raises(asyncsim.InputError, match=f"mine.py.*{complaint}") as refusal:
        simulate(5, machine=model(*lines))
    assert "\n" not in str(refusal.value)


def test_a_built_in_scenario_finds_a_model_in_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    asyncsim.Machine(cores=3).save("mine.toml")
    assert asyncsim.run("unequal-owners", machine="mine.toml").cores == 3


@pytest.mark.parametrize("name", ["link", "slots", "history", "stalls"])
def test_waiting_in_a_models_own_queue_is_no_useful_work(name):
    class OneLink(asyncsim.Model):
        def setup(self):
            setattr(self, name, simpy.Resource(self.env))

        def send(self):
            with getattr(self, name).request() as turn:
                yield turn
                yield self.env.timeout(0.5)

        def update(self, core, block):
            self.read(core, block)
            yield self.wait(core, self.duration(core, block))
            yield self.env.process(self.send())
            yield from self.commit(core)

    result = simulate(2000, machine={"model": OneLink, "cores": 12, "compute": 1})
    shares = {"useful work": 1.5 / 6, "queue": 4.5 / 6}
    assert asyncsim.audit(result).limits == pytest.approx(shares, abs=0.01)
