#!/usr/bin/python3
"""examples/heap-statistics.py, over both kinds of socket."""

import re
import shutil
import subprocess

from rig import SLUB_PERSIST, SOURCE_DIR, Client, Daemon, expect, run, run_cases, wait_for


def build(world):
    """By the command of docs/protocol.md, in a copy of the sources."""
    for directory in "examples", "proto":
        shutil.copytree(SOURCE_DIR / directory, world.dir / directory)
    page = (SOURCE_DIR / "docs/protocol.md").read_text()
    run(*re.findall(r"^\$ (protoc .*)", page, re.MULTILINE)[0].split(), cwd=world.dir)
    return world.dir / "examples/heap-statistics.py"


def test_figures_are_what_was_allocated(world):
    example, daemon = build(world), Daemon(world, "--listen", "127.0.0.1:0")
    client = Client(daemon, "worker")
    client.allocate("order", 256, 1000)
    client.allocate("route", 64, 30, SLUB_PERSIST)
    (tcp,) = set(re.findall(r"127\.0\.0\.1:\d+", daemon.log)) - {daemon.address}
    for address in daemon.socket, tcp:
        wait_for(lambda: run(example, address).splitlines(), [
            "heap: 257920 of 67108864 bytes owned",
            "cache order: 1000 objects, 256000 bytes",
            "cache route: 30 objects, 1920 bytes",
            f"client {client.pid} worker: 1000 objects, 256000 bytes",
            "program worker: 30 objects, 1920 bytes"])


def test_a_missing_daemon_is_named(world):
    absent = world.dir / "absent"
    result = subprocess.run([build(world), absent], capture_output=True, text=True)
    expect((result.returncode, result.stderr),
           (1, f"{absent}: [Errno 2] No such file or directory\n"))


run_cases(globals())
