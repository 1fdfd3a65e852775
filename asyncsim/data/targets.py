"""From a column as it was written to numeric targets, or to labels of ±1."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from asyncsim.data.dataset import Column, not_finite
from asyncsim.data.files import NOT_UTF8, SET_ENCODING, UNDECODED, quoted
from asyncsim.data.names import ReadError, folded, listed
from asyncsim.data.numerals import TEXT_FEATURE, Notation, are_words, is_missing
from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats, Ints

Label: TypeAlias = bool | int | float | str


def as_target(
    column: Column, labels: bool, positive: Sequence[Label] | None
) -> tuple[Floats, Ints | None]:
    """The targets and, if they became ±1, each sample's class among the labels as written."""
    column = _spell_out_signs(column)
    values = _words(column) if holds_words(column) else as_numbers(column)
    if positive is not None:
        signs = _one_against_rest(values, positive, column)
        return signs, np.unique(values, return_inverse=True)[1]
    if labels or values.dtype == object:
        signs = _two_classes(values, column)
        return signs, (signs > 0).astype(np.int64)
    return values, None


def check_switch(column: Column, labels: bool, positive: Sequence[Label]) -> tuple[str, ...]:
    """scikit-learn's `positive = true` asks for x ≥ 0. Here it can only name the class TRUE."""
    if len(positive) != 1 or not isinstance(switch := positive[0], bool):
        return ()
    word, written = str(switch).lower(), {folded(str(cell)) for cell in column.values}
    if word in written or written <= {"true", "false"}:
        return ()
    if switch:
        meant = "for scikit-learn's non-negative coefficients, set lower = 0 in its place"
    else:
        meant = "for coefficients of either sign, remove it"
    classes = {column.notation.parse(cell) for cell in written}
    if not (classes <= {0, 1} or (switch and classes <= {-1, 1})):
        raise InputError(
            f"positive = {word}: this key lists the labels that become +1, and "
            f"{column.origin.name} has no label {word.upper()}; {meant}"
        )
    if labels and switch:  # the classes are as they would be without it
        return ()
    return (f"positive = {word} made the label {switch:d} +1 and the other -1; {meant}.",)


def as_numbers(column: Column, **if_text: str) -> Floats:
    """The column as finite numbers. `if_text` are the remedies of keys that deal with text."""
    written = column.values.dtype.kind in "OU"
    if written:
        values = column.notation.parse_all([str(cell) for cell in column.values])
    elif column.values.dtype.kind in "biuf":
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.array(column.values, dtype=np.float64)
    else:
        complaint = f"it holds {column.values.dtype}; give real numbers"
        raise ReadError(f"{column.origin.name}: {complaint}", **if_text)
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        if written:
            raise column.notation.refusal(
                str(column.values[row]), column.origin.row(row), **if_text
            )
        raise InputError(f"{column.origin.row(row)}: {not_finite(values[row])}")
    return values


def as_features(column: Column) -> Floats:
    return as_numbers(column, **TEXT_FEATURE)


def as_weights(column: Column) -> Floats:
    weights = as_numbers(column)
    column.origin.refuse(weights, weights < 0, "the weight {} is negative; give 0 or more")
    if not weights.any():
        raise InputError(f"{column.origin.name}: every weight is 0; give some sample a weight")
    return weights


def _spell_out_signs(column: Column) -> Column:
    """Labels + and - as +1 and -1. As words they would sort the wrong way round."""
    if column.values.dtype.kind in "OU":
        cells = [str(cell).strip() for cell in column.values]
        if set(cells) == {"+", "-"}:
            return replace(column, values=np.array([f"{cell}1" for cell in cells]))
    return column


def holds_words(column: Column) -> bool:
    sample = column.values[:: 1 + len(column.values) // 1000]
    return column.values.dtype.kind in "OU" and are_words([str(cell) for cell in sample])


def _words(column: Column) -> NDArray[Any]:
    words = [folded(str(cell)) for cell in column.values]
    for row, word in enumerate(words):
        if is_missing(word):
            complaint = f"the label is missing ({quoted(column.values[row])}); add it"
            raise InputError(f"{column.origin.row(row)}: {complaint}, or remove the row")
        if "\n" in str(column.values[row]).strip():
            complaint = f"the label {quoted(column.values[row])} runs over several lines"
            raise InputError(f"{column.origin.row(row)}: {complaint}; remove the stray quote")
        if UNDECODED in word:
            complaint = f"{quoted(column.values[row])}: {NOT_UTF8}"
            raise ReadError(f"{column.origin.row(row)}: {complaint}", encoding=SET_ENCODING)
    return np.array(words, dtype=object)


def _two_classes(values: NDArray[Any], column: Column) -> Floats:
    classes, firsts, counts = np.unique(values, return_index=True, return_counts=True)
    if len(classes) > 2:
        # The likeliest slip is the rarest class, and of equally rare ones the last to appear.
        row = firsts[np.lexsort((-firsts, counts))[0]]
        raise ReadError(
            f"{column.origin.row(row)}: the label {quoted(_shown(values[row]))} is one of "
            f"{len(classes):,} classes ({_listed(classes)}), and two are needed; correct it, "
            "or list the labels that count as +1 in positive = [...]",
            target="check target",
        )
    if len(classes) == 1 and values.dtype != object:
        return np.where(values > 0, 1.0, -1.0)
    return np.where(values == classes[-1], 1.0, -1.0)


def _one_against_rest(values: NDArray[Any], positive: Sequence[Label], column: Column) -> Floats:
    signs = np.full(len(values), -1.0)
    for label in positive:
        wanted = folded(str(label)) if values.dtype == object else Notation().parse(str(label))
        members = values == wanted
        if not members.any():
            raise InputError(
                f"positive: {column.origin.name} has no label {label!r}; "
                f"choose from {_listed(np.unique(values))}"
            )
        signs[members] = 1.0
    return signs


def _shown(label: Any) -> str:
    return label if isinstance(label, str) else f"{label:.15g}"


def _listed(classes: NDArray[Any]) -> str:
    return listed([_shown(label) for label in classes[:9]])
