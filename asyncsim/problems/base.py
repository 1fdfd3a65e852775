"""A problem as a scenario names it, and as it is once its data has been loaded."""

from copy import copy
from pathlib import Path
from typing import Self

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import SettingError, Spec

ROUNDING = 1e-8  # a start that moves by less than this share of its norm was feasible already


class Problem:
    """Measures iterates for the monitor. Runs share one, so nothing may change it."""

    start: Floats
    optimum: float | None = None
    """The least objective, where it is known by construction."""
    notes: tuple[str, ...] = ()
    sample_note: str | None = None
    """Which samples `estimate` measures, if it is quicker than `measure`."""

    def measure(self, x: Floats) -> dict[str, float]:
        """A row of the history: `objective`, `stationarity`, and any of the problem's own."""
        raise NotImplementedError

    def estimate(self, x: Floats) -> dict[str, float]:
        """The same row, on a fixed sample of the data."""
        return self.measure(x)

    def objective(self, x: Floats) -> float:
        """Evaluate the objective, with any penalty.

        Parameters
        ----------
        x : numpy.ndarray
            A point in the solver's variables, as `start` is.

        Returns
        -------
        float
            The objective at x.
        """
        return self.measure(x)["objective"]

    def stationarity(self, x: Floats) -> float:
        """Measure how far a point is from being stationary.

        Parameters
        ----------
        x : numpy.ndarray
            A point in the solver's variables, as `start` is.

        Returns
        -------
        float
            The measure that `stop.tol` applies to, which is 0 at a stationary point.
        """
        return self.measure(x)["stationarity"]

    def feasible(self, x: Floats) -> Floats:
        """The point to report for an iterate, which a stale step may have left just outside."""
        return x

    def to_user(self, x: Floats) -> Floats:
        """An iterate in the user's own variables, where solvers work in better ones."""
        return x

    def from_user(self, x: Floats) -> Floats:
        """The inverse of `to_user`."""
        return x

    def starting_at(self, x: Floats) -> Self:
        """A copy that starts at this point, given in the user's variables, or feasibly near it."""
        given = self.from_user(self._checked_start(x))
        moved = copy(self)
        moved._begin_at(given)
        if (distance := np.linalg.norm(moved.start - given)) > ROUNDING * np.linalg.norm(given):
            moved.notes += (
                f"The start breaks the problem's constraints, so it was moved by {distance:.3g} "
                "to a point that meets them.",
            )
        return moved

    def _begin_at(self, x: Floats) -> None:
        """In a fresh copy: set a feasible `start`, and renew whatever depends on it."""
        self.start = self.feasible(x)

    def _checked_start(self, given: Floats) -> Floats:
        x, shape = np.array(given, float), self.to_user(self.start).shape
        if x.shape not in (shape, self.start.shape):
            raise SettingError("start", f"it has shape {x.shape}; give {shape}, any intercept last")
        for entry in np.flatnonzero(~np.isfinite(x))[:1]:
            raise SettingError("start", f"entry {entry + 1} is {x.flat[entry]}; make it finite")
        return x


class ProblemSpec(Spec):
    """A scenario's [problem] table."""

    kind: str
    """The name of this kind of problem in a scenario."""

    def build(self, seed: int) -> Problem:
        raise NotImplementedError

    def files(self) -> list[Path]:
        """The data files that `build` reads."""
        return []

    def identity(self, seed: int) -> str:
        """Equal for equal problems, so that one is built only once."""
        return f"{seed} {self.model_dump_json()}"


class PlainProblem(ProblemSpec):
    """One that holds Python objects, so a scenario file names a .py file that defines it."""
