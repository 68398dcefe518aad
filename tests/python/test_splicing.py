"""When put() skips the copy of an array from slub.empty()."""

import asyncio
import collections
import ctypes
import queue
import sys
import types
import weakref
from typing import Any

import numpy as np
import pytest
from support import active_bytes, fork, is_in_heap

import slub


def filled(length=1000):
    array = slub.empty(length, "i8")
    array[:] = np.arange(length)
    return array


def address(array):
    return array.__array_interface__["data"][0]


def was_spliced(got, array):
    """Also checks that nobody can write to what both see."""
    is_shared = address(got) == address(array)
    assert got.tolist() == array.tolist()
    assert got.flags.writeable == array.flags.writeable == (not is_shared)
    if is_shared:
        pytest.raises(ValueError, got.setflags, write=True)
        pytest.raises(ValueError, array.setflags, write=True)
    return is_shared


def test_empty_is_as_numpys():
    cases: list[Any] = [(3,), ((2, 3), "f4", "F"), ((), bool), (0,), (2, "S"), (2, ("i2", 3))]
    for arguments in cases:
        ours, theirs = slub.empty(*arguments), np.empty(*arguments)
        assert (ours.shape, ours.dtype, ours.flags.fnc) == (
            theirs.shape, theirs.dtype, theirs.flags.fnc)
        assert is_in_heap(ours)
    pytest.raises(TypeError, slub.empty, 3, object)
    pytest.raises(ValueError, slub.empty, (-1, -1))
    pytest.raises(ValueError, slub.empty, (2**40, 2**40))


def test_sole_array_is_spliced_wherever_the_caller_keeps_it():
    def send(value):
        values.put(value)

    values, array = slub.Queue(), filled()
    values.put(array)
    assert was_spliced(values.get(), array)
    array = filled()
    send({"frame": [array], "label": np.arange(3)})
    got = values.get()
    assert was_spliced(got["frame"][0], array) and got["label"].flags.writeable
    for array in (arrays := [filled(), filled()]):
        (lambda: values.put(array))()
        assert was_spliced(values.get(), array)
    batch = Batch(filled())
    values.put(batch)
    assert was_spliced(values.get().frame, batch.frame)
    batch = Batch(filled())
    values.put(batch.frame)
    assert was_spliced(values.get(), batch.frame)
    del arrays


class Batch:
    def __init__(self, frame):
        self.frame = frame


def test_sole_array_is_spliced_from_the_usual_containers():
    values = slub.Queue()
    for wrap in collections.OrderedDict, collections.UserDict, types.SimpleNamespace:
        message = wrap(frame=(array := filled()))
        values.put(message)
        assert not array.flags.writeable, wrap
    arrays = collections.deque([filled(), filled()])
    assert not any(values.put(array) for array in arrays)  # type: ignore[func-returns-value]
    assert not any(array.flags.writeable for array in arrays)


def test_generator_that_has_yielded_it_is_no_obstacle():
    def frames():
        for has_alias in False, True, False:
            array = filled()
            alias = array[:] if has_alias else None
            yield array
            del alias

    def brightened(arrays):
        for array in arrays:
            array += 1
            yield array

    def send():
        for array in brightened(frames()):
            values.put(array)
            yield was_spliced(values.get(), array)

    async def frames_async():
        for array in frames():
            yield array

    async def send_async():
        spliced = []
        async for array in frames_async():
            await values.put_async(array)
            spliced.append(was_spliced(values.get(), array))
        return spliced

    values = slub.Queue()
    assert list(send()) == asyncio.run(send_async()) == [True, False, True]


class Wrapper:
    def __init__(self, array):
        self.array = array

    @property
    def __array_interface__(self):
        return self.array.__array_interface__


