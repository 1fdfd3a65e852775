"""Whose state is whose: methods as people write them give one answer wherever they run."""

import copy
import dataclasses
import enum
import functools
import io
import random
import sys
from collections import deque, namedtuple
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import asyncsim
from tests.support.plain import Descent, bowl, gradient, on_cores, run

UNEVEN = {"cores": 4, "compute": "exponential"}
SCHEDULE, START, SKIP = {}, np.ones(3), object()
Update = namedtuple("Update", "slope weight")


class Rule(enum.Enum):
    PLAIN = 1
    SIGN = 2


@dataclasses.dataclass
class Message:
    slope: np.ndarray
    rule: Rule

    def direction(self):
        return np.sign(self.slope) if self.rule is Rule.SIGN else self.slope


@dataclasses.dataclass
class Dataclass(asyncsim.Method):
    step: float = 0.04
    rule: Rule = Rule.SIGN
    recent: deque = dataclasses.field(default_factory=lambda: deque(maxlen=3))
    half: float = dataclasses.field(init=False)

    def __post_init__(self):
        self.half = self.step / 2

    def compute(self, x, job):
        return Message(job.gradient(x) + 0.1 * len(self.recent), self.rule)

    def commit(self, x, message, job):
        self.recent.append(message.direction())
        self.rule = Rule.PLAIN if message.rule is Rule.SIGN else Rule.SIGN
        x -= self.half * np.mean(self.recent, axis=0)


@dataclasses.dataclass(slots=True)
class Slotted(Descent):
    step: float = 0.03
    commits: int = 0

    def compute(self, x, job):
        return job.gradient(x) / (1 + self.commits) ** 0.5

    def commit(self, x, slope, job):
        self.commits += 1
        x -= self.step * slope


class Closures(Descent):
    def __init__(self, decay=0.1, **keys):
        super().__init__(**keys)
        self.t, self.rate, halvings = 0, lambda: 1 / (1 + decay * self.t), 0

        def halve():
            nonlocal halvings
            halvings += 1

        self.halve, self.scale = halve, lambda: 0.5**halvings

    def compute(self, x, job):
        return self.rate() * self.scale() * job.gradient(x)

    def commit(self, x, slope, job):
        super().commit(x, slope, job)
        self.t += 1
        if self.t % 16 == 0:
            self.halve()


class ClassAttributes(Descent):
    latest = {}  # noqa: RUF012
    commits = 0

    def compute(self, x, job):
        return job.gradient(x) / (1 + len(self.latest) + 0.1 * ClassAttributes.commits)

    def commit(self, x, slope, job):
        self.latest[job.core] = slope
        ClassAttributes.commits += 1
        super().commit(x, sum(self.latest.values()), job)


class Borrowing(Descent):
    """It changes what its constructor has taken from a global and from a default argument."""

    def __init__(self, seen=[], **keys):  # noqa: B006
        super().__init__(**keys)
        self.state, self.seen = SimpleNamespace(velocity=START), seen

    def commit(self, x, slope, job):
        self.seen.append(job.core)
        self.state.velocity += slope - 0.5 * self.state.velocity
        x -= self.step / len(self.seen) ** 0.5 * self.state.velocity


class Global(Descent):
    def setup(self, x, cores):
        SCHEDULE["rate"], self.decay = 1.0, self.shrink

    def shrink(self):
        SCHEDULE["rate"] *= 0.97

    def compute(self, x, job):
        return SKIP if job.number % 5 == 4 else SCHEDULE["rate"] * job.gradient(x)

    def commit(self, x, slope, job):
        if slope is not SKIP:
            super().commit(x, slope, job)
        self.decay()


class Buffers(Descent):
    def compute(self, x, job):
        out = job.local.setdefault("out", np.empty_like(x))
        return {"update": Update(np.multiply(job.gradient(x), 1, out=out), 1.0)}

    def commit(self, x, message, job):
        last, self.last = getattr(self, "last", 0), message["update"].slope
        super().commit(x, (self.last + last) / 2, job)


