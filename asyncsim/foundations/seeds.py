"""Random streams named after their purpose, so that one part of a run never shifts another's."""

import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.random import bit_generator

from asyncsim.usercode.edits import are_alike
from asyncsim.usercode.generators import as_global, as_unseeded, is_generator
from asyncsim.usercode.holdings import held_by

_entropy = random.Random()


def derive(seed: int, name: str) -> int:
    """A 63-bit seed that depends only on the run's seed and the stream's name."""
    return int.from_bytes(blake2b(f"{seed}/{name}".encode(), digest_size=8).digest()) >> 1


def generator(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng(derive(seed, name))


@contextmanager
def seeded_globals(seed: int, name: str, held: Sequence[Any] = ()) -> Iterator[None]:
    """Make these generators and the libraries' global ones follow the seed, and then put them back.

    So does any NumPy generator that is made meanwhile without a seed.
    """
    numbers = [derive(seed, name + ending) for ending in ("", "", "/entropy", "/torch")]
    with seeded_with(global_generators(), numbers), seeded(held, seed, name), _entropy_followed():
        yield


@contextmanager
def _entropy_followed() -> Iterator[None]:
    """NumPy asks the system for a seed by this name. Ours are short, and so pass for a user's."""
    theirs = getattr(bit_generator, "randbits", None)
    vars(bit_generator)["randbits"] = lambda _: _entropy.getrandbits(64)
    try:
        yield
    finally:
        vars(bit_generator)["randbits"] = theirs


@contextmanager
def rewound(states: list[Any]) -> Iterator[None]:
    """With the global generators as they once were."""
    generators = global_generators()
    with seeded_with(generators, []):
        restore(generators[: len(states)], states)
        yield


def seeded(held: Sequence[Any], seed: int, name: str) -> AbstractContextManager[None]:
    return seeded_with([*held], [derive(seed, f"{name}/{place}") for place in range(len(held))])


@contextmanager
def seeded_with(generators: list[Any], numbers: Sequence[int]) -> Iterator[None]:
    """Seed each by its number, and afterwards put them back."""
    theirs = states_of(generators)
    for own, number in zip(generators, numbers, strict=False):
        _seed(own, number)
    try:
        yield
    finally:
        restore(generators, theirs)


def global_generators() -> list[Any]:
    """Those behind `np.random`, `random`, NumPy's new generators, and PyTorch if it is in use."""
    torch = sys.modules.get("torch")
    return [np.random.mtrand._rand, random, _entropy, *([torch.default_generator] if torch else [])]


def held_generators(*holders: Any) -> list[Any]:
    """Those of the user's own."""
    stateless = np.random.SeedSequence, random.SystemRandom
    found = filter(is_generator, held_by(*holders))
    return [own for own in found if not (as_global(own) or isinstance(own, stateless))]


def unseeded(*holders: Any) -> list[Any]:
    return [own for own in held_generators(*holders) if as_unseeded(own)]


def states_of(generators: list[Any]) -> list[Any]:
    return [_state_of(own) for own in generators]


def restore(generators: list[Any], states: list[Any]) -> None:
    for own, state in zip(generators, states, strict=True):
        if isinstance(own, np.random.BitGenerator):
            own.state = state
        else:
            (own.setstate if hasattr(own, "setstate") else own.set_state)(state)


def moved(generators: list[Any], states: list[Any]) -> list[int]:
    """The places of those that have been drawn from since they had these states."""
    pairs = zip(states_of(generators), states, strict=True)
    return [place for place, (now, then) in enumerate(pairs) if not are_alike(now, then)]


def _state_of(own: Any) -> Any:
    if isinstance(own, np.random.BitGenerator):
        return own.state
    return own.getstate() if hasattr(own, "getstate") else own.get_state()


def _seed(own: Any, number: int) -> None:
    if isinstance(own, np.random.BitGenerator):
        own.state = type(own)(number).state
    elif isinstance(own, np.random.RandomState):
        if not as_global(own) and as_unseeded(own):  # `seed` would make it forget that it is
            own.set_state(np.random.RandomState(number % 2**32).get_state())
        else:
            own.seed(number % 2**32)
    else:
        (own.manual_seed if hasattr(own, "manual_seed") else own.seed)(number)
