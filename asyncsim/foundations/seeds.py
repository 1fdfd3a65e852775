"""Random streams named after their purpose, so that one part of a run never shifts another's."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import blake2b

import numpy as np


def derive(seed: int, name: str) -> int:
    """A 63-bit seed that depends only on the run's seed and the stream's name."""
    return int.from_bytes(blake2b(f"{seed}/{name}".encode(), digest_size=8).digest()) >> 1


def generator(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng(derive(seed, name))


@contextmanager
def seeded_globals(seed: int, name: str) -> Iterator[None]:
    """Make `np.random` and `random` follow the run's seed, and then put them back."""
    theirs = np.random.get_state(), random.getstate()  # noqa: NPY002
    np.random.seed(derive(seed, name) % 2**32)  # noqa: NPY002
    random.seed(derive(seed, name))
    try:
        yield
    finally:
        np.random.set_state(theirs[0])  # noqa: NPY002
        random.setstate(theirs[1])
