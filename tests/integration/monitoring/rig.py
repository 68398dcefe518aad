"""Real daemons and real clients for the tests here, and a runner that reports in TAP."""

import contextlib
import ctypes
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

SOURCE_DIR = Path(os.environ["SOURCE_DIR"])
PATIENCE_SECONDS = 60
PR_SET_PDEATHSIG, PR_SET_NAME = 1, 15
SLUB_ACKED, SLUB_TRANSIENT = 1 << 12, 1 << 14
SLUB_PERSIST, SLUB_MERGE = 4, 1 << 17
SLUB_GROUP, SLUB_EVICT = 1 << 4, 1 << 13
KIB, MIB = 1 << 10, 1 << 20

libc = ctypes.CDLL(None)


def wait_for(probe, wanted=None):
    """Returns the first result of `probe` that is `wanted`, or without that the first true one."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        result = probe()
        if result if wanted is None else result == wanted:
            return result
        assert time.monotonic() < deadline, f"still {result!r}, and not {wanted or 'true'!r}"
        time.sleep(0.02)


def expect(result, wanted):
    assert result == wanted, f"{result!r} instead of {wanted!r}"


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, f"{command} failed:\n{result.stdout}{result.stderr}"
    return result.stdout


class World(contextlib.ExitStack):
    """What one case has started, and its directory. All of it goes at the end of the case."""

    def __init__(self):
        super().__init__()
        self.dir = Path(self.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))

    def new_dir(self):
        return Path(tempfile.mkdtemp(dir=self.dir))

    def start(self, command, log, **options):
        with open(log, "w") as out:
            process = subprocess.Popen(["setpriv", "--pdeathsig", "KILL", *command],
                                       stdin=subprocess.DEVNULL, stdout=out, stderr=out, **options)
        self.callback(process.wait)
        self.callback(process.kill)
        return process


def wait_for_line(process, log, pattern):
    def search():
        assert process.poll() is None, f"{process.args} has ended:\n{log.read_text()}"
        return re.search(pattern, log.read_text())
    return wait_for(search)


class Daemon:
    def __init__(self, world, *options):
        self.world, self.options, self.dir = world, options, world.new_dir()
        self.socket = self.dir / "control"
        self.address = "127.0.0.1:0"
        self.start()

    def start(self):
        """A later start has the first one's address."""
        log = self.dir / "log"
        self.process = self.world.start(
            [os.environ["SLUBD"], "--socket", self.socket, "--http", self.address,
             "--size", "64M", "--hugepages", "off", *self.options], log)
        self.log = wait_for_line(self.process, log, "listening on").string
        self.url, self.address = re.findall(r"HTTP at (https?://(.*)/)", self.log)[0]

    def count_afresh(self):
        """A report may have an old count, but a check never does."""
        run(os.environ["SLUBCTL"], "--socket", self.socket, "check")

    def kill(self):
        self.process.kill()
        self.process.wait()


class Delivery(ctypes.Structure):
    _fields_ = [("channel", ctypes.c_void_p), ("timeout_ms", ctypes.c_int),
                ("result", ctypes.c_int)]


