"""Native runs in the programs and on the computers that people have."""

import gc
import shutil
import subprocess
import sys

import numpy as np
import psutil
import pytest

from asyncsim.engines.native.pool import plain_children
from asyncsim.engines.runner import execute
from asyncsim.scenario import load
from tests.engines.rig import (
    PROBE,
    ROOT,
    helpers_of,
    on_linux,
    output_of,
    probing,
    python,
    segments_of,
)


@on_linux
def test_workers_map_one_copy_of_the_data_and_the_result_outlives_it():
    this, seen = psutil.Process(), []
    others, earlier = set(helpers_of(this)), segments_of(this)

    def look(*_):
        (segment,) = segments_of(this) - earlier
        for worker in set(helpers_of(this)) - others:
            maps = {region.path: region for region in worker.memory_maps()}
            shared = maps[segment.removesuffix(" (deleted)")].rss
            seen.append((shared >> 20, worker.memory_full_info().uss >> 20))

    scenario = load(probing(100, {"cores": 3}, {"trace": 100, "every": 100}, ballast=200))
    result = execute(scenario, "native", watcher=look)
    assert [shared for shared, _ in seen].count(200) == 3
    assert max(private for _, private in seen) < 150
    gc.collect()
    assert segments_of(this) <= earlier
    assert np.isfinite(result.x).all() and result.staleness.histogram.sum() == 100
    assert len(result.trace.updates) == result.history["added"][-1] == 100


def test_a_script_without_a_guard_runs_once_after_openmp_and_as_a_pools_process(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("""
import multiprocessing, os, socket
import numpy as np
from sklearn.cluster import KMeans
import asyncsim
from tests.engines.rig import probing

print("script")
KMeans(3, n_init=1).fit(np.random.default_rng(0).random((2000, 4)))
multiprocessing.current_process().daemon = True
socket.setdefaulttimeout(5)
before = dict(os.environ), multiprocessing.get_start_method(allow_none=True)
print(asyncsim.run(probing(500, {"cores": 2}), engine="native").metrics["added"])
print(before == (dict(os.environ), multiprocessing.get_start_method(allow_none=True)))
""")
    with python(script, OMP_NUM_THREADS=2) as process:
        assert output_of(process).split() == ["script", "500.0", "True"]


@pytest.mark.full
@pytest.mark.parametrize("guard", ['__name__ == "__main__"', "True"])
def test_a_kernel_in_a_script_runs_with_or_without_a_guard(guard, tmp_path):
    ending = f"""
if {guard}:
    import asyncsim
    from tests.engines.rig import probing
    print(asyncsim.run(probing(99, dict(cores=2)), solver=Probe(), engine="native").updates)
"""
    (tmp_path / "script.py").write_text(PROBE.read_text() + ending)
    with python(tmp_path / "script.py") as process:
        assert output_of(process) == "99\n"


def test_the_main_module_is_put_back_after_an_error():
    main = sys.modules["__main__"]
    with pytest.raises(ZeroDivisionError), plain_children():
        assert sys.modules["__main__"] is not main
        raise ZeroDivisionError
    assert sys.modules["__main__"] is main


@pytest.mark.full
def test_two_runs_at_once_on_a_cold_cache_in_a_read_only_install(tmp_path):
    site, scratch, home = tmp_path / "site", tmp_path / "scratch", tmp_path / "not-a-folder"
    shutil.copytree(ROOT / "asyncsim", site / "asyncsim", ignore=lambda *_: ["__pycache__"])
    scratch.mkdir()
    home.touch()
    installed = sorted(site.rglob("*"))
    for path in installed:
        path.chmod(0o555)
    script = f"""
import asyncsim
from tests.engines.rig import probing
assert asyncsim.__file__.startswith({str(site)!r})
print(asyncsim.run(probing(500, {{"cores": 2}}), engine="native").metrics["added"])
"""
    place = {"cwd": site, "TMPDIR": scratch, "XDG_CACHE_HOME": home, "ASYNCSIM_CACHE": ""}
    try:
        with python("-Bc", script, **place) as one, python("-Bc", script, **place) as other:
            assert output_of(one) == output_of(other) == "500.0\n"
    finally:
        for path in installed:
            path.chmod(0o755)
    assert sorted(site.rglob("*")) == installed  # which holds the superuser to it too
    assert list(scratch.rglob("*work_*.nbc"))


def test_the_fallbacks_for_other_systems_keep_time_sleep_lock_and_report_a_loss():
    script = """
import asyncsim, psutil
from asyncsim.engines.runner import execute
from asyncsim.scenario import load
from tests.engines.rig import ENDLESS, helpers_of, probing

def kill_one_later(_, row):
    if row["updates"] == 50:
        workers = helpers_of(psutil.Process())
        print(len(workers), row["counted"], row["time"] >= 50 * 0.004)
        workers[0].kill()

machine = {"cores": 2, "lock": "global", "compute": 0.004}
try:
    execute(load(probing(ENDLESS, machine, {"every": 25})), "paced", watcher=kill_one_later)
except asyncsim.RunError as error:
    print(str(error).startswith("worker "))
"""
    with python("-c", script, ASYNCSIM_PORTABLE=1) as process:
        assert output_of(process).split() == ["2", "50.0", "True", "True"]


@on_linux
def test_a_small_dev_shm_falls_back_to_a_file_and_then_to_a_clear_error(tmp_path):
    private = ["unshare", "--map-root-user", "--mount"]  # mounts that only this run sees
    mounts = f"mount -t tmpfs -o size=1m none /dev/shm && mount -t tmpfs -o size=8m none {tmp_path}"
    if not shutil.which("unshare") or subprocess.run([*private, "sh", "-c", mounts]).returncode:
        pytest.skip("this system allows no private mounts")
    script = f"""
import asyncsim, os, tempfile
from tests.engines.rig import probing
for ballast in (4, 16):
    tempfile.tempdir = {str(tmp_path)!r} if ballast == 16 else None
    try:
        result = asyncsim.run(probing(500, {{"cores": 2}}, ballast=ballast), engine="native")
        print(result.metrics["added"], result.notes[-1])
    except asyncsim.RunError as error:
        print(error)
print(os.listdir("/dev/shm"), os.listdir({str(tmp_path)!r}))
"""
    before = [*private, "sh", "-c", f'{mounts} && exec "$@"', "sh"]
    with python("-c", script, before=before) as process:
        fallback, refusal, left = output_of(process).splitlines()
    assert fallback.startswith("500.0 4.0 MiB") and "shared a temporary file" in fallback
    assert "No space left" in refusal and "enlarge /dev/shm" in refusal
    assert left == "[] []"
