"""Validated tables of settings: the typed form of every table in a scenario."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from difflib import get_close_matches
from importlib import import_module
from inspect import Signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from asyncsim.errors import InputError, suggest
from asyncsim.foundations.keys import Takes, document, signature_of
from asyncsim.foundations.meanings import first_sentence, meanings_of
from asyncsim.usercode import plugins

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)

T = TypeVar("T")

_PACKAGE = Path(__file__).parents[1]
BUILT_IN = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent

_OTHER_WORDS = {  # what other tools and papers call a key
    "machine.cores": "workers threads nodes clients processes processors procs cpus gpus devices "
    "ranks agents machines jobs world_size",
    "solver.step": "lr learning_rate step_size",
    "problem.lam": "alpha lambda",
    "stop.updates": "iterations iter steps",
    "stop.passes": "epochs",
    "stop.tol": "tolerance",
    "stop.time": "seconds timeout",
    "seed": "random_state",
    "solver": "method optimizer algorithm",
}

_folder: ContextVar[Path] = ContextVar("folder", default=Path())


@contextmanager
def relative_to(folder: Path) -> Iterator[None]:
    """Resolve the paths in tables validated meanwhile against a scenario file's folder."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def locate(path: str | Path) -> Path:
    """A user's file is not beside a built-in scenario, so then look in the current folder."""
    folder, given = _folder.get(), Path(path).expanduser()
    elsewhere = folder.is_relative_to(BUILT_IN / "scenarios") and not (folder / given).exists()
    return (given if elsewhere else folder / given).absolute()


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number")
    return value


Number = Annotated[float, BeforeValidator(_not_a_flag), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Index = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=0, lt=2**62)]
Count = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1, lt=2**62)]
Limit = Annotated[
    Count, BeforeValidator(lambda n: 2**61 if n in (np.inf, "inf") else n), Takes("int ≥ 1 or inf")
]
"""A count that may be infinite, which JSON could not store."""
File = Annotated[Path, AfterValidator(locate)]


class SettingError(InputError, ValueError):
    """A bad setting. Being a ValueError, it gathers each enclosing table's key on the way out."""

    def __init__(self, key: str, complaint: str, meaning: str = "") -> None:
        super().__init__(key, complaint, meaning)
        self.key, self.complaint, self.meaning = key, complaint, meaning

    def __str__(self) -> str:
        joint = " " if self.complaint.startswith("=") else ": "
        line = f"{self.key}{joint}{self.complaint}" if self.key else self.complaint
        stop = "" if line.endswith((".", "?")) else "."
        return f"{line}{stop} Meaning: {self.meaning}" if self.meaning else line


class _Table(ModelMetaclass):
    """Keeps pydantic's members, and those that only the package uses, out of `help`."""

    def __dir__(cls) -> list[str]:
        names: set[str] = set()
        for base in cls.__mro__:
            if base.__module__.startswith("asyncsim."):
                names.update(vars(base).get("_offered", ()))
            elif base not in BaseModel.__mro__:
                names.update(n for n in vars(base) if not n.startswith(("_", "model_")))
        return sorted(names)

    @property
    def __signature__(cls: Any) -> Signature | None:
        return signature_of(cls, cls.model_fields) if cls.__init__ is Spec.__init__ else None

    @__signature__.setter
    def __signature__(cls, pydantics: Any) -> None:
        """Pydantic's own spells out every validator."""


def _model_fields(kind: Any) -> Any:
    return kind.model_fields


