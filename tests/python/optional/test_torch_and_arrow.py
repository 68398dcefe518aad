"""Tensors and Arrow's data. These need packages that Debian lacks; see docs/testing.md."""

import numpy as np
import pyarrow as pa
import torch
from support import active_bytes, finish

import slub


def cross(value):
    values = slub.Queue(1)
    values.put(value)
    return values.get_nowait()


def is_mapped_shared(address):
    with open("/proc/self/maps") as maps:
        for span, permissions, *_ in map(str.split, maps):
            start, end = (int(bound, 16) for bound in span.split("-"))
            if start <= address < end:
                return permissions.endswith("s")


def assert_same(got, sent):
    for name in "dtype", "shape", "requires_grad", "layout":
        assert getattr(got, name) == getattr(sent, name)
    assert type(got) is type(sent) and got.to_dense().tolist() == sent.to_dense().tolist()


def test_tensors_arrive_as_views():
    grid = torch.arange(24.0).reshape(4, 6)
    sent = [
        grid,
        grid.T,
        grid[::2, 1::3],
        grid[:1, 2],
        torch.tensor(3),
        grid > 5,
        grid.to(torch.bfloat16),
        grid.to(torch.float8_e4m3fn),
        torch.complex(grid, grid).conj(),
        grid.clone().requires_grad_(),
        grid.clone().requires_grad_() * 2,
        torch.nn.Parameter(grid.clone()),
    ]
    for got, tensor in zip(cross({"batch": sent})["batch"], sent, strict=True):
        assert_same(got, tensor)
        assert is_mapped_shared(got.data_ptr()) and got.is_leaf


def test_other_tensors_arrive_whole():
    named = torch.ones(2)
    named.note = "kept"
    assert cross(named).note == "kept"
    for tensor in torch.empty(0, 3), torch.eye(3).to_sparse():
        assert_same(cross(tensor), tensor)


def test_tensor_outlives_its_sender_and_keeps_its_memory(forking):
    values = slub.Queue()
    child = forking.Process(target=lambda: values.put(torch.tensor([7] * 999).share_memory_()))
    child.start()
    finish(child)
    part = values.get()[1:]
    assert active_bytes() > 7000 and part.tolist() == [7] * 998


def test_tensor_cannot_change_a_shared_value(cache):
    cache["a"] = torch.zeros(4)
    cache["a"].add_(1)
    assert not cache["a"].any()
    jobs = slub.JobQueue()
    jobs.put(torch.zeros(4))
    jobs.get().value.add_(1)
    with jobs.get_nowait() as job:
        assert not job.value.any()


def test_array_with_a_tensor_is_not_spliced():
    values, array = slub.Queue(), slub.empty(4)
    tensor = torch.from_numpy(array).zero_()
    values.put(array)
    values.put(tensor)
    tensor.add_(1)
    assert not values.get().any() and not values.get().any()


def test_arrow_arrives_as_views(cache):
    table = pa.table({"number": np.arange(1000), "text": ["a", None] * 500})
    cache["table"] = table
    for got in cross([table])[0], cache["table"]:
        assert got.equals(table)
        assert is_mapped_shared(got["number"].chunk(0).buffers()[1].address)
    got = cross(pa.py_buffer(b"abc"))
    assert got.to_pybytes() == b"abc" and is_mapped_shared(got.address)
    cache["buffer"] = pa.allocate_buffer(8)
    assert not cache["buffer"].is_mutable
