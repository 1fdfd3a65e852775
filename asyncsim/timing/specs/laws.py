"""Laws of how long an update takes, for all the cores or for each."""

import math
import reprlib
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, SerializeAsAny, model_validator

from asyncsim.data import read_durations
from asyncsim.data.columns import ColumnKeys
from asyncsim.errors import InputError, suggest
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.keys import Takes
from asyncsim.foundations.spec import (
    Family,
    File,
    NonNegative,
    Number,
    Positive,
    SettingError,
    Spec,
    described,
)
from asyncsim.usercode import plugins
from asyncsim.usercode.tracebacks import users_code


class Law(Spec):
    """A law of positive durations."""

    law: str
    """The name of the law."""

    @property
    def notes(self) -> tuple[str, ...]:
        """On the keys that another key leaves without effect."""
        return ()

    def sample(self, random: np.random.Generator, size: int) -> Floats:
        raise NotImplementedError

    def typical(self) -> float:
        """About the mean, and finite even where that is not."""
        return float(self.sample(np.random.default_rng(0), 1024).mean())


class _WithMean(Law):
    mean: Positive = 1.0
    """The mean duration."""

    def typical(self) -> float:
        return self.mean


class Constant(Law):
    """Every duration is the same.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Machine(compute={"law": "constant", "value": 0.01}).compute
    Constant(law='constant', value=0.01)
    """

    law: Literal["constant"] = "constant"
    value: Positive = 1.0
    """The length of every duration."""

    def sample(self, random: np.random.Generator, size: int) -> Floats:
        return np.full(size, self.value)

    def typical(self) -> float:
        return self.value


