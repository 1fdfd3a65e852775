"""How far cores that live in Python are ahead of the slowest, under a barrier or a bound."""

from collections import Counter


class Lead:
    """The *floor* is the number of updates that the slowest has finished, unless it is asleep.

    `finish` and `leave` say whether it has risen.
    """

    def __init__(self, cores: int, most: int, asleep: int = 0) -> None:
        self._finished, self._floor, self._most = [0] * cores, 0, most
        self._awake = Counter({0: cores - asleep})  # how many have finished each number

    def is_ahead(self, core: int) -> bool:
        return self._finished[core] > self._floor + self._most

    def finish(self, core: int) -> bool:
        self._awake[self._finished[core] + 1] += 1
        has_risen = self.leave(core)
        self._finished[core] += 1
        return has_risen

    def leave(self, core: int) -> bool:
        finished = self._finished[core]
        self._awake[finished] -= 1
        if self._awake[finished]:
            return False
        del self._awake[finished]
        if finished > self._floor or not self._awake:
            return False
        self._floor = min(self._awake)
        return True

    def join(self, core: int, next_round: bool) -> None:
        self._finished[core] = max(self._finished[core], self._floor + next_round)
        self._awake[self._finished[core]] += 1
