"""Name a point by all that decides its result: settings, and the contents of the files it reads."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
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
from asyncsim.scenario import Scenario
from asyncsim.usercode import plugins
from asyncsim.usercode.fingerprints import fingerprint, in_library
from asyncsim.usercode.modules import user_modules

Files = dict[Path, str]

_NO_EFFECT = ("description", "sweep", "model")  # a model's keys are in its machine already
_LINES = Path(__file__).with_name("format_1.txt").read_text(encoding="utf-8").splitlines()
_FORMAT_1 = {words[0].split(".")[-1]: words for words in map(str.split, _LINES)}


def digest(content: Any) -> str:
    return blake2b(content, digest_size=16).hexdigest()


def is_table(value: Any) -> bool:
    return isinstance(value, Spec) or (is_dataclass(value) and in_library(type(value)))


class Identities:
    """Remembers each table that it has seen, since most are shared by many points."""

    def __init__(self) -> None:
        self._tables: dict[int, tuple[Any, str, Files]] = {}

    def of(self, scenario: Scenario, engine: str) -> tuple[str, Files]:
        """A key that does not depend on where the files are kept, and those files' hashes."""
        parts = [engine, __version__]
        files: Files = {}
        for name, value in vars(scenario).items():
            if is_table(value):
                text, own = self._table(value)
                parts.append(text)
                files |= own
            elif value is not None and name not in _NO_EFFECT:
                parts.append(f"{name}={value!r}")
        return digest(" ".join(parts).encode()), files

    def _table(self, table: Any) -> tuple[str, Files]:
        if id(table) not in self._tables:
            files: Files = {}
            text = digest(repr(_essence(table, files)).encode())
            self._tables[id(table)] = table, text, files  # held, so that its id stays its own
        return self._tables[id(table)][1:]


def _essence(value: Any, files: Files) -> Any:
    if value is None or isinstance(value, int | float | np.generic | Arrays):
        return value
    if isinstance(value, str):
        if (kind := getattr(value, "kind", None)) and not in_library(kind):  # a name with its class
            return _code(kind)
        is_plugin = value.endswith(".py") and Path(value).is_absolute()
        return _file(Path(value), files) if is_plugin else value
    if isinstance(value, Path):
        return _file(value, files)
    if is_table(value):
        settings = {key: getattr(value, key) for key in _keys(value) if key not in _NO_EFFECT}
        if process := settings.get("process"):
            with suppress(InputError):  # its points will say what is wrong
                plugins.load(Path(process))  # as others are by now; it may add to sys.path
        if isinstance(value, MethodSolver):
            return _code(value.method), _essence(settings | value.attributes, files)
        return _code(type(value)), _essence(settings, files)
    if isinstance(value, Mapping):
        return sorted((str(key), _essence(item, files)) for key, item in value.items())
    if isinstance(value, list) or type(value) is tuple:  # a struct has code too
        return [_essence(item, files) for item in value]
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, value.dtype.str, digest(value.tobytes())
    return fingerprint(value)


def _file(path: Path, files: Files) -> tuple[str, ...]:
    imported = imports_of_file(path) if path.suffix == ".py" else {}
    own = {file: file_hash(file) for file in (path, *map(imported.get, sorted(imported))) if file}
    files |= own
    first, *others = own.values()
    return first, extension(path), *others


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
    return [
        key
        for key, field in fields.items()
        if key in first or key not in ours or repr(getattr(table, key)) != repr(field.default)
    ]


def _code(kind: type) -> Any:
    """What stands for a class's behaviour. A plug-in's module is named by a hash of its text."""
    module = kind.__module__
    if module.startswith("asyncsim.") and in_library(kind):
        return _FORMAT_1.get(kind.__qualname__, [kind.__qualname__])[0]
    if module in plugins.loaded and not imports_of_file(plugins.loaded[module]):
        return f"{module}.{kind.__qualname__}"
    return fingerprint(kind)
