import gzip
import tarfile
import zipfile
from io import BytesIO

import numpy as np
import pandas as pd
import pytest

from asyncsim.data import read_delays, read_durations, read_toml
from asyncsim.data.measurements import read_histogram, read_latencies, read_speedups
from asyncsim.errors import InputError
from asyncsim.foundations import limits

TABLE = b"a,y\n1,2\n3,4\n"
READ = [[1], [3]], [2, 4]
MODES = {"tar": "w", "tar.gz": "w:gz", "tgz": "w:gz", "tar.bz2": "w:bz2", "TAR.XZ": "w:xz"}


@pytest.fixture
def pack(tmp_path):
    """An archive of these files. A name that ends in / is a folder."""

    def pack(files, kind="tar.gz", **options):
        path = tmp_path / f"packed.{kind}"
        if kind == "zip":
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                for name, content in files.items():
                    archive.writestr(name, content)
            return path
        with tarfile.open(path, MODES[kind], **options) as archive:
            for name, content in files.items():
                member = tarfile.TarInfo(name)
                member.size = len(content)
                member.type = tarfile.DIRTYPE if name.endswith("/") else tarfile.REGTYPE
                archive.addfile(member, BytesIO(content))
        return path

    return pack


@pytest.mark.parametrize("kind", [*MODES, "zip"])
def test_the_only_real_file_is_read(pack, load, kind):
    clutter = {"./run/": b"", "./run/._d.csv": b"\0\5", ".DS_Store": b"\0", "__MACOSX/x": b"\0"}
    path = pack(clutter | {"./run/d.csv": TABLE}, kind)
    assert load(path) == READ
    assert load(path.rename(path.with_name("plain"))) == READ


@pytest.mark.parametrize("dialect", [tarfile.USTAR_FORMAT, tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_long_names_and_a_compressed_member(pack, load, dialect):
    assert load(pack({"é/" * 40 + "d.csv.gz": gzip.compress(TABLE)}, format=dialect)) == READ


def test_the_name_inside_tells_the_format(pack, load, write, store):
    write("5\n6\n", "b.txt")
    market = b"%%MatrixMarket matrix array real general\n2 1\n1\n3\n"
    for kind in ("tgz", "zip"):
        path = pack({"A/A.mtx": market}, kind)
        assert load(path, target=str(path.with_name("b.txt"))) == ([[1], [3]], [5, 6])
    np.save(array := BytesIO(), [[1, 2], [3, 4]])
    for kind in ("tgz", "zip"):
        assert load(pack({"d.npy": array.getvalue()}, kind), target=-1) == READ
    book = store(pd.DataFrame({"a": [1, 3], "y": [2, 4]}), "xlsx").read_bytes()
    assert load(pack({"d.xlsx": book})) == load(pack({"d.xlsx": book}, "zip")) == READ


def test_every_reader_opens_an_archive(pack):
    trace = pack({"t.csv": b"value\n1\n2\n"})
    assert read_durations(trace).tolist() == read_delays(trace).tolist() == [1, 2]
    assert read_histogram(trace)[0].tolist() == [0, 1, 1]
    assert read_speedups(pack({"s.csv": b"cores,seconds\n1,8\n2,5\n"})).repeats[2] == [5]
    assert read_latencies(pack({"l.csv": b",\n50,\n"}))[0, 1] == pytest.approx(50e-9)
    assert read_toml(pack({"s.toml": b"seed = 1"})) == {"seed": 1}


def test_other_archives_are_refused_with_a_remedy(pack, refusal, write):
    several = {"a.csv": TABLE, "b.csv": TABLE}
    for kind in ("tgz", "zip"):
        assert "2 files, such as 'a.csv' and 'b.csv'; unpack it" in refusal(pack(several, kind))
    assert "unpack it" in refusal(write(b"\x28\xb5\x2f\xfd\0", "d.tar.zst"))
    assert "holds no file" in refusal(pack({"empty/": b""}))
    whole = pack({"d.csv": TABLE * 100}, "tar").read_bytes()
    assert "cut short" in refusal(write(whole[:700], "d.tar"))


def test_unpacking_an_archive_stops_before_memory_runs_out(pack, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 10**6)
    with pytest.raises(InputError, match="reading it needs"):
        read_delays(pack({"d.csv": b"0" * 10**6}, "zip"))