class Spec(BaseModel, metaclass=_Table):
    """A frozen table that refuses unknown keys, and raises one-line errors.

    The docstring under a field is that key's meaning, for `help`, the reference and the errors.
    """

    _offered: ClassVar[tuple[str, ...]] = ("replace",)
    """The members that `help` shows, beside those that the bases offer."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, arbitrary_types_allowed=True, defer_build=True
    )

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise _first_complaint(error, type(self)) from None

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        matched, fields = {}, cls.model_fields
        for key, value in table.items():
            name = str(key).lower()
            alike = (field for field in fields if field.lower() == name)
            name = key if key in fields else next(alike, name)
            if name not in fields:
                raise SettingError(str(key), f"unknown key; {_suggest_key(name, fields)}")
            if name in matched:
                raise SettingError(name, "given twice in different letter case; remove one")
            matched[name] = value.item() if isinstance(value, np.generic) else value
        return matched

    @classmethod
    def __pydantic_init_subclass__(cls, **_: Any) -> None:
        document(cls, _model_fields)
        # A user's class may be pickled by value, which older pydantics cannot do until it is built.
        if not cls.__module__.startswith("asyncsim."):
            cls.model_rebuild(raise_errors=False, _parent_namespace_depth=0)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # Nor can they dump a table whose class this process has not built.
        type(self).model_rebuild(_parent_namespace_depth=0)
        super().__setstate__(state)

    def __hash__(self) -> int:
        return hash(repr(self))

    def replace(self, **changes: Any) -> Self:
        """Return a copy of this table with some keys changed, since a table cannot be edited.

        Parameters
        ----------
        **changes
            The new values, by key. They are checked as the constructor's are.

        Returns
        -------
        table
            A new table of the same class.

        Examples
        --------
        >>> import asyncsim
        >>> asyncsim.Stop(updates=100, tol=1e-6).replace(updates=500).updates
        500
        """
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return type(self)(**given | changes)


def _suggest_key(word: str, fields: Collection[str]) -> str:
    """By meaning before spelling: `workers` looks like `work`, and means `cores`."""
    meant: dict[str, str] = {}
    for dotted, others in _OTHER_WORDS.items():
        table, _, key = dotted.rpartition(".")
        if key in fields or table in fields:
            meant |= dict.fromkeys([key, *others.split()], key if key in fields else dotted)
    meant |= {field: field for field in fields}
    bare = re.sub(r"^(n|num|max|number_of)[-_]|^num|[-_]count$", "", word)
    nearest = [near for own in (word, bare) for near in get_close_matches(own, meant, 1, 0.8)]
    return f"did you mean '{meant[nearest[0]]}'?" if nearest else suggest(word, fields)


def _first_complaint(failure: ValidationError, table: type) -> SettingError:
    """One about a bad or a missing value of the table's own key says what that key means."""
    error = failure.errors()[0]
    cause = error.get("ctx", {}).get("error")
    # Within a union pydantic adds the member's type to the path; keys are plain words or indices.
    path = [str(part) for part in error["loc"] if "[" not in str(part)]
    if isinstance(cause, SettingError):
        key = ".".join(filter(None, [*path, cause.key]))
        if not path and not cause.meaning and cause.complaint.startswith(("=", "missing")):
            return SettingError(key, cause.complaint, _meaning(table, key))
        return SettingError(key, cause.complaint, cause.meaning)
    if error["type"] == "missing":
        return SettingError(".".join(path), "missing; add it", _meaning(table, path[0]))
    remedy = str(cause) if cause else error["msg"].replace("Input should", "it must")
    remedy = remedy.partition(", unable to parse")[0]
    if not path:
        return SettingError("", remedy)
    value = " ".join(repr(error["input"]).split())
    complaint = f"= {value[:80]}: {remedy[0].lower()}{remedy[1:]}"
    return SettingError(".".join(path), complaint, _meaning(table, path[0]))


def _meaning(table: type, key: str) -> str:
    return first_sentence(meanings_of(table).get(key, ""))


def one_of(*words: str) -> Any:
    """A validator for a word from a fixed list, in any letter case."""

    def match(value: Any) -> str:
        if str(value).lower() not in words:
            raise ValueError(suggest(str(value), words))
        return str(value).lower()

    vars(match)["words"] = words  # for `help`
    return BeforeValidator(match)


class ClassName(str):
    """The name of a class given as an object. It holds the class, but is stored as text."""

    kind: type

    def __new__(cls, name: str, kind: type) -> Self:
        self = super().__new__(cls, name)
        self.kind = kind
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return ClassName, (str(self), self.kind)


def fields_of(struct: Any) -> dict[str, Any]:
    """A loss's or a penalty's settings: those of its fields that do not hold their default."""
    fields = {key: _listed(getattr(struct, key)) for key in struct._types}
    defaults = {key: _listed(value) for key, value in struct._defaults.items()}
    return {key: value for key, value in fields.items() if (key, value) not in defaults.items()}


