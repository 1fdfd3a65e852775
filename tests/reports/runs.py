"""Small runs on one kernel, and ways to look inside a page."""

import html
import json
import re
from base64 import b64decode

import asyncsim

SCENARIO = {
    "problem": {"kind": "quadratic", "hessian": [[1, 0.2], [0.2, 1]]},
    "solver": {"name": "asyspcd", "step": 0.05},
    "machine": {"compute": {"law": "constant", "value": 1e-6}},
    "stop": {"updates": 400},
}


def on_cores(cores, changes=()):
    return asyncsim.run(SCENARIO, set={"machine.cores": cores} | dict(changes))


def report(source, tmp_path):
    return asyncsim.report(source, tmp_path / "page.html").read_text("utf-8")


def sections(page):
    """In order. The navigation must name the same."""
    names = re.findall(r'<section id="(\w+)">', page)
    assert re.findall(r'<a href="#(\w+)">', page) == names
    return names


def section(page, name):
    return re.search(f'<section id="{name}">.*?</section>', page, re.S)[0]


def words(markup):
    markup = re.sub(r"<(style|script).*?</\1>", "", markup, flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def pictures(markup):
    return [b64decode(code).decode() for code in re.findall(r'svg\+xml;base64,([^"]+)', markup)]


def data_of(path):
    return json.loads(re.search(r'id="data">(.*?)</script>', path.read_text("utf-8"))[1])
