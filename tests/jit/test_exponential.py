import decimal
import math

import numpy as np

from asyncsim.jit import entry
from asyncsim.jit.vectors import exp


@entry
def exponentiate(values):
    for k in range(len(values)):
        values[k] = exp(values[k])


def exponentials(values):
    exponentiate(values := np.array(values, float))
    return values


def test_it_is_within_one_unit_in_the_last_place():
    random = np.random.default_rng(0)
    halfway = (np.arange(-1_020, 1_024) + 0.5) * math.log(2)  # where the series is longest
    points = np.concatenate(
        [random.uniform(-708, 709.7, 3_000), random.normal(size=3_000), halfway]
    )
    for x, ours in zip(points, exponentials(points), strict=True):
        assert abs(decimal.Decimal(ours) - decimal.Decimal(x).exp()) <= math.ulp(ours)


def test_it_overflows_and_keeps_a_nan():
    ours = exponentials([0, 709.78, 709.79, 1e300, np.inf, np.nan, -709, -1e300, -np.inf])
    expected = [1, math.exp(709.78), np.inf, np.inf, np.inf, np.nan, 0, 0, 0]
    np.testing.assert_allclose(ours, expected, rtol=3e-16, atol=4e-308)
