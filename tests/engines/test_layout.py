import pickle
import threading

import numpy as np
import pytest

from asyncsim import InputError
from asyncsim.engines.native.segment import ALIGNMENT, pack


def opened(value):
    layout, arrays = pack(value)
    memory = bytearray(layout.size)
    layout.fill(memory, arrays)
    return layout.open(memory), np.frombuffer(memory, np.uint8)


def test_every_array_is_shared_with_its_layout():
    table = np.arange(24.0).reshape(4, 6)
    frozen = np.ones(3, np.int32)
    frozen.flags.writeable = False
    records = np.ones(2, [("a", np.int64), ("b", np.float64)])
    arrays = table, table.T, table[::-1, ::2], frozen, records, np.empty((0, 2)), np.array(2.0)
    copies, memory = opened(arrays)
    for array, copy in zip(arrays, copies, strict=True):
        np.testing.assert_array_equal(copy, array)
        for flag in ("C", "F", "WRITEABLE", "ALIGNED"):
            assert copy.flags[flag] == array.flags[flag]
        assert np.shares_memory(copy, memory) or not array.size


def test_views_stay_views_and_others_keep_apart():
    whole = np.zeros(10)
    (tail, copy, other), memory = opened((whole[4:], whole, np.zeros(1)))
    copy[5] = 1.0
    assert tail.tolist() == [0, 1, 0, 0, 0, 0] and other[0] == 0
    assert [(a.ctypes.data - memory.ctypes.data) % ALIGNMENT for a in (copy, other)] == [0, 0]


def test_a_local_class_travels_by_value_and_stays_itself_here():
    class Local:
        def answer(self):
            return 42

    method = Local.answer
    copy, _ = opened(Local())
    assert type(copy) is Local and Local.answer is method
    layout = pickle.loads(pack(Local())[0].pickled())
    assert layout.open(bytearray(layout.size)).answer() == 42


def test_what_cannot_be_sent_is_named():
    with pytest.raises(InputError, match=r"cannot be sent.*_thread\.lock"):
        pack(threading.Lock())