class Library:
    """The calls that a Client can be asked to make, in its own process."""

    def __init__(self, socket):
        self.slub, self.socket = ctypes.CDLL(os.environ["LIBSLUB"]), bytes(socket)
        pointer, size, flags = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_uint
        for call, arguments in [
            (self.slub.slub_connect, [pointer, flags]),
            (self.slub.slub_cache_create, [pointer, pointer, size, size, flags, pointer]),
            (self.slub.slub_cache_alloc, [pointer, flags]),
            (self.slub.slub_alloc, [pointer, size, flags]),
            (self.slub.slub_channel_open, [pointer, pointer, size]),
            (self.slub.slub_channel_create, [pointer, pointer, size, flags]),
            (self.slub.slub_claim, [pointer, pointer, pointer, ctypes.c_int]),
            (self.slub.slub_alloc_in, [pointer, pointer, size, size, flags]),
            (self.slub.slub_map_open, [pointer, pointer, size, size, flags]),
        ]:
            call.restype, call.argtypes = pointer, arguments
        self.slub.slub_send.argtypes = [pointer, pointer, size, ctypes.c_int]
        self.slub.slub_broadcast.argtypes = [pointer, pointer, size, pointer, size]
        self.slub.slub_map_set.argtypes = [pointer, pointer, size, pointer, size, pointer]
        self.slub.slub_map_get.argtypes = [pointer, pointer, size, pointer]
        self.slub.slub_map_release.argtypes = self.slub.slub_nack.argtypes = [pointer, pointer]
        self.slub.slub_free.argtypes = self.slub.slub_ref_of.argtypes = [pointer, pointer]
        self.slub.slub_ref_of.restype = ctypes.c_uint64
        self.slub.slub_hold.restype = pointer
        self.slub.slub_hold.argtypes = [pointer, ctypes.c_uint64]

    def connect(self):
        self.heap, self.caches, self.objects = self.slub.slub_connect(self.socket, 0), {}, {}
        assert self.heap

    def create(self, cache, size, flags=0):
        self.caches[cache] = self.slub.slub_cache_create(self.heap, cache.encode(), size, 0, flags,
                                                         None)
        self.objects[cache] = []
        assert self.caches[cache]

    def allocate(self, cache, size, count, flags=0):
        """Returns how many objects it got."""
        if cache not in self.caches:
            self.create(cache, size)
        for got in range(count):
            if not (address := self.slub.slub_cache_alloc(self.caches[cache], flags)):
                return got
            self.objects[cache].append(address)
        return count

    def keep(self, cache, size, count):
        """Allocates or frees until it has that many objects."""
        self.allocate(cache, size, count - len(self.objects.get(cache, [])))
        while len(self.objects[cache]) > count:
            expect(self.slub.slub_free(self.heap, self.objects[cache].pop()), 0)

    def offer(self, cache, size):
        """Returns the ref of a new object."""
        self.allocate(cache, size, 1)
        return self.slub.slub_ref_of(self.heap, self.objects[cache][-1])

    def hold(self, ref):
        assert self.slub.slub_hold(self.heap, ref)

    def open_channel(self, name, capacity):
        channel = self.slub.slub_channel_open(self.heap, os.fsencode(name), capacity)
        assert channel
        return channel

    def send(self, name, capacity, length, count):
        channel = self.open_channel(name, capacity)
        for _ in range(count):
            message = self.slub.slub_alloc(self.heap, length, 0)
            expect(self.slub.slub_send(channel, message, length, 0), 0)

    def create_channel(self, name, capacity, flags):
        """A name of None makes an inbox."""
        assert self.slub.slub_channel_create(self.heap, name and os.fsencode(name), capacity, flags)

    def claim(self, name, count, gives_back=False):
        channel = self.open_channel(name, 0)
        for _ in range(count):
            message = self.slub.slub_claim(channel, None, None, 0)
            assert message and not (gives_back and self.slub.slub_nack(channel, message))

    def broadcast(self, names, capacity, length, count):
        deliveries = (Delivery * len(names))(
            *(Delivery(self.open_channel(name, capacity)) for name in names))
        for _ in range(count):
            message = self.slub.slub_alloc(self.heap, length, 0)
            expect(self.slub.slub_broadcast(self.heap, message, length, deliveries, len(names)), 0)

    def build_group(self, size, count):
        root = self.slub.slub_alloc(self.heap, 8, SLUB_GROUP)
        assert all(self.slub.slub_alloc_in(self.heap, root, size, 0, 0) for _ in range(count))

    def set_keys(self, name, limits, keys, length):
        """`limits` are the capacity, the most bytes and the flags. Keys are numbers."""
        table = self.slub.slub_map_open(self.heap, os.fsencode(name), *limits)
        for key in keys:
            expect(self.slub.slub_map_set(table, key.to_bytes(8, "little"), 8, bytes(length),
                                          length, None), 0)

    def get_keys(self, name, keys):
        table = self.slub.slub_map_open(self.heap, os.fsencode(name), 0, 0, 0)
        entry = ctypes.create_string_buffer(256)
        for key in keys:
            if self.slub.slub_map_get(table, key.to_bytes(8, "little"), 8, entry) == 0:
                expect(self.slub.slub_map_release(table, entry), 0)


def serve(pipe, socket, command):
    libc.prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    libc.prctl(PR_SET_NAME, command)
    library = Library(socket)
    while True:
        name, arguments = pipe.recv()
        pipe.send(getattr(library, name)(*arguments))


class Client:
    """A process called `command`. Each further connect() makes it another client as well."""

    def __init__(self, daemon, command):
        self.pipe, far_end = multiprocessing.Pipe()
        self.process = multiprocessing.get_context("fork").Process(
            target=serve, args=(far_end, daemon.socket, os.fsencode(command)))
        self.process.start()
        far_end.close()
        self.pid = self.process.pid
        daemon.world.callback(self.kill)
        self.connect()

    def call(self, name, *arguments):
        self.pipe.send((name, arguments))
        return self.pipe.recv()

    def connect(self):
        self.call("connect")

    def allocate(self, cache, size, count, flags=0):
        expect(self.call("allocate", cache, size, count, flags), count)

    def keep(self, cache, size, count):
        self.call("keep", cache, size, count)

    def pin(self, maker, cache, size):
        """Holds an object of `maker`, which then frees it."""
        self.call("hold", maker.call("offer", cache, size))
        maker.keep(cache, size, 0)

    def send(self, channel, capacity, length, count):
        self.call("send", channel, capacity, length, count)

    def allocate_until_refused(self, cache, size):
        return self.call("allocate", cache, size, sys.maxsize)

    def kill(self):
        self.process.kill()
        self.process.join()


def run_cases(names, *fixtures):
    """Calls each function test_* with a new World. Arguments choose cases by a part of the name."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    cases = [(name.removeprefix("test_"), case) for name, case in names.items()
             if name.startswith("test_") and all(part in name for part in sys.argv[1:])]
    failed = not cases
    for number, (name, case) in enumerate(cases, 1):
        try:
            with World() as world:
                case(world, *fixtures)
            print(f"ok {number} - {name}", flush=True)
        except Exception:
            traceback.print_exc()
            print(f"not ok {number} - {name}", flush=True)
            failed = True
    print(f"1..{len(cases)}")
    sys.exit(failed)
