"""Make each problem once, and turn points into tasks that carry all that they need."""

import pickle
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cache
from inspect import isfunction
from io import BytesIO
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
from xxhash import xxh3_128_hexdigest

from asyncsim import __version__
from asyncsim.data.files import file_hash
from asyncsim.data.memory import Arrays
from asyncsim.engines.runner import optimum_of, problem_of, wants_gap
from asyncsim.errors import InputError
from asyncsim.foundations.spec import Spec
from asyncsim.problems import Problem
from asyncsim.problems.base import PlainProblem
from asyncsim.studies.sweep.grid import Point
from asyncsim.studies.sweep.identity import imports_of_file
from asyncsim.studies.sweep.point import local_file
from asyncsim.studies.sweep.workers import Blobs, Task, Unsendable
from asyncsim.usercode import generators, pickling, plugins
from asyncsim.usercode.modules import is_users, user_modules
from asyncsim.usercode.reach import Reach

LARGE = 2**14  # bytes from which an array is a blob, which other problems on its data can share


def make_problem(points: Sequence[Point]) -> Problem | None:
    """The problem that these points share, with its Gram matrix and, if one asks, its optimum.

    One in plain Python is left to each point, since it may share objects with the point's method.
    """
    if isinstance(points[0].scenario.problem, PlainProblem):
        return None
    problem = problem_of(points[0].scenario)
    problem.measure(problem.start)
    for point in points:
        if wants_gap(point.scenario):
            try:
                optimum_of(point.scenario, problem)
            except InputError:  # each point that needs it will say so; the others can run
                break
    return problem


def require_unchanged(point: Point) -> None:
    """Or the new file's result would be saved under the old file's key."""
    for path, expected in point.files.items():
        if file_hash(path) != expected:
            raise InputError(f"{path} changed during the sweep; run the sweep again")


@dataclass
class _Packed:
    content: bytes = b""
    arrays: list[memoryview] = field(default_factory=list)
    files: set[Path] = field(default_factory=set)
    modules: set[str] = field(default_factory=set)
    """Those that the other process may import, plug-ins included."""
    by_name: set[str] = field(default_factory=set)
    """Those of them whose globals are not in `content`."""
    has_state: bool = False


def _pack(value: Any, wanted: set[Path]) -> _Packed:
    """A user's modules go as they are now, since a script may have set their globals."""
    with suppress(Unsendable):
        return _Packer(wanted, by_value=True).pack(value)
    return _Packer(wanted, by_value=False).pack(value)  # importing them remakes what cannot go


class _Packer(pickling.Pickler):
    def __init__(self, wanted: set[Path], by_value: bool) -> None:
        self._stream, self._wanted, self._packed = BytesIO(), wanted, _Packed()
        self._by_value, self._registered = by_value, ExitStack()
        arrays = self._packed.arrays

        def stays_inside(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes < LARGE:
                return True
            arrays.append(buffer.raw())
            return False

        super().__init__(self._stream, 5, buffer_callback=stays_inside)

    def pack(self, value: Any) -> _Packed:
        try:
            with self._registered:
                if not isinstance(value, Problem):  # one that we have built has no scratch space
                    self.keep_views_in(value)
                self.dump(value)
        except Exception as error:  # an object's own `__reduce__` may raise anything
            raise Unsendable(str(error)) from None
        self._packed.content = self._stream.getvalue()
        return self._packed

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Arrays):  # the problem has the data; a scenario needs only its name
            return str, (str(value),)
        if isinstance(value, Path) and value in self._wanted:
            self._packed.files.add(value)
            return local_file, (str(value), file_hash(value))
        if generators.is_generator(value) and not generators.as_global(value):
            self._packed.has_state = True
            return generators.as_unseeded(value) or NotImplemented
        if isinstance(value, type | FunctionType | ModuleType | pickling.CachedFunction):
            home = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
            if home is None or is_users(home):
                return self._reduce_users(value, home)
        return super().reducer_override(value)

    def _reduce_users(self, value: Any, home: ModuleType | None) -> Any:
        name = home.__name__ if home else "__main__"
        imports = Reach(value).imports if isfunction(value) else []
        is_imported = name != "__main__" and _is_best_imported(value, home)
        by_value = self._by_value and name != "__main__" and not is_imported
        self._packed.modules |= {name, *imports}
        self._packed.by_name |= {*imports} if by_value else {name, *imports}
        if is_imported:
            return NotImplemented
        self._packed.has_state = True
        if by_value and name not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(home)
            self._registered.callback(cloudpickle.unregister_pickle_by_value, home)
        return super().reducer_override(value)


