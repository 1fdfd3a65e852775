"""Linear models on data that is read or generated: their keys, and how the data is prepared."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, field_validator, model_validator

from asyncsim.data import Dataset
from asyncsim.foundations.arrays import Floats, Matrix
from asyncsim.foundations.keys import Takes
from asyncsim.foundations.spec import SettingError, one_of
from asyncsim.problems.forms.linear import LinearModel, Scores, require_gram_memory
from asyncsim.problems.generators import Generated
from asyncsim.problems.keys.held_out import HeldOut
from asyncsim.problems.keys.penalised import Penalised, make_part, overruled, part_source
from asyncsim.problems.losses import LOSSES, Loss, Squared, total_and_slopes, weighted
from asyncsim.problems.scaling import (
    Offsets,
    Scaling,
    level_of,
    offset_columns,
    standardized,
    without_offsets,
)
from asyncsim.problems.views.oracle import Sampling

CENTRED = (
    "standardize = true centred the features of this dense data, and no intercept makes up for "
    'it; sparse data is not centred. Add intercept = true, or set standardize = "scale".'
)
NOT_CENTRED = (
    "standardize = true scaled the features of this sparse data without the centring that dense "
    'data gets, and their means are large. Set standardize = "scale" to have this from both.'
)
LARGEST = 1e40  # beyond this, x would be too small to tell from the zero that it is rounded to

LossTable = Annotated[dict[str, Any], BeforeValidator(LOSSES.table), Takes("str, dict or Loss")]


@dataclass(frozen=True, eq=False)
class _Prepared:
    """The data of a linear model, made from samples as they were read or generated."""

    matrix: Matrix
    targets: Floats
    loss: Loss
    """With the matrix and the targets, it holds the sample weights."""
    offsets: Offsets | None
    first_intercept: float
    scaling: Scaling | None
    held_out: Scores | None
    notes: tuple[str, ...]


_in_use: WeakKeyDictionary[LinearModel, tuple[str, Generated, _Prepared]] = WeakKeyDictionary()
"""Each model's identity apart from lam, and its data, which the same model at another lam takes."""


def _flag_or_scale(value: Any) -> bool | str:
    if str(value).lower() == "scale":
        return "scale"
    try:
        return TypeAdapter(bool).validate_python(value)
    except ValueError:
        raise ValueError('give true, false or "scale"') from None


