#!/usr/bin/python3
"""Records real daemons under loads, for test-growth.py and test-page.py to replay.

Usage: record.py [LOAD...]

A load is a generator, which does a tenth of a second's work in each turn. Its history goes to
histories/LOAD.xz. That has, for about each second, the nanoseconds since the start as 8 big-endian
bytes, and the daemon's frame in reply to a Census."""

import itertools
import lzma
import multiprocessing
import os
import random
import socket
import struct
import sys
import time
from pathlib import Path

from rig import KIB, MIB, SLUB_PERSIST, Client, Daemon, World

SECONDS, TICKS = 70, 10
HELLO, CENSUS = bytes.fromhex("00000004 0a020801"), bytes.fromhex("00000002 7200")


def ticks():
    return (tick / TICKS for tick in itertools.count())


def start(daemon, program, *arguments):
    daemon.world.start([os.environ[program], *arguments], daemon.world.new_dir() / "log",
                       env={**os.environ, "SLUB_SOCKET": daemon.socket})


def load_ninth_cache(daemon):
    server = Client(daemon, "server")
    for number in range(8):
        server.allocate(f"table-{number}", 4 * KIB, 500)
    server.allocate("token", 256, 10)
    while True:
        server.allocate("token", 256, 8)
        yield


def load_restarted_worker(daemon):
    start(daemon, "LEAK")
    while True:
        worker = Client(daemon, "worker")
        worker.allocate("buf", 4 * KIB, 1000)
        yield from range(20 * TICKS)
        worker.kill()


def load_one_burst(daemon):
    client = Client(daemon, "loader")
    yield from range(15 * TICKS)
    for _ in range(15):
        client.allocate("blob", 64 * KIB, 64)
        yield
    yield from ticks()


def load_video(daemon):
    start(daemon, "VIDEO", "record", "/dev/null")
    start(daemon, "VIDEO", "preview", daemon.dir / "preview.ppm")
    start(daemon, "VIDEO", "meter")
    start(daemon, "VIDEO", "source", "100000", "10")
    yield from ticks()


def load_large_client_dies(daemon):
    large, leaker = Client(daemon, "large"), Client(daemon, "leaker")
    large.allocate("buf", 64 * KIB, 1000)
    for now in ticks():
        leaker.allocate("buf", 64 * KIB, int(now % 0.5 < 0.05))
        if now == 30:
            large.kill()
        yield


def load_failures_end(daemon):
    greedy = Client(daemon, "greedy")
    for _ in range(20 * TICKS):
        greedy.call("allocate", "blob", 64 * KIB, 16)
        yield
    greedy.kill()
    yield from ticks()


def load_two_leakers_among_noise(daemon):
    """`mixed` leaks in one cache, and is noisy in another."""
    noisy, saw, mixed, slow = (Client(daemon, name) for name in ("noisy", "saw", "mixed", "slow"))
    dice = random.Random(1)
    for now in ticks():
        if now % 1 == 0:
            noisy.keep("frame", 256 * KIB, dice.randrange(40, 160))
            mixed.keep("scratch", 256 * KIB, dice.randrange(10, 60))
            slow.allocate("entry", 64, 16)
        saw.keep("batch", 64 * KIB, int(now % 6 * 50))
        mixed.allocate("handle", 512, 1)
        yield


def load_warming_workers(daemon):
    """Each worker fills its cache for 12 s, and is replaced after 24 s."""
    while True:
        worker = Client(daemon, "worker")
        for tick in range(24 * TICKS):
            worker.keep("warm", 64 * KIB, 2 * min(tick, 12 * TICKS))
            yield
        worker.kill()


def load_short_lived_leakers(daemon):
    while True:
        job = Client(daemon, "job")
        job.allocate("scratch", 64 * KIB, 100)
        job.allocate("result", 1024, 30, SLUB_PERSIST)
        yield from range(4)
        job.kill()
        yield from range(3 * TICKS - 4)


def load_workers_pile_up(daemon):
    while True:
        Client(daemon, "worker").allocate("buf", 64 * KIB, 8)
        yield from range(2 * TICKS)


def load_stuck_reader(daemon):
    writer, reader = Client(daemon, "writer"), Client(daemon, "reader")
    while True:
        reader.pin(writer, "version", 64 * KIB)
        yield from range(TICKS // 2)


def load_backlog(daemon):
    camera = Client(daemon, "camera")
    for now in ticks():
        camera.send("frames", 400, 16 * KIB, int(now < 40))
        yield


def ask(peer, request):
    peer.sendall(request)
    length = peer.recv(4, socket.MSG_WAITALL)
    return length + peer.recv(int.from_bytes(length, "big"), socket.MSG_WAITALL)


def record(name):
    history = b""
    with World() as world, socket.socket(socket.AF_UNIX) as peer:
        daemon = Daemon(world, "--size", str(128 * MIB))
        peer.connect(str(daemon.socket))
        ask(peer, HELLO)
        began = time.monotonic()
        for tick, _ in zip(range(SECONDS * TICKS), globals()[f"load_{name}"](daemon)):
            if tick % TICKS == 0:
                reply = ask(peer, CENSUS)
                history += struct.pack(">Q", int(1e9 * (time.monotonic() - began))) + reply
            time.sleep(max(0, began + (tick + 1) / TICKS - time.monotonic()))
    (Path(__file__).parent / "histories" / f"{name}.xz").write_bytes(lzma.compress(history))


if __name__ == "__main__":
    names = sys.argv[1:] or [name[5:] for name in list(globals()) if name.startswith("load_")]
    recorders = [multiprocessing.Process(target=record, args=(name,)) for name in names]
    for recorder in recorders:
        recorder.start()
    for recorder in recorders:
        recorder.join()
    sys.exit(any(recorder.exitcode for recorder in recorders))
