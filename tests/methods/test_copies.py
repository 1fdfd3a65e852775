"""The server methods are examples: a copy needs nothing private but the names of its types."""

import re
from pathlib import Path

import numpy as np
import pytest

import asyncsim

METHODS = Path(asyncsim.__file__).parent / "methods"
PUBLIC = """
from numpy import ndarray as Floats, ndarray as Ints
from asyncsim import Job, Method
Positive = NonNegative = Limit = float
Count = Index = int
"""


@pytest.mark.parametrize(
    "name", ["ringmaster", "rennala", "malenia", "fedavg", "fedbuff", "piag", "ad-psgd"]
)
def test_a_copy_on_public_names_makes_the_same_run(name, tmp_path):
    text = (METHODS / f"{name.replace('-', '_')}.py").read_text()
    assert not re.search(r"\._\w", text)
    (tmp_path / "copied.py").write_text(PUBLIC + re.sub(r"from asyncsim\..*", "", text))
    scenario = {
        "problem": asyncsim.Function(
            start=[1.0, 2.0], objective=lambda x: x @ x / 2, gradient=lambda x: x
        ),
        "machine": {"cores": 3, "compute": "exponential"},
        "stop": {"updates": 30},
    }
    ours, copied = (
        asyncsim.run(scenario, solver={"name": solver, "step": 0.1})
        for solver in (name, str(tmp_path / "copied.py"))
    )
    assert ours.objective < 2.5
    np.testing.assert_array_equal(copied.x, ours.x)
