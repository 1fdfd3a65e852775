"""Fair sharing keeps cores with constant times in one pattern for ever, where TCP lets them drift.

So once a crowded message has taken as long as its last two, messages that meet trade bytes at
random. No link carries more or less for it. Rounds that a barrier or a method imposes are left.
"""

import math

from asyncsim.foundations import seeds
from asyncsim.timing.specs.laws import LogNormal

UNEVENNESS = LogNormal().cv  # as much as durations vary by default
SAME = 1e-9  # the share by which two durations can differ and be the same on paper


class Lockstep:
    def __init__(self, seed: int) -> None:
        self.is_broken, self._random = False, seeds.generator(seed, "lockstep")
        self._latest: dict[tuple[int, int], tuple[float, int]] = {}  # and how often it has recurred

    def watch(self, message: tuple[int, int], seconds: float, alone: float) -> None:
        last, repeats = self._latest.get(message, (0.0, 0))
        recurs = seconds > alone * (1 + SAME) and math.isclose(seconds, last, rel_tol=SAME)
        self._latest[message] = seconds, repeats + 1 if recurs else 0
        self.is_broken = recurs and repeats > 0

    def luck(self) -> float:
        """As a share of a message's size."""
        return UNEVENNESS * self._random.standard_normal()

    def notes(self) -> list[str]:
        note = (
            "Constant times held the cores in lockstep on a shared link, so messages were given "
            "uneven shares of it, as TCP gives them. Real throughput then depends on the "
            "congestion control, and can differ by half; for a steadier answer, give "
            'machine.compute some jitter, as the law "lognormal" has.'
        )
        return [note] if self.is_broken else []
