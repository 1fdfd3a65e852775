"""Send a user's code to another live process. Nothing that is stored is ever unpickled."""

import marshal
import pickle
import sys
from contextlib import ExitStack
from io import BytesIO
from types import CodeType
from typing import Any

import cloudpickle

from asyncsim.usercode.modules import is_users


class Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # cloudpickle drops the file's name, which tracebacks and debuggers need.
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, type) and getattr(value, "__pydantic_complete__", False):
            setattr(value, "__pydantic_parent_namespace__", None)  # noqa: B010 (its maker's locals)
        return super().reducer_override(value)


def dumps(value: Any) -> bytes:
    """With whatever a script or a notebook defines, but an imported module's code only by name."""
    stream = BytesIO()
    Pickler(stream).dump(value)
    return stream.getvalue()


def dumps_whole(value: Any) -> bytes:
    """With the code of the user's own modules too, and their globals as they are by now."""
    by_name, ours = dumps(value), cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if getattr(module, "__name__", None) == name and name not in ours and is_users(module)
    ]
    with ExitStack() as registered:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
            registered.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return dumps(value)
        except (pickle.PicklingError, TypeError):  # a global that only an import can make
            return by_name
