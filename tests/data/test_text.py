import bz2
import gzip
import lzma
import pickle

import pytest

from asyncsim.data import read_text, read_toml
from asyncsim.errors import InputError
from asyncsim.foundations import limits

TEXT = "size,Größe\n1,2\n"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_with_or_without_a_mark(write, encoding, mark):
    assert read_text(write((mark + TEXT).encode(encoding))) == TEXT


@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_line_ends(write, end):
    assert read_text(write(TEXT.replace("\n", end))) == TEXT


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_compression_is_found_from_the_bytes_and_damage_is_named(write, packer):
    packed = packer.compress(TEXT.encode("utf-16"))
    assert read_text(write(packed, "plain")) == TEXT
    with pytest.raises(InputError, match="damaged or cut short"):
        read_text(write(packed[:-6]))


def test_unpacking_stops_before_memory_runs_out(write, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 10**6)
    with pytest.raises(InputError, match="reading it needs"):
        read_text(write(gzip.compress(b"0" * 10**6)))


def test_a_code_page_is_never_guessed(write):
    path = write(TEXT.encode("cp1252"))
    assert read_text(path, "cp1252") == TEXT
    assert read_text(path) == "size,Gr\ufffd\ufffde\n1,2\n"
    with pytest.raises(InputError, match="line 1: byte 0xf6 is not utf-8"):
        read_text(path, "utf-8")
    with pytest.raises(InputError, match="encoding = 'ansi-ish': unknown"):
        read_text(path, "ansi-ish")


@pytest.mark.parametrize(
    ("content", "cause"),
    [(pickle.dumps([1]), "a pickle"), (b"PK\3\4", "workbook"), (b"1,2\n3,\0", "line 2: a zero")],
)
def test_what_is_not_text_is_named(write, content, cause):
    with pytest.raises(InputError, match=cause):
        read_text(write(content))


def test_paths_that_lead_nowhere(write, tmp_path):
    write("", "Train.svm")
    with pytest.raises(InputError, match=r"no such file; did you mean 'Train\.svm'"):
        read_text(tmp_path / "trian.svm")
    with pytest.raises(InputError, match="name a file"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="write a path with /"):
        read_text("C:\temp\new.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_toml_as_windows_saves_it(write, encoding):
    path = write("# café\r\n[stop]\r\ntol = 0.5\r\n".encode(encoding))
    assert read_toml(path) == {"stop": {"tol": 0.5}}


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("lam = 0,5", "decimal point"),
        ("lam = .5", "both sides"),
        ("kind = lasso", "in quotes"),
        ("kind = “lasso”", "straight quotes"),
        ("sync = True", "lower case"),
        (r'data = "C:\Users\d.csv"', "with /"),
        ("cores: 8", "key = value"),
        ("seed = 1", "given twice"),
        ('data = "café.csv"', "save it as UTF-8"),
    ],
)
def test_toml_errors_name_the_line_and_the_remedy(write, line, remedy):
    encoding = "cp1252" if "é" in line else "utf-8"
    with pytest.raises(InputError, match=rf"s\.toml, line 2: .*{remedy}"):
        read_toml(write(f"seed = 0\n{line}\nlast = 1\n".encode(encoding), "s.toml"))


@pytest.mark.parametrize(
    "line", ['data = "表.csv"', 'data = "ソ"', 'data = "d#予定.csv"', "表 = 1"]
)
def test_cp932_is_not_blamed_on_a_backslash(write, line):
    with pytest.raises(InputError, match=r"line 2: .*save it as UTF-8"):
        read_toml(write(f"# 表\n{line}\n".encode("cp932"), "s.toml"))
