import numpy as np
import pytest
from scipy import stats

import asyncsim
from asyncsim.studies.audit import measures
from tests.support.schedules import quadratic, simulate

EXPONENTIAL = {"law": "exponential"}
TESTS = ("uniform", "independent", "memoryless")


def audited(updates=10_000, size=16, **tables):
    return asyncsim.audit(simulate(updates, size=size, **tables))


def verdicts(audit, paper):
    return [finding.holds for finding in audit.findings if finding.paper.startswith(paper)]


@pytest.mark.parametrize("law", [1, EXPONENTIAL])
@pytest.mark.parametrize("speeds", [[1, 1, 1, 0.5], [1] * 7 + [0.02]])
def test_owners_of_unequal_speed_choose_unevenly_with_dependent_delays(speeds, law):
    audit = audited(machine={"speeds": speeds, "compute": law}, selection={"partition": True})
    assert (audit.uniform, audit.independent, audit.partitioned) == (False, False, True)
    rarest = min(speeds) / sum(speeds) * len(speeds) / 16
    assert audit.min_selection_probability == pytest.approx(rarest, rel=0.1, abs=1e-3)
    assert verdicts(audit, "Cannelli")[3]
    assert verdicts(audit, "Gu")[1::2] == [False, False]


@pytest.mark.parametrize(
    "tables",
    [
        {"machine": {"speeds": [1, 1, 1, 0.25], "compute": EXPONENTIAL}},
        {"delays": {"law": "geometric", "mean": 4}},
    ],
)
def test_independent_draws_raise_false_alarms_at_the_stated_rate(tables):
    audits = [audited(2000, seed=seed, **tables) for seed in range(200)]
    for test in TESTS:
        p_values = np.array([audit.p_values[test] for audit in audits])
        assert sum(not getattr(a, test) for a in audits) <= stats.binom(200, 0.01).ppf(0.999)
        assert 0 < np.sum(p_values <= 0.2) <= stats.binom(200, 0.2).ppf(0.999)


@pytest.mark.full
@pytest.mark.parametrize("blocks", [2, 16, 200, 5000, 60_000])
@pytest.mark.parametrize("updates", [300, 10_000])
def test_the_false_alarm_rate_holds_for_any_number_of_blocks(blocks, updates):
    random, trials, alarms = np.random.default_rng(0), 2000, np.zeros(3)
    for _ in range(trials):
        chosen, delays = random.integers(blocks, size=updates), random.geometric(0.2, updates)
        p_values = [
            measures.uniformity(chosen, blocks),
            measures.independence(chosen, delays, blocks, 8),
            measures.memorylessness(chosen) * (not measures.avoids_repeats(chosen, blocks)),
        ]
        alarms += np.less_equal(p_values, 0.01)
    print(alarms / trials)
    assert alarms.max() <= stats.binom(trials, 0.01).ppf(0.999)


def test_uneven_choices_alone_are_not_taken_for_dependence():
    audit = audited(machine={"cores": 4}, selection={"rule": "poisson", "rates": [1, 2]})
    assert [getattr(audit, test) for test in TESTS] == [False, True, True]


def test_blocks_of_uneven_work_have_dependent_delays_though_chosen_evenly():
    audit = audited(machine={"cores": 4}, size=64, load={"work": [100, 1000] * 32})
    assert (audit.uniform, audit.independent) == (True, False)


def test_a_serial_random_run_keeps_all_but_the_cyclic_papers_assumptions():
    audit = audited()
    assert audit.max_delay == 0
    assert verdicts(audit, "Cannelli") == [True, True, None, True]
    assert all(verdicts(audit, "Gu") + verdicts(audit, "Lan") + verdicts(audit, "Lei"))
    assert verdicts(audit, "Xu") == [True, False]


@pytest.mark.parametrize("rule", ["cyclic", "shuffled"])
@pytest.mark.parametrize("size", [4, 300])
def test_passes_are_even_but_not_fresh_draws(rule, size):
    audit = audited(size=size, selection=rule)
    assert (audit.uniform, audit.memoryless) == (True, False)
    assert verdicts(audit, "Xu") == [True, True]
    assert verdicts(audit, "Cannelli")[1] is False


def test_any_delay_breaks_the_serial_papers_assumption():
    audit = audited(delays={"law": "constant", "value": 3})
    assert (audit.max_delay, audit.idle_share, audit.partitioned) == (3, None, False)
    assert [verdicts(audit, paper)[0] for paper in ("Lan", "Lei", "Xu")] == [False] * 3


def test_a_block_that_is_never_chosen_is_told_from_a_short_trace():
    owners = {"cores": 2, "failures": [{"core": 1, "at": 0}]}
    assert verdicts(audited(machine=owners, selection={"partition": True}), "Lei")[1] is False
    assert verdicts(audited(3), "Lei") == [True, None, None]


@pytest.mark.parametrize(
    ("keys", "idle", "locked"),
    [
        ({}, 0, 0),
        ({"reads": "inconsistent", "torn": True}, 0, 0),
        ({"lock": "global"}, 0, 3 / 4),
        ({"sync": True, "speeds": [1, 1, 1, 0.25]}, 1 - (3 + 4) / 16, 0),
        ({"failures": [{"core": 0, "at": 0}]}, 1 / 4, 0),
    ],
)
def test_idle_and_lock_time(keys, idle, locked):
    audit = audited(2000, machine={"cores": 4, "compute": 1} | keys)
    assert (audit.idle_share, audit.lock_share) == pytest.approx((idle, locked), abs=1e-3)


def test_a_read_that_misses_only_the_latest_writes_is_consistent():
    late = audited(delays={"law": "constant", "value": 3, "per_block": True})
    assert (late.max_delay, late.inconsistent_share) == (3, 0)
    # The last write is seen and the one before is not, if that one went to the late block.
    mixed = audited(size=2, delays={"law": "constant", "value": 2, "scale_by_block": [0, 1]})
    assert mixed.inconsistent_share == pytest.approx(1 / 4, abs=0.015)


def test_a_native_run_is_audited():
    result = asyncsim.run(
        problem=quadratic(16),
        machine={"cores": 2},
        selection={"partition": True},
        stop={"updates": 4000},
        record={"trace": 4000},
        engine="native",
    )
    audit = asyncsim.audit(result)
    assert (audit.updates, audit.partitioned, audit.lost_updates) == (4000, True, None)
    assert audit.max_delay == result.trace.updates["staleness"].max()
    assert audit.inconsistent_share == pytest.approx(1 - result.staleness.histogram[0] / 4000)
    assert 0 <= audit.idle_share < 1
    assert audit.lock_share == 0


@pytest.mark.parametrize(
    ("updates", "trace", "complaint"), [(10, 0, "record.trace"), (0, 10, "before its first update")]
)
def test_a_run_without_a_trace_is_refused(updates, trace, complaint):
    with pytest.raises(asyncsim.InputError, match=complaint):
        audited(updates, record={"trace": trace})


def test_one_update_can_be_audited():
    assert audited(1, machine={"cores": 3}).updates == 1


@pytest.mark.parametrize("tables", [{"machine": "laptop"}, {"delays": {"law": "burst", "max": 3}}])
def test_a_replay_is_audited_like_its_original(tables):
    original = simulate(500, size=4, **tables)
    assert audited(500, size=4, replay=original) == asyncsim.audit(original)
