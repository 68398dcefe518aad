"""Which heap a process gets, and the errors of heaps."""

import os

import pytest
from support import run_script, wait_until

import slub

METHODS = ["fork", "spawn", "forkserver"]


def test_private_heap_ends_with_its_last_view():
    with slub.start("16M", name="web") as heap:
        values, array = slub.Queue(heap=heap), slub.empty(8, heap=heap)
        assert " web " in heap.report("clients")
    pytest.raises(ValueError, values.put, 1).match("closed")
    pytest.raises(ValueError, slub.Queue, heap=heap).match("closed")
    array[:] = 1
    assert os.path.exists(heap.socket_path)
    del array
    wait_until(lambda: not os.path.exists(heap.socket_path))


def test_full_heap_is_memory_error():
    with slub.start(8 << 20) as heap:
        values, entries = slub.Queue(heap=heap), slub.Map("m", heap=heap)
        pytest.raises(MemoryError, slub.empty, 9 << 20, "u1", heap=heap).match("heap")
        pytest.raises(MemoryError, entries.set, "a", bytes(9 << 20))
        values.put(bytes(5 << 20))
        pytest.raises(MemoryError, values.put, bytes(5 << 20))
        values.get()
        values.put(bytes(5 << 20))


def test_daemons_refusal_is_the_message():
    pytest.raises(ValueError, slub.start, "lots").match("lots")
    pytest.raises(TypeError, slub.start, options="--merge")


def test_stale_socket_is_an_error_and_no_second_heap(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("SLUB_SOCKET", "/nonexistent/socket")
        pytest.raises(FileNotFoundError, slub.Queue).match("no slubd listens on /nonexistent")


def test_end_of_a_connection_leaves_the_default_heap_open(tmp_path):
    script = """
        import slub

        with slub.connect() as heap:
            values, array = slub.Queue(), slub.empty(8)
            slub.Queue(heap=heap).put(array)
        values.put(array.flags.writeable)
        print(values.get())
    """
    assert run_script(tmp_path / "a.py", script) == "False\n"


def test_import_loads_nothing_heavy(tmp_path):
    script = """
        import os, sys, slub
        slub.Queue().put([1])
        print({"numpy", "torch", "pyarrow", "asyncio"} & set(sys.modules))
        total = int(slub.default_heap().report("meminfo").split()[1]) << 10
        print(total > 0.45 * min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), 2**41))
    """
    assert run_script(tmp_path / "a.py", script, private=True) == "set()\nTrue\n"


@pytest.mark.parametrize("method", METHODS)
def test_whole_program_shares_one_private_heap(method, tmp_path):
    script = """
        import multiprocessing, sys, slub

        def work(barrier):
            barrier.wait()
            slub.Map("cache")[multiprocessing.current_process().name] = True
            barrier.wait()
            barrier.wait()

        if __name__ == "__main__":
            context = multiprocessing.get_context(sys.argv[1])
            barrier = context.Barrier(3, timeout=30)
            for name in "ab":
                context.Process(target=work, args=(barrier,), name=name).start()
            barrier.wait()
            barrier.wait()
            print(sorted(slub.Map("cache")))
            print(slub.default_heap().report("clients").count(" trainer.py "))
            barrier.wait()
    """
    assert run_script(tmp_path / "trainer.py", script, method, private=True) == "['a', 'b']\n3\n"


def test_subprocess_and_module_level_map_reach_the_parents_heap(tmp_path):
    script = """
        import multiprocessing, subprocess, sys, slub

        cache = slub.Map("cache")

        def work():
            cache["spawned"] = True

        if __name__ == "__main__":
            child = multiprocessing.get_context("spawn").Process(target=work)
            child.start()
            subprocess.run([sys.executable, "-c", "import slub; slub.Map('cache')['run'] = 1"])
            child.join()
            print(sorted(cache))
    """
    assert run_script(tmp_path / "a.py", script, private=True) == "['run', 'spawned']\n"
