"""Speedups beyond the last measured count, which pass through it.

The model gives the shape, such as a second socket or a link's ceiling. Whatever of the measured
cost it does not explain is taken to grow with the cores, as in Amdahl's law.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from asyncsim.studies.uncertainty import SUPERLINEAR, Interval

NOISE = 0.05  # the least doubt about a measurement, which a long extrapolation magnifies
OUTGROWN = 1.25  # a model is set aside if the last step gained so much more than it said


@dataclass(frozen=True)
class Forecast:
    measured: Mapping[int, float]
    predicted: Mapping[int, float]
    """Both are speedups over the baseline, which they include."""
    baseline: int = 1

    @property
    def last(self) -> int:
        return max(self.measured)

    def amdahl(self, cores: float, speedup: float | None = None) -> float:
        """Through the baseline and the last measurement, or this one in its place."""
        last, base = self.last, self.baseline
        cost = last / base / (speedup or self.measured[last])  # of an update, in core-seconds
        growth = max(cost - 1, 0.0) / (last - base) if last > base else 0.0
        return cores / base / (cost + growth * (cores - last))

    def speedup(self, cores: int, speedup: float | None = None) -> float:
        last, base, model = self.last, self.baseline, self.predicted
        speedup = speedup or self.measured[last]
        if self.is_outgrown or cores not in model or last not in model:
            return self.amdahl(cores, speedup)
        if speedup >= model[last] or last <= base:
            return model[cores] * speedup / model[last]
        unexplained = last * (1 / speedup - 1 / model[last]) * (cores - base) / (last - base)
        shaped = cores / (cores / model[cores] + unexplained)
        # A ceiling is met sooner or later, and is not lowered by what comes before it.
        return min(max(shaped, self.amdahl(cores, speedup)), model[cores])

    @property
    def is_outgrown(self) -> bool:
        counts = sorted(n for n in self.measured if n > self.baseline and n in self.predicted)
        if len(counts) < 2:
            return False
        measured, predicted = (
            s[counts[-1]] / s[counts[-2]] for s in (self.measured, self.predicted)
        )
        return measured > OUTGROWN * predicted

    def interval(self, cores: int, width: float, doubt: Interval | None = None) -> Interval:
        """`doubt` is the last measurement's own interval."""
        speedup, middle = self.measured[self.last], self.speedup(cores)
        low, high = doubt or (speedup, speedup)
        low, high = min(low, speedup / (1 + NOISE)), max(high, speedup * (1 + NOISE))
        factor = math.exp(width * math.log2(cores / self.last))
        most = SUPERLINEAR * max(middle, speedup * cores / self.last)
        best = self.speedup(cores, high)
        if speedup > OUTGROWN * self.predicted.get(self.last, speedup):  # its ceiling may be false
            best = max(best, self.amdahl(cores))
        return self.speedup(cores, low) / factor, min(best * factor, most)
