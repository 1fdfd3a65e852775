"""Load the Python file that a scenario names. Nothing else in a scenario runs code."""

import inspect
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from hashlib import blake2b
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from asyncsim.errors import InputError, RunError
from asyncsim.usercode.modules import forget_if_edited
from asyncsim.usercode.tracebacks import is_explained

T = TypeVar("T")

loaded: dict[str, Path] = {}
"""Module name to file, so that a worker process can load the same plug-ins."""

edits: list[str] = []
"""It grows whenever what was made with a plug-in may be out of date."""

_refused: ContextVar[bool] = ContextVar("refused", default=False)
_uncompiled: ContextVar[bool] = ContextVar("uncompiled", default=False)


@contextmanager
def uncompiled() -> Iterator[None]:
    """Run your own kernels, losses and penalties as plain Python within a `with` block, to debug.

    There `print` and `breakpoint()` work, indices are checked, and exceptions keep their
    tracebacks. The iterates are the same up to rounding, but a run is far slower, so limit
    `stop.updates`. Real workers always compile. `NUMBA_DISABLE_JIT=1` in the environment does the
    same for a whole process.

    Examples
    --------
    >>> import asyncsim
    >>> class Careless(asyncsim.Kernel):
    ...     def compute(self, state, job):
    ...         job.proposal[0] = state[job.block + 1]
    ...
    ...     def commit(self, memory, job): ...
    >>> class Mine(asyncsim.Solver):
    ...     def program(self, problem, context):
    ...         return asyncsim.Program(Careless(), problem.state(), problem.workload, 1)
    >>> with asyncsim.uncompiled():
    ...     asyncsim.run(problem="quadratic", solver=Mine(), stop={"updates": 1})
    Traceback (most recent call last):
    IndexError: index 1 is out of bounds for axis 0 with size 1
    """
    token = _uncompiled.set(True)
    try:
        yield
    finally:
        _uncompiled.reset(token)


def debugging() -> bool:
    return _uncompiled.get() or os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


@contextmanager
def refused() -> Iterator[None]:
    """Load no plug-in meanwhile: a stored result may name any file, under any key."""
    token = _refused.set(True)
    try:
        yield
    finally:
        _refused.reset(token)


def load(path: Path) -> ModuleType:
    """Run the file once for each version of its text."""
    if _refused.get():
        raise InputError(f"it needs the plug-in {path}, and a stored result never runs code")
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"plug-in {path}: {error.strerror}; check the path") from None
    name = f"asyncsim_plugin_{blake2b(source, digest_size=8).hexdigest()}"
    # A new text may import what an earlier plug-in has left in memory.
    forget_edited(*([name] if name in sys.modules else loaded))
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path.resolve())
        try:
            # Bypasses __pycache__, which misses an edit that keeps the size within one second.
            exec(compile(source, module.__file__, "exec"), vars(module))
        except BaseException as error:
            del sys.modules[name]
            if isinstance(error, KeyboardInterrupt):
                raise
            place = _place(error, {module.__file__}) or module.__file__
            raise _complaint(place, error) from error
        forget_if_edited(name)  # which takes note of what it has imported
    loaded[name] = path.resolve()
    return sys.modules[name]


def forget_edited(*names: str) -> None:
    """Drop those plug-ins whose own imports have been edited, so that they are loaded afresh."""
    for name in names:
        if name in sys.modules and forget_if_edited(name):
            loaded.pop(name, None)
            edits.append(name)


def defines(path: Path, base: type) -> bool:
    return any(issubclass(kind, base) for kind in _classes(load(path)))


def load_class(path: Path, base: type[T]) -> type[T]:
    """The one subclass of `base` that the file defines."""
    classes = _classes(load(path))
    found = [kind for kind in classes if issubclass(kind, base)]
    if len(found) != 1:
        raise InputError(
            f"plug-in {path} defines {len(found)} subclasses of {base.__name__}; define exactly one"
        )
    for kind in classes:
        if kind in found or issubclass(kind, tuple):  # structs, such as a solver's kernel
            require_methods(kind, f"plug-in {path}: ")
    return found[0]


@contextmanager
def blame() -> Iterator[None]:
    """Turn a failure inside a plug-in into one line. Python callers keep it as the `__cause__`."""
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except Exception as error:
        if debugging():
            raise
        modules = [sys.modules[name] for name in loaded]
        place = _place(error, {str(module.__file__) for module in modules})
        if not place and type(error).__module__.startswith("numba."):
            # The compiler stopped in our code, over something that a plug-in's struct gave it.
            place = " or ".join(
                str(module.__file__)
                for module in modules
                if any(f"{kind.__name__}_" in str(error) for kind in _classes(module))
            )
        if not place or is_explained(error):
            raise
        raise _complaint(place, error) from error


def _classes(module: ModuleType) -> list[Any]:
    """Those defined there, but for any that only serve as bases of others."""
    defined = {
        value: None
        for value in vars(module).values()
        if isinstance(value, type) and value.__module__ == module.__name__
    }
    return [kind for kind in defined if not any(kind in other.__mro__[1:] for other in defined)]


def require_methods(kind: type, where: str = "") -> None:
    """Each method that a base leaves open must be there, and must take the base's arguments."""
    for base in kind.__mro__[1:]:
        for name, method in vars(base).items():
            if inspect.isfunction(method) and method.__code__.co_names == ("NotImplementedError",):
                own, wanted = getattr(kind, name), inspect.signature(method).parameters
                if own is method or not accepts(own, len(wanted)):
                    raise InputError(
                        f"{where}{kind.__qualname__} needs a method "
                        f"{name}({', '.join(wanted)}); define it so"
                    )


def accepts(method: Any, count: int) -> bool:
    try:
        inspect.signature(method).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in that does not tell
        pass
    return True


def _place(error: BaseException, files: set[str]) -> str | None:
    """The last line of any of these files that the error passed through."""
    lines = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        lines.append((str(error.filename), error.lineno))
    return next((f"{file}, line {line}" for file, line in reversed(lines) if file in files), None)


def _complaint(place: str, error: BaseException) -> InputError:
    text = error.msg if isinstance(error, SyntaxError) else str(error)
    lines = (line.strip() for line in text.splitlines() if not line.startswith("Failed in"))
    return InputError(f"plug-in {place}: {type(error).__name__}: {next(filter(None, lines), '')}")
