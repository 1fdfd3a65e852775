"""Jobs state their work and their bytes, and the clock charges for them."""

import numpy as np
import pytest

import asyncsim
from tests.support.plain import Descent, bowl, on_cores, run
from tests.support.schedules import assert_same_run

LINK = {"kind": "server", "latency": 0.5, "bandwidth": 24}  # x is 24 bytes


class Stating(Descent):
    work: list = []  # noqa: RUF012
    sent: float | None = None
    replied: float | None = None
    lazy_compute: bool = False

    def compute(self, x, job):
        for part in self.work:
            job.spend(part)
        if self.sent is not None:
            job.send(self.sent)
        return job.gradient(x)

    def commit(self, x, gradient, job):
        super().commit(x, gradient, job)
        if self.replied is not None:
            job.reply(self.replied)


@pytest.mark.parametrize("engine", ["sim", "simpy"])
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("keys", "first", "later"),
    [
        ({}, 1.5 + 2 + 1.5, 1.5 + 2 + 1.5),
        ({"work": [1, 2]}, 1.5 + 6 + 1.5, 1.5 + 6 + 1.5),
        ({"work": [0.25], "sent": 6}, 1.5 + 0.5 + 0.75, 1.5 + 0.5 + 0.75),
        ({"sent": 0, "replied": 48}, 1.5 + 2, 2.5 + 2),
        ({"sent": 0, "replied": 0}, 1.5 + 2, 2),
    ],
)
def test_a_job_lasts_for_its_fetch_its_work_and_its_send(keys, first, later, lazy, engine):
    method = Stating(lazy_compute=lazy, **keys)
    result = run(method, 3, machine=on_cores(2, topology=LINK), engine=engine)
    assert result.trace.updates["time"].tolist() == [first, first + later, first + 2 * later]
    assert result.notes == []
    assert_same_run(result, again := run(method, replay=result))
    assert asyncsim.audit(again).limits == asyncsim.audit(result).limits


def test_a_models_own_update_pays_for_work_or_says_that_it_does_not():
    class Drawing(asyncsim.Model):
        def update(self, core, block):
            self.read(core, block)
            yield self.wait(core, self.duration(core, block))
            yield from self.commit(core)

    class Fixed(asyncsim.Model):
        def update(self, core, block):
            self.read(core, block)
            yield self.wait(core, 2)
            yield from self.commit(core)

    paying = run(Stating(work=[3]), 2, machine={"model": Drawing, "compute": 2})
    fixed = run(Stating(work=[3]), 2, machine={"model": Fixed})
    assert (paying.time, paying.notes, fixed.time) == (12, [], 4)
    assert "ignores job.spend" in fixed.notes[0]


def test_a_read_takes_its_share_of_one_unit_of_work():
    racing = {"cores": 2, "compute": 1, "reads": "inconsistent"}
    assert run(Stating(work=[4]), 2, machine=racing).time == 4
    brief = run(Stating(work=[0.1]), 2, machine=racing)
    assert brief.time == 0.5
    assert "lower machine.read_share" in brief.notes[0]


class Twice(Descent):
    def compute(self, x, job):
        return job.gradient(x - self.step * job.gradient(x))


@pytest.mark.parametrize(
    ("method", "tables", "note"),
    [
        (Twice(), {}, "call job.spend"),
        (Twice(), {"engine": "simpy"}, "call job.spend"),
        (Stating(sent=8), {}, "job.send changed no time; give"),
        (
            Stating(sent=8),
            {"machine": {"cores": 2, "compute": 9, "topology": LINK | {"kind": "ring"}}},
            "one size",
        ),
        (Stating(work=[2]), {"delays": {"law": "constant", "value": 1}}, "ignores job.spend"),
        (Descent(), {"machine": {"bandwidth": 1}}, "machine.bandwidth has no effect"),
    ],
)
def test_what_is_not_charged_for_gets_a_note(method, tables, note):
    (only,) = run(method, 20, **tables).notes
    assert note in only


def test_a_clock_that_stands_still_ends_the_run():
    result = asyncsim.run(problem=bowl(), solver=Stating(work=[0]), stop={"time": 1})
    assert (result.status, result.time) == ("stalled", 0)
    assert "stands still" in result.notes[0]


@pytest.mark.parametrize("amount", [-1, np.nan, np.inf, "8", None, [1, 2]])
@pytest.mark.parametrize("call", ["spend", "send", "reply"])
def test_a_bad_amount_is_refused(call, amount):
    class Bad(Descent):
        def compute(self, x, job):
            if call != "reply":
                getattr(job, call)(amount)

        def commit(self, x, result, job):
            job.reply(amount)

    with pytest.raises(asyncsim.InputError, match=rf"job.{call}\(.*0 or more"):
        run(Bad)


def test_a_call_in_the_wrong_step_is_refused():
    class Late(Descent):
        def commit(self, x, result, job):
            job.spend(2)

    with pytest.raises(asyncsim.InputError, match="use it in `compute`"):
        run(Late)


def test_fedbuff_pays_one_round_trip_and_one_commit_for_a_round():
    server = {"kind": "server", "latency": 0.5, "server_time": 0.25}
    solver = {"name": "fedbuff", "local_steps": 16, "buffer": 1, "step": 0.01}
    result = run(solver, 160, machine={"compute": 0.1, "topology": server})
    assert (result.time, result.notes) == (pytest.approx(10 * (1.6 + 1 + 0.25)), [])


@pytest.mark.full
@pytest.mark.parametrize("queues", [{}, {"server_bandwidth": 48, "server_time": 0.5}])
def test_paced_workers_pay_what_simulated_ones_do(queues):
    machine = on_cores(1, 1.3, 1.7, topology=LINK | queues)
    method = Stating(work=[3], sent=48, replied=6)
    paced = run(method, 18, machine=machine, engine="paced", stretch=0.05)
    # A busy computer can only lengthen it, and without those charges it would be half as long.
    assert paced.time > 0.9 * run(method, 18, machine=machine).time
    assert np.array_equal(run(method, replay=paced).x, paced.x)
