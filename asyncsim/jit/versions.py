"""A user's struct gets a numba type for each version of its code and of the globals that it reads.

numba freezes a global into the machine code, and keeps that code for as long as the types of the
arguments stay the same. So it is shown a stand-in class, named by a fingerprint of the real one.
That name is alike in every process, which lets a script's or a notebook's kernel be cached on disk.
"""

from collections import namedtuple
from collections.abc import Iterator
from functools import cache
from inspect import isfunction
from typing import Any
from weakref import WeakKeyDictionary

from numba.extending import is_jitted

from asyncsim.jit.struct import is_users_struct
from asyncsim.usercode.fingerprints import fingerprint
from asyncsim.usercode.reach import Reach

_compiled_as: WeakKeyDictionary[Any, str] = WeakKeyDictionary()  # helpers' fingerprints


@cache
def version_of(kind: Any) -> Any:
    """The class that numba sees. A tuple of the package's own stands for itself."""
    if not is_users_struct(kind):
        return kind
    name = _name(kind)
    if name not in globals():  # where numba's cache, which pickles it by name, will look
        record: Any = namedtuple  # its fields are known only now
        globals()[name] = record(name, kind._fields, module=__name__)
    globals()[name]._source = kind
    return globals()[name]


def look_afresh() -> None:
    """Call this as a run begins. Fingerprints cost too much to take at every call."""
    version_of.cache_clear()


def versioned(value: Any) -> Any:
    """`value` with each struct in it as an instance of its version."""
    if isinstance(value, tuple):
        return tuple.__new__(version_of(type(value)), map(versioned, value))
    return value


def refresh_helpers(kind: type) -> None:
    """Compile again the user's own numba functions that this class calls, if they are outdated."""
    for helper in filter(is_jitted, _helpers(kind)):
        if _compiled_as.get(helper) != (current := fingerprint(helper)):
            if helper.signatures:
                helper.recompile()
            _compiled_as[helper] = current


def is_cacheable(kind: type) -> bool:
    """Whether the name of its version tells all that would be compiled now.

    What `numba.extending.overload` makes of a plain function in a script cannot be seen.
    """
    unseen = any(
        isfunction(helper) and helper.__module__ == "__main__" for helper in _helpers(kind)
    )
    return not unseen and version_of(kind).__name__ == _name(kind)


def _name(kind: type) -> str:
    return f"{kind.__name__}_{fingerprint(kind)}"


def _helpers(kind: type) -> Iterator[Any]:
    """The user's functions that the methods reach, each after those that it calls."""
    seen = set()

    def called_by(function: Any) -> Iterator[Any]:
        for value in Reach(function):
            if (is_jitted(value) or isfunction(value)) and value not in seen:
                seen.add(value)
                if not str(value.__module__).startswith(("asyncsim.", "numba.", "numpy")):
                    yield from called_by(value.py_func) if is_jitted(value) else ()
                    yield value

    for base in filter(is_users_struct, kind.__mro__):
        for method in filter(isfunction, vars(base).values()):
            yield from called_by(method)
