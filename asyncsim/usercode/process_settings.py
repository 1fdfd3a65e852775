"""What a script may set for its whole process, and so for those that work on its behalf."""

import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

Settings = dict[str, Any]
"""Only those that are not at their defaults."""


class _Setting(NamedTuple):
    default: Any
    read: Callable[[Any], Any]
    write: Callable[[Any, Any], Any]
    changes_numbers: bool = True


def _called(getter: str, setter: str, default: Any, changes_numbers: bool = True) -> _Setting:
    return _Setting(
        default,
        lambda library: getattr(library, getter)(),
        lambda library, value: getattr(library, setter)(value),
        changes_numbers,
    )


def _decimal(name: str, default: Any) -> _Setting:
    return _Setting(
        default,
        lambda decimal: getattr(decimal.getcontext(), name),
        lambda decimal, value: setattr(decimal.getcontext(), name, value),
    )


_SETTINGS = {  # each name begins with its library's
    "torch.dtype": _Setting(
        "float32",
        lambda torch: str(torch.get_default_dtype()).removeprefix("torch."),
        lambda torch, name: torch.set_default_dtype(getattr(torch, name)),
    ),
    "torch.grad": _called("is_grad_enabled", "set_grad_enabled", True),
    "torch.matmul": _called(
        "get_float32_matmul_precision", "set_float32_matmul_precision", "highest"
    ),
    "torch.deterministic": _called(
        "get_deterministic_debug_mode", "set_deterministic_debug_mode", 0
    ),
    "jax.x64": _Setting(
        False,
        lambda jax: jax.config.jax_enable_x64,
        lambda jax, value: jax.config.update("jax_enable_x64", value),
    ),
    "mpmath.prec": _Setting(
        53, lambda mpmath: mpmath.mp.prec, lambda mpmath, bits: setattr(mpmath.mp, "prec", bits)
    ),
    "decimal.prec": _decimal("prec", 28),
    "decimal.rounding": _decimal("rounding", "ROUND_HALF_EVEN"),
    "decimal.Emin": _decimal("Emin", -999999),
    "decimal.Emax": _decimal("Emax", 999999),
    "numpy.errors": _Setting(  # a handler of the script's stays behind
        {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"},
        lambda np: {k: "warn" if v in ("call", "log") else v for k, v in np.geterr().items()},
        lambda np, modes: np.seterr(**modes),
        changes_numbers=False,
    ),
    "sys.recursion": _called("getrecursionlimit", "setrecursionlimit", 1000, changes_numbers=False),
}


def current() -> Settings:
    found = {}
    for name, setting in _SETTINGS.items():
        with suppress(KeyError, AttributeError, RuntimeError):  # not imported, or it will not say
            if (value := setting.read(sys.modules[name.split(".")[0]])) != setting.default:
                found[name] = value
    return found


def changing_numbers(settings: Settings) -> Settings:
    return {name: value for name, value in settings.items() if _SETTINGS[name].changes_numbers}


def adopt(settings: Settings) -> None:
    """Make `current` give these."""
    now = current()
    for name, setting in _SETTINGS.items():
        if settings.get(name) != now.get(name):
            with suppress(ImportError):  # a worker that lacks the library cannot be using it
                library = import_module(name.split(".")[0])
                setting.write(library, settings.get(name, setting.default))


def carried_by(pickled: bytes) -> bytes:
    """A pickle of the same value, which gives this process's settings to the one that loads it."""
    return pickle.dumps(_Carrier(pickled))


class _Carrier(NamedTuple):
    pickled: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_under, (current(), self.pickled)


def _load_under(settings: Settings, pickled: bytes) -> Any:
    adopt(settings)
    return pickle.loads(pickled)
