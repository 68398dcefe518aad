"""The gateway as a process: its sandbox, its life, and what the daemon refuses it."""
import contextlib
import errno
import os
import signal
import socket
import struct
import tempfile
import time
import unittest
from pathlib import Path

import rig
from rig import Daemon, call, decode, encode, greet, main, process_status, receive, run, wait_until

# Fields of ToDaemon and ToGateway, in gateway.proto.
CALL, NOTICE, ANSWER = 1, 2, 3


def request(kind, fields):
    """A call that claims to be greeted, and gives up no rights."""
    return rig.frame(CALL, {3: encode({kind: fields}), 4: 1})


def answer(link):
    """Returns the fields of the next Answer, with which no descriptor may come."""
    while True:
        header, fds, _, _ = socket.recv_fds(link, 4, 1)
        assert not fds
        if ANSWER in (message := decode(receive(link, struct.unpack(">I", header)[0]))):
            return decode(message[ANSWER])


class Gateway(unittest.TestCase):
    def assert_serves_locally(self, daemon):
        peer = greet(daemon.connect_locally())
        self.assertEqual(call(peer, rig.CACHE_OPEN, {1: b"local", 2: 8})[0], 0)
        self.assertEqual(call(peer, rig.REPORT, {1: b"meminfo"})[0], 0)

    def start_mocked(self, *options, config=""):
        """Returns the daemon, and a function that gives the connection of its next gateway."""
        path = os.environ["MOCK_GATEWAY_SOCKET"] = tempfile.mkdtemp(dir=rig.SCRATCH.name) + "/s"
        server = self.enterContext(socket.create_server(path, family=socket.AF_UNIX))
        server.settimeout(rig.PATIENCE)
        daemon = Daemon(self, *options, config=config, program=rig.copy_slubd(
            os.environ["SLUBD"], Path(__file__).with_name("mock-gateway.py")))
        daemon.may_lose_gateway = True

        def next_link():
            with server.accept()[0] as mock:
                link = self.enterContext(socket.socket(fileno=socket.recv_fds(mock, 1, 1)[1][0]))
            link.settimeout(rig.PATIENCE)
            return link

        return daemon, next_link

    def test_the_sandbox_refuses_every_way_out(self):
        self.assertEqual(run(os.environ["SANDBOXED"]).stdout, "done\n")

    def test_it_is_in_the_sandbox_and_has_nothing_of_the_heap(self):
        daemon = Daemon(self)
        self.assertEqual(daemon.get("/meminfo").status, 200)
        process = Path(f"/proc/{daemon.gateway()}")
        self.assertEqual(process_status(process.name)["NoNewPrivs"], "1")
        self.assertNotIn("memfd:", (process / "maps").read_text())
        for fd in (process / "fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                self.assertRegex(os.readlink(fd),
                                 r"^(socket:|pipe:|anon_inode:\[event|/$)|gateway$")
        maps = Path(f"/proc/{daemon.process.pid}/maps").read_text()
        self.assertIn("memfd:", maps)
        self.assertNotRegex(maps, "libssl|libcrypto|libevent_extra|libevent_openssl")

    def test_a_killed_gateway_is_replaced_even_if_its_file_is_gone(self):
        program = rig.copy_slubd(os.environ["SLUBD"], rig.built_gateway())
        daemon = Daemon(self, program=program)
        daemon.may_lose_gateway = True
        program.with_name("gateway").joinpath("slub-gateway").unlink()
        for _ in range(3):
            peers = [greet(daemon.connect(daemon.listen)) for _ in range(12)]
            for peer in peers:
                peer.sendall(rig.frame(rig.CENSUS, {}) * 20)
            os.kill(old := daemon.gateway(), signal.SIGKILL)
            self.assert_serves_locally(daemon)
            daemon.gateway(other_than=old)
            self.assertEqual(daemon.get("/meminfo").status, 200)
        self.assertEqual(daemon.log().count("the gateway has ended (Killed)"), 1)

    def test_a_stopped_gateway_holds_nobody_up_and_ends_with_the_daemon(self):
        for end in signal.SIGTERM, signal.SIGKILL:
            daemon = Daemon(self)
            greet(daemon.connect(daemon.listen)).sendall(rig.frame(rig.CENSUS, {}) * 20)
            os.kill(gateway := daemon.gateway(), signal.SIGSTOP)
            self.assert_serves_locally(daemon)
            daemon.process.send_signal(end)
            wait_until(lambda: not process_status(gateway))
            with contextlib.suppress(AssertionError):
                daemon.stop()
            self.assertEqual(daemon.process.returncode, 0 if end == signal.SIGTERM else -end)
            daemon.process.returncode = 0

    def test_a_missing_gateway_stops_the_start(self):
        result = run(rig.copy_slubd(os.environ["SLUBD"], None), "--config", os.devnull, "--socket",
                     Path(rig.SCRATCH.name, "control"), "--http", ":0")
        self.assertEqual(result.returncode, 1)
        self.assertIn("cannot find the gateway at", result.stderr)

    def test_whatever_a_gateway_says_it_gets_no_memory(self):
        for options in [], rig.tls_options(rig.authority("ours"), "server"):
            link = self.start_mocked(*options)[1]()

            def ask(sent):
                link.sendall(sent)
                return decode(answer(link).get(3, b""))

            def hello(fields):
                return ask(rig.frame(CALL, {3: encode({rig.HELLO: fields})}))

            layout = decode(hello({1: 1})[3])[2]
            self.assertNotIn(1, hello({1: 1, 2: layout, 4: 1}))
            self.assertEqual(ask(request(rig.ATTACH, {1: 1}))[1], errno.EPERM)
            self.assertEqual(ask(request(rig.CACHE_OPEN, {1: b"new", 2: 8})).get(1, 0),
                             0 if options else errno.EPERM)

    def test_the_daemon_bounds_a_flood_by_itself(self):
        daemon, next_link = self.start_mocked()
        link = next_link()
        began = time.monotonic()
        link.sendall(rig.frame(NOTICE, {1: 2, 3: b"noise"}) * 300 + rig.frame(CALL, {2: 1}))
        answer(link)
        self.assertGreater(time.monotonic() - began, 0.25)
        self.assertEqual(daemon.log().count("noise"), 1)
        self.assert_serves_locally(daemon)

    def test_a_gateway_that_breaks_the_protocol_is_replaced(self):
        """The last one has too many requests running, since each takes long with these caches."""
        daemon, next_link = self.start_mocked(
            config="".join(f"[cache c{at}]\nsize = 8\n" for at in range(500)))
        for sent in (b"\0\0\0\1\xff", b"\0\0\0\0", struct.pack(">I", 1 << 20),
                     request(rig.REPORT, {1: b"statistics", 2: 1}) * 2000):
            link = next_link()
            link.sendall(sent)
            receive(link)
            self.assert_serves_locally(daemon)
        next_link()


main(Gateway)
