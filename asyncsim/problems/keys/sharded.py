"""The keys that say which samples go into a core's gradient, for methods in plain Python."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ValidationInfo, field_serializer, field_validator, model_validator

from asyncsim.data.dataset import Origin, as_column
from asyncsim.data.memory import DESCRIPTION_START, Arrays
from asyncsim.data.names import Key
from asyncsim.data.roles import owners_in
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.keys import Takes
from asyncsim.foundations.spec import Count, Positive, SettingError, Spec, one_of
from asyncsim.problems.views.oracle import Sampling, binned


class Shards(Spec):
    """How the samples are split among the cores."""

    by: Annotated[str, one_of("even", "label", "column")]
    """How the samples are split. `even` makes equal shards at random, and `label` makes equal
    shards that each have a Dirichlet mix of labels, where a target with over 20 values counts by
    its deciles. `column` goes by each sample's owner. By default it follows from the key beside it.
    """
    alpha: Positive | None = None
    """The Dirichlet concentration of each shard's mix of labels. By default it is 0.5, and a small
    one gives each core mostly one label.
    """
    column: Annotated[Any, Takes("str, int or array")] = None
    """Each sample's owner, as an array or as a table's column, which is then not a feature."""

    @field_validator("column")
    @classmethod
    def _resolve_column(cls, column: Any) -> Any:
        if column is None or type(column) in (int, str, Arrays):
            return column
        if isinstance(column, list | tuple | range):
            return tuple(np.asarray(column).tolist())
        if not hasattr(column, "shape"):
            raise ValueError("give a column's name or number, or an owner for each sample")
        return Arrays(column)

    @model_validator(mode="after")
    def _has_column(self) -> Self:
        if self.by == "column" and self.column is None:
            raise SettingError("column", "missing; name the column of each sample's owner")
        return self

    @field_serializer("column", when_used="json")
    def _describe(self, column: Any) -> Any:
        return str(column) if isinstance(column, Arrays) else column


class Sharded(Spec):
    batch_size: Count | None = None
    """The number of samples in each `job.gradient` of a method in plain Python. They are drawn from
    the core's shard with replacement. By default, or if the batch is as large as the shard, it is
    the shard itself.
    """
    shards: Annotated[Shards | None, Takes("str, dict or array")] = None
    """How the samples are split among the cores, for a method in plain Python. A word stands for
    `by`, and a list or an array for `column`. By default every core has every sample.
    """

    @field_validator("shards", mode="before")
    @classmethod
    def _as_table(cls, given: Any, info: ValidationInfo) -> Any:
        if given is None or isinstance(given, Shards):
            return given
        if isinstance(given, str):
            return {"by": given}
        if not isinstance(given, Mapping):
            if not np.ndim(given):
                raise ValueError('give "even", "label" or a table; each core gets one shard')
            given = {"column": given}
        table = {str(key).lower(): value for key, value in given.items()}
        if isinstance(data := info.data.get("data"), Arrays):
            data.require_same_order(table.get("column"), "shards")
        implied = "column" if "column" in table else "label" if "alpha" in table else "even"
        return {"by": implied} | table

    @property
    def _owner_column(self) -> Key | None:
        """The column of the data that holds the owners, if one does."""
        column = self.shards.column if self.shards else None
        if isinstance(column, str) and column.startswith(DESCRIPTION_START):
            raise _bad_column(f"= {column}: arrays are not saved; pass them in again")
        return column if isinstance(column, str | int) else None

    def _listed_owners(self, count: int) -> tuple[Ints | None, tuple[str, ...]]:
        """For `count` samples that had no column of owners, and notes on them."""
        if self.shards is None or (column := self.shards.column) is None:
            return None, ()
        if self._owner_column is not None:
            remedy = "give a list or an array with an owner for each sample"
            raise _bad_column(f"= {column!r}: only a table has columns; {remedy}")
        values = column.matrix if isinstance(column, Arrays) else np.array(column)
        owners, notes = owners_in(as_column(values, Origin("problem.shards.column")), "of owners")
        if len(owners) != count:
            raise _bad_column(f"{len(owners):,} owners for {count:,} samples; give one for each")
        return owners, notes

    def _sampling(self, targets: Floats, classes: Ints | None, owners: Ints | None) -> Sampling:
        """From what is known of the training samples."""
        if self.shards is None:
            return Sampling(self.batch_size)
        by, groups = self.shards.by, None
        if by == "label":
            groups = binned(targets) if classes is None else classes
        elif by == "column":
            groups = owners
        if groups is not None:  # a holdout may have taken all of a group
            groups = np.unique(groups, return_inverse=True)[1]
        return Sampling(self.batch_size, by, groups, self.shards.alpha)


def _bad_column(complaint: str) -> SettingError:
    return SettingError("problem.shards.column", complaint)
