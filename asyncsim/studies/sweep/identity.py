"""Name a point by all that decides its result: settings, and the contents of the files it reads."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from enum import Enum
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np

from asyncsim import __version__
from asyncsim.data.files import extension, file_hash
from asyncsim.data.memory import Arrays
from asyncsim.errors import InputError
from asyncsim.foundations.spec import Spec
from asyncsim.methods.adapter import MethodSolver
from asyncsim.methods.fields import left_open
from asyncsim.scenario import Scenario
from asyncsim.timing.specs.machine import Machine
from asyncsim.usercode import generators, plugins, process_settings
from asyncsim.usercode.fingerprints import fingerprint
from asyncsim.usercode.modules import in_library, user_modules

Files = dict[Path, str]

_NO_EFFECT = {  # a model's keys are in its machine already
    Scenario: ("description", "sweep"),
    Machine: ("description", "model"),
}
_SEEDED = (
    "Your code holds a random generator that seed does not reach, so every point draws the same "
    "numbers from it, and intervals over seeds leave out their spread; to follow seed, draw from "
    "job.random or sample_gradient's `random`."
)
_LINES = Path(__file__).with_name("format_1.txt").read_text(encoding="utf-8").splitlines()
_FORMAT_1 = {words[0].split(".")[-1]: words for words in map(str.split, _LINES)}


def digest(content: Any) -> str:
    return blake2b(content, digest_size=16).hexdigest()


def is_table(value: Any) -> bool:
    return isinstance(value, Spec) or (is_dataclass(value) and in_library(type(value)))


class Identities:
    """Remembers each table that it has seen, since most are shared by many points."""

    def __init__(self) -> None:
        self.notes: set[str] = set()
        self._tables: dict[int, _Table] = {}
        self._settings = process_settings.current()

    def of(self, scenario: Scenario, engine: str) -> tuple[str, Files, process_settings.Settings]:
        """A key that does not depend on where the files are kept, and what must go with it."""
        parts, tables = [engine, __version__], []
        for name, value in vars(scenario).items():
            if is_table(value):
                tables.append(self._table(value))
                parts.append(tables[-1].text)
            elif value is not None and _has_effect(scenario, name):
                parts.append(f"{name}={value!r}")
        settings = self._settings if any(table.has_code for table in tables) else {}
        parts += map(repr, process_settings.changing_numbers(settings).items())
        files = {path: own for table in tables for path, own in table.files.items()}
        return digest(" ".join(parts).encode()), files, settings

    def _table(self, table: Any) -> "_Table":
        if id(table) not in self._tables:
            found = self._tables[id(table)] = _Table(table)
            self.notes |= _notes_on_generators(found.met)
        return self._tables[id(table)]


class _Table:
    """One table's hash, and what was found on the way to it."""

    def __init__(self, table: Any) -> None:
        self._table = table  # held, so that its id stays its own
        self.files: Files = {}
        self.met: dict[int, Any] = {}
        self.text = digest(repr(self._essence(table)).encode())
        self.has_code = bool(self.met) or any(path.suffix == ".py" for path in self.files)

    def _essence(self, value: Any, is_users: bool = False) -> Any:
        """With `is_users` it goes to the user's code as it is, so a mapping's order counts too."""
        kind = type(value)
        if is_table(value):
            return self._settings(value)
        if (
            isinstance(value, Enum)
            and id(kind) in self.met
            and isinstance(value, int | str | float)
        ):
            return value  # its class has counted
        if not in_library(kind) or isinstance(value, defaultdict | np.ma.MaskedArray):
            return fingerprint(value, self.met)
        if value is None or isinstance(value, int | float | np.generic | Arrays):
            return value
        if isinstance(value, str):
            if (named := getattr(value, "kind", None)) and not in_library(named):
                return self._code(named)
            is_plugin = value.endswith(".py") and Path(value).is_absolute()
            return self._file(Path(value), is_users) if is_plugin else value
        if isinstance(value, Path):
            return self._file(value, is_users)
        if isinstance(value, Mapping):
            items = [(str(key), self._essence(item, is_users)) for key, item in value.items()]
            return items if is_users else sorted(items)
        if isinstance(value, list) or kind is tuple:  # a struct has code too
            return [self._essence(item, is_users) for item in value]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return value.shape, value.dtype.str, digest(value.tobytes())
        return fingerprint(value, self.met)

    def _settings(self, table: Any) -> Any:
        settings = {key: getattr(table, key) for key in _keys(table) if _has_effect(table, key)}
        if isinstance(table, Machine) and isinstance(table.process, Path):
            with suppress(InputError):  # its points will say what is wrong
                plugins.load(table.process)  # as others are by now; it may add to sys.path
        kind: type = type(table)
        if isinstance(table, MethodSolver):
            kind, held, unset = table.method, table.attributes, left_open(table)
            keys = {
                key: held.get(key, value) for key, value in settings.items() if key not in unset
            }
            settings = {k: v for k, v in held.items() if k not in type(table).model_fields} | keys
        code, is_users = self._code(kind), not kind.__module__.startswith("asyncsim.")
        return code, [(key, self._essence(settings[key], is_users)) for key in sorted(settings)]

    def _code(self, kind: type) -> Any:
        """What stands for a class's behaviour. A plug-in's module is named by its text's hash."""
        module = kind.__module__
        if module.startswith("asyncsim.") and in_library(kind):
            return _FORMAT_1.get(kind.__qualname__, [kind.__qualname__])[0]
        content = fingerprint(kind, self.met, defaults=False)
        is_all_text = module in plugins.loaded and not imports_of_file(plugins.loaded[module])
        if is_all_text and _SEEDED not in _notes_on_generators(self.met):
            return f"{module}.{kind.__qualname__}"
        return content

    def _file(self, path: Path, is_users: bool) -> Any:
        if is_users and not path.is_file():  # a folder, or a place to write
            return str(path)
        imported = imports_of_file(path) if path.suffix == ".py" else {}
        own = {file: file_hash(file) for file in (path, *(imported[n] for n in sorted(imported)))}
        self.files |= own
        first, *others = own.values()
        return first, extension(path), *others


