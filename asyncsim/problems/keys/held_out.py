"""The keys that say where samples come from, and which are kept out of training."""

import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny, field_validator

from asyncsim.data import Dataset, DataSource
from asyncsim.data.dataset import Names
from asyncsim.data.formats import Contents, identify
from asyncsim.data.frames import load_table
from asyncsim.data.memory import Arrays, is_frame
from asyncsim.data.names import Key, folded
from asyncsim.data.numerals import Notation
from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Ints
from asyncsim.foundations.keys import Takes
from asyncsim.foundations.spec import SettingError
from asyncsim.problems.base import ProblemSpec
from asyncsim.problems.generators import GENERATORS, Generated, Generator
from asyncsim.problems.keys.sharded import Sharded

JOIN = "join the two, and hold out a share"


class Sourced(DataSource, ProblemSpec):
    """The keys of a problem whose samples are either read or generated."""

    generator: (
        Annotated[
            SerializeAsAny[Generator], BeforeValidator(GENERATORS.parse), Takes("str or dict")
        ]
        | None
    ) = None
    """A source of synthetic samples, in place of `data`. It is a name from `asyncsim list
    generators`, or a table with a `name` and that generator's keys.
    """

    def identity(self, seed: int) -> str:
        source = self._data_seed(seed) if self.generator else self.fingerprint()
        return f"{source} {self.model_dump_json(exclude=set(DataSource.model_fields))}"

    def _require_one_source(self, choices: str) -> None:
        if self.generator is None and self.data is None:
            raise SettingError("data", f"missing; give {choices}")
        for key in DataSource.model_fields if self.generator else ():
            if getattr(self, key) is not None:
                remedy = (
                    "for x ≥ 0, set lower = 0" if key == "positive" else "remove one of the two"
                )
                raise SettingError(key, f"a generator makes its own data; {remedy}")

    def _read_unweighted(self, *, labels: bool, owners: Key | None = None) -> Dataset:
        """Some files hold weights of their own, so only reading tells."""
        data = self.read(labels=labels, owners=owners)
        if data.weights is None:
            return data
        if self.weights is not None:
            complaint = f"a {self.kind} problem cannot weigh its samples; remove it"
            raise SettingError("problem.weights", complaint)
        note = f"The data's own sample weights are unused: a {self.kind} problem takes none."
        return replace(data, weights=None, notes=(*data.notes, note))

    def _generate(self, seed: int) -> Generated:
        assert self.generator
        made = self.generator.generate(seeds.generator(self._data_seed(seed), "data"))
        return replace(made, notes=(*made.notes, *self.generator.cuts()))

    def _data_seed(self, seed: int) -> int:
        fixed = self.generator.seed if self.generator else None
        return seed if fixed is None else fixed


class HeldOut(Sharded, Sourced):
    holdout: Annotated[Any, Takes("float, int or data")] = 0
    """The samples to keep out of training, on which the history measures the model. A share or a
    count of them is chosen by the seed. It can also be other data: a file, arrays, or a table of
    data keys.
    """

    @field_validator("holdout")
    @classmethod
    def _resolve_holdout(cls, given: Any) -> int | float | DataSource:
        if isinstance(given, str) and given.strip().isdecimal():
            return int(given)
        if isinstance(given, Real) or given is None:
            return share_or_count(given)
        if not isinstance(given, DataSource):
            given = DataSource(**given if isinstance(given, Mapping) else {"data": given})
        if given.data is None:
            raise SettingError("data", "missing; give the file of held-out samples")
        return given

    def files(self) -> list[Path]:
        apart = self.holdout.files() if isinstance(self.holdout, DataSource) else []
        return [*super().files(), *apart]

    def identity(self, seed: int) -> str:
        if isinstance(self.holdout, DataSource):
            return f"{super().identity(seed)} {self.holdout.fingerprint()}"
        return f"{super().identity(seed)} {seed if self.holdout else ''}"

    def _hold_out(
        self, data: Dataset, seed: int, *, labels: bool
    ) -> tuple[Dataset, Dataset | None]:
        """The samples to train on and those held out, with weights that average 1 in each."""
        if data.owners is None:
            owners, notes = self._listed_owners(len(data.target))
            data = replace(data, owners=owners, notes=data.notes + notes)
        if not self.holdout:
            return _normalised(data), None
        if isinstance(self.holdout, DataSource):
            held_out = _read_beside(
                self.holdout, self, data, labels=labels, owners=self._owner_column
            )
            notes = data.notes + tuple(note for note in held_out.notes if note not in data.notes)
            return _normalised(replace(data, notes=notes)), _normalised(held_out)
        training, held_out = map(data.rows, split_rows(self.holdout, len(data.target), seed))
        if any(
            part.weights is not None and not part.weights.any() for part in (training, held_out)
        ):
            complaint = f"= {self.holdout}: every weight on one side is 0; remove such samples"
            raise SettingError("problem.holdout", complaint)
        return _normalised(training), _normalised(held_out)


def share_or_count(given: Any) -> int | float:
    if given is not None and not isinstance(given, bool):
        if 0 < given < 1:
            return float(given)
        if 0 <= given < 2**62 and given == int(given):
            return int(given)
    raise ValueError("give a share below 1, a whole number of samples, or data of their own")


