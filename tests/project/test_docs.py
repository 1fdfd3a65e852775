"""Every example in the manual runs and prints what is shown, and every link leads somewhere.

A block with a title is a file, a `python` block is run, and a `console` block has commands after
`$ `. Output is shown in the `text` block that follows a `python` block, or under its command.
"""

import re
import shlex
from decimal import Decimal
from pathlib import Path

import pytest

from asyncsim.studies.sweep import driver

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: title=\"([^\"]+)\")?\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
FRACTION = r"(\d+\.\d+(?:e[-+]\d+)?)(?![\d.])"


def shows(shown, printed):
    """`...` stands for any text, spacing is free, and a fraction's last digit may be off by one."""
    pieces = re.split(FRACTION, " ".join(shown.split()))
    texts = (re.sub(r" ?\.\.\. ?", "\0", text) for text in pieces[::2])
    pattern = FRACTION.join(re.escape(text).replace("\0", ".*?") for text in texts)
    match = re.fullmatch(pattern, " ".join(printed.split()))
    return bool(match) and all(
        abs(Decimal(theirs) - ours) <= Decimal(10) ** ours.as_tuple().exponent
        for ours, theirs in zip(map(Decimal, pieces[1::2]), match.groups(), strict=True)
    )


def test_only_rounding_spacing_and_what_is_left_out_may_differ():
    shown = "cores 16\n...\ntime 1.25e-05 s, objective 0.055..."
    printed = "cores  16\nstep 0.1\ntime   1.24e-05 s, objective 0.05504\n"
    assert shows(shown, printed)
    for right, wrong in [("16", "17"), ("1.24", "1.23"), ("-05", "-06"), ("055", "056")]:
        assert not shows(shown, printed.replace(right, wrong))
    assert not shows("cores 16", printed)


def name(page):
    return str(page.relative_to(ROOT))


def sweep_in_this_process(dispatcher, points):
    """Starting a sweep's children takes longer than a small example's runs."""
    for point in points:
        dispatcher._keep(point, driver._run_here(point))


@pytest.mark.parametrize("sweeps", ["here", pytest.param("in children", marks=pytest.mark.full)])
@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_examples_print_what_is_shown(page, sweeps, cli, capsys, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    if sweeps == "here":
        monkeypatch.setattr(driver.Dispatcher, "run", sweep_in_this_process)
    namespace, printed, outputs = {"__name__": "example"}, None, []
    for language, title, text in BLOCK.findall(page.read_text()):
        if title:
            Path(title).write_text(text)
        elif language == "python":
            assert not re.search(r"print\(.*\)  #", text), "show the output in a text block"
            exec(compile(text, page.name, "exec"), namespace)
            printed = capsys.readouterr().out
        elif language == "text" and printed is not None:
            outputs.append((text, printed))
        elif language == "console":
            for command, shown in COMMAND.findall(text):
                program, *arguments = shlex.split(command, comments=True)
                assert program == "asyncsim"
                outcome = cli(*arguments)
                assert outcome.status == 0, outcome.err
                outputs.append((shown or "...", outcome.out))
    pyplot.close("all")
    wrong = [f"Shown:\n{own[0]}Printed:\n{own[1]}" for own in outputs if not shows(*own)]
    assert not wrong, "\n".join(wrong)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text()))
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_every_image_is_shown():
    manual = "".join(page.read_text() for page in PAGES)
    images = (ROOT / "docs" / "images").iterdir()
    assert not [image.name for image in images if f"images/{image.name})" not in manual]
