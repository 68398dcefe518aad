"""--http: routes, headers and bad requests."""
import contextlib
import json
import socket
import unittest

from rig import SOURCE_DIR, Daemon, get, main, receive, request


class Http(unittest.TestCase):
    def test_reports_are_those_of_the_socket(self):
        daemon = Daemon(self, config="[cache jobs]\nsize = 72\n")
        for name in "slabinfo", "buddyinfo", "clients", "maps", "names", "objects":
            self.assertEqual(daemon.get(f"/{name}").body.decode(), daemon.slubctl(name))
        self.assertRegex(daemon.get("/meminfo").body, rb"HeapTotal: +32768 kB")
        self.assertIn(b"\nslubd_heap_size_bytes 33554432\n", daemon.get("/metrics").body)
        self.assertEqual(daemon.get("/slab/jobs/object_size").body, b"72\n")
        self.assertEqual(daemon.get("/healthz").body, b"ok\n")
        for path in "/meminfo.json", "/meminfo?format=json", "/mem%69nfo.json":
            response = daemon.get(path)
            self.assertEqual(response.getheader("Content-Type"), "application/json")
            self.assertEqual(json.loads(response.body)["total_bytes"], 32 << 20)

    def test_a_cache_may_end_in_json(self):
        daemon = Daemon(self, config="[cache a]\nsize = 8\n[cache a.json]\nsize = 16\n")
        for path, name in (("a.json", "a"), ("a.json.json", "a.json"),
                           ("a.json?format=json", "a.json"), ("a%2Ejson.json", "a.json")):
            self.assertEqual(json.loads(daemon.get(f"/slab/{path}").body)["name"], name)
        for path in "a.json?format=text", "a%2Ejson":
            self.assertRegex(daemon.get(f"/slab/{path}").body, rb"object_size\W+16\n")

    def test_the_page_is_embedded_byte_for_byte(self):
        daemon = Daemon(self)
        page = SOURCE_DIR / "daemon/gateway/page"
        self.assertEqual(daemon.get("/").body, (page / "index.html").read_bytes())
        for suffix, kind in ("html", "html"), ("css", "css"), ("js", "javascript"):
            for file in page.glob(f"*.{suffix}"):
                response = daemon.get(f"/{file.name}")
                self.assertEqual(response.body, file.read_bytes())
                self.assertEqual(response.getheader("Content-Type"), f"text/{kind}; charset=utf-8")

    def test_every_answer_has_its_status_and_the_guarding_headers(self):
        daemon = Daemon(self)
        peer = daemon.connect(daemon.http)
        for status, paths in {
            200: ["/", "/meminfo", "/healthz", "/slab/kmalloc-64/map?limit=1", "/slab/",
                  "/slab/kmalloc-64/", "/healthz/"],
            400: ["/meminfo?format=xml", "/meminfo?alone", "/meminfo?format=json%00x",
                  "/slab/kmalloc-64/map?limit=many", "/meminfo?" + "a=1&" * 9, "meminfo"],
            404: ["/absent", "/slab/absent", "/../meminfo", "/meminfo%00", "/.json",
                  "/meson.build", "/index.html/", "/%3Cb%3E%1b%ff%0d%0aX:1", "/slab/%1b%ff%0a"],
        }.items():
            for path in paths:
                response = get(peer, path)
                self.assertEqual(response.status, status, path)
                self.assertEqual(response.getheader("X-Content-Type-Options"), "nosniff")
                self.assertEqual(response.getheader("Cache-Control"), "no-store")
                self.assertIn("default-src 'none'", response.getheader("Content-Security-Policy"))
                if status != 200:
                    self.assertIn("text/plain", response.getheader("Content-Type"))
                    self.assertRegex(response.body, rb"\A[ -~]+\n\Z")

    def test_a_second_slash_does_not_make_the_path_a_host(self):
        daemon = Daemon(self)
        for path in "//meminfo", "//localhost/meminfo":
            self.assertEqual(daemon.get(path).body, b"the path must start with one /, not two\n")
        self.assertEqual(daemon.get("http://localhost/meminfo").status, 200)

    def test_only_get_and_head(self):
        daemon = Daemon(self)
        peer = daemon.connect(daemon.http)
        peer.sendall(request("/healthz", "HEAD", "Connection: close\r\n"))
        self.assertRegex(receive(peer), rb"(?s)\AHTTP/1.1 200.*Content-Length: 3\r\n.*\r\n\r\n\Z")
        for method in "POST", "PUT", "DELETE", "OPTIONS", "TRACE", "PATCH", "BREW":
            response = daemon.get("/meminfo", method, headers="Content-Length: 0\r\n")
            self.assertEqual((response.status, response.getheader("Allow")), (405, "GET, HEAD"))

    def test_a_name_that_was_rebound_to_loopback_gets_nothing(self):
        daemon = Daemon(self)
        for status, hosts in {
            200: ["localhost", "LOCALHOST:80", "127.0.0.1:9", "[::1]", "[::1]:9"],
            403: ["example.org", "localhost.example.org", "127.0.0.1.example.org:9", "[a]", "["],
        }.items():
            for host in hosts:
                self.assertEqual(daemon.get("/", headers=f"Host: {host}\r\n").status, status, host)

    def test_headers_and_bodies_have_limits(self):
        daemon = Daemon(self)
        self.assertEqual(daemon.get("/healthz", headers=f"A: {'a' * 8000}\r\n").status, 200)
        for sent, status in ((request("/", headers=f"A: {'a' * 8200}\r\n"), b"400"),
                             (request("/", headers="Header: abcd\r\n" * 700), b"400"),
                             (b"GET /" + b"a" * 8200, b"400"),
                             (request("/", headers="Content-Length: 1025\r\n"), b"413"),
                             (b"\0\xff\r\n\r\n", b"400")):
            peer = daemon.connect(daemon.http)
            peer.sendall(sent)
            self.assertEqual(receive(peer)[9:12], status, sent[:40])

    def test_an_endless_chunk_size_is_cut_off_before_its_deadline(self):
        daemon = Daemon(self)
        peer = daemon.connect(daemon.http)
        peer.sendall(request("/", headers="Transfer-Encoding: chunked\r\n"))
        with contextlib.suppress(ConnectionError):
            peer.sendall(b"0" * (65 << 10))
        self.assertEqual(receive(peer), b"")  # at the deadline it would be 408

    def test_pipelined_and_half_closed_requests_are_answered(self):
        daemon = Daemon(self)
        peer = daemon.connect(daemon.http)
        peer.sendall(request("/healthz") * 4 + request("/", headers="Connection: close\r\n"))
        self.assertEqual(receive(peer).count(b"HTTP/1.1 200 OK"), 5)
        peer = daemon.connect(daemon.http)
        peer.sendall(b"GET /meminfo HTTP/1.0\r\n\r\n")
        peer.shutdown(socket.SHUT_WR)
        self.assertIn(b"HeapTotal:", receive(peer))

    def test_a_half_close_cuts_no_long_reply_short(self):
        daemon = Daemon(self, config="".join(f"[cache c{at}]\nsize = 8\n" for at in range(500)))
        whole = daemon.get("/slabinfo").body
        for count in 1, 3:
            peer = daemon.connect(daemon.http)
            peer.sendall(request("/slabinfo") * count)
            peer.shutdown(socket.SHUT_WR)
            self.assertEqual(receive(peer).count(whole), count)


main(Http)
