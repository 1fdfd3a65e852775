"""Locks for cores that live in Python: first come, first served; held alone, or shared."""

from collections import defaultdict, deque


class Locks:
    def __init__(self) -> None:
        self._locks: defaultdict[int, _Lock] = defaultdict(_Lock)
        self._wanted: dict[int, _Lock] = {}  # what each core holds, or waits for

    def acquire(self, core: int, key: int, alone: bool) -> bool:
        """Take the lock, or else join its queue."""
        lock = self._wanted[core] = self._locks[key]
        lock.queue.append((core, alone))
        return bool(lock.admit())

    def release(self, core: int) -> list[int]:
        """Give up a lock or a place in its queue, and return the cores that now have the lock."""
        if (lock := self._wanted.pop(core, None)) is None:
            return []
        if core in lock.holders:
            lock.holders.remove(core)
        else:
            lock.queue = deque(entry for entry in lock.queue if entry[0] != core)
        return lock.admit()


class _Lock:
    def __init__(self) -> None:
        self.holders: set[int] = set()
        self.queue: deque[tuple[int, bool]] = deque()  # and whether each wants it alone
        self._is_held_alone = False

    def admit(self) -> list[int]:
        admitted = []
        while self.queue and not (self.holders and (self._is_held_alone or self.queue[0][1])):
            core, self._is_held_alone = self.queue.popleft()
            self.holders.add(core)
            admitted.append(core)
        return admitted