def _has_effect(table: Any, key: str) -> bool:
    return not any(isinstance(table, kind) and key in keys for kind, keys in _NO_EFFECT.items())


def _notes_on_generators(met: dict[int, Any]) -> set[str]:
    found = filter(generators.is_generator, met.values())
    return {
        _SEEDED for own in found if not (generators.as_global(own) or generators.as_unseeded(own))
    }


def imports_of_file(path: Path) -> dict[str, Path]:
    """The user's modules that a plug-in imports, however indirectly."""
    versions = [name for name, file in plugins.loaded.items() if file == path.resolve()]
    found = user_modules(*versions[-1:], file=path)
    return {name: file for name, file in found.items() if name not in plugins.loaded}


def _keys(table: Any) -> list[str]:
    """Those of format 1, and any later one that is in use, so that a new key changes no hash."""
    kind = type(table)
    fields = kind.model_fields if isinstance(table, Spec) else kind.__dataclass_fields__
    homes = [base for base in kind.__mro__ if base.__module__.startswith("asyncsim.")]
    ours = {key for base in homes for key in getattr(base, "model_fields", ())}
    source = table.method if isinstance(table, MethodSolver) else kind
    if source.__module__.startswith("asyncsim."):
        ours |= fields.keys()
    first = {key for base in homes for key in _FORMAT_1.get(base.__qualname__, ())}
    # A method's keys may hold anything, such as long arrays that print alike.
    views = (repr, fingerprint) if isinstance(table, MethodSolver) else (repr,)
    return [
        key
        for key, field in fields.items()
        if key in first
        or key not in ours
        or any(view(getattr(table, key)) != view(field.default) for view in views)
    ]
