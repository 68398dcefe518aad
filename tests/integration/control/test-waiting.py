"""Who waits for whom: the daemon never for its log or for peers that do not read, and slubctl for
as long as the daemon works."""
import contextlib
import os
import pty
import re
import select
import signal
import socket
import struct
import subprocess
import tempfile
import termios
import unittest
from pathlib import Path

import rig
from rig import Daemon, call, frame, greet, main, reply, wait_until

CROWD = 300
MANY_CACHES = "".join(f"[cache c{at}]\nsize = 100\n" for at in range(1500))


def readable(peers):
    watcher = select.poll()
    for peer in peers:
        watcher.register(peer, select.POLLIN)
    return len(watcher.poll(0))


def fill(writer):
    with open(os.open(f"/proc/self/fd/{writer}", os.O_WRONLY | os.O_NONBLOCK), "wb", 0) as own:
        while own.write(b"\n"):
            pass


class Waiting(unittest.TestCase):
    def setUp(self):
        self.path = str(Path(tempfile.mkdtemp(dir=rig.SCRATCH.name), "control"))

    def spawn(self, *command, **options):
        process = self.enterContext(subprocess.Popen(command, **options))
        self.addCleanup(process.kill)
        return process

    def start_logging_to(self, log, *options):
        daemon = self.spawn(os.environ["SLUBD"], "--socket", self.path, "--size", "16M",
                            "--hugepages", "off", *options, stderr=log)
        wait_until(lambda: self.slubctl("meminfo").returncode == 0)
        return daemon

    def slubctl(self, *words):
        return rig.run(os.environ["SLUBCTL"], "--socket", self.path, *words)

    def channel(self, ends):
        for end in ends:
            self.addCleanup(os.close, end)
        return ends

    def test_a_stalled_log_holds_up_neither_clients_nor_the_stop(self):
        pipe = self.channel(os.pipe())[1]
        fill(pipe)
        terminal = self.channel(pty.openpty())[1]
        termios.tcflow(terminal, termios.TCOOFF)
        stream, _ = (self.enterContext(end) for end in socket.socketpair())
        with contextlib.suppress(BlockingIOError):
            while stream.send(b"\n", socket.MSG_DONTWAIT):
                pass
        for log in pipe, terminal, stream.fileno():
            daemon = self.start_logging_to(log)
            daemon.send_signal(signal.SIGHUP)
            self.slubctl("check").check_returncode()
            daemon.terminate()
            self.assertEqual(daemon.wait(rig.PATIENCE), 0)
            self.assertTrue(os.get_blocking(log))

    def test_each_line_is_written_or_counted(self):
        caches = 3000
        for blocking in True, False:
            reader, writer = self.channel(os.pipe())
            os.set_blocking(writer, blocking)
            config = Path(self.path + ".conf")
            config.write_text("".join(f"[cache c{at}]\nsize = 8\n" for at in range(caches)))
            daemon = self.start_logging_to(writer, "--config", config)
            os.read(reader, 1 << 16)
            fill(writer)
            # Each cache gets a warning, and the last one shows that the reload has happened.
            config.write_text(config.read_text().replace("= 8", "= 16") + "[cache end]\nsize = 8")
            daemon.send_signal(signal.SIGHUP)
            wait_until(lambda: self.slubctl("cache", "show", "end").returncode == 0)
            log = b""
            while not (notice := re.search(rb"warning: dropped (\d+) lines.*\n", log)):
                wait_until(lambda: readable([reader]))
                log += os.read(reader, 1 << 16)
            self.assertEqual(log.count(b"cannot make the declared") + int(notice[1]), caches + 1)
            daemon.terminate()
            self.assertEqual(daemon.wait(rig.PATIENCE), 0)

    def test_a_costly_request_waits_until_earlier_replies_are_read(self):
        daemon = Daemon(self)
        other = greet(daemon.connect_locally())
        for kind, fields in ((rig.CENSUS, {}), (rig.REPORT, {1: b"slabinfo"}), (rig.CHECK, {}),
                             (rig.SHRINK, {}), (rig.MAP_SLABS, {1: b"kmalloc-64"})):
            deaf = greet(daemon.connect_locally())
            deaf.sendall(frame(rig.REPORT, {1: b"slabinfo"}) + frame(kind, fields))
            for _ in range(5):
                self.assertEqual(call(other, rig.REPORT, {1: b"meminfo"})[0], 0)
            wait_until(lambda: readable([deaf]))
            self.assertEqual(call(other, kind, fields)[0], 0)
            unread = deaf.recv(1 << 20, socket.MSG_PEEK)
            self.assertEqual(len(unread), 4 + struct.unpack(">I", unread[:4])[0])
            self.assertEqual([reply(deaf)[0] for _ in range(2)], [0, 0])

    def assert_passes_a_crowd(self, requests, ask):
        daemon = Daemon(self, config=MANY_CACHES)
        crowd = [greet(daemon.connect_locally()) for _ in range(CROWD)]
        for peer in crowd:
            peer.sendall(frame(rig.CENSUS, {}) * requests)
        wait_until(lambda: readable(crowd))
        ask(daemon)
        self.assertLess(readable(crowd), CROWD)

    def test_a_report_passes_peers_that_pipeline(self):
        self.assert_passes_a_crowd(50, lambda daemon: self.assertEqual(
            call(greet(daemon.connect_locally()), rig.CENSUS, {})[0], 0))

    def test_processes_take_turns(self):
        self.assert_passes_a_crowd(1, lambda daemon: daemon.slubctl("top", "--once"))

    def accept(self, server):
        peer = self.enterContext(server.accept()[0])
        reply(peer)
        peer.sendall(frame(3, {1: 1}))
        return peer

    def test_slubctl_waits_for_long_work_while_the_daemon_answers_greetings(self):
        server = self.enterContext(socket.create_server(self.path, family=socket.AF_UNIX))
        server.settimeout(rig.PATIENCE)
        for command, stops in ("check", False), ("shrink", True):
            slubctl = self.spawn(os.environ["SLUBCTL"], "--socket", self.path, "--timeout", "1",
                                 command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
            peer = self.accept(server)
            reply(peer)
            for _ in range(3):
                self.accept(server)
            if not stops:
                peer.sendall(struct.pack(">I", 8) + rig.encode({1: 5, 2: b"done"}))
            self.assertIn(b"in time" if stops else b"done",
                          slubctl.communicate(timeout=rig.PATIENCE)[0])


main(Waiting)
