"""Which of the papers' assumptions on delays and selection a run has kept."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

from asyncsim.errors import InputError
from asyncsim.foundations.sections import lists_attributes
from asyncsim.result import Result, plain
from asyncsim.studies.audit.limits import Limits, limits_of
from asyncsim.studies.audit.measures import Measures

FORMAT = 1
SHORTEST = 200  # updates; on fewer, that a test found nothing says little

Verdict = tuple[bool | None, str]
_NO_BLOCKS = None, "The engine chose no blocks of x; a method asks for them with updates_blocks."


@dataclass(frozen=True)
class Finding:
    paper: str
    assumption: str
    holds: bool | None
    """None if this trace cannot tell."""
    evidence: str

    @property
    def verdict(self) -> str:
        return {True: "holds", False: "fails", None: "unknown"}[self.holds]

    def __str__(self) -> str:
        return f"{self.paper}, {self.assumption}: {self.verdict}. {self.evidence}"


@lists_attributes
@dataclass(frozen=True)
class Audit(Measures):
    """What `audit` saw in a run: which assumptions it kept, and where its cores' time went.

    The figures are of the trace, which holds the first `record.trace` updates, unless they say that
    they are of the whole run. To pass a test is only an absence of evidence, and a longer trace
    finds smaller departures. An audit prints as its main figures and its findings.

    Examples
    --------
    >>> import asyncsim
    >>> audit = asyncsim.audit(asyncsim.run("diabetes-lasso", selection="cyclic"))
    >>> audit.uniform, audit.memoryless
    (True, False)
    >>> finding = audit.findings[6]
    >>> finding.paper, finding.assumption, finding.holds
    ('Gu, Huo and Huang', 'each block is a fresh draw', False)
    """

    findings: tuple[Finding, ...] = field(repr=False)
    """A verdict on each paper's assumptions, which prints as a sentence.

    Each has the `paper`, the `assumption`, whether it `holds`, and the `evidence`. `holds` is None
    if one run cannot tell.
    """
    limits: Limits = field(default_factory=dict)
    """The shares of the cores' time by cause, which sum to one, with the largest first.

    Beside "useful work" there may be such causes as "lock", "barrier", "network" and "server
    queue". It is empty under a delay model.
    """

    def __str__(self) -> str:
        lines = [f"Audit of {self.updates:,} updates."]
        if self.inconsistent_share:
            lines.append(f"{self.inconsistent_share:.0%} of the reads were inconsistent.")
        if self.limits:
            shares = ", ".join(f"{cause} {share:.0%}" for cause, share in self.limits.items())
            lines.append(f"The cores' time: {shares}.")
        return "\n".join([*lines, *map(str, self.findings)])

    def summary(self) -> dict[str, Any]:
        """Return the audit as strict JSON values.

        Returns
        -------
        dict
            Each attribute by name.
        """
        return plain({"format": FORMAT} | asdict(self))


def audit(result: Result, *, false_alarm_rate: float = 0.01, serial: Result | None = None) -> Audit:
    """Check which assumptions of convergence theorems a run kept, and where its cores' time went.

    Parameters
    ----------
    result : Result
        A run that kept a trace. A simulation does so by default, but a native run needs
        `record.trace`.
    false_alarm_rate : float, default 0.01
        The greatest chance that each of `uniform`, `independent` and `memoryless` comes out false
        when blocks really are independent, uniform draws.
    serial : Result, optional
        A run on one core to the same tolerance. The further updates that `result` needed then count
        in `limits`, as "staleness". Both runs must have converged.

    Returns
    -------
    Audit
        The measurements, the verdicts on each paper's assumptions, and the shares of time.

    Examples
    --------
    Here each core owns two blocks and one core is slow, so its blocks are chosen less often and
    meet longer delays.

    >>> import asyncsim
    >>> audit = asyncsim.audit(asyncsim.run("unequal-owners"))
    >>> audit.partitioned, audit.uniform, audit.independent
    (True, False, False)
    """
    if not isinstance(result, Result):
        raise InputError(f"audit takes a Result, not {type(result).__name__}; run or load one")
    if not 0 < false_alarm_rate < 1:
        raise InputError(f"false_alarm_rate = {false_alarm_rate}: it must lie between 0 and 1")
    seen = Measures.of(result, false_alarm_rate)
    if serial is not None and not serial.status == result.status == "converged":
        raise InputError(
            "serial: both runs must have converged; give both one stop.tol or stop.gap"
        )
    needed = serial.updates if serial else None
    limits = {} if result.time_unit == "ticks" else limits_of(result, needed)
    return Audit(**vars(seen), findings=_findings(seen), limits=limits)


def _findings(seen: Measures) -> tuple[Finding, ...]:
    def of_blocks(judge: Callable[[Measures], Verdict]) -> Verdict:
        return _NO_BLOCKS if seen.uniform is None else judge(seen)

    bounded, uniform, memoryless = _bounded(seen), of_blocks(_uniform), of_blocks(_memoryless)
    papers = {
        "Cannelli et al.": {
            "delays are bounded (D1)": bounded,
            "any block can always be next (D2)": of_blocks(_always_possible),
            "no possible block and delay is too rare (D3)": (
                None,
                "It bounds probabilities given each past, and a trace has only one past.",
            ),
            "each block belongs to one core (D4)": of_blocks(_owned),
        },
        "Gu, Huo and Huang": {
            "delays are bounded (Assumption 5)": bounded,
            "blocks are equally likely": uniform,
            "each block is a fresh draw": memoryless,
            "the delay does not depend on the block": of_blocks(_independent),
        },
        "Lan and Yang": {
            "there is no delay": _fresh(seen),
            "components are equally likely": uniform,
            "each component is a fresh draw": memoryless,
        },
        "Lei and Shanbhag": {
            "there is no delay (Remark 5)": _fresh(seen),
            "every block has a positive probability (S.1)": of_blocks(_all_chosen),
            "each block is a fresh draw (Assumption 2(ii))": memoryless,
        },
        "Xu and Yin": {
            "there is no delay": _fresh(seen),
            "each pass takes every block once": of_blocks(_in_passes),
        },
    }
    return tuple(
        Finding(paper, assumption, *verdict)
        for paper, assumptions in papers.items()
        for assumption, verdict in assumptions.items()
    )


def _bounded(seen: Measures) -> Verdict:
    return True, f"No delay in this run was over {seen.max_delay:,}; a longer run may exceed that."


def _fresh(seen: Measures) -> Verdict:
    if seen.max_delay == 0:
        return True, "Every update saw all the earlier ones."
    return False, f"Updates were up to {seen.max_delay:,} commits out of date."


def _tested(seen: Measures, test: str, passed: str, failed: str) -> Verdict:
    p = seen.p_values[test]
    chance = f"p = {p:.2g}" if p >= 1e-6 else "p < 1e-6"
    if not getattr(seen, test):
        return False, f"{failed} ({chance})."
    if seen.updates < SHORTEST:
        return None, f"{seen.updates} updates are too few to tell."
    return True, f"{passed} ({chance})."


def _uniform(seen: Measures) -> Verdict:
    least, most = seen.min_selection_probability, seen.max_selection_probability
    return _tested(
        seen,
        "uniform",
        "Their counts differ no more than by chance",
        f"They had from {least * seen.blocks:.2f} to {most * seen.blocks:.2f} of an equal share",
    )


def _independent(seen: Measures) -> Verdict:
    alike, unlike = "All blocks met like delays", "Some blocks met longer delays than others"
    return _tested(seen, "independent", alike, unlike)


def _memoryless(seen: Measures) -> Verdict:
    return _tested(
        seen,
        "memoryless",
        "Earlier choices did not foretell the next",
        "Earlier choices foretold the next",
    )


def _all_chosen(seen: Measures) -> Verdict:
    if least := seen.min_selection_probability:
        return True, f"The rarest of {seen.blocks:,} blocks had {least:.3g} of the updates."
    enough = math.ceil(seen.blocks * math.log(seen.blocks / seen.false_alarm_rate))
    if seen.updates < enough:
        return None, f"Too few updates to reach every block; set record.trace over {enough:,}."
    return False, f"Some block was never chosen in {seen.updates:,} updates."


def _always_possible(seen: Measures) -> Verdict:
    holds, evidence = _all_chosen(seen)
    if not holds or seen.memoryless:
        return holds, evidence
    if seen.in_passes:
        return False, "A block that has had its turn cannot come again in that pass."
    return None, f"{evidence} But earlier choices foretold the next, and may rule some out."


def _owned(seen: Measures) -> Verdict:
    if seen.partitioned:
        return True, "No update's own block was changed by another while it ran."
    return False, "Blocks were shared, so an update's own block could change while it ran."


def _in_passes(seen: Measures) -> Verdict:
    if not seen.in_passes:
        return False, "Some block came twice within one pass."
    if seen.updates < seen.blocks:
        return None, "The trace is shorter than one pass."
    return True, "No block came twice within a pass."
