"""What is minimised. A problem offers compiled views of itself, and knows no solver."""

from pathlib import Path
from typing import Any

from asyncsim.errors import InputError
from asyncsim.foundations.spec import Family, described
from asyncsim.problems.base import PlainProblem, Problem, ProblemSpec
from asyncsim.usercode import plugins


class _Problems(Family[ProblemSpec]):
    def parse(self, value: Any) -> ProblemSpec:
        """A .py file's problem is the one that it makes, changed by the keys beside its name."""
        table = {} if isinstance(value, ProblemSpec) else self.table(value)
        file = Path(table.get("kind", ""))
        if file.suffix != ".py" or plugins.defines(file, ProblemSpec):
            return super().parse(value)
        made = {id(v): v for v in vars(plugins.load(file)).values() if isinstance(v, PlainProblem)}
        if len(made) != 1:
            remedy = "make exactly one, as in `problem = asyncsim.Function(...)`"
            raise InputError(f"plug-in {file} makes {len(made)} problems; {remedy}")
        (problem,) = made.values()
        # A stored scenario only describes what the file holds.
        held = {key: described(getattr(problem, key)) for key in problem.model_fields_set}
        held |= problem.model_dump(mode="json", include={"shards"}, exclude_none=True)
        changes = {key: v for key, v in table.items() if repr(v) != repr(held.get(key.lower()))}
        return problem.replace(**{key.lower(): item for key, item in changes.items()})


PROBLEMS = _Problems(
    ProblemSpec,
    "kind",
    {
        "function": "asyncsim.problems.kinds.function:Function",
        "network": "asyncsim.problems.kinds.network:Network",
        "lasso": "asyncsim.problems.kinds.regression:Lasso",
        "logistic": "asyncsim.problems.kinds.regression:Logistic",
        "regression": "asyncsim.problems.kinds.regression:Regression",
        "quadratic": "asyncsim.problems.kinds.quadratic:Quadratic",
        "min-norm": "asyncsim.problems.kinds.min_norm:MinNorm",
        "sensing": "asyncsim.problems.kinds.sensing:Sensing",
        "sigmoid": "asyncsim.problems.kinds.sigmoid:Sigmoid",
        "streaming-least-squares": "asyncsim.problems.kinds.streaming:StreamingLeastSquares",
        "tensor-recovery": "asyncsim.problems.kinds.factors:TensorRecovery",
        "bilinear-logistic": "asyncsim.problems.kinds.factors:BilinearLogistic",
    },
)

__all__ = ["PROBLEMS", "Problem", "ProblemSpec"]
