"""What values look like on arrival, and what other programs' messages do."""

import ctypes
import multiprocessing
import pickle
import random
import threading

import numpy as np
import pytest
from support import is_in_heap

import slub

GRID = np.arange(24.0).reshape(4, 6)
VIEWS = {
    "plain": GRID,
    "fortran": np.asfortranarray(GRID),
    "strided": GRID[::2, ::-3],
    "broadcast": np.broadcast_to(np.arange(3), (5, 3)),
    "scalar": np.array(5),
    "swapped": GRID.astype(">i2"),
    "dates": np.array(["2027-01-02"], "datetime64[D]"),
    "text": np.array(["a", "bcd"]),
    "structured": np.array([(1, 2.0)], np.dtype([("a", "i1"), ("b", "f8")], align=True)),
    "unaligned": np.frombuffer(bytes(range(17)), "u8", offset=1),
    "large": np.arange(100_000),
}
COPIES = {
    "objects": np.array([{"a": 1}, None]),
    "empty": np.zeros((0, 3)),
    "masked": np.ma.array([1, 2], mask=[0, 1]),
    "records": np.ones(2, "i4,f8").view(np.recarray),
}


def cross(value):
    values = slub.Queue(1)
    values.put(value)
    return values.get_nowait()


def assert_same(got, sent):
    assert (type(got), got.dtype, got.shape) == (type(sent), sent.dtype, sent.shape)
    assert got.tolist() == sent.tolist()


def test_arrays_arrive_as_aligned_writable_views():
    for name, got in cross({"nested": [VIEWS]})["nested"][0].items():
        assert_same(got, VIEWS[name])
        assert is_in_heap(got) and got.flags.writeable and got.ctypes.data % 64 == 0, name
    assert cross(VIEWS["fortran"]).flags.f_contiguous


def test_other_arrays_arrive_whole():
    for name, got in cross(COPIES).items():
        assert_same(got, COPIES[name])


def test_put_takes_a_snapshot():
    values, array = slub.Queue(1), np.zeros(3)
    values.put([array, array])
    array[:] = 1
    first, second = values.get()
    assert first is second and not first.any()


def test_arrays_can_be_sent_on(cache):
    cache["a"] = cross(GRID)
    got = cross(cache["a"])
    got += 1
    assert_same(cache["a"], GRID)
    assert_same(got, GRID + 1)


def test_pickle_buffer_arrives_as_a_view():
    got = cross(pickle.PickleBuffer(bytearray(b"abc")))
    assert got == b"abc" and got.obj.is_in_heap


def test_connection_crosses_as_with_multiprocessing(forking):
    reader, writer = multiprocessing.Pipe()
    forking.Process(target=lambda: cross(writer).send("through")).start()
    writer.close()
    assert reader.recv() == "through"


class Unreadable:
    def __reduce__(self):
        return int, ("no number",)


def test_failures_of_pickle_are_raised_and_pass():
    values = slub.Queue()
    pytest.raises(TypeError, values.put, [GRID, threading.Lock()])
    values.put(Unreadable())
    values.put("next")
    pytest.raises(ValueError, values.get).match("no number")
    assert values.get_nowait() == "next"


class Meddler:
    def __init__(self, action):
        self.action = action

    def __reduce__(self):
        self.action()
        return str, ("meddled",)


def test_reduce_may_use_or_close_the_queue():
    values = slub.Queue()
    other = pickle.loads(pickle.dumps(values))
    cross(None)  # This leaves a pickler for reuse, which only one of the two may get.
    values.put(["outer", Meddler(lambda: values.put(["inner"])), "outer"])
    values.put(Meddler(values.close))
    got = [other.get_nowait() for _ in range(3)]
    assert got == [["inner"], ["outer", "meddled", "outer"], "meddled"]


class Foreign:
    """The calls of a C program, on a queue's channel."""

    def __init__(self, values):
        self.lib = ctypes.CDLL(slub._core.__file__)
        self.heap = self.call("connect", None, 0)
        self.channel = self.call("channel_open", self.heap, values.name.encode(), None)

    def call(self, name, *arguments):
        function = getattr(self.lib, f"slub_{name}")
        function.restype = ctypes.c_void_p
        return ctypes.c_void_p(function(*arguments))

    def send(self, data):
        message = self.call("alloc", self.heap, ctypes.c_size_t(len(data) or 1), 0)
        ctypes.memmove(message, data, len(data))
        assert self.lib.slub_send(self.channel, message, ctypes.c_size_t(len(data)), 0) == 0

    def receive(self):
        length = ctypes.c_size_t()
        message = self.call("receive", self.channel, ctypes.byref(length), 0)
        return ctypes.string_at(message, length.value)


@pytest.fixture
def pair():
    values = slub.Queue()
    foreign = Foreign(values)
    yield values, foreign
    foreign.call("disconnect", foreign.heap)
    values.close()


def test_c_programs_exchange_bytes(pair):
    values, foreign = pair
    values.put(b"to C")
    assert foreign.receive() == b"to C"
    for data in b"", b"from C", pickle.dumps("never unpickled"):
        foreign.send(data)
        assert values.get_nowait() == data


def test_bytes_that_look_like_a_pickled_value_stay_bytes(pair):
    values, foreign = pair
    values.put("text")
    stored = foreign.receive()
    assert cross(stored) == stored


def test_damage_is_an_error(pair):
    values, foreign = pair
    values.put(np.zeros(8))
    whole = foreign.receive()
    values.put(slub.empty(8))
    splice = foreign.receive()
    damaged = [whole[:length] for length in range(8, len(whole))]
    for at in range(7, whole.rindex(pickle.STOP)):
        damaged.append(whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at + 1:])
    chance = random.Random(1)
    damaged += [splice[:8] + chance.randbytes(chance.randrange(200)) for _ in range(100)]
    damaged += [splice, splice[:16] + b"\xff" * 8 + splice[24:]]
    for data in damaged:
        foreign.send(data)
        pytest.raises(pickle.UnpicklingError, values.get_nowait).match("damaged")
