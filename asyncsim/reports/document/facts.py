"""A result's or a validation's numbers in words, for a terminal, a page or a notebook."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from asyncsim.reports import pages
from asyncsim.reports.document.sources import SIMULATED
from asyncsim.reports.plots import style
from asyncsim.reports.plots.predictions import draw_reported
from asyncsim.reports.plots.runs import plot_convergence, plot_staleness
from asyncsim.result import Result
from asyncsim.studies.audit.limits import in_words
from asyncsim.studies.sweep.labels import leaves
from asyncsim.studies.uncertainty import Interval, with_range
from asyncsim.studies.validation.comparison import NAMES, Row, Validation
from asyncsim.timing.specs.machine import Machine

LONGEST = 160  # characters of one setting

Table = tuple[list[str], list[list[str]]]


def facts(result: Result) -> dict[str, str]:
    factor, unit = style.time_unit(result)
    staleness = result.staleness
    return {
        "status": result.status,
        "objective": pages.shown(result.objective, 8),
        "stationarity": pages.shown(result.stationarity, 3),
        "updates": pages.shown(result.updates),
        "time": f"{pages.shown(factor * result.time)} {unit}",
        "mean staleness": pages.shown(staleness and staleness.mean, 3),
        "largest staleness": pages.shown(staleness and staleness.max),
    }


def headline(result: Result) -> str:
    solver, problem = result.scenario["solver"]["name"], result.scenario["problem"]["kind"]
    if "delays" in result.scenario:
        where = f"with {result.scenario['delays']['law']} delays"
    elif result.time_unit == "ticks":
        where = "with replayed delays"
    else:
        kind = "simulated" if result.engine in SIMULATED else result.engine
        where = f"on {result.cores:,} {kind} core{'s' * (result.cores != 1)}"
    step = "" if result.step is None else f", step {result.step:.4g}"
    return f"{solver} for {problem}, {where}{step}"


def settings_tables(settings: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """Dotted settings by their table. A machine's many defaults would bury what was chosen."""
    usual = dict(leaves(Machine().model_dump(mode="json", exclude={"cores"}), "machine."))
    tables: dict[str, dict[str, str]] = {}
    for key, value in settings.items():
        if value != usual.get(key, ...) and not key.endswith("description"):
            table, _, name = key.partition(".") if "." in key else ("run", "", key)
            tables.setdefault(table, {})[name] = setting(value)
    return tables


def setting(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    text = f"{value:.6g}" if isinstance(value, float) else text
    return text if len(text) <= LONGEST else f"{text[: LONGEST - 40]} … {text[-37:]}"


def notebook_view(result: Result) -> str:
    size = (4.4, 2.8)
    plots = {"Convergence": pages.picture(lambda ax: plot_convergence(result, ax), size)}
    if result.staleness:
        plots["Staleness"] = pages.picture(lambda ax: plot_staleness(result, ax), size)
    metrics = {name: pages.shown(value) for name, value in result.metrics.items()}
    return pages.render(
        "notebook.html",
        headline=headline(result),
        facts=facts(result) | metrics,
        notes=result.notes,
        plots=plots,
        settings=settings_tables(dict(leaves(result.scenario))),
    )


def speedup_heading(found: Validation, speedup_in: str) -> str:
    over = f" over {found.baseline:,} cores," * (found.baseline > 1)
    if speedup_in == "time":
        return f"Speedup{over} in time to a tolerance of {found.tolerance:.2g}"
    return f"Speedup{over} in updates a second, over {found.updates:,} updates"


def speedup_table(found: Validation, speedup_in: str) -> Table:
    name = NAMES[speedup_in]
    has_forecasts = speedup_in == found.speedup_in and bool(found.rows[-1].forecast_interval)

    def predicted(row: Row, value: float | None) -> str:
        """The range is as wide, in proportion, for either speedup and either placement."""
        own = getattr(row, f"predicted_{NAMES[found.speedup_in]}") or row.predicted_speedup
        if value is None or row.predicted_interval is None:
            return "not reached"
        low, high = row.predicted_interval
        return with_range(value, (low * value / own, high * value / own))

    def forecast(row: Row) -> str:
        return (
            with_range(row.forecast_speedup, row.forecast_interval) if row.forecast_speedup else "-"
        )

    def cells(row: Row) -> dict[str, str]:
        measured = _estimate(getattr(row, f"measured_{name}"), getattr(row, f"{name}_interval"))
        packed = getattr(row, f"packed_{name}")
        return {
            "cores" + " (the ideal)" * (found.baseline == 1): f"{row.cores:,}",
            "predicted (80% range)": predicted(row, getattr(row, f"predicted_{name}")),
            **({"if packed": predicted(row, packed)} if row.packed_speedup else {}),
            "measured (95% interval)": "none: extrapolated" if row.extrapolated else measured,
            **({"forecast (80% range)": forecast(row)} if has_forecasts else {}),
            "error": "-" if row.cores == found.baseline else _error(row.error(name), "+"),
            "limited by": in_words(row.limits, ignoring="staleness" * (speedup_in != "time")),
        }

    rows = [cells(row) for row in found.rows]
    return list(rows[0]), [list(row.values()) for row in rows]


def speedup_errors(found: Validation) -> dict[str, str]:
    return {"median error": _error(found.median_error), "worst error": _error(found.worst_error)}


def validation_page(found: Validation) -> str:
    header, rows = speedup_table(found, found.speedup_in)
    machine = Path(found.machine.model or "the scenario's").name
    return pages.render(
        "validation.html",
        ["page.css", "report.css"],
        title=f"The prediction beside {Path(str(found.source)).name}",
        heading=speedup_heading(found, found.speedup_in),
        facts=speedup_errors(found) | {"machine": machine},
        header=header,
        rows=rows,
        picture=pages.picture(lambda ax: draw_reported(ax, found)),
        notes=found.notes,
    )


def _estimate(value: float | None, interval: Interval | None) -> str:
    if value is None:
        return "not reached"
    low, high = interval or (value, value)
    return f"{value:.2f}" if low == high else f"{value:.2f} ({low:.2f} to {high:.2f})"


def _error(share: float | None, sign: str = "") -> str:
    return "-" if share is None else "no bound" if math.isinf(share) else f"{share:{sign}.0%}"
