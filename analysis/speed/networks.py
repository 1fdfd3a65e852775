"""A PyTorch network on 64 virtual cores, against the heapq loop that it replaces."""

import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from measuring import Options, Row, Rows, ratio_row

MODELS = {"dense": "a dense network of 2 million parameters", "conv": "a convolutional network"}


def trained(model: str, way: str) -> list[float]:
    """In a process of its own: the seconds, the peak megabytes and the last loss."""
    line = [sys.executable, Path(__file__).with_name("training.py"), model, way]
    return json.loads(subprocess.check_output(line))


def networks(options: Options) -> Rows:
    if not find_spec("torch"):
        yield Row("Networks", "", "skipped", None, "PyTorch is not installed")
        return
    for model, name in MODELS.items():
        ways = "asyncsim", "heapq"
        rounds = [[trained(model, way) for way in ways] for _ in range(options.repeats)]
        times, peaks, losses = np.array(rounds).T
        measure = f"Ten epochs of {name} against heapq + PyTorch"
        detail = "{:.1f} against {:.1f} s; losses {:.2f} and {:.2f}"
        detail = detail.format(*np.median(times, axis=1), *np.median(losses, axis=1))
        yield ratio_row(measure, times[0] / times[1], detail, most=1.3)
        detail = "{:,.0f} against {:,.0f} MB".format(*np.median(peaks, axis=1))
        yield ratio_row("The peak memory of that process", peaks[0] / peaks[1], detail, most=1.3)
