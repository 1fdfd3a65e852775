"""Locks for cores that live in Python: first come, first served; held alone, or shared."""

from collections import OrderedDict, defaultdict


class Locks:
    def __init__(self) -> None:
        self._locks: defaultdict[int, _Lock] = defaultdict(_Lock)
        self._wanted: dict[int, _Lock] = {}  # what each core holds, or waits for

    def acquire(self, core: int, key: int, alone: bool) -> bool:
        """Take the lock, or else join its queue."""
        lock = self._wanted[core] = self._locks[key]
        lock.queue[core] = alone
        return bool(lock.admit())

    def release(self, core: int) -> list[int]:
        """Give up a lock or a place in its queue, and return the cores that now have the lock."""
        if (lock := self._wanted.pop(core, None)) is None:
            return []
        if core in lock.holders:
            lock.holders.remove(core)
        else:
            del lock.queue[core]
        return lock.admit()


class _Lock:
    def __init__(self) -> None:
        self.holders: set[int] = set()
        self.queue: OrderedDict[int, bool] = OrderedDict()  # and whether each wants it alone
        self._is_held_alone = False

    def admit(self) -> list[int]:
        admitted = []
        while self.queue:
            if self.holders and (self._is_held_alone or next(iter(self.queue.values()))):
                break
            core, self._is_held_alone = self.queue.popitem(last=False)
            self.holders.add(core)
            admitted.append(core)
        return admitted
