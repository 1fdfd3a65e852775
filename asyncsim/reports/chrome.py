"""A trace in Chrome's trace event format, which ui.perfetto.dev opens."""

import json
from pathlib import Path
from typing import Any

from asyncsim.foundations import storage
from asyncsim.result import Result
from asyncsim.studies.audit.measures import trace_of
from asyncsim.timing.trace import ACTIVITIES, STAGING, UPDATING, spans_of

FORMAT = 1
_PROCESS = 1  # viewers keep the number 0, of processes and of threads, for the system's idling


def save_chrome_trace(result: Result, path: str | Path, *, overwrite: bool = False) -> None:
    """Save a run's timeline in Chrome's trace format, which the viewer Perfetto opens.

    Each core has a track, with every recorded update's block and staleness. The format has no unit
    for a delay model's ticks, so each is drawn as a microsecond.

    Parameters
    ----------
    result : Result
        A run that kept a trace. A simulation does so by default, but a native run needs
        `record.trace`.
    path : str or path
        The JSON file to write.
    overwrite : bool, default False
        Whether to replace the file if it exists.

    Examples
    --------
    >>> import json
    >>> from pathlib import Path
    >>> import asyncsim
    >>> result = asyncsim.run("diabetes-lasso", stop={"updates": 20})
    >>> asyncsim.save_chrome_trace(result, "trace.json")
    >>> events = json.loads(Path("trace.json").read_text())["traceEvents"]
    >>> sum(event["name"] == "update" for event in events)
    20
    """
    trace, abstract = trace_of(result), result.time_unit == "ticks"
    spans, nanoseconds = spans_of(trace), 1e3 if abstract else 1e9
    title = f"{result.scenario['solver']['name']} ({result.engine})"
    if abstract:
        title += ": times are ticks of a delay model, drawn as 1 µs each"
    events = [_name("process_name", 0, title)]
    for core in range(max(trace.cores, spans["core"].max(initial=0) + 1)):
        events.append(_name("thread_name", core, f"{'lane' if abstract else 'core'} {core}"))
    for activity, core, block, staleness, start, end in spans.tolist():
        details = {} if activity == STAGING else {"block": block}
        events.append(
            {"ph": "X", "cat": "asyncsim", "name": ACTIVITIES[activity]}
            | _track(core)
            | _interval(round(start * nanoseconds), round(end * nanoseconds))
            | {"args": details | ({"staleness": staleness} if activity == UPDATING else {})}
        )
    document = {"traceEvents": events, "displayTimeUnit": "ns", "otherData": {"format": FORMAT}}
    storage.write(Path(path), json.dumps(document).encode(), overwrite=overwrite)


def _track(core: int) -> dict[str, int]:
    return {"pid": _PROCESS, "tid": core + 1}


def _name(what: str, core: int, name: str) -> dict[str, Any]:
    return {"ph": "M", "name": what, "args": {"name": name}} | _track(core)


def _interval(start: int, end: int) -> dict[str, float]:
    """From nanoseconds to the format's microseconds.

    Slices on a track must not overlap, and Perfetto truncates the start and the duration
    separately. Where that would run into the next slice, this one ends a nanosecond early.
    """
    first, length, following = start / 1e3, (end - start) / 1e3, end / 1e3
    if first + length > following or int(first * 1e3) + int(length * 1e3) > int(following * 1e3):
        length = (end - start - 1) / 1e3
    return {"ts": first, "dur": length}
