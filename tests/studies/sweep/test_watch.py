import pytest

from asyncsim import RunError
from asyncsim.studies.sweep.cluster import PAUSED_COUNTS, Census, Watch


def test_a_worker_that_keeps_dying_is_reported_and_then_ends_the_sweep(capsys):
    watch = Watch(Census(workers=1, lost=10))
    for lost in range(11, 19):
        watch.update(Census(workers=1, lost=lost))
        if lost == 14:
            watch.point_finished()
    assert capsys.readouterr().err.count("died or left") == 4
    with pytest.raises(RunError, match="died 5 times while no point finished"):
        watch.update(Census(workers=1, lost=19))


def test_a_cluster_that_scales_down_is_waited_for(capsys):
    Watch(Census(workers=100)).update(Census(lost=100))
    assert "Waiting for one to join" in capsys.readouterr().err


def test_workers_that_all_stay_paused_end_the_sweep():
    watch = Watch(Census(workers=2))
    for paused in [1] * PAUSED_COUNTS + [2] * (PAUSED_COUNTS - 1):
        watch.update(Census(workers=2, paused=paused))
    with pytest.raises(RunError, match="paused every worker"):
        watch.update(Census(workers=2, paused=2))
