"""Find the user's own modules, as against libraries, that a module imports."""

import ast
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from importlib.util import cache_from_source, find_spec, resolve_name
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

_HEAP_TYPE = 1 << 9
_LIBRARIES = (Path(__file__).resolve().parents[1], Path(sysconfig.get_path("stdlib")).resolve())
_sources: dict[str, dict[Path, bytes]] = {}  # of what each module imports, as first seen


def is_users(module: ModuleType) -> bool:
    """Whether it is a script, a notebook or a file that was not installed."""
    file = vars(module).get("__file__")
    return module.__name__ == "__main__" or bool(file and is_users_file(file))


def is_users_file(file: str) -> bool:
    return file.endswith(".py") and not is_library_file(file)


@cache
def is_library_file(file: str) -> bool:
    """Python's own, asyncsim's, or an installed package's. Compiled code names relative files."""
    path = Path(file).resolve()
    is_installed = bool({"site-packages", "dist-packages"} & set(path.parts))
    is_built = file.startswith("<frozen ") or path.suffix in (".pyx", ".pxd", ".pxi", ".c")
    return is_installed or is_built or bool({*_LIBRARIES} & {*path.parents})


def in_library(value: Any) -> bool:
    """Whether a library holds this very class or function under its name."""
    if isinstance(value, type) and not value.__flags__ & _HEAP_TYPE:  # written in C
        return True
    home = sys.modules.get(value.__module__)
    return home is not None and not is_users(home) and is_importable(value)


def is_importable(value: Any) -> bool:
    found: Any = sys.modules.get(value.__module__)
    for name in getattr(value, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return found is value


def is_a(value: Any, module: str, name: str) -> bool:
    """Without importing a heavy library that is not in use."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def user_modules(*names: str, file: Path | None = None) -> dict[str, Path]:
    """By name, the files of these modules, and of all that they or `file` lead to by imports.

    Libraries are left out. Nothing is imported, and an import inside a function counts too.
    """
    found: dict[str, Path] = {}
    waiting, seen = list(names), {"", "__main__"}
    if file and file.is_file():
        waiting += _written_imports(file.read_bytes(), "")
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        origin = _locate(name)[0]
        if origin and is_users_file(origin) and Path(origin).is_file():
            path = found[name] = Path(origin).absolute()
            parent = name.rpartition(".")[0]
            package = name if path.name == "__init__.py" else parent
            waiting += [parent, *_written_imports(path.read_bytes(), package), *_held_by(name)]
    return found


def forget_if_edited(name: str) -> bool:
    """Whether what a module imports has changed since an earlier call.

    If so, it and the modules that lead to the change are dropped, to be imported afresh.
    """
    modules = user_modules(name)
    now = {path: path.read_bytes() for own, path in modules.items() if own != name}
    before = _sources.setdefault(name, now)
    edited = {path for path, source in now.items() if before.setdefault(path, source) != source}
    if not edited:
        return False
    stale = [own for own in modules if edited & {*user_modules(own).values()}]
    for own in stale:
        sys.modules.pop(own, None)
        with suppress(OSError):  # it misses an edit that keeps the size within one second
            Path(cache_from_source(str(modules[own]))).unlink()
    del _sources[name]
    return True


def _locate(name: str) -> tuple[str | None, list[str]]:
    """A module's file, and the folders of its submodules."""
    if module := sys.modules.get(name):
        return vars(module).get("__file__"), list(vars(module).get("__path__", ()))
    parent, _, last = name.rpartition(".")
    spec = PathFinder.find_spec(last, _locate(parent)[1]) if parent else find_spec(name)
    return (spec.origin, list(spec.submodule_search_locations or ())) if spec else (None, [])


@lru_cache(maxsize=256)
def _written_imports(source: bytes, package: str) -> list[str]:
    names = []
    with suppress(SyntaxError, ValueError):  # importing the file will report it
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and (package or not node.level):
                with suppress(ImportError):
                    home = resolve_name("." * node.level + (node.module or ""), package)
                    names += [home, *(f"{home}.{alias.name}" for alias in node.names)]
    return names


def _held_by(name: str) -> Iterator[str]:
    """The homes of what a module holds, which shows what it took through `importlib`."""
    for value in list(vars(sys.modules[name]).values()) if name in sys.modules else ():
        if isinstance(value, ModuleType):
            yield value.__name__
        elif isinstance(value, type | FunctionType):
            yield value.__module__ or ""


def is_numba_function(value: object) -> bool:
    return is_a(value, "numba.core.dispatcher", "Dispatcher")
