"""The pages in headless Chromium. `visit` fails a test on any console error or request."""

from dataclasses import replace

import pytest

import asyncsim
from asyncsim.reports.lessons import LESSONS
from tests.reports.runs import data_of, on_cores

PHONE = 360
COVERED = """() => [...document.querySelectorAll("p, figcaption, h3, svg")].filter((part) => {
    const a = part.getBoundingClientRect();
    return [...document.querySelectorAll(".transport > *, .switch label")].some((control) => {
        const b = control.getBoundingClientRect();
        return a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    });
}).map((part) => part.textContent)"""


def number(text):
    return float(text.split("=")[-1].replace("−", "-"))


def choose(page, label):
    page.get_by_label(label, exact=True).check()


def slide(page, name, value):
    page.fill(name, str(value))


@pytest.mark.parametrize("name", [*LESSONS, "report"])
def test_a_page_fits_a_phone_loads_its_pictures_and_hides_no_text(visit, lesson, comparison, name):
    page = visit(comparison if name == "report" else lesson(name)[0], PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    assert page.locator("img, svg *").count() > 5
    for width, height in ((PHONE, 740), (1200, 850)):
        page.set_viewport_size({"width": width, "height": height})
        assert page.evaluate(COVERED) == []


def test_cores_memory_and_iterate_move_together(visit, lesson):
    path = lesson("stale-read")[0]
    page, run = visit(path), data_of(path)["runs"][1][1]
    dot, cursor = page.locator("#contour .iterate"), page.locator("#lanes .now")
    before = float(dot.get_attribute("cx")), float(dot.get_attribute("cy"))
    assert page.is_disabled("#back")
    commits = [k for k, frame in enumerate(run["frames"], 1) if frame["kind"] == "commit"]
    for _ in range(commits[1] - 1):
        page.keyboard.press("ArrowRight")
    earlier = float(cursor.get_attribute("x1"))
    page.click("#next")

    update = run["updates"][run["frames"][commits[1] - 1]["update"]]
    x, start = run["path"][2], run["path"][0]
    assert list(map(number, page.locator(".cell").all_inner_texts())) == pytest.approx(x, abs=0.01)
    assert f"Core {update['core']} commits" in page.inner_text(".core.active")
    assert f"staleness {update['staleness']}" in page.inner_text(".core.active")
    assert float(cursor.get_attribute("x1")) > earlier
    right = float(dot.get_attribute("cx")) - before[0]
    up = before[1] - float(dot.get_attribute("cy"))
    assert right * (x[1] - start[1]) == pytest.approx(up * (x[0] - start[0])) and (right or up)
    page.click("#back")
    assert page.inner_text("#version") == "version 1"
    page.click("#restart")
    assert page.inner_text("#version") == "version 0"


def test_switching_keeps_the_moment_and_changes_the_run(visit, lesson):
    path = lesson("stale-read")[0]
    page, runs = visit(path), data_of(path)["runs"]
    slide(page, "#position", len(runs[1][1]["frames"]))
    assert page.is_disabled("#next")
    for label, run in (("4 cores", runs[2][1]), ("0.6", runs[2][2]), ("1 core", runs[0][2])):
        choose(page, label)
        version = sum(frame["kind"] == "commit" for frame in run["frames"])
        shown = list(map(number, page.locator(".cell").all_inner_texts()))
        assert shown == pytest.approx(run["path"][version], abs=0.01)
        assert page.locator(".core").count() == run["cores"]


def test_play_runs_until_it_is_paused(visit, lesson):
    page = visit(lesson("barrier")[0])
    page.clock.install(time=0)
    page.clock.pause_at(10**6)
    page.click("#play")
    page.clock.run_for(5 * 450)
    page.click("#play")
    page.clock.run_for(5000)
    assert (page.input_value("#position"), page.inner_text("#play")) == ("5", "Play")
    page.click("#next")
    assert page.locator(".core.waiting").count() == 1  # the first to finish its round
    page.click("#lanes")
    assert int(page.input_value("#position")) > 6


@pytest.mark.full
@pytest.mark.parametrize("name", ["stale-read", "phantom-read", "barrier", "block-delay"])
def test_every_machine_draws_to_its_end_at_the_largest_step(visit, lesson, name):
    page = visit(lesson(name)[0])
    page.locator("[name=step]").last.check()
    broken = page.evaluate("""() => [...document.querySelectorAll("[name=machine]")].filter((machine) => {
        machine.click();
        restart.click();
        while (!next.disabled) {
            next.click();
            if (/NaN|undefined|null/.test(contour.innerHTML + cores.innerHTML + narration.innerHTML)) return true;
        }
    }).length""")  # noqa: E501
    assert broken == 0


def test_the_phantom_button_finds_a_read_that_never_existed(visit, lesson):
    page = visit(lesson("phantom-read")[0])
    page.click("#phantom")
    assert "never held this pair" in page.inner_text("#narration")
    assert page.locator("#contour .phantom").count() == 1
    choose(page, "Snapshots")
    assert page.is_disabled("#phantom") and not page.locator("#contour .phantom").count()


def test_the_sliders_and_the_map_choose_a_run(visit, lesson):
    page = visit(lesson("divergence")[0])
    assert "diverges" in page.inner_text("#narration")
    slide(page, "#delay", 0)
    assert "without overshooting" in page.inner_text("#narration")
    page.locator("#map .target").last.click()
    assert "delay of 8, a step of 2.1 diverges" in page.inner_text("#narration")
    assert page.locator("#swings .unstable").count() == 1


def test_the_speed_and_the_method_choose_where_x_settles(visit, lesson):
    page = visit(lesson("fast-workers")[0])
    slide(page, "#ratio", 4)
    assert "9 gradients" in page.inner_text("#narration")
    assert "toward worker 0's" in page.inner_text("#narration")
    choose(page, "PIAG")
    assert "near 0.00" in page.inner_text("#narration")


def test_a_reports_controls(visit, comparison):
    page = visit(comparison)
    choose(page, "by passes")
    shown = page.locator("#convergence img:visible").first
    assert shown.get_attribute("alt").endswith("by passes")
    page.select_option("[name=run]", label="cores-2")
    page.locator("#audit summary:visible", has_text="Xu and Yin").click()
    assert "up to 1 commits" in page.inner_text("#audit")
    assert page.locator("#timeline img:visible").count() == 1
    names = page.locator("#results td:first-child")
    for order in (["cores-10", "cores-2", "cores-1"], ["cores-1", "cores-2", "cores-10"]):
        page.get_by_role("button", name="time", exact=True).click()
        assert names.all_inner_texts() == order


def test_users_text_stays_text(visit, tmp_path):
    text = '</title></option><b id="mine">$x^$ & {{ 1 + 1 }}</b><script>"'
    run = replace(on_cores(2, {"description": text}), notes=[text])
    run.scenario["problem"]["data"] = text
    page = visit(asyncsim.report({text: run, "other": run}, tmp_path / "page.html", title=text))
    assert page.locator("#mine").count() == 0 and page.locator("script").count() == 1
    for place in ("h1", "header .reading", ".note", "option", "#results td", "#settings"):
        assert text in page.locator(place).first.text_content()