def _listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


@dataclass(frozen=True)
class Family(Generic[T]):
    """The classes that one key of a table chooses among, each imported on first use."""

    base: type[T]
    tag: str
    members: Mapping[str, str]  # name to "module:Class"

    def member(self, name: str) -> type[T]:
        """The class that the name holds, the built-in one, or the one in that plug-in file."""
        if isinstance(name, ClassName):
            return name.kind
        if name.endswith(".py"):
            return plugins.load_class(Path(name), self.base)
        if name not in self.members:
            raise SettingError(self.tag, f"= {name!r}: unknown; {suggest(name, self.members)}")
        module, _, attribute = self.members[name].partition(":")
        return getattr(import_module(module), attribute)

    def name_of(self, kind: type) -> ClassName:
        """Once stored, it must not be taken for a built-in member's."""
        name = kind.__name__
        return ClassName(
            f"{kind.__module__}.{name}" if name.lower() in self.members else name, kind
        )

    def table(self, value: Any) -> dict[str, Any]:
        """`value` as a table with a tidy tag. A word, a class or an object stands for one."""
        if isinstance(value, (str, Path, type, self.base)):
            value = {self.tag: value}
        if not isinstance(value, Mapping):
            raise ValueError(f"give a name, or a table with a '{self.tag}' key")
        table = {self.tag if str(key).lower() == self.tag else key: value[key] for key in value}
        if self.tag not in table:
            near = [key for key in table if suggest(str(key).lower(), [self.tag]).startswith("did")]
            if near:
                raise SettingError(near[0], f"unknown key; did you mean '{self.tag}'?")
            raise SettingError(self.tag, f"missing; choose from {', '.join(self.members)}")
        name = table[self.tag]
        if isinstance(name, self.base):
            own = dict(name) if isinstance(name, Spec) else fields_of(name)
            changed = {str(key).lower() for key in table}
            table = {key: v for key, v in own.items() if key.lower() not in changed} | table
            name = type(name)
        table[self.tag] = self._tidy(name)
        return table

    def _tidy(self, name: Any) -> str:
        if isinstance(name, ClassName):
            return name
        if not isinstance(name, type):
            return str(locate(str(name))) if str(name).endswith(".py") else str(name).lower()
        if not issubclass(name, self.base):
            raise ValueError(f"give a subclass of {self.base.__name__}")
        plugins.require_methods(name)
        field = getattr(name, "model_fields", {}).get(self.tag)
        declared = field.default if field and isinstance(field.default, str) else ""
        return ClassName(declared, name) if declared else self.name_of(name)

    def parse(self, value: Any) -> T:
        if isinstance(value, self.base):
            return value
        table = self.table(value)
        kind = self.member(table[self.tag])
        refuse_twins(kind, table)
        return kind(**table)


def refuse_twins(kind: Any, table: Mapping[str, Any]) -> None:
    """A scenario's keys are read in any letter case, so `L` and `l` cannot be told apart in one."""
    for key in table:
        twins = [field for field in kind.model_fields if field.lower() == str(key).lower()]
        if len(twins) > 1:
            raise SettingError(key, f"{' and '.join(twins)} differ only in case; rename one field")


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table. Another law replaces the whole table."""
    result = dict(base)
    for key, value in changes.items():
        old = result.get(key)
        if isinstance(old, Mapping) and isinstance(value, Mapping):
            same_kind = all(value.get(tag, old.get(tag)) == old.get(tag) for tag in ("law", "kind"))
            value = merged(old, value) if same_kind else value
        result[key] = value
    return result


def described(value: Any) -> Any:
    """A setting as it is stored: plain values as they are, and anything else as <what it was>."""
    if isinstance(value, np.ndarray | np.generic):
        if value.size > 1000:
            return f"<array of shape {value.shape}>"
        return described(value.tolist()) if value.dtype.hasobject else value.tolist()
    if isinstance(value, Mapping):
        return {str(key): described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return f"<{getattr(value, '__name__', type(value).__name__).strip('<>')}>"
