"""Against a real scheduler and two worker processes on loopback, in a folder of their own."""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

import asyncsim
from tests.studies.sweep.study import assert_same, wait_for

distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")
pytestmark = pytest.mark.usefixtures("warm")

LARGE = {
    "problem": {
        "kind": "lasso",
        "generator": {"name": "liu-wright", "samples": 1000, "features": 6000},
    },
    "stop": {"updates": 400_000},
}


def small_cluster():
    return distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        memory_limit="1GiB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )


class Cluster:
    def __init__(self, folder, stack):
        self.folder, self.stack, self.workers = folder, stack, []
        file = folder / "scheduler.json"
        self.start(
            "scheduler", "--port=0", "--dashboard-address=127.0.0.1:0", "--scheduler-file", file
        )
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self.client = stack.enter_context(distributed.Client(self.address, timeout=300))

    def start(self, role, *options):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *options]
        process = self.stack.enter_context(
            subprocess.Popen(
                [*command, "--host=127.0.0.1", "--no-dashboard"],
                cwd=self.folder,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            )
        )
        self.stack.callback(process.kill)
        return process

    def have_two_workers(self):
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) < 2:
            options = "--nthreads=1", "--no-nanny", "--dashboard-address=127.0.0.1:0"
            self.workers.append(self.start("worker", self.address, *options))
        wait_for(lambda: len(self.client.nthreads()) == 2)

    def blobs(self):
        """How many each worker holds."""
        plugins = self.client.run(lambda dask_worker: list(dask_worker.plugins))
        return [sum(name.startswith("asyncsim-") for name in own) for own in plugins.values()]


@pytest.fixture(scope="module")
def _cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture
def cluster(_cluster):
    _cluster.have_two_workers()
    return _cluster


def test_dask_gives_the_same_table_and_gets_the_data_once(study, cluster, monkeypatch):
    sent, register = [], distributed.Client.register_plugin

    def spy(client, plugin, **options):
        sent.append(getattr(plugin, "content", b""))
        return register(client, plugin, **options)

    monkeypatch.setattr(distributed.Client, "register_plugin", spy)
    grid = {"machine.cores": [1, 8], "problem.lam": [0.05, 0.2], "seed": [0, 1, 2]}
    remote = study.sweep(grid, scheduler=cluster.address)
    assert {parent for *_, parent in study.starts()} == {worker.pid for worker in cluster.workers}
    assert_same(remote.results, study.sweep(grid, out=None).results)
    sizes = [len(content) for content in sent]
    assert sizes.count(8 * 80 * 50) == sizes.count(8 * 50 * 50) == 1  # the data; its Gram matrix
    assert cluster.blobs() == [0, 0]


def test_killing_a_worker_midway_loses_nothing_and_redoes_nothing(study, cluster):
    grid, gate = {"solver.mark": list(range(10))}, study.hold(4)
    with ThreadPoolExecutor(1) as background:
        running = background.submit(study.sweep, grid, scheduler=cluster.address)
        try:
            wait_for(lambda: "4" in study.marks() and study.saved() == len(study.marks()) - 1)
            wait_for(lambda: not any(cluster.client.has_what().values()))  # told to forget them
            (victim,) = (parent for mark, _, parent in study.starts() if mark == "4")
            next(worker for worker in cluster.workers if worker.pid == victim).kill()
            wait_for(lambda: study.marks().count("4") == 2)
        finally:
            gate.unlink()
        done = running.result()
    assert sorted(study.marks()) == list("01234456789")
    assert study.sweep(grid, scheduler=cluster.address).computed == 0
    assert study.csv()["solver.mark"].tolist() == list(range(10))
    assert_same(done.results, study.sweep(grid, out=None).results)


@pytest.mark.full
def test_a_crashing_point_leaves_the_workers_alive(study, cluster):
    done = study.sweep({"solver.mark": [0, "crash", 1, 2]}, scheduler=cluster.client)
    assert done.results.status.tolist() == ["budget", "failed", "budget", "budget"]
    assert [worker.poll() for worker in cluster.workers] == [None, None]


@pytest.mark.full
def test_workers_are_sent_no_more_problems_than_they_can_hold(monkeypatch):
    from asyncsim.studies.sweep.cluster import DaskPool

    held, stock = [], DaskPool._stock

    def spy(pool, *arguments):
        stock(pool, *arguments)
        held.append(sum(pool._stocked.values()))

    monkeypatch.setattr(DaskPool, "_stock", spy)
    with small_cluster() as local:
        done = asyncsim.sweep(LARGE, {"seed": range(8)}, scheduler=local)
        assert local.scheduler.plugins["asyncsim"].lost == 0
    assert done.results.status.tolist() == ["budget"] * 8
    assert 48e6 < max(held) < 2**30 / 5


@pytest.mark.full
def test_a_worker_that_keeps_dying_ends_the_sweep(capsys):
    class Fatal(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing":
                os._exit(1)

    with small_cluster() as local, distributed.Client(local, set_as_default=False) as client:
        client.register_plugin(Fatal())
        with pytest.raises(asyncsim.RunError, match=r"died \d times"):
            asyncsim.sweep(problem="quadratic", grid={"seed": range(50)}, scheduler=client)
    # More than one may die between two counts.
    assert re.search(r"A Dask worker died or left \(\d so far\)", capsys.readouterr().err)


@pytest.mark.full
def test_a_killed_sweep_leaves_no_data_on_the_cluster(study, cluster):
    grid, gate = {"solver.mark": list(range(6))}, study.hold(5)
    arguments = ["sweep", study.file(grid), "--out", study.out, "--scheduler", cluster.address]
    with subprocess.Popen([sys.executable, "-m", "asyncsim", *arguments]) as process:
        try:
            wait_for(lambda: "5" in study.marks() and study.saved() == len(study.marks()) - 1)
            assert all(cluster.blobs())
        finally:
            process.kill()
    finished = study.saved()
    gate.unlink()
    wait_for(lambda: cluster.blobs() == [0, 0])
    assert study.sweep(grid, scheduler=cluster.address).computed == 6 - finished