class Uniform(Law):
    """Durations are uniform between `low` and `high`.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Machine(compute={"law": "uniform", "high": 0.02}).compute
    Uniform(law='uniform', low=0.0, high=0.02)
    """

    law: Literal["uniform"] = "uniform"
    low: NonNegative = 0.0
    """The shortest duration."""
    high: Positive
    """The longest duration."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.high < self.low:
            raise SettingError("high", f"= {self.high}: it must be at least low, {self.low}")
        return self

    def sample(self, random: np.random.Generator, size: int) -> Floats:
        return random.uniform(self.low, self.high, size)

    def typical(self) -> float:
        return (self.low + self.high) / 2


class Exponential(_WithMean):
    """Durations are exponential, and so memoryless.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Machine(compute={"law": "exponential", "mean": 0.01}).compute
    Exponential(law='exponential', mean=0.01)
    """

    law: Literal["exponential"] = "exponential"

    def sample(self, random: np.random.Generator, size: int) -> Floats:
        return self.mean * random.standard_exponential(size)  # as `exponential`, but sooner


class LogNormal(_WithMean):
    """Durations are log-normal, with a `mean` and a coefficient of variation `cv`.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Machine(compute={"law": "lognormal", "cv": 0.5}).compute
    LogNormal(law='lognormal', mean=1.0, cv=0.5)
    """

    law: Literal["lognormal"] = "lognormal"
    cv: NonNegative = 0.1
    """The standard deviation of the durations, as a share of their mean."""

    def sample(self, random: np.random.Generator, size: int) -> Floats:
        variance = math.log1p(self.cv**2)
        exponents = math.sqrt(variance) * random.standard_normal(size) - variance / 2
        return self.mean * np.exp(exponents)


class Pareto(_WithMean):
    """Durations have a heavy tail, which is heavier for a smaller `shape`.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Machine(compute={"law": "pareto", "shape": 1.5}).compute
    Pareto(law='pareto', mean=1.0, shape=1.5)
    """

    law: Literal["pareto"] = "pareto"
    shape: Annotated[Number, Field(gt=1)] = 2.5
    """The exponent of the tail. The variance is infinite for a shape of up to 2."""

    def sample(self, random: np.random.Generator, size: int) -> Floats:
        return self.mean * (1 - 1 / self.shape) * (1 + random.pareto(self.shape, size))


class Empirical(Law):
    """Durations are drawn from measured `values`, or from a `column` of a `file`.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Machine(compute={"law": "empirical", "values": [0.1, 0.4]}).compute
    Empirical(law='empirical', values=(0.1, 0.4))
    """

    law: Literal["empirical"] = "empirical"
    values: Annotated[tuple[Positive, ...], Field(min_length=1)]
    """Measured durations, which are drawn with replacement. A `file` can stand in their place."""
    _notes: tuple[str, ...] = ()

    @model_validator(mode="wrap")
    @classmethod
    def _read_file(cls, table: Any, validate: Callable[[Any], Self]) -> Self:
        """The values are kept in place of the file, so that a saved machine is complete."""
        if not isinstance(table, dict) or not table.keys() & _Source.model_fields:
            return validate(table)
        source = _Source(**{key: table[key] for key in table.keys() & _Source.model_fields})
        rest = {key: value for key, value in table.items() if key not in _Source.model_fields}
        law = validate(
            rest | {"values": read_durations(source.file, **source.column_keys).tolist()}
        )
        law._notes = source.notes_on(source.file)
        if "values" in rest:
            law._notes += (f"The empirical law draws from {source.file.name}, not from values.",)
        return law

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes

    def sample(self, random: np.random.Generator, size: int) -> Floats:
        return random.choice(self.values, size)

    def typical(self) -> float:
        return float(np.mean(self.values))


class _Source(ColumnKeys):
    file: File
    """A file with a column of measured durations, in seconds, for the law `empirical`."""


class SciPy(Law):
    """Durations follow any distribution of scipy.stats that cannot be negative.

    Examples
    --------
    >>> import asyncsim
    >>> asyncsim.Machine(compute={"law": "scipy", "name": "gamma", "args": [2]}).compute
    SciPy(law='scipy', name='gamma', args=(2.0,), parameters={})
    """

    law: Literal["scipy"] = "scipy"
    name: str
    """The distribution's name in `scipy.stats`, such as `gamma`."""
    args: tuple[Number, ...] = ()
    """The distribution's positional arguments."""
    parameters: dict[str, Number] = Field(default_factory=dict)
    """The distribution's keyword arguments, such as `scale`."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        from scipy import stats

        law = self.distribution
        try:
            lowest = np.min(law.support(*self.args, **self.parameters)[0])
        except (TypeError, ValueError):
            scale = "scale" if isinstance(law, stats.rv_continuous) else None
            takes = ", ".join(filter(None, [law.shapes, "loc", scale]))
            raise SettingError("parameters", f"= {self._shown}: it takes {takes}") from None
        if math.isnan(lowest):
            raise SettingError("parameters", f"= {self._shown}: {self.name} refuses them")
        if lowest < 0:
            raise SettingError("name", f"= {self.name!r}: it can be negative; truncate or shift it")
        return self

    @property
    def _shown(self) -> str:
        return reprlib.repr(self.parameters)

    @property
    def distribution(self) -> Any:
        from scipy import stats

        kinds = stats.rv_continuous, stats.rv_discrete
        if not isinstance(law := getattr(stats, self.name, None), kinds):
            known = (name for name, law in vars(stats).items() if isinstance(law, kinds))
            raise SettingError("name", f"= {self.name!r}: {suggest(self.name, known)}")
        return law

    def sample(self, random: np.random.Generator, size: int) -> Floats:
        drawn = self.distribution.rvs(*self.args, **self.parameters, size=size, random_state=random)
        draws = np.asarray(drawn, np.float64)
        if not draws.any():
            raise InputError(f"the law {self.name} gives only zero durations; shift it with loc")
        return draws


LAWS = Family(
    Law,
    "law",
    {
        law.model_fields["law"].default: f"{__name__}:{law.__name__}"
        for law in (Constant, Uniform, Exponential, LogNormal, Pareto, Empirical, SciPy)
    },
)


def parse_law(value: Any) -> Law:
    if isinstance(value, int | float):
        return Constant(value=value)
    if hasattr(value, "dist"):  # a frozen scipy.stats distribution
        return SciPy(name=value.dist.name, args=value.args, parameters=value.kwds)
    if isinstance(value, dict) and value.get("law") == "log-normal":
        value = value | {"law": "lognormal"}
    return LAWS.parse(value)


AnyLaw = Annotated[SerializeAsAny[Law], BeforeValidator(parse_law)]


class CoreLaw(Law):
    @property
    def cores(self) -> int | None:
        """How many it describes, unless it takes any number."""
        return None

    def resized(self, cores: int) -> Self:
        """For more or fewer cores: its pattern repeats."""
        return self

    def sample_cores(self, random: np.random.Generator, cores: Ints, size: int) -> Floats:
        """A row of draws for each of these cores."""
        raise NotImplementedError


class Listed(CoreLaw):
    law: Literal["each"] = "each"
    laws: Annotated[tuple[AnyLaw, ...], Field(min_length=1), Takes("list of laws")]
    """The laws of the cores' durations, which are dealt to the cores in turn."""

    @property
    def cores(self) -> int:
        return len(self.laws)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for law in self.laws for note in law.notes))

    def resized(self, cores: int) -> Self:
        return self.replace(laws=[self.laws[core % self.cores] for core in range(cores)])

    def sample_cores(self, random: np.random.Generator, cores: Ints, size: int) -> Floats:
        places = (cores % self.cores).tolist()
        return np.array([self.laws[place].sample(random, size) for place in places])


