import os
import shutil
from contextlib import suppress

import pytest

import asyncsim
from tests.reports.runs import on_cores


@pytest.fixture(autouse=True)
def _no_figures_left_open():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def lesson(tmp_path_factory):
    """A lesson's files, the page first. Parallel test processes share them."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def files(name):
        if not (folder := shared / f"lesson-{name}").exists():
            asyncsim.teach(name, own := tmp_path_factory.mktemp("lesson"))
            with suppress(OSError):  # another process was quicker
                own.rename(folder)
        return sorted(folder.iterdir(), key=lambda file: file.suffix != ".html")

    return files


@pytest.fixture(scope="session")
def comparison(tmp_path_factory):
    """The report of a folder with three runs."""
    folder = tmp_path_factory.mktemp("comparison")
    for cores in (1, 2, 10):
        on_cores(cores).save(folder / f"cores-{cores}")
    return asyncsim.report(folder)


@pytest.fixture
def undrawn(monkeypatch):
    """Plots are made but not rendered, which is most of a report's time."""
    canvas = "matplotlib.backends.backend_svg.FigureCanvasSVG"
    monkeypatch.setattr(f"{canvas}.print_svg", lambda *_, **__: None)


@pytest.fixture(scope="module")
def browser():
    """For one module only: while Playwright is up, its event loop is in the way of Dask's."""
    chromium = shutil.which("chromium")
    if chromium is None:
        pytest.skip("there is no chromium on PATH")
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, timeout=0)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser):
    """Open a file. The test fails if the page logs a fault, or asks for anything but itself."""
    context, faults = browser.new_context(offline=True), []
    context.set_default_timeout(180_000)

    def open_page(path, width=1200):
        page, own = context.new_page(), (path.as_uri(), "data:")
        page.set_viewport_size({"width": width, "height": 900})
        page.on("console", lambda log: log.type in ("error", "warning") and faults.append(log.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda sent: sent.url.startswith(own) or faults.append(sent.url))
        page.goto(path.as_uri())
        return page

    yield open_page
    context.close()
    assert not faults
