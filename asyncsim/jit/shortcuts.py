"""All that uses numba's private names. Where a release has moved them, kernels are only slower."""

import sys
import threading
from contextlib import suppress
from importlib import import_module
from types import SimpleNamespace
from typing import Any

from numba import types


def _private(module: str, name: str) -> Any:
    """From its usual module, or else from another of numba's core; None if it is gone."""
    with suppress(ImportError, AttributeError):
        return getattr(import_module(f"numba.core.{module}"), name)
    homes = [home for key, home in list(sys.modules.items()) if key.startswith("numba.core.")]
    return next((vars(home)[name] for home in homes if home and name in vars(home)), None)


AttributeTemplate: Any = _private("typing.templates", "AttributeTemplate")
compiler_lock = _private("compiler_lock", "global_compiler_lock") or threading.RLock()
_OPTIONS = _private("cpu", "CPUTargetOptions")


def known(**options: Any) -> dict[str, Any]:
    """Those of these undocumented options of `njit` that it still takes."""
    return {name: value for name, value in options.items() if hasattr(_OPTIONS, name)}


def _linking_pipeline() -> dict[str, Any]:
    """The option that compiles a function only as far as LLVM's IR, for its callers to inline.

    numba would also optimise it, with all that it calls, and make machine code that nothing runs.
    In a kernel that is many calls deep, that is a third of the time that compiling takes.
    """
    library, compiler = _private("codegen", "JITCodeLibrary"), _private("compiler", "Compiler")
    hooks = "_optimize_final_module", "_finalize_final_module", "_ensure_finalized"
    unwrapped = len(known(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)) == 3
    if not (compiler and unwrapped and all(hasattr(library, hook) for hook in hooks)):
        return {}

    class Unlinked(library):  # type: ignore[valid-type, misc]
        @property
        def codegen(self) -> Any:
            """Asked only to point the machine code at its Python objects, and there is neither."""
            return SimpleNamespace(set_env=lambda *_: None)

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

    class ForLinking(compiler):  # type: ignore[valid-type, misc]
        def __init__(self, typing: Any, target: Any, _: Any, *more: Any) -> None:
            super().__init__(typing, target, Unlinked(target.codegen(), "inlined"), *more)

    return {"pipeline_class": ForLinking}


def _make_indices_unsigned() -> None:
    """In the package's own kernels. A user's keep Python's rules.

    numba tests every signed index for being negative, which is a third of a small update's
    instructions, and has no option to leave the test out.
    """
    rewrite, register = _private("rewrites", "Rewrite"), _private("rewrites", "register_rewrite")
    set_item = _private("ir", "SetItem")
    if not (rewrite and register and set_item):
        return

    @register("after-inference")
    class UnsignedIndices(rewrite):  # type: ignore[valid-type, misc]
        def match(self, function: Any, block: Any, _: Any, signatures: Any) -> bool:
            accesses = []
            with suppress(AttributeError):
                if function.func_id.modname.startswith("asyncsim."):
                    accesses = [*block.find_exprs("getitem"), *block.find_insts(set_item)]
            for access in accesses:
                signature = signatures[access]
                array, index, *value = signature.args
                if isinstance(array, types.Array):
                    del signatures[access]
                    signatures[access] = signature.replace(args=(array, _unsigned(index), *value))
            return False  # the code itself stays as it is


def _unsigned(index: Any) -> Any:
    if isinstance(index, types.UniTuple):
        return types.UniTuple(_unsigned(index.dtype), index.count)
    return types.uintp if isinstance(index, types.Integer) else index


FOR_LINKING = _linking_pipeline()
_make_indices_unsigned()
