"""What happened, in the sentence with which a report begins."""

from collections import Counter
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.reports.document.sources import Subject
from asyncsim.reports.pages import shown
from asyncsim.reports.plots import style
from asyncsim.reports.plots.series import (
    SEED,
    grouped,
    is_derived,
    seed_of,
    settings_of,
    telling_keys,
)
from asyncsim.studies.sweep.table import STEP, free_keys, tuned

TIE = 1.01  # times and rates within this ratio count as equal
CLEAR = 1.5  # the least ratio of times with which one seed names a winner
PAIRS = 5  # seeds, to win on all of which is seldom chance
_ENDINGS = {"budget": "spent the budget", "interrupted": "stopped early"}
_TARGETS = {"stop", "stop.tol", "stop.rtol", "stop.gap"}


class Score(NamedTuple):
    """One setting's cost on each of its seeds. Lower is better."""

    name: str
    seeds: Floats
    numbers: list[int]
    """Of the seeds, in order."""

    @property
    def mean(self) -> float:
        return float(self.seeds.mean())


def finding(subject: Subject, varied: Collection[str]) -> str:
    """Which setting won and by how much, or how the only one ended; empty if neither is known."""
    source, preface = subject.compared(), ""
    if subject.sweep and {STEP} < set(free_keys(subject.sweep)):
        best = tuned(subject.sweep)[0]
        if len(grouped(best)) > 1:
            source, preface = best, "With each setting at its best step, "
    settings = grouped(source)
    if len(settings) == 1:
        return _ending(*settings.popitem())
    verdict = _verdict(settings, _chosen(subject, varied)) if settings else ""
    return verdict and preface + verdict


def _chosen(subject: Subject, varied: Collection[str]) -> set[str]:
    """Without the seed, and defaults that only follow other keys, as a step follows the cores."""
    own = [settings_of(run.result) for run in subject.runs]
    telling = varied if subject.sweep else telling_keys(own)
    return {key for key in varied if key in telling or not is_derived(key)} - {SEED}


def tally(subject: Subject) -> str:
    if subject.sweep:
        statuses = Counter(subject.sweep.results["status"])
        whole = f"A sweep of {subject.sweep.points:,} point{'s' * (subject.sweep.points != 1)}"
    else:
        statuses = Counter(run.result.status for run in subject.runs)
        whole = f"{len(subject.runs):,} runs"
    counts = (f"{n:,} {_ENDINGS.get(status, status)}" for status, n in statuses.most_common())
    return f"{whole}: {', '.join(counts) or 'none finished'}"


def _ending(label: str, runs: list[Any]) -> str:
    if len(statuses := {run.status for run in runs}) > 1:
        return ""
    status = statuses.pop()
    updates, time, objective = (_each(runs, key).mean() for key in ("updates", "time", "objective"))
    who = _quoted(label) if label else "The run" if len(runs) == 1 else "Every run"
    text = f"{who} {_ENDINGS.get(status, status)} after {updates:,.0f} updates"
    text += f" and {_duration(runs[0], time)}"
    text += f", at an objective of {shown(objective, 6)}" * (status != "diverged")
    return text + ", on average" * (len(runs) > 1) + "."


