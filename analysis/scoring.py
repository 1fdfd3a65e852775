"""Set the widths of ranges from some measurements, and score them on others.

Tables have a row for each point, with its source, curve, cores, speedup and predicted speedup.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from asyncsim.studies.uncertainty import around
from asyncsim.studies.validation.forecast import Forecast

HELD = 0.8
Covers = Callable[[pd.DataFrame, float], np.ndarray]
"""Whether each point is within its range, for a width."""


def blind_covers(points: pd.DataFrame, width: float) -> np.ndarray:
    ends = np.array([around(row.predicted, row.cores, width) for row in points.itertuples()])
    return (ends[:, 0] <= points.speedup) & (points.speedup <= ends[:, 1])


def forecast_covers(points: pd.DataFrame, width: float) -> np.ndarray:
    ends = np.array([row.made.interval(row.cores, width) for row in points.itertuples()])
    return (ends[:, 0] <= points.speedup) & (points.speedup <= ends[:, 1])


def width_for(points: pd.DataFrame, covers: Covers) -> float:
    """The least that holds enough of them."""
    low, high = 0.0, 3.0
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (low, middle) if covers(points, middle).mean() >= HELD else (middle, high)
    return high


def left_out(points: pd.DataFrame, covers: Covers, scored: pd.DataFrame | None = None) -> float:
    """The share of the scored points, or of all, that a width set without their source holds."""
    sources = (points if scored is None else scored).groupby("source")
    held = [covers(own, width_for(points[points.source != name], covers)) for name, own in sources]
    return float(np.concatenate(held).mean())


def forecasts(points: pd.DataFrame, share: float) -> pd.DataFrame:
    """The points beyond this share of each curve's cores, if it has one before, other than 1."""
    found = []
    for _, curve in points.groupby("curve", sort=False):
        is_known = curve.cores <= share * curve.cores.max()
        known, later = curve[is_known], curve[~is_known]
        if (known.cores > 1).any():
            made = Forecast(
                {1: 1.0} | dict(zip(known.cores, known.speedup, strict=True)),
                {1: 1.0} | dict(zip(curve.cores, curve.predicted, strict=True)),
            )
            rules = {"forecast": made.speedup, "amdahl": made.amdahl}
            columns = {name: later.cores.map(rule) for name, rule in rules.items()}
            found.append(later.assign(made=[made] * len(later), **columns))
    return pd.concat(found)


def errors(points: pd.DataFrame, column: str = "predicted") -> pd.Series:
    return (points[column] / points.speedup - 1).abs()


def score_blind(kinds: dict[str, pd.DataFrame]) -> None:
    print("\n| Blind | Points | Median error | Worst | In the range | Width |\n|" + " --- |" * 6)
    for kind, own in kinds.items():
        figures = percent(errors(own).median(), errors(own).max(), left_out(own, blind_covers))
        print(f"| {kind} | {len(own)} | {figures} | {width_for(own, blind_covers):.2f} |")


def score_forecasts(points: pd.DataFrame) -> None:
    columns = "From | Points | Forecast | Amdahl | Model alone | In the range | Worst forecast"
    print(f"\n| {columns} |\n|" + " --- |" * 7)
    both = pd.concat([forecasts(points, share).assign(share=share) for share in (0.25, 0.5)])
    for share, own in both.groupby("share"):
        medians = (errors(own, name).median() for name in ("forecast", "amdahl", "predicted"))
        held = left_out(both, forecast_covers, own)
        figures = percent(*medians, held, errors(own, "forecast").max())
        print(f"| {share:.0%} of the cores | {len(own)} | {figures} |")
    print(f"\nThe forecasts' width is {width_for(both, forecast_covers):.2f}. Median errors:\n")
    table = both.assign(forecast=errors(both, "forecast"), amdahl=errors(both, "amdahl"))
    print(table.groupby("source")[["forecast", "amdahl"]].median().round(2).to_string())


def percent(*shares: float) -> str:
    return " | ".join(f"{share:.0%}" for share in shares)
