"""--listen without TLS, and the addresses that the daemon accepts."""
import errno
import json
import os
import socket
import struct
import unittest

import rig
from rig import Daemon, call, frame, get, greet, main, receive, reply, run


def slubctl(host, *words):
    return run(os.environ["SLUBCTL"], "--host", host, *words)


class Listen(unittest.TestCase):
    def test_slubctl_reads_but_cannot_change(self):
        daemon = Daemon(self)
        for host in f"127.0.0.1:{daemon.listen}", f"localhost:{daemon.listen}", str(daemon.listen):
            self.assertEqual(slubctl(host, "slabinfo").stdout, daemon.slubctl("slabinfo"))
        refused = slubctl(str(daemon.listen), "resize", "64M")
        self.assertEqual(refused.returncode, 1)
        self.assertIn("TLS", refused.stderr)
        self.assertIn("--listen", slubctl(str(daemon.http), "--timeout", "20", "meminfo").stderr)
        daemon.stop()
        self.assertIn("cannot connect", slubctl(str(daemon.listen), "meminfo").stderr)

    def test_nothing_changes_without_tls(self):
        daemon = Daemon(self, config="[cache kept]\nsize = 72\n")
        peer = greet(daemon.connect(daemon.listen))
        cache = call(peer, rig.CACHE_FIND, {1: b"kept"})[1][6]
        for kind, fields in {
            rig.ATTACH: {1: 1}, rig.GROW: {1: cache}, rig.CACHE_OPEN: {1: b"new", 2: 8},
            rig.CACHE_DESTROY: {1: cache}, rig.SHRINK: {}, rig.PUBLISH: {1: b"name"},
            rig.CHECK: {}, rig.RESIZE: {1: 64 << 20}, rig.CACHE_LIMIT: {1: cache, 2: 1},
            rig.RECOUNT: {}, rig.FREE_OBJECT: {2: b"name"}, rig.FREE_OBJECTS: {1: b"kept"},
        }.items():
            self.assertEqual(call(peer, kind, fields)[0], errno.EPERM, kind)
        after = json.loads(daemon.get("/statistics.json").body)
        limits = {cache["name"]: cache["limit"] for cache in after["caches"]}
        self.assertEqual((after["total_bytes"], after["slab_bytes"], after["clients"],
                          limits["kept"], "new" in limits), (32 << 20, 0, [], 0, False))
        self.assertEqual(call(peer, rig.CENSUS, {})[0], 0)

    def test_frames_may_trickle_or_come_together(self):
        daemon = Daemon(self)
        peer = daemon.connect(daemon.listen)
        for byte in frame(rig.HELLO, {1: 1}):
            peer.send(bytes([byte]))
            daemon.get("/healthz")
        self.assertEqual(reply(peer)[0], 0)
        peer.sendall(frame(rig.REPORT, {1: b"meminfo"}) + frame(rig.REPORT, {1: b"x" * 4090}) * 2)
        peer.shutdown(socket.SHUT_WR)
        self.assertEqual([reply(peer)[0] for _ in range(3)], [0, errno.ENOENT, errno.ENOENT])

    def test_a_bad_frame_gets_its_reason_and_ends_the_connection(self):
        daemon = Daemon(self)
        for sent, error in ((struct.pack(">I", 4097), errno.EMSGSIZE),
                            (rig.request("/"), errno.EMSGSIZE),
                            (b"\0\0\0\1\xff", errno.EBADMSG),
                            (frame(rig.CENSUS, {}), errno.EPROTO),
                            (frame(rig.HELLO, {1: 99}), errno.EPROTONOSUPPORT)):
            peer = daemon.connect(daemon.listen)
            peer.sendall(sent)
            self.assertEqual((reply(peer)[0], receive(peer)), (error, b""))

    def test_ipv6(self):
        try:
            socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        except OSError:
            self.skipTest("the machine has no IPv6 loopback")
        daemon = Daemon(self, address="[::1]:0")
        self.assertIn("HeapTotal:", slubctl(f"[::1]:{daemon.listen}", "meminfo").stdout)
        self.assertEqual(get(daemon.connect(daemon.http, host="::1"), "/healthz").status, 200)

    def test_a_port_alone_is_loopback(self):
        for address in "0", ":0", "LocalHost:0":
            self.assertEqual(Daemon(self, address=address).log().count("127.0.0.1:"), 2)

    def test_addresses_are_checked(self):
        def check(*options):
            return run(os.environ["SLUBD"], "--config", os.devnull, "--check-config", *options)

        for key in "--listen", "--http":
            for address in "0.0.0.0:1", "[::]:1", "192.0.2.1:1", "[::ffff:192.0.2.1]:1":
                self.assertIn("is not loopback", check(key, address).stderr)
                self.assertEqual(check(key, address, "--allow-plain").returncode, 0)
        for address in "127.1.2.3:65535", "[::1]:1", "[::ffff:127.0.0.1]:1":
            self.assertEqual(check("--http", address).returncode, 0, address)
        for address in ":", ":65536", ":-1", ":1x", "::1:1", "[::1]", "[]:1", "name.invalid:1":
            self.assertEqual(check("--http", address).returncode, 2, address)
        for address in "*:1", "9470:9470", "010.0.0.1:1", "10.1:1":
            self.assertIn("give an IP address", check("--http", address, "--allow-plain").stderr)
        for listen, http, clashes in (("1", "localhost:1", True), ("[::]:1", "1", True),
                                      ("1", "0.0.0.0:1", True), ("[::ffff:127.0.0.1]:1", "1", True),
                                      ("0.0.0.0:1", "[::1]:1", False), ("1", "127.0.0.2:1", False),
                                      ("[::]:1", "[::]:2", False), ("0", "0", False)):
            result = check("--listen", listen, "--http", http, "--allow-plain")
            self.assertEqual((result.returncode, "a port each" in result.stderr),
                             (2 * clashes, clashes), (listen, http))

    def test_a_reload_tells_a_restart_from_a_new_heap(self):
        daemon = Daemon(self, config="[cache a]\nsize = 8\n")
        daemon.reload("max-size = 1G\ncolour = off\nmin-order = 2\n[cache a]\nsize = 16\n")
        self.assertIn("the change of colour needs a restart\n", daemon.log())
        self.assertIn("the change of max-size, min-order needs a new heap", daemon.log())
        self.assertRegex(daemon.log(), "cache a exists with size 8.*a stored heap will not start")

    def test_a_port_in_use_stops_the_start(self):
        first = Daemon(self)
        second = run(os.environ["SLUBD"], "--socket", first.directory / "other", "--http",
                     f":{first.http}")
        self.assertEqual(second.returncode, 1)
        self.assertIn(f"127.0.0.1:{first.http}: Address already in use", second.stderr)


main(Listen)
