"""Whose state is whose: methods as people write them give one answer wherever they run."""

import copy
import dataclasses
import enum
import functools
import random
from collections import deque, namedtuple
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

    assert run(Once(rate for rate in [0.1])).x.tolist() == run(Descent(step=0.1)).x.tolist()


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
