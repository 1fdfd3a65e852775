"""Assemble a report."""

from collections import Counter
from pathlib import Path
from typing import Any

from asyncsim.foundations import storage
from asyncsim.reports import pages
from asyncsim.reports.document import panels
from asyncsim.reports.document.details import Replays, details, scalings, serial_of
from asyncsim.reports.document.facts import facts, headline, setting, settings_tables
from asyncsim.reports.document.finding import finding, tally
from asyncsim.reports.document.sources import Run, Source, Subject, folder_of, gather, spread
from asyncsim.reports.plots.series import CORES, series, settings_of
from asyncsim.reports.plots.speedup import speedups
from asyncsim.studies.audit import SHORTEST
from asyncsim.studies.sweep.labels import leaves

MOST_DETAILED, MOST_ROWS, MOST_NOTES = 12, 2000, 10


def report(
    source: Source,
    out: str | Path | None = None,
    *,
    title: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one HTML page that compares and explains some runs, and that needs no network.

    The page says what happened, and has the plots, the audits, the notes and the settings. It never
    runs code that a saved result names. It shows file paths in full, so look before you publish.

    Parameters
    ----------
    source : str, path, Result, list of Result, dict or Sweep
        What to report: a folder that holds a saved result, several of them or a sweep, or else the
        objects themselves. The keys of a dictionary name its results.
    out : str or path, optional
        The file to write. By default it is report.html, in the source's folder if there is one, and
        otherwise in the current folder.
    title : str, optional
        The page's title. By default it is the folder's name, or "Results".
    overwrite : bool, default False
        Whether to replace a file that asyncsim did not make. An earlier report is always replaced.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> import asyncsim
    >>> result = asyncsim.run("diabetes-lasso")
    >>> asyncsim.report(result, "lasso.html", title="Eight cores").name
    'lasso.html'
    """
    folder = folder_of(source)
    path = Path(out).expanduser() if out else (folder or Path()) / "report.html"
    if path.is_dir() and out:
        path /= "report.html"
    pages.refuse_foreign(path, overwrite)
    page = _page(gather(source), title or (folder.resolve().name if folder else "Results"))
    storage.write(path, page.encode(errors="replace"), overwrite=True)
    return path


def _page(subject: Subject, title: str) -> str:
    single = subject.runs[0].result if len(subject.runs) == 1 and not subject.sweep else None
    header, rows = _table(subject)
    shared, varied = _settings(subject)
    points = Replays(subject.sweep) if subject.sweep else None
    replayed = points.some() if points else []
    lines = scalings(subject, points, is_placed="machine.placement" in varied)
    serials = {id(run): serial_of(run, line.runs) for line in lines for run in line.runs}
    subject.runs += replayed
    detailed = [
        (run.name, details(run.whole(), serials.get(id(run)))) for run in _detailed(subject.runs)
    ]
    return pages.render(
        "report.html",
        ["page.css", "report.css", "report.js"],
        title=title,
        description=_description(subject),
        finding=finding(subject, varied),
        summary=headline(single) if single else tally(subject),
        facts=single and facts(single),
        warnings=subject.warnings + (_unfinished(subject) if subject.sweep else []),
        notes=_notes(subject),
        is_sweep=subject.sweep is not None,
        replayed=len(replayed),
        not_replayed=list(dict.fromkeys(points.failures if points else [])),
        table={"header": header, "rows": [] if single else rows[:MOST_ROWS], "total": len(rows)},
        shared=settings_tables(shared),
        varied=varied,
        convergence=panels.convergence(subject),
        speedup=panels.speedup(
            subject, {own.label: own.interval for own in lines if not own.is_real}
        ),
        scalings=lines,
        speedups=speedups(subject.compared(CORES)),
        staleness=panels.staleness(subject),
        details=detailed,
        shortest_trace=SHORTEST,
        runs=len(subject.runs),
        versions=_versions(subject),
    )


def _detailed(runs: list[Run]) -> list[Run]:
    """If there are too many, the first seed of some settings."""
    if len(runs) <= MOST_DETAILED:
        return runs
    firsts = {id(group[0]) for group in series(run.result for run in runs).values()}
    return spread([run for run in runs if id(run.result) in firsts], MOST_DETAILED)


def _table(subject: Subject) -> tuple[list[str], list[list[str]]]:
    if subject.sweep:
        return panels.sweep_table(subject.sweep) if len(subject.sweep.results) else ([], [])
    rows = [{"run": run.name} | facts(run.result) for run in subject.runs]
    return list(rows[0]), [list(row.values()) for row in rows]


def _description(subject: Subject) -> str:
    scenarios = (
        [subject.sweep.scenario] if subject.sweep else [r.result.scenario for r in subject.runs]
    )
    descriptions = {str(scenario.get("description", "")) for scenario in scenarios}
    return descriptions.pop() if len(descriptions) == 1 else ""


def _settings(subject: Subject) -> tuple[dict[str, Any], dict[str, str]]:
    """What all runs share, and the values of what they do not."""
    if subject.sweep:
        shared, varied = dict(leaves(subject.sweep.scenario)), subject.sweep.axes
    else:
        settings = [settings_of(run.result) for run in subject.runs]
        keys = dict.fromkeys(key for own in settings for key in own)
        values = {k: {repr(own.get(k)): own.get(k) for own in settings} for k in keys}
        shared = {key: settings[0][key] for key in keys if len(values[key]) == 1}
        varied = {key: list(values[key].values()) for key in keys if key not in shared}
    listed = {k: ", ".join("unset" if v is None else setting(v) for v in varied[k]) for k in varied}
    return shared, {key: setting(text) for key, text in listed.items()}


def _unfinished(subject: Subject) -> list[str]:
    assert subject.sweep
    errors = Counter(subject.sweep.results["error"].dropna())
    warnings = [f"{n:,} failed: {error}" for error, n in errors.most_common(MOST_NOTES)]
    if missing := subject.sweep.missing:
        warnings.append(f"{missing:,} points have yet to run; repeat the sweep to finish it")
    return warnings


def _notes(subject: Subject) -> list[str]:
    if subject.sweep:
        notes = subject.sweep.results["notes"].dropna().tolist()
    else:
        notes = [note for run in subject.runs for note in run.result.notes]
    counts = Counter(filter(None, notes))
    shown = [note for note, _ in counts.most_common(MOST_NOTES)]
    whole = subject.sweep.notes[:MOST_NOTES] if subject.sweep else []
    return (
        whole
        + shown
        + [f"And {len(counts) - len(shown):,} more notes."] * (len(counts) > len(shown))
    )


def _versions(subject: Subject) -> list[str]:
    pairs = (pair for run in subject.runs for pair in run.result.versions.items())
    return [] if subject.sweep else list(dict.fromkeys(f"{name} {v}" for name, v in pairs))