class Generators(Descent):
    def __init__(self, **keys):
        super().__init__(**keys)
        self.unseeded, self.law, self.gauss = np.random.default_rng(), stats.norm(), random.gauss

    def compute(self, x, job):
        noise = self.unseeded.normal(size=3) + self.law.rvs() + self.gauss(0, 1)
        return job.gradient(x) + 0.1 * (noise + job.random.normal())


class ErrorFeedback(Descent):
    """Its jobs are cancelled between two gradients, and before they write to job.local."""

    def compute(self, x, job):
        slope = job.gradient(x + job.random.normal(size=3))
        wanted = job.local.get("error", 0) + job.gradient(x - self.step * slope)
        sent = wanted * (np.abs(wanted) == np.abs(wanted).max())
        job.local["error"] = wanted - sent
        return sent

    def commit(self, x, slope, job):
        super().commit(x, slope, job)
        job.restart(job.delays >= 1 + job.number % 2)


class Adam(Descent):
    def setup(self, x, cores):
        torch = pytest.importorskip("torch")
        self.weights = torch.nn.Parameter(torch.from_numpy(x))
        self.optimiser = torch.optim.Adam([self.weights], lr=self.step)
        self.scheduler = torch.optim.lr_scheduler.StepLR(self.optimiser, 25, 0.5)

    def compute(self, x, job):
        import torch

        out = job.local.setdefault("out", torch.zeros(3, dtype=torch.float64))
        noise = self.optimiser.param_groups[0]["lr"] * torch.randn(3)
        return out.copy_(torch.from_numpy(job.gradient(x)) + noise)

    def commit(self, x, slope, job):
        self.weights.grad = slope
        self.optimiser.step()
        self.scheduler.step()


QUICK = [Dataclass, Slotted, Closures, ClassAttributes, Borrowing, Global, Buffers, Generators]
QUICK += [ErrorFeedback]
METHODS = [*QUICK, pytest.param(Adam, marks=pytest.mark.full)]


@pytest.mark.parametrize("kind", METHODS)
def test_simulators_replays_and_repeats_agree(kind):
    method = kind()
    first = run(method, 60, machine=UNEVEN, seed=3)
    run(method, 30, machine=on_cores(1, 2))
    for again in (
        run(method, 60, machine=UNEVEN, seed=3),
        run(kind, 60, machine=UNEVEN, seed=3, engine="simpy"),
        run(method, 60, replay=first, seed=3),
    ):
        assert again.x.tolist() == first.x.tolist()
    assert first.objective < first.history["objective"][0]


@pytest.mark.parametrize("kinds", [QUICK, pytest.param([Adam], marks=pytest.mark.full)])
def test_a_sweeps_children_agree(kinds):
    tables = {"problem": bowl(), "machine": UNEVEN, "stop": {"updates": 60}}
    methods = [kind() for kind in kinds]
    swept = asyncsim.sweep(tables, {"solver": methods, "seed": [0, 1]}, jobs=1)
    expected = [asyncsim.run(tables, solver=m, seed=s).objective for m in methods for s in (0, 1)]
    assert swept.results.objective.tolist() == expected


@pytest.mark.parametrize("cores", [2, pytest.param(1, marks=pytest.mark.full)])
@pytest.mark.parametrize("kinds", [QUICK, pytest.param([Adam], marks=pytest.mark.full)])
def test_real_workers_agree_with_their_replay(kinds, cores):
    for kind in kinds:
        tables = {"machine": {"cores": cores}, "record": {"trace": 80}}
        real = run(kind, 80, engine="native", **tables)
        assert [note for note in real.notes if "workers on" not in note] == [], kind
        again = run(kind, 80, replay=real) if cores > 1 else run(kind, 80, **tables)
        assert again.x.tolist() == real.x.tolist(), kind


