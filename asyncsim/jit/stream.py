"""Random numbers inside kernels: SplitMix64 (Steele, Lea and Flood), one word of state a stream."""

import math
import random

import numpy as np
from numpy.typing import NDArray

from asyncsim.foundations import seeds
from asyncsim.jit.cache import entry
from asyncsim.jit.struct import Struct, compiled
from asyncsim.usercode import plugins

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@compiled
def scramble(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@compiled
def keyed(key: int | np.uint64, position: int | np.uint64) -> np.uint64:
    """The word at any position of the stream with this key, with no state to keep."""
    return scramble(np.uint64(key) + GOLDEN * (np.uint64(position) + np.uint64(1)))


@compiled
def unit(word: np.uint64) -> float:
    """A word as a number in [0, 1)."""
    return np.int64(word >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]


class Stream(Struct):
    """One core's own random numbers."""

    keys: NDArray[np.uint64]
    core: int

    def uniform(self) -> float:
        self.keys[self.core] += GOLDEN
        return unit(scramble(self.keys[self.core]))

    def below(self, limit: int) -> int:
        return int(self.uniform() * limit)

    def normal(self) -> float:
        """Box and Muller's transform of two uniforms."""
        radius = math.sqrt(-2.0 * math.log(1.0 - self.uniform()))
        return radius * math.cos(2.0 * math.pi * self.uniform())


def stream_keys(seed: int, name: str, count: int) -> NDArray[np.uint64]:
    """Where `count` streams start. The first ones do not depend on how many there are."""
    return seeds.generator(seed, name).integers(2**64, size=count, dtype=np.uint64)


def seed_numba(seed: int, core: int) -> tuple[int, int]:
    """`np.random` and `random` in compiled code, which numba keeps for each thread."""
    numpys, pythons = (seeds.derive(seed, f"{name}/{core}") % 2**32 for name in ("numpy", "random"))
    _seed(numpys, pythons)
    return numpys, pythons


def seed_global_generators(seed: int, core: int) -> None:
    """As a user's kernel sees them, compiled or not."""
    numpys, pythons = seed_numba(seed, core)
    if plugins.debugging():  # Python's own, in the same states
        np.random.seed(numpys)  # noqa: NPY002
        words = np.random.RandomState(pythons).get_state(legacy=False)["state"]["key"].tolist()
        random.setstate((3, (*words, len(words)), None))


@entry
def _seed(numpys: int, pythons: int) -> None:
    np.random.seed(numpys)  # noqa: NPY002
    random.seed(pythons)