class Regression(Penalised, HeldOut):
    """The mean of any loss over the samples, plus a penalty.

    The model is linear, so a sample's prediction is its row of the data times x, and x starts at 0.
    Give either `data` and `lam`, or a `generator`.

    Examples
    --------
    Ridge regression is the elastic net without its l1 part.

    >>> import asyncsim
    >>> ridge = {"name": "elastic-net", "l2": 0.5}
    >>> problem = asyncsim.Regression(data="diabetes", lam=0, penalty=ridge, intercept=True)
    >>> problem.loss, problem.penalty
    ({'name': 'squared'}, {'name': 'elastic-net', 'l2': 0.5})
    """

    kind: str = "regression"
    loss: LossTable = Field({"name": "squared"})
    """The loss of one sample's prediction. It is a name from `asyncsim list losses`, or a `Loss` of
    your own.
    """
    intercept: bool = False
    """Whether x gets a last coordinate that is added to every prediction. It has no penalty and no
    box.
    """
    standardize: Annotated[
        bool | Literal["scale"], BeforeValidator(_flag_or_scale), Takes('bool or "scale"')
    ] = False
    """Whether each feature is scaled to a mean square of 1, and x is in those units. `true` first
    centres dense data, and `"scale"` does not.
    """
    form: Annotated[str, one_of("auto", "gram", "residual")] = "auto"
    """What a solver keeps to make gradients cheap. `gram` precomputes AᵀA for the squared loss, and
    `residual` maintains Ax − b. `auto` takes `gram` up to 1,000 features, unless A is very sparse.
    """
    stationarity: Annotated[str, one_of("residual", "best-response")] = "residual"
    """The measure of how far x is from a stationary point. `residual` is ‖x − prox(x − ∇f)‖₂, and
    `best-response` is Cannelli et al.'s ‖x̂(x) − x‖∞ with τ = 0.
    """

    builds: ClassVar[type[LinearModel]] = LinearModel

    if TYPE_CHECKING:  # keys are given in looser types than they are kept in

        def __init__(self, **keys: Any) -> None: ...

    @field_validator("loss")
    @classmethod
    def _loss_exists(cls, table: dict[str, Any]) -> dict[str, Any]:
        make_part(LOSSES, table)
        return table

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self._require_one_source("a file, a bundled data set or a generator")
        if self.generator is None and self.lam is None:
            raise SettingError("lam", "missing; give the penalty's weight, such as 0.01")
        if self.form == "gram" and self.loss["name"] != "squared":
            raise SettingError("form", "= 'gram': only the squared loss has one; remove it")
        return self

    def identity(self, seed: int) -> str:
        return f"{super().identity(seed)} {part_source(self.loss)} {part_source(self.penalty)}"

    def build(self, seed: int) -> LinearModel:
        loss = make_part(LOSSES, self.loss)
        if not isinstance(curvature := loss.curvature(), Real) or not 0 < curvature < np.inf:
            complaint = f"curvature() of {self.loss['name']} is {curvature}; make it positive"
            raise SettingError("problem.loss", complaint)
        family = self.model_copy(update={"lam": None}).identity(seed)
        kin = next((model for model, (its, *_) in _in_use.items() if its == family), None)
        source, data, sampling = (
            (*_in_use[kin][1:], kin.sampling) if kin else self._prepare(loss, seed)
        )
        lam = source.lam if self.lam is None else self.lam
        model = self.builds(
            data.matrix,
            data.targets,
            data.loss,
            self.make_blocks(data.matrix.shape[1] - self.intercept, lam, intercept=self.intercept),
            weight=source.weight,
            form=self.form,
            truth=source.truth,
        )
        if kin:
            model.share_matrices(kin)
        _in_use[model] = family, source, data
        if self.intercept:
            model.start[-1] = data.first_intercept
        model.offsets, model.held_out, model.sampling = data.offsets, data.held_out, sampling
        model.notes = (*data.notes, *overruled(self, model.blocks))
        model.by_best_response = self.stationarity == "best-response"
        if lam == source.lam and self._is_plain_lasso:
            model.optimum = source.optimum
        return model

    @property
    def _is_plain_lasso(self) -> bool:
        changed = self.standardize or self.intercept or (self.lower, self.upper) != (None, None)
        return not changed and (self.loss, self.penalty) == ({"name": "squared"}, {"name": "l1"})

    def _prepare(self, loss: Loss, seed: int) -> tuple[Generated, _Prepared, Sampling]:
        """What the source says of the objective, made true of the prepared data, and that data."""
        source, samples = self._load(loss, seed)
        training, held_out = self._hold_out(samples, seed, labels=loss.labels)
        data = _prepared(
            training, held_out, loss, standardize=self.standardize, intercept=self.intercept
        )
        if (kept := len(data.targets)) < (total := len(source.targets)):
            source = replace(source, weight=source.weight * total / kept, optimum=None)
        if data.scaling and source.truth is not None:
            scales = data.scaling.scales
            source = replace(source, truth=source.truth / np.where(scales > 0, scales, np.inf))
        sampling = self._sampling(training.target, training.classes, training.owners)
        return replace(source, matrix=data.matrix, targets=data.targets), data, sampling

    def _load(self, loss: Loss, seed: int) -> tuple[Generated, Dataset]:
        if self.generator is None:
            data = self.read(labels=loss.labels, owners=self._owner_column)
            _require_moderate(data.matrix, "feature")
            _require_moderate(data.target, "target")
            return Generated(data.matrix, data.target, 1 / len(data.target), 0.0), data
        if self.form == "gram":
            require_gram_memory(self.generator.features)
        made = self._generate(seed)
        return made, made.dataset(labels=loss.labels)