def test_a_reused_buffer_hides_no_staleness():
    class Scaled(Descent):
        def setup(self, x, cores):
            self.out = np.empty_like(x)

        def compute(self, x, job):
            return np.multiply(x, 0.3, out=self.out)

        def commit(self, x, change, job):
            x -= change

    xs = [1.0]
    for k in range(100):
        xs.append(xs[-1] - 0.3 * xs[max(k - 7, 0)])
    result = run(Scaled, problem=bowl(start=np.ones(3)), machine={"cores": 8, "compute": 1})
    assert result.x == pytest.approx([xs[-1]] * 3) and abs(xs[-1]) > 1


class Decaying(Descent):
    def setup(self, x, cores):
        self.state = self.view = {"rate": 1.0}

    def compute(self, x, job):
        return self.view["rate"] * (job.gradient(x) + job.random.normal())

    def commit(self, x, slope, job):
        super().commit(x, slope, job)
        self.state["rate"] *= 0.9


def test_a_restart_that_never_comes_changes_nothing():
    class Wary(Decaying):
        def commit(self, x, slope, job):
            super().commit(x, slope, job)
            if job.number < 0:
                job.restart()

    assert run(Wary, machine=UNEVEN).x.tolist() == run(Decaying, machine=UNEVEN).x.tolist()


@pytest.mark.parametrize("cores", [5, 200])
def test_computing_late_saves_gradients_and_changes_no_answer(cores):
    class Eager(Descent):
        may_restart = False

        def commit(self, x, slope, job):
            super().commit(x, slope, job)
            job.restart(job.delays >= 2)

    noisy = bowl(sample_gradient=lambda x, random, core: gradient(x) + random.normal(size=3))
    tables = {"problem": noisy, "machine": UNEVEN | {"cores": cores}}
    eager, lazy = (
        run(Eager, **tables),
        run(type("Lazy", (Eager,), {"lazy_compute": True}), **tables),
    )
    assert (lazy.x.tolist(), lazy.time) == (eager.x.tolist(), eager.time)
    assert (
        lazy.gradient_evaluations == 100 < eager.gradient_evaluations - eager.cancelled_updates + 1
    )


@pytest.mark.parametrize("kind", [Dataclass, Slotted, Closures])
def test_the_constructor_is_given_the_runs_keys(kind):
    expected, edited = run(kind(step=0.01)).x.tolist(), kind()
    edited.step = 0.01
    assert run(kind(), set={"solver.step": 0.01}).x.tolist() == run(edited).x.tolist() == expected
    assert expected != run(kind).x.tolist()


def test_a_key_that_the_constructor_derives_follows_the_others_and_is_stated():
    @dataclasses.dataclass
    class Derived(Descent):
        scale: float = 10
        step: float | None = None

        def __post_init__(self):
            self.step = self.step or 1 / self.scale

    assert run(Derived(), set={"solver.scale": 50}).step == 0.02
    assert run(Derived(step=0.01), set={"solver.scale": 50}).step == 0.01


def test_a_closure_over_self_sees_the_runs_own_state():
    x, plain = np.zeros(3), Closures(decay=0.5)
    job = SimpleNamespace(gradient=gradient)
    for _ in range(40):
        plain.commit(x, plain.compute(x, job), job)
    assert run(Closures(decay=0.5), 40).x.tolist() == x.tolist()


class Configured(Descent):
    def __init__(self, rate):
        self.options = {"rate": rate, "commits": 0}

    def commit(self, x, slope, job):
        self.options["commits"] += 1
        x -= self.options["rate"] / self.options["commits"] * slope


def test_an_edit_counts_before_or_after_a_run_and_carries_nothing_over():
    expected, early, late = run(Configured(0.3)).x.tolist(), Configured(0.1), Configured(0.1)
    run(late)
    early.options["rate"] = late.options["rate"] = 0.3
    assert run(early).x.tolist() == run(late).x.tolist() == run(late).x.tolist() == expected
    assert late.options == {"rate": 0.3, "commits": 100}
    assert run(copy.deepcopy(late)).x.tolist() == expected
    late.options = dict(late.options)
    run(late)
    assert late.options["commits"] == 200


