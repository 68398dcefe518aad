"""Runs examples/web.py under gunicorn, and kills its processes while clients check each answer."""

import contextlib
import functools
import http.client
import json
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support import PATIENCE, active_bytes, channel_count, wait_until

import slub

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
WORKERS, SEARCHERS, CLIENTS = 3, 2, 4
ROUNDS = 2  # in each of which every worker and searcher is killed


@functools.cache
def table():
    return np.random.default_rng(1).random((20_000, 64), "f")


@functools.cache
def expected(route, row):
    if route == "vector":
        return table()[row].tolist()
    return np.linalg.norm(table() - table()[row], axis=1).argsort()[:5].tolist()


class Site:
    """Gunicorn on a Unix socket, and the searchers."""

    def __init__(self, directory, options, environment):
        self.path = f"{directory}/http"
        self.environment = environment
        self.searchers = []
        self.log = Path(directory, "log")
        self.master = self.start(
            "-m", "gunicorn", f"--bind=unix:{self.path}", f"--workers={WORKERS}",
            f"--worker-tmp-dir={directory}", *options, "web:app",
        )

    def start(self, *arguments):
        with self.log.open("a") as log:
            command = [sys.executable, *arguments]
            return subprocess.Popen(command, cwd=EXAMPLES, env=self.environment, stderr=log)

    def workers(self):
        assert self.master.poll() is None
        children = Path(f"/proc/{self.master.pid}/task/{self.master.pid}/children")
        return list(map(int, children.read_text().split()))

    def kill_worker(self, pid):
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: pid not in (now := self.workers()) and len(now) == WORKERS)

    def add_searcher(self):
        self.searchers.append(self.start("web.py"))

    def kill_searcher(self):
        with self.searchers.pop(0) as searcher:
            searcher.kill()
        assert searcher.returncode == -signal.SIGKILL

    def get(self, path):
        with contextlib.closing(http.client.HTTPConnection("web")) as connection:
            connection.sock = socket.socket(socket.AF_UNIX)
            connection.sock.settimeout(PATIENCE)
            connection.sock.connect(self.path)
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, json.loads(response.read())


@contextlib.contextmanager
def serving(*options, private=False):
    environment = dict(os.environ, TMPDIR=os.environ["SHORT_TMPDIR"])
    if private:
        del environment["SLUB_SOCKET"]
    with tempfile.TemporaryDirectory(dir=os.environ["SHORT_TMPDIR"]) as directory:
        site = Site(directory, options, environment)
        try:
            wait_until(lambda: len(site.workers()) == WORKERS)
            yield site
        finally:
            site.master.terminate()
            while site.searchers:
                site.kill_searcher()
            site.master.wait(2 * PATIENCE)
            print(log := site.log.read_text())
        assert site.master.returncode == 0 and "Traceback" not in log


class Load:
    """Clients that ask without a pause. They ask for more rows than the site's cache holds."""

    def __init__(self, site, routes):
        self.site, self.routes = site, routes
        self.answered, self.lost = [], []
        self.is_over = threading.Event()

    def __enter__(self):
        self.pool = ThreadPoolExecutor(CLIENTS)
        self.clients = [self.pool.submit(self.ask, random.Random(seed)) for seed in range(CLIENTS)]
        return self

    def __exit__(self, *exception):
        self.is_over.set()
        self.pool.shutdown()
        for client in self.clients:
            client.result()

    def ask(self, chance):
        while not self.is_over.is_set():
            route, row = chance.choice(self.routes), chance.randrange(0, 20_000, 80)
            try:
                answer = self.site.get(f"/{route}/{row}")
            except (ConnectionError, http.client.IncompleteRead, json.JSONDecodeError):
                self.lost.append(row)
            else:
                assert answer == (200, expected(route, row))
                self.answered.append(row)

    def await_answers(self, count):
        goal = len(self.answered) + count
        wait_until(lambda: len(self.answered) >= goal or any(c.done() for c in self.clients))


@pytest.mark.parametrize("options", [["--preload"], []], ids=["preload", "plain"])
def test_kills_spoil_no_answer_and_leak_nothing(options):
    with serving(*options) as site:
        for _ in range(SEARCHERS):
            site.add_searcher()
        with Load(site, ["vector", "nearest"]) as load:
            load.await_answers(20)
            # The table that the processes have is now kept by nothing but their views.
            tables = slub.Map("web-tables")
            tables["vectors"] = table()
            for _ in range(ROUNDS):
                for pid in site.workers():
                    site.kill_worker(pid)
                    load.await_answers(20)
                for _ in range(SEARCHERS):
                    site.add_searcher()
                    site.kill_searcher()
                    load.await_answers(20)
        assert len(load.lost) <= ROUNDS * WORKERS
        assert site.get("/vector/20000")[0] == site.get("/")[0] == 404

        # The first table has gone with its last view, unless the master has one.
        answers, searches = slub.Map("web-answers"), slub.JobQueue(name="web-searches")
        wait_until(searches.empty)
        assert len(answers) > 0
        answers.clear()
        wait_until(lambda: active_bytes() // table().nbytes == 1 + len(options))
        wait_until(lambda: channel_count() <= 1 + WORKERS)
    # Destroying these would hide a leak inside them.
    tables.clear()
    assert searches.empty()
    wait_until(lambda: active_bytes() < table().nbytes // 10 and channel_count() == 1)
    tables.destroy()
    answers.destroy()
    searches.destroy()


def test_private_heap_outlives_every_worker_and_ends_with_the_master():
    def heaps():
        return list(Path(os.environ["SHORT_TMPDIR"]).glob("slubd-private-*"))

    wait_until(lambda: not heaps())
    with serving("--preload", private=True) as site, Load(site, ["vector"]) as load:
        for pid in site.workers():
            load.await_answers(20)
            site.kill_worker(pid)
        load.await_answers(20)
        assert len(heaps()) == 1
    assert len(load.lost) <= WORKERS
    wait_until(lambda: not heaps())
