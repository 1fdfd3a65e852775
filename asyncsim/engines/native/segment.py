"""Shared memory that cannot be left behind, and that is all there before anybody touches it.

On POSIX a segment loses its name as soon as it is made, and workers are handed its descriptor. The
system frees it with the last process that maps it, however that one ends. Windows does so anyway.
"""

import io
import mmap
import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from multiprocessing import reduction
from multiprocessing.connection import Connection
from multiprocessing.shared_memory import SharedMemory
from types import FunctionType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from numpy.lib.array_utils import byte_bounds

from asyncsim.errors import InputError, RunError
from asyncsim.foundations import limits
from asyncsim.jit.versions import look_afresh
from asyncsim.usercode import pickling

ALIGNMENT = 128  # no two arrays share a cache line


class Place(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    strides: tuple[int, ...]
    writeable: bool

    def view(self, memory: Any) -> np.ndarray:
        return np.ndarray(self.shape, self.dtype, memory, self.offset, self.strides)


@dataclass(frozen=True)
class Layout:
    """An object without the contents of its arrays."""

    skeleton: bytes
    places: list[Place]
    size: int
    classes: list[type]
    """Kept out of the skeleton: unpickling a script's class here would replace its methods."""
    modules: set[str]
    """Those that opening may import."""

    def pickled(self) -> bytes:
        """For another process, with the user's classes by value and their globals as they are."""
        with _sending():
            return pickling.dumps_whole(self)

    def fill(self, memory: Any, arrays: list[np.ndarray]) -> None:
        for place, array in zip(self.places, arrays, strict=True):
            place.view(memory)[...] = array

    def open(self, memory: Any) -> Any:
        """Its arrays keep the memory mapped for as long as any of them lives."""
        # Unlike a bare ndarray, frombuffer holds an export, so the mapping cannot be closed.
        whole, places, classes = np.frombuffer(memory, np.uint8), self.places, self.classes

        class Opener(pickle.Unpickler):
            def persistent_load(self, index: int) -> Any:
                if index < 0:
                    return classes[~index]
                array = places[index].view(whole)
                array.flags.writeable = places[index].writeable
                return array

        return Opener(io.BytesIO(self.skeleton)).load()


def pack(value: Any) -> tuple[Layout, list[np.ndarray]]:
    arrays: list[np.ndarray] = []
    classes: dict[type, int] = {}
    modules: set[str] = set()

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if isinstance(part, type):
                modules.update(base.__module__ for base in part.__mro__)
                return ~classes.setdefault(part, len(classes))
            if isinstance(part, FunctionType):
                modules.add(part.__module__)
            if not isinstance(part, np.ndarray) or part.dtype.hasobject:
                return None
            arrays.append(part)
            return len(arrays) - 1

    look_afresh()
    skeleton = io.BytesIO()
    with _sending():
        Packer(skeleton).dump(value)
    places, size = _lay_out(arrays)
    return Layout(skeleton.getvalue(), places, size, [*classes], modules), arrays


@contextmanager
def _sending() -> Iterator[None]:
    try:
        yield
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"the solver cannot be sent to workers ({error}); it must not hold or use an open "
            "file, a lock or the like"
        ) from None


def _lay_out(arrays: list[np.ndarray]) -> tuple[list[Place], int]:
    """Arrays that overlap go on doing so, since a kernel may hold a view of the state."""
    places: dict[int, Place] = {}
    size = shift = reach = 0  # shift: from an address to its offset, until the address `reach`
    for (low, high), index in sorted((byte_bounds(a), k) for k, a in enumerate(arrays)):
        if low >= reach:
            shift = (size // ALIGNMENT + 1) * ALIGNMENT - low
        reach = max(reach, high, low)
        size, array = reach + shift, arrays[index]
        offset = array.ctypes.data + shift if array.size else 0
        places[index] = Place(
            array.shape, array.dtype, offset, array.strides, array.flags.writeable
        )
    return [places[index] for index in range(len(arrays))], size + ALIGNMENT


_CHUNK = 2**20


class Segment:
    """Closing it leaves the mappings valid."""

    def __init__(self, size: int) -> None:
        limits.require_memory(2 * size, "the data and its shared copy", "simulate instead")
        self.size, self.notes = size, list[str]()
        self._held = ExitStack()
        try:
            self._handle = self._shared_memory()
        except OSError as first:
            self.close()
            lack = f"{size / 2**20:,.1f} MiB of shared memory could not be had ({first.strerror})"
            try:
                self._handle = self._temporary_file()
            except OSError as second:
                self.close()
                raise RunError(
                    f"{lack}, nor a temporary file ({second.strerror}); enlarge /dev/shm "
                    "(docker run --shm-size), or point TMPDIR at a disk with room"
                ) from None
            self.notes.append(f"{lack}, so the workers shared a temporary file, which may be slow.")

    def _shared_memory(self) -> int | str:
        memory = self._held.enter_context(closing(SharedMemory(create=True, size=self.size)))
        memory.unlink()
        if os.name == "nt":
            return memory.name
        descriptor = memory._fd  # type: ignore[attr-defined]
        # SharedMemory only sets the size. Touching a page that does not fit would be a bus error.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, 0, self.size)
        return descriptor

    def _temporary_file(self) -> int:
        if os.name == "nt":
            raise OSError(0, "Windows has tried its paging file")
        with ExitStack() as opened:
            file = opened.enter_context(tempfile.TemporaryFile())
            for _ in range(0, self.size, _CHUNK):
                file.write(bytes(_CHUNK))
            file.flush()
            self._held.push(opened.pop_all())
        return file.fileno()

    def map(self) -> mmap.mmap:
        return _map(self._handle, self.size)

    def send(self, pipe: Connection, pid: int) -> None:
        if isinstance(self._handle, str):
            pipe.send(self._handle)
        else:
            reduction.send_handle(pipe, self._handle, pid)
            os.set_blocking(pipe.fileno(), True)  # which a default socket timeout undoes

    def close(self) -> None:
        self._held.close()


def receive(pipe: Connection, size: int) -> mmap.mmap:
    """The other end of `Segment.send`."""
    return _map(pipe.recv() if os.name == "nt" else reduction.recv_handle(pipe), size)


def _map(handle: int | str, size: int) -> mmap.mmap:
    if isinstance(handle, str):
        return mmap.mmap(-1, size, tagname=handle)  # type: ignore[call-arg]
    return mmap.mmap(handle, size)