def test_a_classs_attribute_can_be_read_after_a_run_and_edited():
    class Logged(Descent):
        cores, options = [], {"factor": 1.0}

        def commit(self, x, slope, job):
            self.cores.append(job.core)
            super().commit(x, self.options["factor"] * slope, job)

    run(Logged, 5)
    Logged.options["factor"] = 0.0
    assert not run(Logged, 3).x.any()
    assert Logged.cores == [0] * 3


def test_a_constructor_that_cannot_run_twice_is_not_needed():
    class Once(Descent):
        def __init__(self, rates):
            self.step = next(rates)

    first, second = run(once := Once(rate for rate in [0.1])), run(once)
    assert first.x.tolist() == run(Descent(step=0.1)).x.tolist()
    assert first.notes == [] and "a copy of your instance" in second.notes[0]


def test_a_field_without_a_default_is_given_or_set_up():
    class Open(Descent):
        size: float

        def setup(self, x, cores):
            self.step = self.size

    assert run(Open(size=0.1)).x.tolist() == run(Descent(step=0.1)).x.tolist()
    with pytest.raises(asyncsim.InputError, match=r"solver\.size: missing"):
        run(Open)


@pytest.mark.parametrize("library", ["own", "numba", pytest.param("torch", marks=pytest.mark.full)])
def test_a_functions_noise_follows_the_seed(library):
    if library == "torch":
        draw = functools.partial(pytest.importorskip("torch").randn, ())
    elif library == "numba":
        draw = pytest.importorskip("numba").njit(lambda: np.random.rand())  # noqa: NPY002
    else:
        draw = np.random.default_rng().normal
    problem = bowl(sample_gradient=lambda x, *_: gradient(x) + float(draw()))
    first, again, other = (run(problem=problem, seed=seed).x.tolist() for seed in (1, 1, 2))
    assert first == again != other


def test_a_method_that_never_meets_a_changed_x_has_no_staleness():
    class MiniBatch(Descent):
        def setup(self, x, cores):
            self.cores, self.slopes = cores, []

        def commit(self, x, slope, job):
            self.slopes.append(slope)
            if len(self.slopes) == self.cores:
                super().commit(x, np.mean(self.slopes, axis=0), job)
                self.slopes.clear()

    machine = {"cores": 8, "compute": "exponential", "sync": True}
    for method, mean in (MiniBatch, 0), (Descent, 3.5):
        result = run(method, 80, machine=machine)
        findings = asyncsim.audit(result).findings
        assert result.staleness.mean == mean
        assert {f.holds for f in findings if "no delay" in f.assumption} == {mean == 0}


def test_an_exhausted_iterator_raises_as_it_does_elsewhere():
    class Exhausted(Descent):
        def compute(self, x, job):
            return next(iter(()))

    with pytest.raises(StopIteration):
        run(Exhausted)


class Parent(Descent):
    def __init__(self, **keys):
        super().__init__(**keys)
        self.half = self.step / 2

    def commit(self, x, slope, job):
        x -= self.half * slope


class Child(Parent):
    def __init__(self, unused=0.9, **keys):
        super().__init__(**keys)


class Normalising(Descent):
    def __init__(self, step=0.1):
        self.step = step / 2


class Insisting(Parent):
    def __init__(self, **keys):
        super().__init__(**keys)
        self.step = 0.3

    def setup(self, x, cores):
        self.half = self.step / 2


class Cached(Descent):
    @functools.cached_property
    def half(self):
        return self.step / 2

    commit = Parent.commit


@dataclasses.dataclass
class WithArgument(Parent):
    step: float = 0.1
    divisor: dataclasses.InitVar[int] = 2

    def __post_init__(self, divisor):
        self.half = self.step / divisor


@pytest.mark.parametrize("kind", [Child, Normalising, Insisting, Cached, WithArgument])
@pytest.mark.parametrize("step", [0.05, 0.1, 0.2])
def test_a_key_reaches_whatever_is_derived_from_it(kind, step):
    getattr(method := kind(), "half", None)
    halved = run(Descent(step=step / 2))
    assert run(method, set={"solver.step": step}).x.tolist() == halved.x.tolist()


