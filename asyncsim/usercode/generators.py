"""Tell three kinds of random generator apart: a library's global one, unseeded, and the rest."""

import linecache
import random
import sys
import traceback
from contextlib import suppress
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numpy.random import BitGenerator, RandomState, SeedSequence

from asyncsim.usercode.modules import is_a, is_users

Recipe = tuple[Any, tuple[Any, ...]]
"""As `__reduce__` gives."""

_GLOBALS = (
    "random:_inst",
    "numpy.random.mtrand:_rand",
    "numpy.random.mtrand:_rand._bit_generator",
    "torch:default_generator",
)
_resolved = cache(resolve_name)


def is_generator(value: Any) -> bool:
    """A NumPy `Generator` is none, since all its state is in the `BitGenerator` that it holds."""
    kinds = random.Random, RandomState, BitGenerator, SeedSequence
    return isinstance(value, kinds) or is_a(value, "torch", "Generator")


def as_global(value: Any) -> Recipe | None:
    """How any process finds its own, if this is one that a run seeds."""
    for name in _GLOBALS if is_generator(value) else ():
        if name.partition(":")[0] in sys.modules and _resolved(name) is value:
            return resolve_name, (name,)
    return None


def as_unseeded(value: Any) -> Recipe | None:
    """How to make another, if this one shows that the system seeded it."""
    kind = type(value)
    if kind is RandomState:
        return (kind, (value._bit_generator,)) if as_unseeded(value._bit_generator) else None
    if kind is SeedSequence:
        is_unseeded = isinstance(value.entropy, int) and _is_entropy(value.entropy)
    elif is_a(value, "torch", "Generator"):
        is_unseeded = value.initial_seed() == kind().initial_seed()
    elif isinstance(value, BitGenerator):
        is_unseeded = bool(as_unseeded(value.seed_seq)) and _follows_its_seed(value)
    else:
        is_unseeded = kind is random.SystemRandom or (kind is random.Random and _has_no_seed(value))
    return (kind, ()) if is_unseeded else None


@cache
def _is_entropy(seed: int) -> bool:
    """NumPy takes 128 bits from the system, but also advises writing such a number in a script."""
    if not 96 < seed.bit_length() <= 128:
        return False
    texts = [repr(frame.f_code.co_consts) for frame, _ in traceback.walk_stack(None)]
    texts += ["".join(cell[2]) for cell in list(linecache.cache.values()) if len(cell) == 4]
    for module in list(sys.modules.values()):
        with suppress(AttributeError, TypeError, OSError):
            texts += [Path(str(module.__file__)).read_text("latin-1")] if is_users(module) else []
    written = " ".join([*texts, *sys.argv]).replace("_", "").lower()
    return str(seed) not in written and f"{seed:x}" not in written


def _follows_its_seed(bits: Any) -> bool:
    """Not if it was given a state, as by `jumped`. Draws leave a PCG's increment as it began."""
    now, first = bits.state["state"], type(bits)(bits.seed_seq).state["state"]
    return all(np.array_equal(now[key], first[key]) for key in (["inc"] if "inc" in now else now))


def _has_no_seed(twister: random.Random) -> bool:
    """Until its first draw, seeding can be undone. A seed is repeated to fill the 624 words."""
    words = np.array(twister.getstate()[1][:-1], np.uint32)
    if words[0] != 2**31:
        return False
    blank: Any = RandomState(19650218).get_state()
    spread = (words ^ words >> 30) * np.uint32(1566083941)
    halfway = (words + np.arange(624, dtype=np.uint32))[3:] ^ spread[2:-1]
    key = halfway[1:] - (blank[1][4:] ^ (halfway ^ halfway >> 30)[:-1] * np.uint32(1664525))
    return len(set(key)) > 610