def split_rows(holdout: float, total: int, seed: int) -> tuple[Ints, Ints]:
    """The rows to train on and those held out, for a share or a count."""
    count = int(holdout) if holdout >= 1 or not holdout else max(round(holdout * total), 1)
    if count >= total:
        limit = "be fewer than" if holdout >= 1 else "leave one of"
        raise SettingError("problem.holdout", f"= {holdout}: it must {limit} the {total:,} samples")
    order = seeds.generator(seed, "holdout").permutation(total)
    return np.sort(order[count:]), np.sort(order[:count])


def _normalised(data: Dataset) -> Dataset:
    """Without the samples of no weight, and without weights if the rest are equal."""
    if data.weights is None:
        return data
    shares = data.weights / data.weights.max()
    if not shares.all():
        return _normalised(data.rows(np.flatnonzero(shares)))
    return replace(data, weights=None if shares.min() == 1 else shares / shares.mean())


def _read_beside(
    second: DataSource, first: DataSource, training: Dataset, *, labels: bool, owners: Key | None
) -> Dataset:
    """Held-out data, read so that its features and labels mean what the training data's do.

    `owners` is the training data's column of them, which the second need not have.
    """
    ours, theirs = _contents(first), _contents(second)
    keys = _reading_keys(first, ours) if ours.format == theirs.format else {}
    keys |= {"positive": first.positive}
    second = second.replace(**{key: keys[key] for key in keys if getattr(second, key) is None})
    our_columns, their_columns = _names(first, ours), _names(second, theirs)
    if isinstance(owners, int) and our_columns and their_columns and str(owners) not in our_columns:
        owners = our_columns[owners - (owners > 0)]
    if their_columns and folded(str(owners)) not in map(folded, their_columns):
        owners = None
    data = second.read(labels=labels, owners=owners)
    _require_same_order(our_columns, their_columns)
    if labels and second.positive is None and (data.target > 0).all() and training.target.min() < 0:
        raise _refusal("it has one class only; add a sample of the other, or name +1 in positive")
    width = training.matrix.shape[1]
    if training.names or data.names:
        return _aligned(data, training.names or {}, width)
    if theirs.format == "libsvm":
        # Such a file ends at its last index. A feature that training lacks has no coefficient.
        data.matrix.resize((data.matrix.shape[0], width))
    if (found := data.matrix.shape[1]) != width:
        raise _refusal(f"it has {found:,} features; give it the {width:,} of the training data")
    return data


def _refusal(complaint: str) -> SettingError:
    return SettingError("problem.holdout", complaint)


def _contents(source: DataSource) -> Contents:
    if isinstance(source.data, Path):
        return identify(source.data, source.format, source.encoding)
    if isinstance(source.data, Arrays) and is_frame(source.data.matrix):
        return Contents("frame" if source.data.target is None else "frame and target")
    return Contents("array")


def _reading_keys(source: DataSource, contents: Contents) -> dict[str, Any]:
    """Those that say how to read, as opposed to those that hold values of the samples."""
    keys = {key: getattr(source, key) for key in DataSource.model_fields}
    for key in ("data", "target", "weights"):
        if not isinstance(keys[key], str | int):
            del keys[key]
    if contents.format == "libsvm" and source.index_base is None:
        keys["index_base"] = 0 if re.search(r"(?m)^[^#\n]*?[ \t]0+:", contents.text) else 1
    return keys


def _names(source: DataSource, contents: Contents) -> list[str]:
    """Of a table's columns, if they have any."""
    match contents.format:
        case "csv" | "xlsx" | "parquet":
            layout = source.sheet, source.delimiter, None, source.header
            return load_table(source.data, contents, *layout).names or []
        case "frame" | "frame and target":
            return [str(name) for name in source.data.matrix.columns]
    return []


def _require_same_order(ours: list[str], theirs: list[str]) -> None:
    shared = set(ours) & set(theirs)
    in_order = ([name for name in names if name in shared] for names in (ours, theirs))
    for expected, found in zip(*in_order, strict=False):
        if found != expected:
            raise _refusal(f"its column {found!r} stands where data has {expected!r}; reorder them")


def _aligned(data: Dataset, ours: Names, width: int) -> Dataset:
    """Each feature where training has it. One that training lacks has no coefficient."""
    from scipy.sparse import csr_array

    theirs = data.names or {}
    if not (ours and theirs) or _layout(ours) != _layout(theirs):
        raise _refusal(f"its features are not of the same kinds as data's; match them, or {JOIN}")
    known = {_as_number(name): place for name, place in ours.items()} | ours
    moves = {place: known.get(name, known.get(_as_number(name))) for name, place in theirs.items()}
    kept = {source: place for source, place in moves.items() if place is not None}
    if not kept:
        raise _refusal("it has none of data's features; name them as data does")
    entries = np.ones(len(kept)), (list(kept), list(kept.values()))
    matrix = data.matrix @ csr_array(entries, shape=(data.matrix.shape[1], width))
    return replace(data, matrix=matrix, names=ours)


def _layout(names: Names) -> set[tuple[int, bool]]:
    """Of a table's features, each one's place and whether it is a number."""
    return {(place, level is None) for place, level in names if isinstance(place, int)}


def _as_number(name: tuple[str | int, str | None]) -> tuple[Any, Any]:
    """So that the category 1 of one file is the 1.0 of another."""
    number = Notation().parse(name[1] or "")
    return name if number is None else (name[0], number)
