"""A daemon on loopback, its certificates, raw peers for both protocols, and a TAP runner."""
import functools
import http.client
import os
import re
import resource
import shutil
import signal
import socket
import ssl
import struct
import subprocess
import sys
import tempfile
import time
import unittest
from pathlib import Path

PATIENCE = 30
SOURCE_DIR = Path(os.environ["SOURCE_DIR"])
SCRATCH = tempfile.TemporaryDirectory()

# Fields of Request, in slub.proto.
(HELLO, ATTACH, GROW, CACHE_OPEN, CACHE_DESTROY, SHRINK, PUBLISH, LOOKUP, REPORT, CHECK, RESIZE,
 CACHE_LIMIT, RECOUNT, CENSUS, MAP_SLABS, CACHE_FIND, FREE_OBJECT) = range(1, 18)
FREE_OBJECTS = 22


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)


def limit_files(count):
    resource.setrlimit(resource.RLIMIT_NOFILE, (count, count))


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.002)
    return result


@functools.cache
def authority(name):
    """A directory with the pairs ca, server and client."""
    directory = Path(SCRATCH.name, name)
    for words in ["ca"], ["server", "server", "127.0.0.1", "::1"], ["client", "client"]:
        run(SOURCE_DIR / "tools/slubd-certs", directory, *words).check_returncode()
    return directory


def tls_options(directory, name, trusted=None):
    return ["--tls-cert", f"{directory}/{name}.crt", "--tls-key", f"{directory}/{name}.key",
            "--tls-ca", f"{trusted or directory}/ca.crt"]


