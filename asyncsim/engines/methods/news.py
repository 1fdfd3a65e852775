"""Tell real workers of whatever the server has changed, so that `compute` sees it as it reads.

A slot is looked at after every commit. But one that is heavy, and that has never changed, is only
looked at while the run pauses, and a heavy attribute that `compute` has not read is left alone.
"""

from asyncsim.engines.methods.worker import LIGHT, Report
from asyncsim.errors import InputError
from asyncsim.foundations import seeds
from asyncsim.methods.server import Server
from asyncsim.usercode import pickling
from asyncsim.usercode.catalogue import Catalogue
from asyncsim.usercode.holdings import held_by
from asyncsim.usercode.mirror import Mirror, Place, Slot, places_among

HEAVY = 2**20  # for an attribute that `compute` reads; or else a few times the size of x
_SERVERS_STEPS = "__init__", "__post_init__", "setup", "commit", "on_lost", "caveats"


class News:
    def __init__(self, server: Server) -> None:
        self._server, method, oracle = server, server.method, server.cores.oracle
        held = list(held_by(method, oracle))
        steps = [vars(base).get(step) for base in type(method).__mro__ for step in _SERVERS_STEPS]
        places = [Place(method), Place(oracle, [*oracle.users_functions])]
        places += places_among(code for code in held if not any(code is step for step in steps))
        self.catalogue = Catalogue.of(held, method, oracle, method._notes)
        self._mirror = Mirror(places, self.catalogue)
        self._held = seeds.held_generators(method, oracle)
        self._generators = self._held + seeds.global_generators()
        self._first_states = seeds.states_of(self._generators)
        self._most = max(HEAVY, 4 * server.state.nbytes)
        self._mirror.look()
        self._read, self._scratch, self._missed = set[str](), set[Slot](), set[Slot]()
        self._looks = self._commits = self._next_review = 0
        self._resting: dict[Slot, int] = {}  # the commits by when each was last seen
        self._changed_at: dict[Slot, int] = {}  # the looks by then
        self._sent_at = [0] * server.core_count
        self._is_current = True

    def packed(self) -> bytes:
        """What a worker starts from. An attribute that cannot go, such as a file, stays behind."""
        method, oracle = self._server.method, self._server.cores.oracle
        held = vars(method)
        unsent = {name: held.pop(name) for name in [*held] if not self._can_be_sent((0, name))}
        whole = method, oracle, self._mirror.places, self.catalogue, self._held, {*unsent}
        try:
            return pickling.dumps_whole(whole)
        except Exception as error:  # an object's own `__reduce__` may raise anything
            raise InputError(
                f"{self._server.name} or its problem cannot be sent to workers ({error}); "
                "make such an object in `compute`, and keep it in job.local"
            ) from None
        finally:
            held |= unsent

    def hear_of_reads(self, names: list[str]) -> None:
        self._read.update(names)

    def hear_of_commit(self) -> None:
        self._is_current = False

    def for_worker(self, core: int) -> bytes:
        if not self._is_current:
            self._look(thoroughly=False)
        sent, self._sent_at[core] = self._sent_at[core], self._looks
        slots = [slot for slot, look in self._changed_at.items() if look > sent]
        try:
            return self._mirror.news(slots) if slots else b""
        except Exception:  # `commit` has opened a file, say
            unsent = {slot for slot in slots if not self._can_be_sent(slot)}
            self._missed |= unsent
            return self._mirror.news(set(slots) - unsent)

    def resume(self) -> None:
        """A heavy slot that changes before any commit is the problem's scratch space."""
        if not self._looks:
            changed = self._look(thoroughly=True)
            self._scratch = {s for s in changed if s[0] and self._weight(s) > LIGHT}
            self._changed_at = {s: k for s, k in self._changed_at.items() if s not in self._scratch}
        self._is_current = False

    def pause(self) -> None:
        if self._server.updates >= self._next_review:
            self._look(thoroughly=True)
            self._next_review = 2 * self._server.updates

    def notes(self, reports: list[Report]) -> list[str]:
        self._look(thoroughly=True)
        notes, changed = [], {slot for report in reports for slot in report.changed}
        if changed:
            notes.append(
                f"`compute` changed {self._named(changed)}, of which each real worker has only a "
                "copy. Unless it is scratch space, keep it in job.local, or return it to `commit`."
            )
        if missed := set(filter(self._may_be_read, self._missed)):
            notes.append(
                f"The server changed {self._named(missed)}, which is too large or too unusual to "
                "be sent each time, so real workers may have read an old copy. Keep what changes "
                "in an attribute of its own."
            )
        drew_from = set(seeds.moved(self._generators, self._first_states))
        if self._server.core_count == 1 and reports and drew_from & set(reports[0].drew_from):
            notes.append(
                "The server and its worker drew the same numbers from their copies of one random "
                "generator; draw from job.random, or from sample_gradient's `random`."
            )
        return notes

    def _look(self, thoroughly: bool) -> list[Slot]:
        commits, sights = self._server.updates, self._mirror.sights
        skipped = {
            slot for slot in sights if sights[slot].weight > LIGHT and self._rests(slot, thoroughly)
        }
        changed = self._mirror.look(skipped)
        self._looks, self._is_current = self._looks + 1, True
        for slot in changed:
            self._changed_at[slot] = self._looks
            if slot not in skipped and commits > self._resting.get(slot, commits) + 1:
                self._missed.add(slot)
        self._resting = {slot: self._resting.get(slot, self._commits) for slot in skipped}
        self._commits = commits
        return changed

    def _rests(self, slot: Slot, thoroughly: bool) -> bool:
        if slot in self._scratch or not self._may_be_read(slot):
            return True
        is_cheap = slot[0] == 0 and self._weight(slot) <= self._most
        return not (thoroughly or is_cheap or slot in self._changed_at)

    def _may_be_read(self, slot: Slot) -> bool:
        return slot[0] != 0 or slot[1] in self._read or "__dict__" in self._read

    def _weight(self, slot: Slot) -> int:
        return sight.weight if (sight := self._mirror.sights.get(slot)) else 0

    def _can_be_sent(self, slot: Slot) -> bool:
        try:
            return bool(self._mirror.news([slot]))
        except Exception:
            return False

    def _named(self, slots: set[Slot]) -> str:
        return ", ".join(sorted({self._mirror.name_of(slot) for slot in slots}))