class Repeating(Listed):
    """The laws are dealt to the cores in turn, so they serve any number of cores."""

    law: Literal["repeating"] = "repeating"  # type: ignore[assignment]

    def resized(self, cores: int) -> Self:
        return self


Values = Annotated[Any, BeforeValidator(lambda values: np.ravel(values).astype(float).tolist())]


class SciPyEach(CoreLaw, SciPy):
    """A scipy.stats distribution with a list of values for a parameter. All draw in one call."""

    args: tuple[Values, ...] = ()
    parameters: dict[str, Values] = Field(default_factory=dict)

    @property
    def cores(self) -> int:
        return max(map(len, (*self.args, *self.parameters.values())))

    def resized(self, cores: int) -> Self:
        return self.replace(
            args=[np.resize(values, cores) for values in self.args],
            parameters={key: np.resize(values, cores) for key, values in self.parameters.items()},
        )

    def sample_cores(self, random: np.random.Generator, cores: Ints, size: int) -> Floats:
        def own(values: list[float]) -> Floats:
            return np.broadcast_to(values, self.cores)[cores, None]

        keywords = {key: own(values) for key, values in self.parameters.items()}
        shape = len(cores), size
        return self.distribution.rvs(
            *map(own, self.args), **keywords, size=shape, random_state=random
        )


class Drawn(CoreLaw):
    law: Literal["function"] = "function"
    function: Annotated[
        Callable[[int, np.random.Generator], float], PlainSerializer(described, Any)
    ]
    """A function of `(core, random)` that returns the seconds of one update."""

    def sample_cores(self, random: np.random.Generator, cores: Ints, size: int) -> Floats:
        function, each = self.function, np.repeat(cores, size).tolist()
        with users_code("machine.compute"):
            drawn = [function(core, random) for core in each]
        for core, seconds in zip(each, drawn, strict=True):
            if not (isinstance(seconds, float | int | np.number) and 0 < seconds < math.inf):
                raise InputError(
                    f"machine.compute returned {seconds!r} for core {core}; return a positive "
                    "number of seconds, and mind that the cores are numbered from 0"
                )
        return np.array(drawn, float).reshape(len(cores), size)


def _parse(value: Any) -> Law:
    if isinstance(value, list | tuple | np.ndarray):
        return Listed(laws=value.tolist() if isinstance(value, np.ndarray) else value)
    if hasattr(value, "dist"):  # a frozen scipy.stats distribution
        value = {
            "law": "scipy",
            "name": value.dist.name,
            "args": value.args,
            "parameters": value.kwds,
        }
    elif callable(value):
        if not plugins.accepts(value, 2):
            raise SettingError("", "give a function of (core, random) that returns seconds")
        return Drawn(function=value)
    if isinstance(value, dict):
        given = *value.get("args", ()), *dict(value.get("parameters", {})).values()
        if any(np.ndim(values) for values in given):
            return SciPyEach(**value)
        kinds = {"each": Listed, "repeating": Repeating, "function": Drawn}
        if kind := kinds.get(value.get("law", "")):
            return kind(**value)
    return parse_law(value)


def cores_listed(value: Any) -> int | None:
    """How many cores a `compute` key describes one by one. Validation reports what is wrong."""
    if isinstance(value, list | tuple | np.ndarray):
        return len(value)
    with suppress(ValueError, TypeError):
        law = _parse(value)
        return law.cores if isinstance(law, CoreLaw) else None
    return None


LawOfCores = Annotated[SerializeAsAny[Law], BeforeValidator(_parse)]
