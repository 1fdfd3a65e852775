"""`make docs` builds a site that works from files alone, and refuses a broken link."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

pytestmark = pytest.mark.full

ROOT = Path(__file__).parents[2]
ARGUMENTS = shlex.split(re.search(r"sphinx-build (.*)", (ROOT / "Makefile").read_text())[1])


def copy_of_clone(folder):
    pytest.importorskip("sphinx")
    made = shutil.ignore_patterns(".*", "__pycache__", "site", "results", "dist", "api")
    return shutil.copytree(ROOT, folder / "clone", ignore=made)


def build(clone):
    command = [sys.executable, "-m", "sphinx", *ARGUMENTS]
    return subprocess.run(command, cwd=clone, capture_output=True, text=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    clone = copy_of_clone(tmp_path_factory.mktemp("manual"))
    outcome = build(clone)
    assert (outcome.returncode, outcome.stderr) == (0, "")
    return clone / "site"


def test_every_link_within_the_site_leads_somewhere(site):
    pages = {page: page.read_text(encoding="utf-8") for page in site.rglob("*.html")}
    broken = []
    for page, text in pages.items():
        for link in re.findall(r'<(?:a|img) [^>]*(?:href|src)="(?!https?:)([^"]+)"', text):
            file, _, anchor = unquote(link).partition("#")
            target = (page.parent / file).resolve() if file else page
            if not target.is_file() or (anchor and f'id="{anchor}"' not in pages[target]):
                broken.append(f"{page.name}: {link}")
    assert site / "files/scenarios/plugins/huber.py.html" in pages
    assert broken == []


def test_a_reader_can_search_and_follow_the_results_without_a_network(site):
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        page, requests = browser.new_page(offline=True), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((site / "index.html").as_uri())
        page.fill("input.sidebar-search", "plot_timeline")
        page.keyboard.press("Enter")
        page.click("ul.search a:text('asyncsim.Result.plot_timeline')")
        page.wait_for_selector("dd:has-text('Draw what each core did')")
        page.goto((site / "docs/guides/sweeps.html").as_uri())
        assert "study.toml" in page.locator(".code-block-caption").first.inner_text()
    assert [url for url in requests if not url.startswith(("file:", "data:"))] == []


def test_each_kind_of_broken_link_fails_the_build(tmp_path):
    clone = copy_of_clone(tmp_path)
    links = ["no-page.md", "guides/audit.md#no-heading", "#not-here", "../scenarios/no_script.py"]
    with (clone / "docs" / "tutorial.md").open("a") as page:
        page.writelines(f"\n[A link]({link})\n" for link in links)
        page.write("\n![A picture](images/no-picture.png)\n")
    outcome = build(clone)
    assert outcome.returncode == 1
    missing = "no-page", "no-heading", "not-here", "no_script", "no-picture"
    assert [word for word in missing if word not in outcome.stderr] == []
