"""The keys that describe blocks, a penalty and a box, for any problem that has them.

Losses and penalties are structs, so a scenario's table sets their fields directly.
"""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar, get_origin

import numpy as np
from pydantic import BeforeValidator, Field, create_model, field_validator, model_validator

from asyncsim.foundations.keys import Takes
from asyncsim.foundations.meanings import take_meanings_from
from asyncsim.foundations.spec import (
    ClassName,
    Count,
    Family,
    NonNegative,
    Number,
    SettingError,
    Spec,
    fields_of,
    refuse_twins,
)
from asyncsim.jit import Struct
from asyncsim.jit.versions import look_afresh
from asyncsim.problems.penalties import PENALTIES, Penalty
from asyncsim.problems.views.blocks import Blocks, Singles, cut
from asyncsim.usercode.fingerprints import fingerprint

S = TypeVar("S", bound=Struct)


@lru_cache
def _settings(struct: Any) -> type[Spec]:
    fields: Any = {
        key: (_checked(kind), struct._defaults.get(key, ...)) for key, kind in struct._types.items()
    }
    # A default of 0 must become 0.0, or it would compile as another type.
    validated = type("Settings", (Spec,), {"model_config": {"validate_default": True}})
    return take_meanings_from(
        struct, create_model(struct.__qualname__, __base__=validated, **fields)
    )


def _checked(kind: Any) -> Any:
    """A table holds an array as a list."""
    is_array = np.ndarray in (kind, get_origin(kind))
    return Annotated[np.ndarray, BeforeValidator(np.array)] if is_array else kind


def make_part(family: Family[S], table: dict[str, Any], **shared: Any) -> S:
    """The struct that `table` names, with those `shared` values for which it has fields."""
    struct = family.member(table["name"])
    settings = _settings(struct)
    given = {key: value for key, value in shared.items() if key in settings.model_fields}
    given |= {key: value for key, value in table.items() if key != "name"}
    refuse_twins(settings, given)
    return struct(**dict(settings(**given)))


def part_source(table: dict[str, Any]) -> str:
    """A plug-in's text, or the fingerprint of a class, which is part of a problem's identity."""
    look_afresh()
    if isinstance(table["name"], ClassName):
        # A problem that is kept holds its class, whose globals may change apart from a twin's.
        return f"{id(table['name'].kind)} {fingerprint(table)}"
    return Path(table["name"]).read_text("latin-1") if table["name"].endswith(".py") else ""


class Penalised(Spec):
    lam: NonNegative | None = None
    """The weight of the penalty. It is needed with `data`, while a generator brings its own."""
    penalty: Annotated[
        dict[str, Any], BeforeValidator(PENALTIES.table), Takes("str, dict or Penalty")
    ] = Field({"name": "l1"})
    """The penalty on x. It is a name from `asyncsim list penalties`, a table with a `name` and that
    penalty's keys, or a `Penalty` of your own.
    """
    lower: Number | None = None
    """A lower bound on every coordinate of x. With `upper`, it makes the box."""
    upper: Number | None = None
    """An upper bound on every coordinate of x."""
    block_size: Count = 1
    """The number of coordinates in each block of x."""
    groups: Annotated[tuple[Count, ...], Field(min_length=1)] | None = None
    """The width of each block of x in turn, in place of one `block_size`."""

    @model_validator(mode="before")
    @classmethod
    def _lam_of_object(cls, table: Any) -> Any:
        """A penalty that was given its lam as an object need not be given it again."""
        penalty = table.get("penalty") if isinstance(table, Mapping) else None
        if not isinstance(penalty, Penalty) or "lam" not in (fields := fields_of(penalty)):
            return table
        lam = next((value for key, value in table.items() if str(key).lower() == "lam"), None)
        if lam not in (None, fields["lam"]):
            return table
        rest = {key: value for key, value in table.items() if str(key).lower() != "lam"}
        return rest | {"lam": fields.pop("lam"), "penalty": {"name": type(penalty), **fields}}

    @field_validator("penalty")
    @classmethod
    def _penalty_exists(cls, table: dict[str, Any]) -> dict[str, Any]:
        make_part(PENALTIES, table, lam=0.0)
        return table

    @model_validator(mode="after")
    def _box_suits(self) -> Self:
        if self.lower is None and self.upper is None:
            return self
        if self.lower is not None and self.upper is not None and self.upper < self.lower:
            raise SettingError("upper", f"= {self.upper}: it must be at least lower, {self.lower}")
        if not PENALTIES.member(self.penalty["name"]).separable:
            raise SettingError("penalty", "it couples coordinates, so it takes no box; remove one")
        return self

    def make_blocks(self, size: int, lam: float, *, intercept: bool = False) -> Blocks:
        bounds = np.cumsum([0, *self.groups]) if self.groups else cut(size, self.block_size)
        if bounds[-1] != size:
            complaint = (
                f"the widths add up to {bounds[-1]}; make that {size}, the number of features"
            )
            raise SettingError("problem.groups", complaint)
        return (Singles if len(bounds) == size + 1 else Blocks)(
            np.append(bounds, size + 1) if intercept else bounds,
            make_part(PENALTIES, self.penalty, lam=lam),
            size,
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )


def overruled(keys: Penalised, blocks: Blocks) -> Iterator[str]:
    """Notes on keys that were given, and that others left unused."""

    def given(key: str) -> bool:
        return bool(getattr(keys, key) != type(keys).model_fields[key].default)

    penalty = blocks.penalty
    used = getattr(penalty, "lam", None)
    if keys.groups and given("block_size"):
        yield f"problem.block_size = {keys.block_size} is unused beside groups; remove one."
    if used is None and given("lam") and keys.lam:
        yield f"problem.lam = {keys.lam:g} is unused: the penalty has no field lam. Set it to 0."
    if used is not None and given("lam") and used != keys.lam:
        yield (
            f"problem.lam = {keys.lam:g} is unused: the penalty has its own lam = {used:g}. "
            "Remove that, or make them equal."
        )
    if used == 0 and given("penalty") and not given("lam") and not getattr(penalty, "l2", 0):
        yield "The penalty has no weight, since lam is 0 here by default; give problem.lam."
    if not penalty.separable and isinstance(blocks, Singles) and blocks.penalised > 1:
        yield (
            "The penalty acts on blocks, and each is one coordinate, so nothing is grouped; "
            "give problem.groups or problem.block_size."
        )
