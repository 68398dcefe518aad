"""No view outlives its memory. The daemon poisons what is freed, so such a view would change."""

import gc
import os

import numpy as np
import pytest
from support import active_bytes, fork, is_in_heap, run_script, slubctl, wait_until

import slub

LENGTH = 512


def sevens():
    return np.full(LENGTH, 7)


def received(heap):
    with slub.Queue(1, heap=heap) as values:
        values.put(sevens())
        return values.get()


def made(heap):
    array = slub.empty(LENGTH, int, heap=heap)
    array[:] = 7
    return array


def spliced(heap):
    with slub.Queue(1, heap=heap) as values:
        array = made(heap)
        values.put(array)
        assert not values.get().flags.writeable
        return array


def replaced(heap):
    entries = slub.Map("replaced", 1, heap=heap)
    entries["a"] = sevens()
    array = entries["a"]
    entries["a"] = None
    entries.destroy()
    return array


def acknowledged(heap):
    with slub.JobQueue(1, heap=heap) as jobs:
        jobs.put(sevens())
        with jobs.get() as job:
            return job.value


def given_back(heap):
    with slub.JobQueue(1, heap=heap) as jobs:
        jobs.put(sevens())
        job = jobs.get()
        array = job.value
        job.nack()
        jobs.get().ack()
        return array


every_source = pytest.mark.parametrize(
    "source", [received, made, spliced, replaced, acknowledged, given_back]
)


def assert_intact(array):
    """First lets the daemon reclaim, and reuses whatever is free."""
    assert active_bytes() >= 8 * LENGTH
    for _ in range(50):
        slub.empty(LENGTH, int)[:] = 0
    assert (np.asarray(array) == 7).all()


@every_source
def test_what_is_made_of_a_view_outlives_the_heaps_close(source):
    with slub.connect() as heap:
        array = source(heap)
        assert is_in_heap(array)
        part = memoryview(array[1:])
    del array, heap
    assert_intact(part)


@every_source
def test_child_keeps_what_its_parent_drops(source):
    arrays, (reader, writer) = [source(None)], os.pipe()
    join = fork(lambda: (os.read(reader, 1), assert_intact(arrays[0])))
    arrays.clear()
    os.write(writer, b"x")
    join()
    os.close(reader)
    os.close(writer)


@every_source
def test_childs_finalizers_free_nothing_of_the_parents(source):
    arrays = [source(None)]
    fork(arrays.clear)()
    assert_intact(arrays[0])


def test_child_leaves_the_parent_its_object():
    arrays = [made(None)]
    fork(arrays.clear)()
    active_bytes()
    assert int(slubctl("meminfo")["lent_bytes"]) == 0


def test_child_shares_the_memory_of_a_writable_view():
    array = received(None)
    fork(lambda: array.fill(8))()
    assert (array == 8).all()


def test_shared_values_cannot_be_made_writable():
    for source in replaced, acknowledged, spliced:
        array = source(None)
        pytest.raises(ValueError, array.setflags, write=True)
        assert memoryview(array.base).readonly


def test_memory_comes_back_with_the_last_view():
    part = received(None)[1:]
    assert active_bytes() > 0
    del part
    assert active_bytes() == 0


def test_beyond_the_limit_on_holds_reads_copy(cache):
    cache["a"] = np.full(4, 7)
    values, jobs = slub.Queue(), slub.JobQueue()
    values.put(made(None))
    kept = []
    for number in range(17_000):
        jobs.put(np.array(number))
        with jobs.get() as job:
            kept.append(job.value)
    assert [int(array) for array in kept] == list(range(17_000))
    assert is_in_heap(kept[15_000]) and not is_in_heap(kept[-1])
    for array in cache["a"], values.get():
        assert not is_in_heap(array) and not array.flags.writeable and (array == 7).all()
    assert slub.empty(4).flags.owndata
    kept.clear()
    assert is_in_heap(cache["a"])


def test_finalizer_may_close_what_is_in_use(cache):
    class Closer:
        def __del__(self):
            heap.close()

    for threshold in range(1, 12):
        heap = slub.connect()
        entries = slub.Map("cache", heap=heap)
        entries["a"] = [sevens(), sevens()]
        gc.collect()
        cycle = Closer()
        cycle.itself = cycle  # type: ignore[attr-defined]
        usual = gc.get_threshold()
        del cycle
        gc.set_threshold(threshold)
        try:
            assert (entries["a"][1] == 7).all()
        except ValueError as error:
            assert "closed" in str(error)
        finally:
            gc.set_threshold(*usual)
            gc.collect()


def test_exit_with_views_and_waiting_threads(tmp_path):
    script = """
        import os, pickle, sys, threading, slub

        class Late:
            def __del__(self, write=os.write):
                write(1, self.view)

        values, late = slub.Queue(), Late()
        values.put(pickle.PickleBuffer(b"intact"))
        late.view = values.get()
        for wait in values.get, slub.JobQueue().get, lambda: slub.JobQueue().call(1):
            threading.Thread(target=wait, daemon=True).start()
        sys.late = late  # The threads keep this module's variables from being finalized.
        del late
    """
    assert run_script(tmp_path / "a.py", script) == "intact"
    wait_until(lambda: active_bytes() == 0)