def test_what_a_constructor_draws_follows_the_keys_and_the_seed_unless_it_is_edited():
    class Drawing(Descent):
        width: int = 2

        def __init__(self, **keys):
            super().__init__(**keys)
            self.weights = np.random.rand(self.width)  # noqa: NPY002

        def setup(self, x, cores):
            x[:] = len(self.weights), self.weights[0], np.random.default_rng().random()

    def start(method, seed):
        return run(method, 0, seed=seed, set={"solver.width": 5}).x.tolist()

    first, again, other = start(Drawing(), 1), start(Drawing(), 1), start(Drawing(), 2)
    assert first == again and [a == b for a, b in zip(first, other, strict=True)] == [1, 0, 0]
    (edited := Drawing()).weights[0] = 7
    assert start(edited, 1)[1] == 7


def test_an_object_that_the_problem_holds_too_stays_one_object():
    class Penalty:
        def gradient(self, x):
            return self.weight * x

    class Continuation(Descent):
        def __init__(self, penalty):
            self.penalty = penalty

        def setup(self, x, cores):
            self.penalty.weight = 1.0

        def commit(self, x, slope, job):
            x -= 0.5 * slope
            self.penalty.weight /= 2

    penalty = Penalty()
    problem = bowl(start=np.ones(3), gradient=penalty.gradient)
    assert run(Continuation(penalty), 2, problem=problem).x[0] == 0.5 * 0.75


class Layers(Descent):
    """Its scratch space has views, and only its server has a use for its file."""

    def setup(self, x, cores):
        self.flat, self.file = np.zeros(3), io.TextIOWrapper(io.BytesIO())
        self.layers = self.flat[:1], self.flat[1:]

    def compute(self, x, job):
        self.flat[:] = x
        return job.gradient(np.concatenate(self.layers))

    def commit(self, x, slope, job):
        super().commit(x, slope, job)
        print(job.number, file=self.file)


def test_views_stay_views_on_a_worker_and_a_file_stays_behind():
    class Printing(Layers):
        def compute(self, x, job):
            print(job.number, file=self.file)

    assert run(Layers, 9, engine="native").x.tolist() == run(updates=9).x.tolist()
    with pytest.raises(asyncsim.InputError, match=r"self\.file cannot be sent"):
        run(Printing, engine="native")


def test_a_helper_module_is_one_module_in_other_processes(tmp_path, monkeypatch):
    (tmp_path / "a_schedule.py").write_text("rate = 1.0\ndef get(): return rate\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "a_schedule", schedule := import_module("a_schedule"))

    class Scheduled(Descent):
        def setup(self, x, cores):
            schedule.rate = 0.5

        def compute(self, x, job):
            from a_schedule import get

            return get() * schedule.get() * job.gradient(x)

        def commit(self, x, slope, job):
            super().commit(x, slope, job)
            schedule.rate *= 0.9

    tables = {"problem": bowl(), "solver": Scheduled(), "stop": {"updates": 9}}
    swept = asyncsim.sweep(tables, {"seed": [0]}, jobs=1).results.objective[0]
    assert (
        swept == asyncsim.run(tables).objective == asyncsim.run(tables, engine="native").objective
    )


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:Seems like `optimizer.step")  # as on any copy of a scheduler
def test_a_deep_network_stays_joined_to_an_optimiser_that_was_passed_in():
    torch = pytest.importorskip("torch")

    class Training(Descent):
        def __init__(self, network, optimiser, scheduler):
            self.network, self.optimiser, self.scheduler = network, optimiser, scheduler

        def commit(self, x, slope, job):
            for weights in self.network.parameters():
                weights.grad = torch.ones_like(weights)
            self.optimiser.step()
            self.scheduler.step()
            x[0] = sum(weights.sum().item() for weights in self.network.parameters())

    network = torch.nn.Sequential(*(torch.nn.LayerNorm(1) for _ in range(200)))
    optimiser = torch.optim.SGD(network.parameters(), lr=1)
    method = Training(network, optimiser, torch.optim.lr_scheduler.StepLR(optimiser, 1, 0.5))
    assert run(method, 2).x[0] == run(method, 2).x[0] == 200 - 400 * 1.5
