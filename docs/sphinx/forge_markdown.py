"""Make Markdown that was written for a forge work as a site.

The README becomes the front page, a fence's `title="file"` becomes its caption, and a link to a
script or a folder of the clone leads to a page that shows it.
"""

import html
import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.util.osutil import relative_uri

LANGUAGES = {".py": "python", ".toml": "toml"}
linked = set()


def rewrite(app, page, source):
    titled = re.compile(r'^```(\w+) title="([^"]+)"$', re.MULTILINE)
    source[0] = titled.sub(r"```{code-block} \1\n:caption: \2", source[0])
    if page == app.config.root_doc:
        source[0] += f"\n```{{eval-rst}}\n{(app.confdir / 'contents.rst').read_text()}```\n"


def lead_to_files(app, tree):
    """MyST would offer a script only as a download, and call a link to a folder broken."""
    page = app.env.docname
    for link in [*tree.findall(addnodes.download_reference), *tree.findall(addnodes.pending_xref)]:
        if link.get("reftype") != "myst" or link.get("refdomain") == "doc":
            continue
        name, place = app.env.relfn2path(link["reftarget"], page)
        if link["reftarget"] and shown_in(Path(place)):
            linked.add(name)
            address = relative_uri(f"{page}.html", f"files/{name}.html")
            link.replace_self(nodes.reference("", "", *link.children, refuri=address))


def shown_in(place):
    files = [place] if place.is_file() else sorted(place.rglob("*"))
    return [file for file in files if file.suffix in LANGUAGES]


def pages_of_files(app):
    for name in sorted(linked):
        place, parts = app.srcdir / name, [f"<h1>{html.escape(name)}</h1>"]
        for file in shown_in(place):
            if place.is_dir():
                parts.append(f"<h2>{html.escape(file.relative_to(place).as_posix())}</h2>")
            text, language = file.read_text(encoding="utf-8"), LANGUAGES[file.suffix]
            code = app.builder.highlighter.highlight_block(text, language)
            parts.append(f'<div class="highlight-{language}">{code}</div>')
        yield f"files/{name}", {"title": name, "body": "".join(parts)}, "page.html"


def add_index(app, error):
    if not error:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", rewrite)
    app.connect("doctree-read", lead_to_files, priority=100)  # before downloads are collected
    app.connect("html-collect-pages", pages_of_files)
    app.connect("build-finished", add_index)
