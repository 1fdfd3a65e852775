"""Every public name explains itself, names its arguments, and has an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import asyncsim
from tests.stability.surface import FAMILIES, RETURNED

SURFACE = (Path(__file__).parents[1] / "stability" / "surface.txt").read_text().splitlines()
NAMES = {"asyncsim": asyncsim} | {name: getattr(asyncsim, name) for name in asyncsim.__all__}
NAMES |= {kind.__name__: kind for kind in RETURNED}
NAMES |= {
    f"{word} {name}": kind
    for word, family in FAMILIES.items()
    for name in family.members
    if (kind := family.member(name)) not in NAMES.values()
}
MEMBERS = [line for line in SURFACE if re.fullmatch(r"[A-Z]\w+\.\w+", line)]
MEMBERS += ["Solver.program", "Stop.replace"]  # of tables, whose keys surface.txt lists instead

SLOW = ("calibrate", "teach", "fit", "Fit", "sweep", "Sweep", "Sweep.best", "Sweep.plot")
NEED_TORCH = ("Network", "TorchOptimizer")


def member(name):
    owner, _, attribute = name.partition(".")
    return getattr(NAMES[owner], attribute, None)


ROUTINES = {name: member(name) for name in MEMBERS} | NAMES
ROUTINES = {
    n: own for n, own in ROUTINES.items() if inspect.isfunction(own) or inspect.ismethod(own)
}
WITH_EXAMPLES = NAMES | {n: own for n, own in ROUTINES.items() if ">>>" in (own.__doc__ or "")}


def entries(thing, *titles):
    """The names that these sections of a NumPy-style docstring describe."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    text = "".join(
        body for title, body in zip(parts[::2], parts[1::2], strict=True) if title in titles
    )
    return re.findall(r"^\**([\w.]+).*\n    \S", text, re.MULTILINE)


def test_every_name_has_a_docstring_of_its_own_that_opens_with_a_sentence():
    summaries = {n: (own.__doc__ or "").strip().split("\n\n")[0] for n, own in NAMES.items()}
    assert [name for name, summary in summaries.items() if not summary.endswith(".")] == []


def test_every_member_is_described():
    def is_described(name):
        owner, _, attribute = name.partition(".")
        value = member(name)
        if name in ROUTINES or inspect.ismethoddescriptor(value) or isinstance(value, property):
            return (inspect.getdoc(value) or "").split("\n\n")[0].endswith(".")
        return attribute in entries(NAMES[owner], "Parameters", "Attributes")

    assert [name for name in MEMBERS if not is_described(name)] == []


def test_the_parameters_described_are_those_of_the_signature():
    def taken(function):
        return sorted(inspect.signature(function).parameters.keys() - {"self"})

    described = {
        n: sorted(entries(f, "Parameters", "Other Parameters")) for n, f in ROUTINES.items()
    }
    assert described == {name: taken(function) for name, function in ROUTINES.items()}
    assert sorted(entries(asyncsim.Program, "Parameters")) == taken(asyncsim.Program)


def test_whatever_is_returned_is_described():
    def returns(function):
        return inspect.get_annotations(function).get("return") is not None

    silent = [n for n, f in ROUTINES.items() if returns(f) and not entries(f, "Returns", "Yields")]
    assert silent == ["uncompiled"]  # which is for a `with` statement


def test_a_result_names_every_status_that_the_reference_does():
    page = Path(__file__).parents[2] / "docs" / "reference" / "scenario.md"
    table = page.read_text().partition("| `status` | Meaning |")[2].partition("\n\n")[0]
    statuses = re.findall(r'^    - "(\w+)":', asyncsim.Result.__doc__, re.MULTILINE)
    assert len(statuses) == 7
    assert sorted(statuses) == sorted(re.findall(r"^\| `(\w+)`", table, re.MULTILINE))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.full] * (n in SLOW)) for n in WITH_EXAMPLES]
)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    from matplotlib import pyplot

    text = inspect.getdoc(WITH_EXAMPLES[name]).partition("\nExamples\n--------\n")[2]
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, name, None, None)
    assert any(step.want for step in example.examples), "give it an example that shows its output"
    if name.partition(".")[0] in NEED_TORCH:
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    report = []
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    outcome = doctest.DocTestRunner(verbose=False, optionflags=flags).run(
        example, out=report.append
    )
    pyplot.close("all")
    assert not outcome.failed, "".join(report)


def test_the_api_reference_lists_every_name():
    page = Path(__file__).parents[2] / "docs" / "reference" / "api.md"
    listed = re.findall(r"^   ~[\w.]+\.(\w+)$", page.read_text(), re.MULTILINE)
    assert sorted(listed) == sorted([*asyncsim.__all__, *(kind.__name__ for kind in RETURNED)])
