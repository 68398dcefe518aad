"""Map as a MutableMapping, and as a cache."""

import errno
from collections.abc import MutableMapping

import children
import numpy as np
import pytest
from support import finish, fork, is_in_heap, wait_until

import slub


def test_is_a_mutable_mapping(cache):
    assert isinstance(cache, MutableMapping) and not cache
    model = {"a": 1, b"a": 2, "": None, b"": b"", "é": [3], b"\xff": bytes(9000), "\udc80": "x"}
    cache.update(model)
    assert len(cache) == len(model) and cache == model and set(cache) == set(model)
    assert "a" in cache and "b" not in cache and 1 not in cache and [3] in cache.values()
    assert (cache.get("b"), cache.get("b", 5), cache.get("", 5)) == (None, 5, None)
    assert (cache.pop("a"), cache.pop("a", 5)) == (1, 5)
    assert (cache.setdefault("a", 6), cache.setdefault("a", 7)) == (6, 6)
    del cache["a"]
    for use in cache.__getitem__, cache.__delitem__, cache.pop:
        assert pytest.raises(KeyError, use, "a").value.args == ("a",)
    key, value = cache.popitem()
    assert model[key] == value and key not in cache
    cache.clear()
    assert len(cache) == 0
    pytest.raises(KeyError, cache.popitem)


def test_popitem_goes_on_where_it_was_and_comes_round(cache):
    cache.update((str(number), number) for number in range(50))
    keys = list(cache)
    for key in keys:
        assert cache.popitem()[0] == key
        cache[key] = None  # A search from the start would find this again.
    assert sorted(cache.popitem()[0] for _ in keys) == sorted(keys) and not cache


def test_limits_of_keys(cache):
    cache["k" * 1024] = cache[b"k" * 1023] = 1
    for key in "k" * 1025, b"k" * 1024:
        pytest.raises(ValueError, cache.set, key, 1).match("at most")
        assert key not in cache and cache.get(key) is None
    pytest.raises(TypeError, cache.set, 1, 1).match("str or bytes")
    pytest.raises(TypeError, cache.get, 1)


def test_arrays_are_read_only_views(cache):
    array = slub.empty(3)
    array[:] = 1
    cache["a"] = {"weights": array}
    array[:] = 2
    first, second = cache["a"]["weights"], cache["a"]["weights"]
    assert is_in_heap(first) and np.shares_memory(first, second) and not first.flags.writeable
    assert first.tolist() == [1, 1, 1] and first.ctypes.data % 64 == 0


def test_entries_expire(cache):
    cache.set("long", 1, ttl=600)
    cache.set("for ever", 1, ttl=float("inf"))
    cache.set("short", 1, ttl=0.0001)
    wait_until(lambda: "short" not in cache)
    assert len(cache) == 2
    for ttl in 0, -1, float("nan"):
        pytest.raises(ValueError, cache.set, "a", 1, ttl=ttl)


def test_full_map_refuses_or_evicts():
    strict, lax = slub.Map("strict", 2), slub.Map("lax", max_bytes=100_000, evict=True)
    strict.update(a=1, b=2)
    assert pytest.raises(OSError, strict.set, "c", bytes(9000)).value.errno == errno.ENOSPC
    for number in range(100):
        lax[str(number)] = bytes(10_000)
    assert "99" in lax and 5 <= len(lax) < 10
    strict.destroy()
    lax.destroy()


def test_iteration_survives_deletes(cache):
    cache.update({str(number): number for number in range(10)})
    seen = []
    for key, value in cache.items():
        seen.append(value)
        cache.pop(str(value ^ 1))
    assert len(seen) == 5


def test_children_share_it(context, cache):
    results = slub.Queue()
    child = context.Process(target=children.count_in, args=(cache, 1, results))
    child.start()
    children.count_in(cache, 2, results)
    finish(child)
    assert results.get() == results.get() == cache["winner"]
    assert (cache["from 1"], cache["from 2"]) == (1, 2)


def test_pop_gives_each_value_to_one_caller():
    entries, results = slub.Map("contested", 3000), slub.Queue()
    entries.update({str(number): number for number in range(3000)})

    def take():
        values = (entries.pop(str(number), None) for number in range(3000))
        results.put([value for value in values if value is not None])

    for join in fork(take), fork(take):
        join()
    assert sorted(results.get() + results.get()) == list(range(3000))
    entries.destroy()


def test_closed_and_destroyed(cache):
    other = slub.Map("cache")
    other.close()
    pytest.raises(ValueError, other.get, "a").match("closed")
    slub.Map("cache").destroy()
    pytest.raises(BrokenPipeError, cache.get, "a").match("destroyed")
    pytest.raises(BrokenPipeError, len, cache)
