import errno
import os

import pytest

import asyncsim
from asyncsim import InputError, RunError
from asyncsim.foundations import storage
from tests.engines.rig import probing


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("room", [0, 1])
def test_a_disk_that_fills_at_either_file_leaves_the_earlier_result_whole(
    room, tmp_path, monkeypatch
):
    asyncsim.run(probing(10), out=tmp_path)
    earlier, later, flushed = contents(tmp_path), asyncsim.run(probing(20)), []

    def fsync(descriptor):
        flushed.append(descriptor)
        if len(flushed) > room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(RunError, match="No space left on device; earlier files are unchanged"):
        later.save(tmp_path, overwrite=True)
    assert contents(tmp_path) == earlier


def test_a_result_is_overwritten_only_when_asked(tmp_path):
    asyncsim.run(probing(10), out=tmp_path)
    with pytest.raises(InputError, match="exists"):
        asyncsim.run(probing(20), out=tmp_path)
    assert asyncsim.Result.load(tmp_path).updates == 10
    asyncsim.run(probing(20), out=tmp_path, overwrite=True)
    assert asyncsim.Result.load(tmp_path).updates == 20


def test_a_file_that_appears_while_ours_is_written_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: (tmp_path / "file").write_bytes(b"theirs"))
    with pytest.raises(InputError, match="exists"):
        storage.write(tmp_path / "file", b"ours")
    assert contents(tmp_path) == {"file": b"theirs"}


def test_a_file_system_without_links_is_written_to(tmp_path, monkeypatch):
    def link(*_):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    monkeypatch.setattr(os, "link", link)
    storage.write(tmp_path / "file", b"ours")
    assert contents(tmp_path) == {"file": b"ours"}
