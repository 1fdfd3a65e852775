"""The papers' abstract model: each update's delay, counted in updates, is drawn from a law."""

import math
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import tomli_w
from pydantic import Field, model_validator

from asyncsim.data import read_delays
from asyncsim.data.columns import ColumnKeys
from asyncsim.errors import InputError
from asyncsim.foundations import limits, storage
from asyncsim.foundations.arrays import Ints
from asyncsim.foundations.spec import File, Index, NonNegative, SettingError, locate, merged, one_of
from asyncsim.timing.specs.machine import saved_model

FORMAT = 1

Delay = Annotated[Index, Field(le=limits.DELAY)]
Scales = Annotated[tuple[NonNegative, ...], Field(min_length=1)]

DELAY_LAWS = {  # each law's own keys; one of those joined by | is needed
    "constant": "value",
    "uniform": "high|max",
    "poisson": "mean",
    "geometric": "mean",
    "worst-case": "max",
    "burst": "max",
    "empirical": "file|values",
    "trace": "file|values",
}


class Delays(ColumnKeys):
    """The papers' abstract model of asynchrony, in which each update reads the x of d updates ago.

    It stands in place of a machine, and has no cores. The delay d is drawn from a law, and time is
    counted in ticks. The further key `model` names a saved file of these keys, which the keys
    beside it override.

    Examples
    --------
    >>> import asyncsim
    >>> delays = asyncsim.Delays(law="poisson", mean=8, max=32)
    >>> delays.law, delays.mean, delays.max
    ('poisson', 8.0, 32)
    """

    law: Annotated[str, one_of(*DELAY_LAWS)]
    """The law of each update's delay. `constant` takes `value`; `uniform` takes `low`, and `high`
    or `max`; `poisson` and `geometric` take `mean`, and start from 0. `worst-case` always reads the
    oldest x that `max` allows. `burst` goes 0, 1, ..., `max`, so that `max` + 1 updates in a row
    read the same x. `empirical` draws from `values` or `file`, and `trace` plays those in order,
    starting over at the end.
    """
    value: Delay | None = None
    """The delay of every update, under the law `constant`."""
    low: Delay | None = None
    """The shortest delay of the law `uniform`. By default it is 0."""
    high: Delay | None = None
    """The longest delay of the law `uniform`. By default it is `max`."""
    mean: Annotated[NonNegative, Field(le=limits.DELAY)] | None = None
    """The mean delay of the law `poisson` or `geometric`."""
    file: File | None = None
    """A file with a column of measured delays, for the law `empirical` or `trace`."""
    values: Annotated[tuple[Delay, ...], Field(min_length=1)] | None = None
    """Measured delays, for the law `empirical` or `trace`."""
    max: Delay | None = None
    """The longest delay under any law, to which longer ones are cut."""
    per_block: bool = False
    """Whether a delay is drawn for each block that is read, which makes reads inconsistent."""
    scale_by_block: Scales | None = None
    """Factors on the delay with which each block is seen. A short list is spread over equal runs of
    blocks.
    """
    scale_by_choice: Scales | None = None
    """Factors on an update's delay, by the block that it chose. A short list is spread over equal
    runs of blocks.
    """

    if TYPE_CHECKING:  # keys are given in looser types than they are kept in

        def __init__(self, **keys: Any) -> None: ...

    @model_validator(mode="before")
    @classmethod
    def _start_from_model(cls, table: Any) -> Any:
        if not isinstance(table, dict) or "model" not in table:
            return table
        own = {key: value for key, value in table.items() if key != "model"}
        saved = _read_model(locate(str(table["model"])))
        if "values" in own:  # or the model's file would win
            for key in ("file", *ColumnKeys.model_fields):
                saved.pop(key, None)
        elif "file" in own:
            saved.pop("values", None)
        return merged({"": saved}, {"": own})[""]

    @model_validator(mode="after")
    def _keys_suit_law(self) -> Self:
        needed = DELAY_LAWS[self.law].split("|")
        for key in ("value", "low", "high", "mean", "file", "values"):
            suits = key in needed or (key, self.law) == ("low", "uniform")
            if getattr(self, key) is not None and not suits:
                raise SettingError(key, f"the {self.law} law takes {' or '.join(needed)} instead")
        if all(getattr(self, key) is None for key in needed):
            raise SettingError(needed[0], f"missing; the {self.law} law needs it")
        for key, value in self.column_keys.items():
            if value is not None and self.file is None:
                raise SettingError(key, f"= {value!r}: only a file has columns; remove it")
        if self.law == "uniform" and (self.low or 0) > self._high:
            raise SettingError("low", f"= {self.low}: it must be at most high, {self._high}")
        return self

    @property
    def _high(self) -> int:
        return next(k for k in (self.value, self.high, self.max, 0) if k is not None)

    @cached_property
    def _recorded(self) -> Ints:
        return read_delays(self.file, **self.column_keys) if self.file else np.array(self.values)

    @property
    def is_vector(self) -> bool:
        return self.per_block or self.scale_by_block is not None

    @property
    def notes(self) -> tuple[str, ...]:
        """On the keys that another key leaves without effect."""
        notes = list(self.notes_on(self.file)) if self.file else []
        if self.file and self.values:
            notes.append("delays.values is not used, since delays.file is given.")
        shortest, longest = self._range
        scales = [scale for scale in (self.scale_by_block, self.scale_by_choice) if scale]
        least, most = (math.prod(map(end, scales)) for end in (min, max))
        if self.max is not None and self.max < longest * most and self.max <= shortest * least:
            notes.append(f"delays.max cuts every delay to {self.max:,}, so all are equal.")
        elif self.max is not None and self.max == longest and most > 1:
            notes.append(f"delays.max cuts the scaled delays to {self.max:,} as well.")
        if self.per_block and shortest == longest:
            notes.append(f"delays.per_block has no effect: the {self.law} law has only one delay.")
        return tuple(notes)

    @property
    def bound(self) -> int:
        """The longest delay."""
        longest = (
            self._range[1] * max(self.scale_by_block or [1]) * max(self.scale_by_choice or [1])
        )
        return int(min(np.ceil(longest), limits.DELAY if self.max is None else self.max))

    @property
    def _range(self) -> tuple[float, float]:
        """Before scaling and cutting. An unbounded law ends where less than 1e-12 of it remains."""
        mean: Any = self.mean
        match self.law:
            case "poisson":
                return 0, mean + 8 * np.sqrt(mean) + 12 if mean else 0
            case "geometric":
                return 0, 28 / np.log1p(1 / mean) if mean else 0
            case "trace" | "empirical":
                return self._recorded.min(), self._recorded.max()
            case "uniform" | "burst":
                return self.low or 0, self._high
        return self._high, self._high

    def sample(self, random: np.random.Generator, first: int, size: int) -> Ints:
        """The delays of `size` updates from number `first` on, before scaling and cutting."""
        numbers = np.arange(first, first + size)
        match self.law:
            case "uniform":
                return random.integers(self.low or 0, self._high + 1, size)
            case "poisson":
                return random.poisson(self.mean or 0, size)
            case "geometric":
                return random.geometric(1 / (1 + (self.mean or 0)), size) - 1
            case "burst":
                return numbers % (self._high + 1)
            case "trace":
                return self._recorded[numbers % len(self._recorded)]
            case "empirical":
                return random.choice(self._recorded, size)
        return np.full(size, self._high)

    @property
    def expected(self) -> float:
        """About the mean delay, for the block that has it worst."""
        delays = self.sample(np.random.default_rng(0), 0, 4096)
        scale = max(self.scale_by_block or [1]) * max(self.scale_by_choice or [1])
        return float(np.minimum(scale * delays, self.bound).mean())

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a model that a scenario can name."""
        table = {"format": FORMAT} | self.model_dump(mode="json", exclude_defaults=True)
        text = f"# For the model key of [delays].\n{tomli_w.dumps(table)}"
        storage.write(Path(path), text.encode(), overwrite=overwrite)


def _read_model(file: Path) -> dict[str, Any]:
    with saved_model(file, FORMAT) as table:
        if "cores" in table:
            raise InputError(f"{file} describes a machine; name it under [machine], not [delays]")
        return Delays(**table).model_dump(exclude_defaults=True)
