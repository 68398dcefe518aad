"""Every test uses one shared daemon as its default heap, and must leave nothing in it."""

import gc
import multiprocessing
import os
import tempfile

import pytest
from support import active_bytes, channel_count, kill, wait_until

import slub

os.environ["OPENBLAS_NUM_THREADS"] = "1"


@pytest.fixture(scope="session", autouse=True)
def daemon():
    # Poison makes a view of freed memory show.
    options = ["--quarantine=0", "--debug=P"]
    with tempfile.TemporaryDirectory() as directory, slub.start("256M", options=options) as heap:
        os.environ.update(SLUB_SOCKET=heap.socket_path, SHORT_TMPDIR=directory)
        gc.freeze()
        yield heap
        wait_until(lambda: not os.listdir(directory))


@pytest.fixture(autouse=True)
def no_leak(request):
    failures = request.session.testsfailed
    yield
    for child in multiprocessing.active_children():
        kill(child)

    def is_clean():
        gc.collect()
        return active_bytes() == 0 and channel_count() == 0

    # A failure's traceback keeps its variables.
    if not failures and not request.session.testsfailed:
        wait_until(is_clean)


@pytest.fixture(params=["fork", "spawn", "forkserver"])
def context(request):
    return multiprocessing.get_context(request.param)


@pytest.fixture
def forking():
    return multiprocessing.get_context("fork")


@pytest.fixture
def cache():
    slub.Map("cache", 100)
    yield slub.Map("cache")
    slub.Map("cache").destroy()