def tls_context(trusted, pair=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(trusted / "ca.crt")
    if pair:
        context.load_cert_chain(f"{pair}.crt", f"{pair}.key")
    return context


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def encode(fields):
    """A protobuf message from {number: int, bytes or message}."""
    out = b""
    for number, value in fields.items():
        if isinstance(value, int):
            out += varint(number << 3) + varint(value)
        else:
            value = encode(value) if isinstance(value, dict) else value
            out += varint(number << 3 | 2) + varint(len(value)) + value
    return out


def decode(message):
    fields, at = {}, 0

    def number():
        nonlocal at
        at += 1
        return message[at - 1] if message[at - 1] < 128 else message[at - 1] & 127 | number() << 7

    while at < len(message):
        tag = number()
        if tag & 7 == 0:
            fields[tag >> 3] = number()
        else:
            length = 8 if tag & 7 == 1 else number()
            fields[tag >> 3] = message[at:at + length]
            at += length
    return fields


def frame(kind, fields):
    body = encode({kind: fields})
    return struct.pack(">I", len(body)) + body


def receive(peer, length=sys.maxsize):
    """Fewer bytes only if the daemon hangs up."""
    got = b""
    try:
        while len(got) < length and (more := peer.recv(min(length - len(got), 1 << 20))):
            got += more
    except (ConnectionError, ssl.SSLError):
        pass
    return got


def reply(peer):
    """(errno, the fields of the Reply)"""
    fields = decode(receive(peer, struct.unpack(">I", receive(peer, 4))[0]))
    return fields.get(1, 0), fields


def call(peer, kind, fields):
    peer.sendall(frame(kind, fields))
    return reply(peer)


def greet(peer):
    assert call(peer, HELLO, {1: 1})[0] == 0
    return peer


def request(path, method="GET", headers="Host: localhost\r\n"):
    return f"{method} {path} HTTP/1.1\r\n{headers}\r\n".encode()


class Response(http.client.HTTPResponse):
    body = b""


def get(peer, path, method="GET", **options):
    peer.sendall(request(path, method, **options))
    response = Response(peer, method=method)
    response.begin()
    response.body = response.read()
    return response


def built_gateway():
    return Path(os.environ["SLUBD"]).parent / "gateway/slub-gateway"


def copy_slubd(program, gateway):
    """Returns a copy of the daemon that finds a copy of `gateway`, if any, as in a build tree."""
    directory = Path(tempfile.mkdtemp(dir=SCRATCH.name))
    if gateway:
        (directory / "gateway").mkdir()
        shutil.copy(gateway, directory / "gateway/slub-gateway")
    return shutil.copy(program, directory / "slubd")


def process_status(pid):
    """Returns nothing for a process that has ended."""
    try:
        lines = Path(f"/proc/{pid}/status").read_text(errors="replace").splitlines()
    except (FileNotFoundError, ProcessLookupError):
        return {}
    status = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    return {} if status["State"][0] in "XZ" else status


class Daemon:
    """Ends with the case, which fails unless it then exits with 0, and has lost no gateway."""

    def __init__(self, case, *options, address="127.0.0.1:0", config="", files=None, program=None):
        self.case = case
        self.may_lose_gateway = False
        self.directory = Path(tempfile.mkdtemp(dir=SCRATCH.name))
        self.socket = self.directory / "control"
        (self.directory / "config").write_text(config)
        with open(self.directory / "log", "w") as log:
            self.process = subprocess.Popen(
                [program or os.environ["SLUBD"], "--socket", self.socket, "--size", "32M",
                 "--hugepages", "off", "--config", self.directory / "config", "--listen", address,
                 "--http", address, *options], stderr=log,
                preexec_fn=(lambda: limit_files(files)) if files else None)
        case.addCleanup(self.stop)
        self.await_log("listening on")
        self.listen, self.http = (int(re.findall(rf"serving {what} at \S+:(\d+)", self.log())[0])
                                  for what in ("the protocol", "HTTP"))

    def log(self):
        return (self.directory / "log").read_text()

    def await_log(self, text, count=1):
        wait_until(lambda: self.log().count(text) >= count or self.process.poll() is not None)
        assert self.process.poll() is None, self.log()

    def stop(self):
        self.process.terminate()
        try:
            assert self.process.wait(PATIENCE) == 0, self.log()
            assert self.may_lose_gateway or "the gateway" not in self.log(), self.log()
        finally:
            self.process.kill()

    def reload(self, config=None, end="reloaded the"):
        if config is not None:
            (self.directory / "config").write_text(config)
        count = self.log().count(end)
        self.process.send_signal(signal.SIGHUP)
        self.await_log(end, count + 1)

    def connect(self, port, tls=None, host="127.0.0.1"):
        peer = socket.create_connection((host, port), PATIENCE)
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.case.addCleanup(peer.close)
        if tls:
            peer = tls.wrap_socket(peer, server_hostname=host)
            self.case.addCleanup(peer.close)
        return peer

    def connect_locally(self):
        peer = socket.socket(socket.AF_UNIX)
        self.case.addCleanup(peer.close)
        peer.connect(str(self.socket))
        peer.settimeout(PATIENCE)
        return peer

    def get(self, path, *arguments, **options):
        return get(self.connect(self.http), path, *arguments, **options)

    def slubctl(self, *words):
        result = run(os.environ["SLUBCTL"], "--socket", self.socket, *words)
        assert result.returncode == 0, result
        return result.stdout

    def gateway(self, other_than=None):
        """Waits for a gateway that is in its sandbox, and returns its pid."""
        def find():
            for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
                status = process_status(pid)
                if (status.get("PPid"), status.get("Name")) == (parent, "slub-gateway"):
                    if pid != other_than and int(status["Seccomp_filters"]) > inherited:
                        return pid

        parent = str(self.process.pid)
        inherited = int(process_status(parent)["Seccomp_filters"])
        return wait_until(find)

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.gateway()}/fd"))


def main(group):
    """Runs the cases of a TestCase whose names contain the first argument, if there is one."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    limit_files(resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    cases = [group(name) for name in unittest.defaultTestLoader.getTestCaseNames(group)
             if "".join(sys.argv[1:2]) in name]
    failed = not cases
    print(f"1..{len(cases)}")
    with SCRATCH:
        for number, case in enumerate(cases, 1):
            result = unittest.TestResult()
            try:
                case.run(result)
            finally:
                case.doCleanups()
            for what, trace in result.errors + result.failures:
                print(f"--- {what}\n{trace}", file=sys.stderr)
            failed |= not result.wasSuccessful()
            print("ok" if result.wasSuccessful() else "not ok", number, "-",
                  case.id().rpartition(".test_")[2],
                  *(f"# SKIP {reason}" for _, reason in result.skipped), flush=True)
    sys.exit(failed)