def _is_best_imported(value: Any, home: ModuleType | None) -> bool:
    """A struct's machine code is cached under its file, and a solver's class leads to structs."""
    is_compiled = isinstance(value, type) and issubclass(value, Spec | tuple)
    return is_compiled and getattr(home, value.__qualname__, None) is value


class PackedProblem:
    """A problem, packed once for all of its points."""

    def __init__(self, problem: Problem | None) -> None:
        self._is_made = problem is not None
        self._packed = _pack(problem, set())
        self._blobs: dict[str, Any] = {}
        self._names = self._as_blobs(self._packed)
        self._files: dict[str, bytes] = {}
        self._code = cache(_code)
        self._globals = cache(lambda homes: self._as_blobs(_globals_of(homes)))
        self.size = sum(map(len, self._blobs.values()))

    def _as_blobs(self, packed: _Packed) -> tuple[str, ...]:
        parts: list[Any] = [packed.content, *packed.arrays]
        names = tuple(map(xxh3_128_hexdigest, parts))
        self._blobs.update(zip(names, parts, strict=True))
        return names

    def task(self, point: Point) -> tuple[Task, Blobs]:
        read_by_run = point.files.keys() - set(
            point.scenario.problem.files() if self._is_made else ()
        )
        packed = _pack(point.scenario, read_by_run)
        named = frozenset(path for path in packed.files if path.suffix == ".py")
        plugin_files, modules = self._code(frozenset(packed.modules | self._packed.modules), named)
        files = {
            path: file_hash(path) for path in {*packed.files, *plugin_files, *modules.values()}
        }
        for path, name in files.items():
            if name not in self._files:
                self._files[name] = path.read_bytes()
        arrays = tuple(map(xxh3_128_hexdigest, packed.arrays))
        self.size = max(self.size, len(packed.content) + sum(map(len, packed.arrays)))
        task = Task(
            version=__version__,
            engine=point.engine,
            scenario=packed.content,
            arrays=arrays,
            problem=self._names,
            globals=self._globals(frozenset(packed.by_name | self._packed.by_name)),
            has_state=packed.has_state or self._packed.has_state,
            files={str(path): name for path, name in files.items()},
            plugins=tuple(map(str, plugin_files)),
            modules={name: str(path) for name, path in modules.items()},
            unimported=modules.keys() - sys.modules.keys(),
            settings=point.settings,
        )
        return task, dict(zip(arrays, packed.arrays, strict=True)) | self._blobs | self._files


def _globals_of(homes: frozenset[str]) -> _Packed:
    """Those that can be sent, of these modules and their imports. A script may have set them."""
    found: dict[tuple[str, str], Any] = {}
    for home in sorted(user_modules(*homes).keys() & sys.modules.keys() - plugins.loaded.keys()):
        for name, value in vars(sys.modules[home]).items():
            with suppress(Unsendable):
                if not name.startswith("__") and not isinstance(value, ModuleType):
                    _Packer(set(), by_value=False).pack(value)
                    found[home, name] = value
    return _Packer(set(), by_value=False).pack(found)


def _code(homes: frozenset[str], named: frozenset[Path]) -> tuple[list[Path], dict[str, Path]]:
    """The plug-ins among these modules, and the user's modules that they or `named` files need."""
    modules = user_modules(*homes)
    for path in named:
        modules |= imports_of_file(path)
    own = [plugins.loaded[name] for name in homes if name in plugins.loaded]
    return own, {name: path for name, path in modules.items() if name not in plugins.loaded}
