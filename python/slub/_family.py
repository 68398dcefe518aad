"""Lets the processes of one program share a private heap, whichever of them needs it first.

$SLUB_SOCKET reaches only the processes that start later. The others, such as siblings and the
children of a fork server, know each other by multiprocessing's authkey. The heap's starter leaves a
link of that name in the daemon's own directory, which goes when the heap does.
"""

import contextlib
import errno
import glob
import hashlib
import multiprocessing
import os
import socket
import time
from collections.abc import Callable

from ._core import Connection, connect

LONGEST_WAIT = 60  # for another process's start, in seconds


def _join(link_name: str) -> Connection | None:
    places = os.environ.get("TMPDIR"), os.environ.get("XDG_RUNTIME_DIR"), "/tmp", "/dev/shm"
    for place in filter(None, places):
        for link in glob.glob(f"{glob.escape(place)}/slubd-private-*/{link_name}"):
            # That heap may be ending.
            with contextlib.suppress(OSError):
                if os.lstat(os.path.dirname(link)).st_uid == os.geteuid():
                    return connect(os.fsencode(os.readlink(link)))
    return None


def _try_lock(lock: socket.socket, name: str) -> bool:
    """The name of an abstract socket is a lock that leaves nothing behind."""
    try:
        lock.bind(f"\0{name}")
    except OSError as error:
        return error.errno != errno.EADDRINUSE  # A sandbox may allow no such lock.
    return True


def join_or_start(start: Callable[[], Connection]) -> Connection:
    family = hashlib.sha256(multiprocessing.current_process().authkey).hexdigest()
    link_name = f"python-{family[:32]}"
    deadline = time.monotonic() + LONGEST_WAIT
    with socket.socket(socket.AF_UNIX) as lock:
        while True:
            # Every account sees this name, so it tells too little to guess a key by.
            is_locked = _try_lock(lock, f"slub-python-{os.geteuid()}-{family[:3]}")
            if connection := _join(link_name):
                return connection
            if is_locked or time.monotonic() > deadline:
                break
            time.sleep(0.005)
        connection = start()
        path = connection.socket_path()
        os.symlink(path, os.path.join(os.path.dirname(path), link_name))
        return connection
