"""Entry points from Python into compiled code, cached on disk and never stale.

numba's own cache misses an edit to a callee in another file, and two processes that add different
signatures to one index can cross their files. So each signature gets a cache of its own, named by
a hash of every source file that it can reach.
"""

import gc
import os
import sys
import sysconfig
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cache, partial, update_wrapper
from hashlib import blake2b
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted

from asyncsim.errors import InputError
from asyncsim.jit import shortcuts, versions
from asyncsim.jit.intrinsics import interpret
from asyncsim.jit.struct import (
    Struct,
    holds_users_struct,
    is_users_struct,
    jit_enabled,
    options,
    structs_in,
)
from asyncsim.usercode import plugins

P = ParamSpec("P")
R = TypeVar("R")

_STARTED = datetime.now(UTC)  # not a number, which would count as a constant in the hash


@contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and the garbage collector would keep sifting them."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class entry(Generic[P, R]):
    """Decorate a function that Python calls, and that calls kernels."""

    def __init__(self, function: Callable[P, R]) -> None:
        self._function = cast(FunctionType, function)
        self._versions: dict[Any, Callable[P, R]] = {}
        self._dispatchers: list[Any] = []  # they own the machine code
        update_wrapper(self, function)

    def __call__(self, *args: P.args, **_: P.kwargs) -> R:
        return self.compile(*args)(*args)  # type: ignore[call-arg]

    def compile(self, *args: Any) -> Callable[P, R]:
        """The machine code for arguments like these. It is quick to call as it checks no types."""
        if plugins.debugging() and holds_users_struct(args):
            return partial(interpret, self._function)
        key = _shape(args)
        if key not in self._versions:
            with shortcuts.compiler_lock:  # threads must not see one another's settings of numba
                self._versions[key] = self._versions.get(key) or self._build(args)
        return self._versions[key]

    @jit_enabled()
    @_without_collection()
    def _build(self, args: tuple[Any, ...]) -> Callable[P, R]:
        original = self._function
        signature = tuple(numba.typeof(argument) for argument in versions.versioned(args))
        kinds = {type(struct) for struct in structs_in(args)}
        bases = {base for kind in kinds for base in kind.__mro__ if issubclass(base, Struct)}
        homes, users = {base.__module__ for base in bases}, [*filter(is_users_struct, kinds)]
        modules = {__name__, shortcuts.__name__, original.__module__}
        for kind in users:
            versions.refresh_helpers(kind)
        function = FunctionType(original.__code__, original.__globals__)
        # Workers do not run a script, whose classes the signature names by their fingerprints.
        digest = _digest(modules | (homes - {"__main__"}), str(signature))
        digest = digest if all(map(versions.is_cacheable, users)) else ""
        function.__qualname__ = f"{original.__name__}_{digest}"
        # Arrays come in without reference counts, so code with and without them can be mixed.
        settings = options(original) | shortcuts.known(_nrt=False)
        dispatcher = numba.njit(nogil=True, **settings)(function)
        self._dispatchers.append(dispatcher)
        if digest and (folder := _cache_folder()):
            theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
            try:
                dispatcher.enable_caching()
            finally:
                numba.config.CACHE_DIR = theirs
        try:
            with warnings.catch_warnings():  # as when a kernel reads a large global array
                warnings.filterwarnings("ignore", "Cannot cache compiled function")
                return dispatcher.compile(signature)
        except numba.NumbaError as error:
            raise _blame_plugin(error, modules | homes) from error
        except OSError:  # a full disk: the code is compiled, only not saved
            return dispatcher.overloads[signature].entry_point


def _shape(value: Any) -> Any:
    """All that decides a value's numba type, found far faster than numba.typeof does."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num & 0x403  # layout and writeability
    if isinstance(value, tuple):
        return versions.version_of(type(value)), *map(_shape, value)
    return type(value)


def _digest(modules: set[str], signature: str) -> str:
    """A hash of these modules and all that they bring into kernels; empty if one is in doubt."""
    hashes: dict[str, bytes] = {}
    pending = set(modules)
    while pending:
        name = pending.pop()
        if _edited_meanwhile(name) or (facts := _inspect(name)) is None:
            return ""
        hashes[name], reached = facts
        pending |= reached - hashes.keys()
    text = repr((sorted(hashes.items()), signature, numba.__version__))
    return blake2b(text.encode(), digest_size=12).hexdigest()


def _edited_meanwhile(name: str) -> bool:
    """Whether the file may differ from what was imported. A plug-in is named by its hash."""
    file = getattr(sys.modules.get(name), "__file__", None)
    with suppress(OSError):
        if file and name not in plugins.loaded:
            return _STARTED.timestamp() < Path(file).stat().st_mtime <= time.time()
    return False


@cache
def _inspect(name: str) -> tuple[bytes, set[str]] | None:
    """A hash of a module's text and constants, and the modules whose compiled code it imports."""
    module = sys.modules.get(name)
    try:
        digest = blake2b(Path(module.__file__).read_bytes())  # type: ignore[arg-type, union-attr]
    except (AttributeError, OSError, TypeError):
        return None
    reached = set()
    for key, value in vars(module).items():
        if isinstance(value, np.ndarray):
            digest.update(value.tobytes())
        elif _is_constant(value):
            digest.update(f"{key}={value!r}".encode())
        elif isinstance(value, ModuleType):
            if _is_editable(value):
                reached.add(value.__name__)
        elif is_jitted(value) or (isinstance(value, type) and issubclass(value, Struct)):
            reached.add(value.__module__)
    return digest.digest(), reached


def _is_constant(value: Any) -> bool:
    """Whether numba would freeze this global into the code."""
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | np.number | np.dtype)


def _is_editable(module: ModuleType) -> bool:
    """Whether a module is ours or a user's, rather than Python's or an installed library's."""
    if module.__name__ == "asyncsim":  # it holds whatever a process happens to have imported
        return False
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    file = getattr(module, "__file__", None)
    ours = module.__name__.startswith("asyncsim.")
    return ours or (file is not None and not file.startswith(installed))


@cache
def _cache_folder() -> Path | None:
    """The first writable of: $ASYNCSIM_CACHE, the user's cache folder, a private temporary one."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    user = os.getuid() if hasattr(os, "getuid") else ""
    for name in (
        os.environ.get("ASYNCSIM_CACHE") or f"{home}/asyncsim",
        f"{tempfile.gettempdir()}/asyncsim-cache{user}",
    ):
        with suppress(OSError, RuntimeError):
            folder = Path(name).expanduser()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            if user in ("", folder.stat().st_uid):  # another user's cache could run their code
                return folder
    return None


def _blame_plugin(error: Exception, modules: set[str]) -> Exception:
    """A one-line error if numba points into a user's file; the package's own are bugs."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    for name in modules:
        file = Path(getattr(sys.modules.get(name), "__file__", None) or "?").name
        place = next((line for line in lines if line.startswith("File") and file in line), None)
        if place and not name.startswith("asyncsim."):
            reason = next(line for line in lines if not line.startswith("Failed in"))
            return InputError(f"{place} numba cannot compile this: {reason}")
    return error
