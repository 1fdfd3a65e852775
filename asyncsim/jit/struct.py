"""Structs: named tuples whose methods can be called from compiled code.

A struct's class is part of its numba type, so a method call is resolved while compiling and costs
nothing at run time. Unlike jitclasses and functions passed as arguments, this caches on disk.
"""

from collections import namedtuple
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from inspect import get_annotations, isfunction
from typing import Any, Self, TypeVar, cast, dataclass_transform

import numba
from numba import types
from numba.extending import infer_getattr, register_model

from asyncsim.jit import shortcuts

F = TypeVar("F", bound=Callable[..., Any])


def _is_users(function: Callable[..., Any]) -> bool:
    return not function.__module__.startswith("asyncsim.")


def options(function: Callable[..., Any]) -> dict[str, Any]:
    return {
        # Reference counting would cost more than a small update, so the package's own kernels do
        # without it, and so can neither allocate nor return an array. A user's kernels may.
        **shortcuts.known(_nrt=_is_users(function), no_cfunc_wrapper=True),
        "error_model": "numpy",  # division by zero gives infinity: divergence is a result
        "fastmath": False,  # said outright, or a vectorised caller's setting is inherited
    }


@contextmanager
def jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for a user's code. Schedulers and real workers compile regardless."""
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled


with jit_enabled():
    _Dispatcher: Any = type(numba.njit(lambda: None))


class _Inner(_Dispatcher):
    """Has no wrapper for Python, which saves compiling one. So Python runs the plain function."""

    def __call__(self, *args: Any) -> Any:
        return self.py_func(*args)


@jit_enabled()
def compiled(function: F, **overrides: Any) -> F:
    """Make a plain function callable from kernels."""
    inner = {"forceinline": True} | shortcuts.known(no_cpython_wrapper=True)
    settings = options(function) | inner | overrides
    # A sum is put in order once, alike for every caller. A user's code may print, or call Python.
    if not (settings["fastmath"] or _is_users(function)):
        settings |= shortcuts.FOR_LINKING
    dispatcher = numba.njit(**settings)(function)
    dispatcher.__class__ = _Inner
    return cast(F, dispatcher)


def vectorised(function: F) -> F:
    """Like `compiled`, but free to reorder a sum. NaN and infinity keep their meaning."""
    return compiled(function, fastmath={"reassoc", "contract"})


class _StructMeta(type):
    def __new__(mcs, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> type:
        if bases and issubclass(bases[0], tuple) and not isinstance(bases[0], mcs):
            return super().__new__(mcs, name, bases, namespace)  # unpickled, with its record made
        declared = type(name, (), namespace)  # only to read its annotations
        inherited: dict[str, Any] = {}
        defaults: dict[str, Any] = {}
        for base in reversed(bases):
            inherited |= getattr(base, "_types", {})
            defaults |= getattr(base, "_defaults", {})
        fields = inherited | get_annotations(declared, eval_str=True)
        defaults |= {key: namespace.pop(key) for key in fields if key in namespace}
        # numba does not pass an empty tuple to its own methods, so a struct never is one.
        record = namedtuple(name, fields or ["empty"])  # type: ignore[misc]
        optional = [*fields][len(fields) - len(defaults) :]
        if set(optional) != set(defaults):
            raise TypeError(f"{name}: fields with defaults must come last")
        record.__new__.__defaults__ = (
            tuple(defaults[key] for key in optional) if fields else (True,)
        )
        namespace |= {"__slots__": (), "_types": fields, "_defaults": defaults}
        return super().__new__(mcs, name, (record, *bases), namespace)

    def __dir__(cls) -> list[str]:
        """Without a tuple's members, which would fill `help`."""
        structs = [base for base in cls.__mro__ if isinstance(base, _StructMeta)]
        public = {name for base in structs for name in vars(base) if not name.startswith("_")}
        return sorted(public | set(getattr(cls, "_types", ())))


@dataclass_transform(frozen_default=True)
class Struct(metaclass=_StructMeta):
    """Subclass with annotated fields (numbers, arrays, other structs) and numba-ready methods.

    Fields cannot be rebound, so whatever changes lives in an array. Methods take positional
    arguments only, and one method name cannot also be a field's.
    """

    def replace(self, **changes: Any) -> Self:
        """In Python only: a copy with some fields changed."""
        return self._replace(**changes)  # type: ignore[attr-defined]


def is_users_struct(kind: type) -> bool:
    return isinstance(kind, _StructMeta) and not kind.__module__.startswith("asyncsim.")


def structs_in(value: Any) -> Iterator[Any]:
    """`value` if it is a struct, and all those that it holds."""
    if isinstance(value, Struct):
        yield value
    for item in value if isinstance(value, tuple) else ():
        yield from structs_in(item)


def holds_users_struct(value: Any) -> bool:
    return any(is_users_struct(type(struct)) for struct in structs_in(value))


_compile_once = cache(compiled)


class _BoundMethod(types.BoundFunction):
    """The numba type of `struct.method`: calls the compiled method with the struct first."""

    def __init__(self, method: Callable[..., Any], this: Any) -> None:
        self.function = types.Dispatcher(_compile_once(method))
        self.this, self.typing_key = this, method
        types.Callable.__init__(self, f"{this}.{method.__name__}")

    @property
    def key(self) -> Any:
        return self.typing_key, self.this

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        return self.function.get_call_type(context, (self.this, *args), kws).as_method()

    def get_impl_key(self, signature: Any) -> Any:
        return self.function.get_impl_key(signature.as_function())

    def get_call_signatures(self) -> Any:
        return (), False


register_model(_BoundMethod)(lambda manager, method: manager[method.this])


@infer_getattr
class _Methods(shortcuts.AttributeTemplate):
    key = types.BaseTuple

    def generic_resolve(self, this: Any, name: str) -> Any:
        struct = getattr(this, "instance_class", None)
        struct = getattr(struct, "_source", struct)  # see versions.py
        if isinstance(struct, _StructMeta) and isfunction(method := getattr(struct, name, None)):
            return _BoundMethod(method, this)
        return None