EXPORTS: dict[str, Any] = {
    "slice": lambda array: array[1:],
    "subclass": lambda array: array.view(np.recarray),
    "memoryview": memoryview,
    "iterator": lambda array: array.flat,
    "strided": np.lib.stride_tricks.as_strided,
    "dlpack": lambda array: array.__dlpack__(),
    "ctypes": lambda array: array.ctypes,
    "pointer": lambda array: array.ctypes.data_as(ctypes.POINTER(ctypes.c_long)),
    "C array": np.ctypeslib.as_ctypes,
    "interface": Wrapper,
    "of the base": lambda array: memoryview(array.base),
}


def test_any_view_or_export_makes_it_a_copy():
    values = slub.Queue()
    for name, export in EXPORTS.items():
        array = filled()
        alias = export(array)
        values.put(array)
        assert not was_spliced(values.get(), array), name
        del alias
        values.put(array)
        assert was_spliced(values.get(), array), name

        # The export must not pass for a variable's reference.
        message = {"frame": filled()}
        alias = export(message["frame"])
        values.put(message)
        assert not was_spliced(values.get()["frame"], message["frame"]), name
        del alias


def test_variable_that_frames_share_counts_once():
    values, array = slub.Queue(), filled()
    alias = array[:]
    (lambda: (lambda: values.put(array))())()
    assert not was_spliced(values.get(), array) and alias.flags.writeable


def test_snapshot_of_the_variables_hides_no_alias():
    values, snapshot = slub.Queue(), sys._getframe().f_locals
    array = filled()
    alias = array[:]
    values.put(array)
    assert not was_spliced(values.get(), array) and alias.flags.writeable
    del snapshot


def test_search_leaves_the_callers_locals_alone():
    locals()["extra"] = 1
    values, array = slub.Queue(), filled()
    values.put(array)
    assert ("extra" in locals()) == (sys.version_info < (3, 13)) and not array.flags.writeable


def test_search_keeps_no_variable_alive():
    values, array, bystander = slub.Queue(), filled(), Batch(None)
    watch = weakref.ref(bystander)
    values.put(array)
    del bystander
    assert watch() is None


def test_only_the_largest_is_spliced_and_only_once():
    values, small, large = slub.Queue(), filled(10), filled(20)
    values.put((small, large))
    got = values.get()
    assert not was_spliced(got[0], small) and was_spliced(got[1], large)
    values.put(large)
    assert values.get().flags.writeable


def test_failed_put_leaves_it_as_it_was():
    values, array = slub.Queue(1), filled()
    values.put(None)
    before = active_bytes()
    try:
        values.put_nowait(array)
    except queue.Full:
        array[0] = -1
    assert array[0] == -1 and active_bytes() == before
    values.get()
    values.put(array)
    assert was_spliced(values.get(), array)


def test_array_that_a_child_has_seen_is_copied():
    values, array = slub.Queue(), filled()
    fork(lambda: values.put(array))()
    values.put(array)
    assert not was_spliced(values.get(), array) and not was_spliced(values.get(), array)


def test_array_of_another_heap_is_copied():
    with slub.start("16M") as heap:
        values, array = slub.Queue(heap=heap), filled()
        values.put(array)
        assert not was_spliced(values.get(), array)


def test_either_side_may_end_first():
    values = slub.Queue()
    fork(lambda: values.put(filled()))()
    active_bytes()
    got = values.get()
    assert not got.flags.writeable and got.tolist() == list(range(1000))
    array = filled()
    values.put(array)
    fork(values.get)()
    active_bytes()
    assert not array.flags.writeable and array.tolist() == list(range(1000))


def test_jobs_and_replies_are_spliced():
    jobs, array = slub.JobQueue(), filled()
    jobs.put(array)
    jobs.get().nack()
    with jobs.get() as job:
        assert was_spliced(job.value, array)

    def serve():
        with jobs.get() as job:
            job.reply(filled())

    join = fork(serve)
    reply = jobs.call(None)
    join()
    assert not reply.flags.writeable and reply.tolist() == list(range(1000))