def _verdict(settings: dict[str, list[Any]], varied: set[str]) -> str:
    """Settings are ranked only by a measure that means the same for all of them."""

    def scores(statuses: set[str], cost: Callable[[list[Any]], Floats]) -> list[Score]:
        able = {k: runs for k, runs in settings.items() if {r.status for r in runs} <= statuses}
        able = {_quoted(label): sorted(runs, key=seed_of) for label, runs in able.items()}
        costs = (Score(name, cost(runs), list(map(seed_of, runs))) for name, runs in able.items())
        return sorted((own for own in costs if np.isfinite(own.mean)), key=lambda own: own.mean)

    every = [run for runs in settings.values() for run in runs]
    tables = {key.split(".")[0] for key in varied}
    one_clock = len({run.time_unit for run in every}) == 1
    if varied & _TARGETS:
        return ""
    measure = "time" if one_clock else "updates"
    if converged := scores({"converged"}, lambda runs: _each(runs, measure)):
        best = converged[0]

        def cost(score: Score) -> str:
            return _duration(every[0], score.mean) if one_clock else f"{score.mean:,.0f} updates"

        if len(converged) == 1:
            always = " on every seed" * (len(best.seeds) > 1)
            return f"{best.name} alone converged{always}, in {cost(best)}.{_caveat(best)}"
        if not best.mean:
            return ""
        if doubt := _doubt(best, second := converged[1], CLEAR):
            both = f"{best.name} converged in {cost(best)}, and {second.name} in {cost(second)}"
            return f"{both}. {doubt}"
        return f"{best.name} converged soonest, in {cost(best)}: {_margins(converged)}"
    if tables <= {"machine", "engine"} and one_clock and all(r.time and r.updates for r in every):
        paces = scores({"budget"}, lambda runs: _each(runs, "time") / _each(runs, "updates"))
        if len(paces) > 1 and paces[-1].mean > TIE * paces[0].mean:
            doubt = _doubt(paces[0], paces[1], CLEAR)
            lead = "made updates" if doubt else "made updates fastest:"
            return f"{paces[0].name} {lead} {_margins(paces, doubt)}"
    ended = scores({"budget", "converged"}, lambda runs: _each(runs, "objective"))
    return _lowest(ended) if ended and not tables & {"problem", "stop", "start"} else ""


def _margins(ranked: list[Score], doubt: str = "") -> str:
    """Over the runner-up, and over the last."""
    best, *others = ranked

    def over(other: Score) -> str:
        ratio = other.mean / best.mean
        return f"{shown(ratio, 3)} times " * (ratio >= TIE) + f"as fast as {other.name}"

    margins = dict.fromkeys([over(others[0]), over(others[-1])])
    return ", and ".join(margins) + "." + (f" {doubt}" if doubt else _caveat(best, others[0]))


def _lowest(ranked: list[Score]) -> str:
    best, *others = ranked
    lowest = f"at an objective of {shown(best.mean, 6)}"
    if not others:
        return f"{best.name} alone ran to the end, {lowest}.{_caveat(best)}"
    if (lead := others[0].mean - best.mean) <= 1e-12 * abs(best.mean):
        return f"{best.name} and {others[0].name} ended equally low, {lowest}."
    margin = f"{shown(lead, 3)} below {others[0].name}"
    if doubt := _doubt(best, others[0]):
        return f"{best.name} ended {lowest}, which is {margin}. {doubt}"
    return f"{best.name} ended lowest, {lowest}, which is {margin}."


def _doubt(best: Score, second: Score, clear: float | None = None) -> str:
    """Why the lead may be chance. Only a time has a scale by which one seed's lead is `clear`."""
    if min(len(best.seeds), len(second.seeds)) == 1:
        if clear and second.seeds.min() >= clear * best.seeds.max():
            return ""
        return "With one seed, the lead may be chance; run several."
    # A seed may make the data too, and then it moves both settings alike.
    is_paired = best.numbers == second.numbers and len(set(best.numbers)) >= PAIRS
    wins = best.seeds < (second.seeds if is_paired else second.seeds.min())
    return "" if wins.all() else "The seeds of the best two overlap, so the lead may be chance."


def _caveat(*scores: Score) -> str:
    return " That is from one seed." * any(len(score.seeds) == 1 for score in scores)


def _each(runs: list[Any], measure: str) -> Floats:
    return np.array([getattr(run, measure) for run in runs], float)


def _duration(run: Any, time: float) -> str:
    factor, unit = style.time_unit(run, time)
    return f"{shown(float(factor * time), 3)} {unit}"


def _quoted(label: str) -> str:
    return f"“{label}”"
