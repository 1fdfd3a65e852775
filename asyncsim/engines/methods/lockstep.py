"""Fair sharing keeps cores with equal durations in step for ever, where TCP lets them drift.

So if most jobs last about as long as their core's last one, and as another core's just before,
messages that meet trade bytes at random. No link carries more or less for it. Rounds that a barrier
or a method imposes are left as they are.
"""

from asyncsim.foundations import seeds
from asyncsim.timing.specs.laws import LogNormal

UNEVENNESS = LogNormal().cv  # of a message's share of a link: as much as durations have by default
EVIDENCE = 20  # jobs, beyond each core's first

NOTE = (
    "Durations that are constant, or nearly so beside a message's time, held the cores in lockstep "
    "on a shared link. So messages were given uneven shares of it, as TCP gives them. Real "
    "throughput then depends on the congestion control, and can be a third lower."
)


class Lockstep:
    def __init__(self, cores: int, seed: int) -> None:
        self.is_broken, self._random = False, seeds.generator(seed, "lockstep")
        self._jobs = self._alike = 0
        self._last: list[float | None] = [None] * cores
        self._latest, self._near = (-1, 0.0), 0.0

    def hear_of_crowding(self, seconds: float) -> None:
        """A message that needs a link for so long has been slowed by others."""
        self._near = UNEVENNESS * seconds

    def hear_of_job(self, core: int, seconds: float) -> None:
        (other, theirs), own = self._latest, self._last[core]
        self._latest, self._last[core] = (core, seconds), seconds
        if own is not None and not self.is_broken:
            self._jobs += 1
            if other != core:
                self._alike += max(abs(seconds - theirs), abs(seconds - own)) < self._near
            self.is_broken = self._jobs >= EVIDENCE and 2 * self._alike > self._jobs

    def luck(self) -> float:
        """As a share of a message's size."""
        return UNEVENNESS * self._random.standard_normal()
