import subprocess
import sys
import threading

import numpy as np
import pytest

from asyncsim.usercode.fingerprints import fingerprint

SCRIPT = """
import dataclasses, functools
import numba, numpy as np, scipy.sparse
import asyncsim

A = np.arange(6.0).reshape(2, 3)
S = scipy.sparse.csr_array(np.eye(3) * 11)
random = np.random.default_rng(12)
unused = 0

@functools.cache
def cached(n):
    return 13 if n < 1 else cached(n - 1)

@numba.njit
def jitted(x):
    return x * 14

def scaled(by):
    return lambda x, shift=15, *, power=16: (by * x + shift) ** power

@dataclasses.dataclass
class Base:
    rate: float = 0.17
    def words(self):
        return {"a", "b", "c18"}

class Mine(Base):
    limit = 19
    @property
    def twice(self):
        return [np.sin(i) + cached(i) for i in range(20)]
    @staticmethod
    def f(x):
        return A @ jitted(x) + S @ random.normal(size=3)
    def words(self):
        return super().words()

class Table(asyncsim.Solver):
    scale: float = 0.21

value = {"f": functools.partial(scaled(22), shift=23), "m": Mine().words, "t": Table()}
"""


def of_script(text):
    scope = {"__name__": "__main__"}
    exec(text, scope)
    return fingerprint(scope["value"])


def test_what_a_value_does_not_use_changes_nothing():
    assert of_script(SCRIPT) == of_script("# moved\n" + SCRIPT.replace("unused = 0", "unused = 1"))


def test_every_edit_changes_it():
    edits = [(str(n), str(n + 50)) for n in range(11, 24)]
    edits += [("6.0", "1.0, 7.0"), ("(2, 3)", "(3, 2)"), ("np.sin", "np.cos"), ("by *", "by +")]
    prints = {of_script(SCRIPT.replace(*edit)) for edit in edits} | {of_script(SCRIPT)}
    assert len(prints) == len(edits) + 1


@pytest.mark.full
def test_it_is_the_same_in_another_process():
    ending = "from asyncsim.usercode.fingerprints import fingerprint; print(fingerprint(value))"
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT + ending], text=True)
    assert printed.strip() == of_script(SCRIPT)


@pytest.mark.parametrize("use", ["import near\nvalue = lambda: near.f()",
                                 "from near import f as value",
                                 "def value():\n    import near"])  # fmt: skip
def test_it_follows_the_users_imports(use, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "near.py").write_text("def f():\n    from far import away\n")
    (tmp_path / "far").mkdir()
    (tmp_path / "far/away.py").write_text("RATE = 1\n")
    try:
        before = of_script(use)
        assert of_script(use) == before
        (tmp_path / "far/away.py").write_text("RATE = 2\n")
        assert of_script(use) != before
    finally:
        sys.modules.pop("near", None)


def test_data_counts_by_value_and_type():
    a = np.arange(6.0).reshape(2, 3)
    assert fingerprint(a) == fingerprint(np.asfortranarray(a))
    values = [1, 1.0, True, "1", b"1", [1], (1,), [[1], 2], [[1, 2]], np.ones(1), np.ones(1, int)]
    assert len(set(map(fingerprint, values))) == len(values)


def test_what_cannot_be_read_never_matches():
    lock = threading.Lock()
    assert fingerprint(lock) != fingerprint(lock)
