"""Let an exception in a user's plain Python reach them as it is, from another process too."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self

from asyncsim.errors import InputError, RunError
from asyncsim.usercode.modules import is_users_file

_RAISED_IN = "Raised in "


@contextmanager
def users_code(where: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        explain(error, where)
        raise


def explain(error: Exception, where: str) -> None:
    """Say on the error where it came from. For a write to a read-only x, raise a clearer one."""
    if isinstance(error, InputError | RunError) or is_explained(error):
        return
    if isinstance(error, ValueError) and "read-only" in str(error):
        frames = traceback.extract_tb(error.__traceback__)
        last = next((f for f in reversed(frames) if is_users_file(f.filename)), frames[-1])
        raise InputError(
            f"{last.filename}, line {last.lineno}: {last.name} changes an x that is read-only. "
            "Only `commit` may change x, and only the one that it is given; work on x.copy()"
        ) from error
    error.add_note(f"{_RAISED_IN}{where}.")


def is_explained(error: BaseException) -> bool:
    return any(note.startswith(_RAISED_IN) for note in getattr(error, "__notes__", ()))


class WorkerTraceback(Exception):
    """The cause of an exception that came from another process."""


@dataclass(frozen=True)
class Raised:
    """An exception on its way to the parent, which has the source of a notebook's cells."""

    pickled: bytes
    summary: str
    frames: list[tuple[str, int | None, str, None]]

    @classmethod
    def of(cls, error: Exception, dumps: Callable[[Any], bytes]) -> Self:
        pickled = b""
        with suppress(Exception):
            pickled = dumps(error)
        summary = "".join(traceback.format_exception_only(error)).strip()
        frames = traceback.extract_tb(error.__traceback__)
        return cls(pickled, summary, [(f.filename, f.lineno, f.name, None) for f in frames])

    def error(self, loads: Callable[[bytes], Any]) -> Exception:
        error: Exception = RunError(f"a worker raised {self.summary}")
        with suppress(Exception):  # not every exception can be made again from its arguments
            error = loads(self.pickled)
        stack = traceback.StackSummary.from_list(self.frames)  # type: ignore[arg-type]
        error.__cause__ = WorkerTraceback(f"\n{''.join(stack.format())}{self.summary}")
        return error