class Lasso(Regression):
    """Least squares with a penalty, by default l1.

    With m samples it minimises ‖Ax − b‖²/(2m) + `lam` · ‖x‖₁, from x = 0. Give either `data` and
    `lam`, or a `generator`, which may keep its paper's scaling of the loss.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1, intercept=True)
    >>> asyncsim.Scenario(problem=problem).solver.name
    'asyspcd'
    >>> asyncsim.Lasso(generator={"name": "liu-wright", "samples": 50}).generator.features
    2000
    """

    kind: Literal["lasso"] = "lasso"

    if TYPE_CHECKING:  # keys are given in looser types than they are kept in

        def __init__(self, **keys: Any) -> None: ...


class Logistic(Regression):
    """Logistic regression with a penalty, by default l1.

    It minimises the mean of log(1 + exp(−y aᵀx)) over the samples' rows a and labels y = ±1, plus
    `lam` · ‖x‖₁, from x = 0. Give either `data` and `lam`, or a `generator`. A target with more
    than two labels needs `positive`.

    Examples
    --------
    This tells the digits 0 to 4 from the rest, and keeps a fifth of the samples for testing.

    >>> import asyncsim
    >>> problem = asyncsim.Logistic(data="digits", positive=range(5), lam=0.01, holdout=0.2)
    >>> problem.loss, problem.positive
    ({'name': 'logistic'}, (0, 1, 2, 3, 4))
    """

    kind: Literal["logistic"] = "logistic"
    loss: LossTable = Field({"name": "logistic"})

    if TYPE_CHECKING:  # keys are given in looser types than they are kept in

        def __init__(self, **keys: Any) -> None: ...


def _prepared(
    training: Dataset,
    held_out: Dataset | None,
    loss: Loss,
    *,
    standardize: bool | str,
    intercept: bool,
) -> _Prepared:
    matrix, targets, weights = training.matrix, training.target, training.weights
    scaling, offsets, first_intercept, notes = None, None, 0.0, training.notes
    if standardize:
        centre = standardize is True and isinstance(matrix, np.ndarray)
        matrix, scaling = standardized(matrix, weights, centre=centre)
        if centre and not intercept and _shifts(scaling):
            notes += (CENTRED,)
        elif standardize is True and not centre and len(offset_columns(matrix, weights)):
            notes += (NOT_CENTRED,)
    if intercept:
        matrix, means = without_offsets(matrix, weights)
        matrix, level = _with_ones(matrix), 0.0 if loss.labels else level_of(targets)
        if type(loss) is Squared:  # the one loss that is known to depend on z − b alone
            targets = targets - level
        else:
            first_intercept, level = level if _fits_better(level, loss, targets) else 0.0, 0.0
        offsets = Offsets(means, level) if level or means.any() else None
    scores = Scores(held_out, loss, scaling) if held_out else None
    if weights is not None:
        matrix, targets, loss = weighted(matrix, targets, loss, weights)
    return _Prepared(matrix, targets, loss, offsets, first_intercept, scaling, scores, notes)


def _shifts(scaling: Scaling) -> bool:
    """Whether the centring did more than rounding would."""
    constant = scaling.scales == 0
    return bool(np.any(np.abs(scaling.centres) * np.where(constant, 1.0, scaling.scales) > 1e-8))


def _fits_better(level: float, loss: Loss, targets: Floats) -> bool:
    """Than 0 does, as the prediction for every sample."""
    if not level:
        return False
    there, at_zero = (total_and_slopes(loss, np.full_like(targets, z), targets) for z in (level, 0))
    return there < at_zero


def _with_ones(matrix: Matrix) -> Matrix:
    ones = np.ones((matrix.shape[0], 1))
    if isinstance(matrix, np.ndarray):
        return np.hstack([matrix, ones])
    from scipy import sparse

    return sparse.hstack([matrix, sparse.csr_array(ones)], format="csr")


def _require_moderate(values: Matrix | Floats, what: str) -> None:
    stored = values if isinstance(values, np.ndarray) else values.data
    largest = max(stored.max(initial=0.0), -stored.min(initial=0.0))
    if largest > LARGEST:
        complaint = f"a {what} is as large as {largest:.3g}; rescale it to under {LARGEST:g}"
        raise SettingError("problem.data", complaint)
