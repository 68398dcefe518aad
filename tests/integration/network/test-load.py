"""Crowds and shortages on the network, during which local clients must be served."""
import errno
import resource
import socket
import struct
import unittest

import rig
from rig import Daemon, call, get, greet, main, receive, reply, wait_until


class Load(unittest.TestCase):
    def assert_serves_locally(self, daemon, clients=1):
        for peer in [greet(daemon.connect_locally()) for _ in range(clients)]:
            self.assertEqual(call(peer, rig.CACHE_OPEN, {1: b"local", 2: 8})[0], 0)
        self.assertEqual(call(peer, rig.REPORT, {1: b"meminfo"})[0], 0)

    def test_a_thousand_silent_peers_keep_nobody_out(self):
        ours = rig.authority("ours")
        for tls in None, rig.tls_context(ours, ours / "client"):
            daemon = Daemon(self, *rig.tls_options(ours, "server") if tls else [])
            before = daemon.descriptors()
            crowd = [daemon.connect(port) for port in (daemon.listen, daemon.http) * 500]
            self.assert_serves_locally(daemon)
            known = (greet(daemon.connect(daemon.listen, tls)), daemon.connect(daemon.http, tls))
            self.assertEqual(get(known[1], "/healthz").status, 200)
            self.assertLessEqual(daemon.descriptors(), before + 256 + 2)
            if tls:
                self.assertEqual(receive(crowd[0]) + receive(crowd[1]), b"")
            else:
                self.assertEqual(reply(crowd[0])[0], errno.EUSERS)
                self.assertRegex(receive(crowd[1]), b"(?s)HTTP/1.1 503 .* limit of 256 conn")
            daemon.await_log("refusing connections")
            self.assertEqual(daemon.log().count("refusing connections"), 1)
            self.doCleanups()

    def test_the_network_gets_an_eighth_of_the_descriptors(self):
        daemon = Daemon(self, files=128)
        known = [greet(daemon.connect(daemon.listen)) for _ in range(16)]
        for peer in [daemon.connect(daemon.listen) for _ in range(200)]:
            self.assertEqual(reply(peer)[0], errno.EUSERS)
        self.assert_serves_locally(daemon, 60)
        self.assertEqual(call(known[0], rig.CENSUS, {})[0], 0)

    def test_without_descriptors_it_waits_and_does_not_spin(self):
        daemon = Daemon(self)
        pid = daemon.gateway()
        local = greet(daemon.connect_locally())
        limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, limits[1]))
        web, framed = daemon.connect(daemon.http), daemon.connect(daemon.listen)
        daemon.await_log("must wait: Too many open files")

        def sleeps():
            return int(rig.process_status(pid)["voluntary_ctxt_switches"])

        before = sleeps()
        wait_until(lambda: sleeps() > before + 1)
        self.assertEqual(call(local, rig.CACHE_OPEN, {1: b"local", 2: 8})[0], 0)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
        self.assertEqual(get(web, "/healthz").status, 200)
        greet(framed)

    def test_peers_that_vanish_in_mid_request_leave_nothing(self):
        daemon = Daemon(self)
        before = daemon.descriptors()
        for at in range(40):
            for port, sent in ((daemon.http, rig.request("/statistics.json") * 2),
                               (daemon.listen,
                                rig.frame(rig.HELLO, {1: 1}) + rig.frame(rig.CENSUS, {}))):
                with daemon.connect(port) as peer:
                    peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER,
                                    struct.pack("ii", at % 2, 0))
                    peer.sendall(sent[:None if at % 5 else 3])
        self.assert_serves_locally(daemon)
        with daemon.connect(daemon.http) as peer:
            self.assertEqual(get(peer, "/healthz").status, 200)
        wait_until(lambda: daemon.descriptors() == before)

    def test_it_stops_cleanly_with_requests_under_way(self):
        daemon = Daemon(self)
        peers = [greet(daemon.connect(daemon.listen)) for _ in range(20)]
        for peer in peers:
            peer.sendall(rig.frame(rig.CENSUS, {}) * 50)
            daemon.connect(daemon.http).sendall(rig.request("/statistics.json") * 50)
        self.assertEqual(reply(peers[0])[0], 0)
        daemon.stop()


main(Load)
