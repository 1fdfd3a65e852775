"""The two ways in which a command ends badly."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(Exception):
    """The error for bad input, such as an unknown key, an impossible value or an unreadable file.

    Its message is one line, which names the key or the file, the value and the remedy. The command
    line prints that line and exits with the status 2. It is not a `ValueError`, which pydantic
    would catch and reword.

    Examples
    --------
    >>> import asyncsim
    >>> try:
    ...     asyncsim.run("diabetes-lasso", engine="nativ")
    ... except asyncsim.InputError as error:
    ...     print(error)
    engine = 'nativ': did you mean 'native'?
    """


class RunError(Exception):
    """The error for a failure that is not the input's fault, such as a killed worker.

    A full disk is another cause. The command line prints the message and exits with the status 1.
    Divergence is not a failure: such a run returns a result whose `status` says so.

    Examples
    --------
    >>> import asyncsim
    >>> try:
    ...     print(asyncsim.run("teach-divergence", stop={"updates": 10_000}).status)
    ... except asyncsim.RunError as error:
    ...     print("This computer let the run down:", error)
    diverged
    """


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown word: the nearest known one, or else all of them."""
    names = sorted(known)
    nearest = get_close_matches(word.lower(), names, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(names)}"
