import sys

import pytest

from asyncsim.studies.sweep import driver
from asyncsim.studies.sweep.workers import Workers
from tests.studies.sweep.study import Study


class _Lasting(Workers):
    def stop(self):
        pass

    def dismiss_idle(self):
        pass


@pytest.fixture(scope="session")
def _lasting_workers():
    workers = _Lasting()
    yield workers
    Workers.dismiss_idle(workers)


@pytest.fixture
def warm(_lasting_workers, monkeypatch):
    """Real worker processes, kept from one sweep to the next to spare their start-up."""
    monkeypatch.setattr(driver, "Workers", lambda: _lasting_workers)


@pytest.fixture(autouse=True)
def _no_figures_left_open():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)
