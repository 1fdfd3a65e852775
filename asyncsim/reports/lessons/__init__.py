"""Six lessons on asynchrony, each a page built from simulated runs."""

from importlib import import_module
from pathlib import Path

from asyncsim.errors import InputError, suggest
from asyncsim.foundations import storage
from asyncsim.reports import pages

LESSONS = {  # each is a module here, a template, and the scenario teach-NAME
    "stale-read": "What a stale read is",
    "phantom-read": "A read that never existed",
    "barrier": "Why a barrier waits for the slowest",
    "divergence": "When delay makes a step diverge",
    "block-delay": "Why the block and its delay are dependent",
    "fast-workers": "Why fast workers bias the answer",
}


def teach(name: str, out: str | Path = "results", *, overwrite: bool = False) -> list[Path]:
    """Make an interactive lesson on asynchrony from fresh simulations, as an offline page.

    Parameters
    ----------
    name : str
        The lesson: "stale-read", "phantom-read", "barrier", "divergence", "block-delay" or
        "fast-workers".
    out : str or path, default "results"
        The folder to write into.
    overwrite : bool, default False
        Whether to replace files that asyncsim did not make. An earlier lesson is always replaced.

    Returns
    -------
    list of pathlib.Path
        The page, followed by the lesson's animation if it has one.

    Examples
    --------
    >>> import asyncsim
    >>> [path.as_posix() for path in asyncsim.teach("stale-read", "handouts")]
    ['handouts/stale-read.html']
    """
    if name.lower() not in LESSONS:
        raise InputError(f"lesson {name!r}: unknown; {suggest(name, LESSONS)}")
    name, names = name.lower(), list(LESSONS)
    module = import_module(f"{__name__}.{name.replace('-', '_')}")
    animate = getattr(module, "animation", None)
    paths = [Path(out, name + suffix) for suffix in ([".html", ".gif"] if animate else [".html"])]
    for path in paths:
        pages.refuse_foreign(path, overwrite)
    page = pages.render(
        f"lessons/{name}.html",
        ["page.css", "lesson.css", "svg.js", *module.SCRIPTS],
        name=name,
        number=names.index(name) + 1,
        lessons=LESSONS,
        **module.contents(),
    )
    contents = [page.encode(), animate()] if animate else [page.encode()]
    for path, content in zip(paths, contents, strict=True):
        storage.write(path, content, overwrite=True)
    return paths
