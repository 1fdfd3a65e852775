"""A key's meaning is stated once, and `help`, the reference and the errors all show that text."""

import abc
import inspect
import linecache
import pickle
import pydoc

import pytest

import asyncsim
from asyncsim.foundations import meanings
from asyncsim.usercode import pickling
from tests.project import key_tables

BASES = asyncsim.Method, asyncsim.Solver, asyncsim.Penalty
USERS_CLASS = '''
class Mine(base):
    """A summary.

    Examples
    --------
    None.
    """

    rate: float = 0.5
    """The share that is kept. It is
    fixed."""

    def unused(self):
        pass
'''


def help_of(kind):
    return pydoc.plain(pydoc.render_doc(kind))


def words(text):
    return " ".join(text.replace("|  ", " ").split())


def defined(base, file):
    scope = {"base": base, "__name__": "a_notebook"}
    exec(compile(USERS_CLASS, file, "exec"), scope)
    return scope["Mine"]


@pytest.fixture
def cell(monkeypatch):
    """IPython keeps a cell's text in `linecache`, under a name that is no file's."""
    entry = len(USERS_CLASS), None, USERS_CLASS.splitlines(keepends=True), "<cell 1>"
    monkeypatch.setitem(linecache.cache, "<cell 1>", entry)
    return "<cell 1>"


def test_the_reference_is_up_to_date():
    for page, text in key_tables.renewed().items():
        assert page.read_text(encoding="utf-8") == text, "run python -m tests.project.key_tables"


def test_every_key_has_a_meaning_in_help_and_in_the_reference():
    reference = "".join(page.read_text(encoding="utf-8") for page in key_tables.PAGES)
    for kind in key_tables.TABLES:
        shown = words(help_of(kind))
        for key in key_tables.keys_in(kind):
            where = f"{kind.__name__}.{key.name}"
            assert key.meaning[:1].isupper() and key.meaning.endswith("."), where
            assert f"{key.name} : {key.takes}" in shown and key.meaning in shown, where
            assert key_tables.row(key).split(" | ")[-1] in reference, where


def test_help_of_a_machine_has_its_keys_and_nothing_of_pydantic():
    shown = help_of(asyncsim.Machine)
    assert 'writes : {"atomic", "lossy"}, default "atomic"' in shown
    assert "read_share : float in (0, 1], default 0.5" in shown
    assert "topology.edges.bandwidth : float > 0, optional" in shown
    assert dir(asyncsim.Machine) == ["from_log", "replace", "resized", "save"]
    assert not any(word in shown for word in ("model_dump", "Annotated", "__setstate__"))
    assert str(inspect.signature(asyncsim.Selection)) == (
        "(*, rule=None, partition=None, rates=None)"
    )


@pytest.mark.parametrize("base", BASES)
def test_a_class_in_a_notebook_lists_its_keys_even_once_pickled(base, cell):
    kind = pickle.loads(pickling.dumps(defined(base, cell)))
    entry = "Parameters ---------- rate : float, default 0.5 The share that is kept. It is fixed."
    assert f"A summary. {entry}" in words(help_of(kind))
    assert kind.__doc__.index("Parameters") < kind.__doc__.index("Examples")


@pytest.mark.parametrize("base", BASES)
def test_a_class_without_source_keeps_its_docstring(base):
    kind = defined(base, "<stdin>")
    assert kind(rate=0.25).rate == 0.25
    assert "A summary." in help_of(kind) and "Parameters" not in kind.__doc__


def test_a_method_may_have_a_metaclass_and_a_constructor_of_its_own():
    class Mine(asyncsim.Method, metaclass=abc.ABCMeta):
        rate: float = 0.5
        """The share that is kept."""

        def __init__(self, percent=50):
            super().__init__(rate=percent / 100)

    assert "Mine(percent=50)" in help_of(Mine) and "The share that is kept." in help_of(Mine)


def test_no_source_is_read_until_help_or_an_error_asks(cell, monkeypatch):
    read = []
    monkeypatch.setattr(meanings, "_definition", read.append)
    kinds = [defined(base, cell) for base in BASES]
    problem = {"kind": "lasso", "data": "iris", "lam": 1, "penalty": "log"}
    asyncsim.Scenario(problem=problem, solver="ringmaster", machine="parameter-server")
    assert [kind().rate for kind in kinds] == [0.5] * 3 and read == []
    assert kinds[0].__doc__ and kinds[0] in read


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"machine": {"cores": 0}},
            "machine.cores = 0: it must be greater than or equal to 1. "
            "Meaning: The number of cores.",
        ),
        (
            {"machine": {"pauses": [{"core": 0, "at": 1}]}},
            "machine.pauses.0.duration: missing; add it. "
            "Meaning: The length of the pause, in seconds.",
        ),
        (
            {"machine": {"lock": "globl"}},
            "machine.lock = 'globl': did you mean 'global'? "
            "Meaning: The lock that an update takes.",
        ),
        (
            {"delays": {"law": "constant"}},
            "delays.value: missing; the constant law needs it. "
            "Meaning: The delay of every update, under the law `constant`.",
        ),
        (
            {"solver": {"name": "ringmaster", "limit": 0}},
            "solver.limit = 0: it must be greater than or equal to 1. "
            "Meaning: The delay R from which a gradient is ignored.",
        ),
        (
            {"problem": {"kind": "quadratic", "penalty": {"name": "log", "theta": 0}}},
            "problem.penalty.theta = 0: it must be greater than 0. "
            "Meaning: How sharply the penalty bends.",
        ),
        ({"machine": {"coers": 2}}, "machine.coers: unknown key; did you mean 'cores'?"),
    ],
)
def test_an_error_about_a_value_ends_with_what_its_key_means(tables, message):
    with pytest.raises(asyncsim.InputError) as caught:
        asyncsim.Scenario(**{"problem": "quadratic"} | tables)
    assert str(caught.value) == str(pickle.loads(pickle.dumps(caught.value))) == message


def test_an_error_about_a_users_key_ends_with_its_first_sentence(cell):
    with pytest.raises(asyncsim.InputError, match=r"\. Meaning: The share that is kept\.$"):
        defined(asyncsim.Method, cell)(rate="half")
