"""Peers that stall, for as long as the daemon's deadlines really take. The daemon has the
reports of extra-reports.c."""
import errno
import os
import select
import socket
import unittest
from concurrent.futures import ThreadPoolExecutor

import rig
from rig import Daemon, call, get, greet, main, receive, reply, wait_until

os.environ["SLUBD"] = str(rig.copy_slubd(os.environ["SLUBD_EXTRA"], rig.built_gateway()))


class Stalls(unittest.TestCase):
    def test_every_stall_ends(self):
        ours = rig.authority("ours")
        secure = Daemon(self, *rig.tls_options(ours, "server"))
        plain = Daemon(self)
        before = plain.descriptors()
        pool = self.enterContext(ThreadPoolExecutor())
        top = pool.submit(rig.run, os.environ["SLUBCTL"], "--host", str(secure.listen),
                          *rig.tls_options(ours, "client"), "top", "--count", "2", "--delay", "11")
        handshakes = [secure.connect(port) for port in (secure.listen, secure.http) * 2]
        for peer in handshakes[:2]:
            peer.sendall(b"\x16\x03\x01\x02\x00")
        silent, trickling = plain.connect(plain.listen), plain.connect(plain.http)
        trickling.sendall(b"GET / HTTP/1.1\r\nA: ")
        idle = [greet(plain.connect(plain.listen)), plain.connect(plain.http),
                greet(secure.connect(secure.listen, rig.tls_context(ours, ours / "client")))]
        get(idle[1], "/healthz")
        deaf = plain.connect(plain.http)
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        deaf.sendall(rig.request("/zeros/1"))
        self.assertEqual(receive(deaf, 12), b"HTTP/1.1 200")
        endless = [plain.connect(plain.http) for _ in range(9)]
        for peer in endless:
            peer.sendall(rig.request("/never"))
        with plain.connect(plain.http) as peer:
            self.assertEqual(get(peer, "/healthz").status, 200)

        def trickle():
            try:
                trickling.send(b"a")
            except ConnectionError:
                return True

        wait_until(trickle)
        self.assertEqual(reply(silent)[0], errno.ETIMEDOUT)
        self.assertEqual([receive(peer) for peer in handshakes + idle], [b""] * 7)
        refused = select.select(endless, [], [], rig.PATIENCE)[0]
        self.assertRegex(receive(refused[0]), b"(?s)HTTP/1.1 503 .*busy")
        wait_until(lambda: plain.descriptors() == before + 8)
        self.assertEqual((top.result().returncode, top.result().stderr), (0, ""))

    def test_unread_replies_are_bounded_and_hold_nobody_up(self):
        daemon = Daemon(self)
        deaf = [daemon.connect(daemon.http) for _ in range(4)]
        for peer in deaf:
            peer.sendall(rig.request("/zeros/32"))
            self.assertEqual(receive(peer, 12), b"HTTP/1.1 200")
        long = {1: b"zeros/1"}
        self.assertEqual(daemon.get("/zeros/1").status, 503)
        self.assertEqual(call(greet(daemon.connect(daemon.listen)), rig.REPORT, long)[0],
                         errno.ENOBUFS)
        self.assertEqual(call(greet(daemon.connect_locally()), rig.REPORT, long)[0], 0)
        self.assertEqual(daemon.get("/meminfo").status, 200)
        deaf[0].close()
        wait_until(lambda: daemon.get("/zeros/32").body == b"0" * (32 << 20))


main(Stalls)
