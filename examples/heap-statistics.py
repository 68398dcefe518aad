#!/usr/bin/python3
"""Prints a heap's statistics, knowing only proto/slub.proto and docs/protocol.md.

Needs the module that protoc makes: protoc -I proto --python_out=examples slub.proto
"""

import argparse
import contextlib
import socket
import struct
import sys
from operator import attrgetter
from typing import Any

import slub_pb2
from google.protobuf.message import DecodeError

PROTOCOL_VERSION = 1
LONGEST_REPLY = 64 << 20
TIMEOUT_SECONDS = 30
LENGTH = struct.Struct(">I")


class ProtocolError(Exception):
    pass


def connect(address: str) -> socket.socket:
    host, _, port = address.rpartition(":")
    if "/" not in address and host and port.isdecimal():
        return socket.create_connection((host.strip("[]"), int(port)), TIMEOUT_SECONDS)
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(TIMEOUT_SECONDS)
    connection.connect(address)
    return connection


def receive(connection: socket.socket, size: int) -> bytes:
    data = bytearray()
    while len(data) < size:
        part = connection.recv(size - len(data))
        if not part:
            raise ProtocolError("the connection ended before the reply")
        data += part
    return bytes(data)


def call(connection: socket.socket, **body: Any) -> Any:
    request = slub_pb2.Request(**body).SerializeToString()
    # A daemon that turns a connection away leaves its reason to be read.
    with contextlib.suppress(BrokenPipeError):
        connection.sendall(LENGTH.pack(len(request)) + request)
    (length,) = LENGTH.unpack(receive(connection, LENGTH.size))
    if length > LONGEST_REPLY:
        raise ProtocolError("the answer is not in slubd's protocol")
    reply = slub_pb2.Reply.FromString(receive(connection, length))
    if reply.error:
        raise ProtocolError(reply.reason)
    return reply


def show(heap: Any) -> None:
    print(f"heap: {heap.active_bytes} of {heap.total_bytes} bytes owned")
    for cache in sorted(heap.caches, key=attrgetter("active_bytes"), reverse=True):
        if cache.active_objects:
            print(f"cache {cache.name}: {cache.active_objects} objects, {cache.active_bytes} bytes")
    for client in heap.clients:
        print(f"client {client.pid} {client.command}: {client.objects} objects, "
              f"{client.bytes} bytes")
    for program in heap.programs:
        if program.objects:
            print(f"program {program.command}: {program.objects} objects, {program.bytes} bytes")


def main() -> None:
    parser = argparse.ArgumentParser(description="Prints the statistics of a slubd.")
    parser.add_argument("address", help="its socket's path, or the HOST:PORT of its --listen")
    address = parser.parse_args().address
    try:
        with connect(address) as connection:
            call(connection, hello=slub_pb2.Hello(protocol_version=PROTOCOL_VERSION))
            heap = call(connection, census=slub_pb2.Census()).statistics
    except (OSError, ProtocolError, DecodeError) as error:
        sys.exit(f"{address}: {error}")
    show(heap)


if __name__ == "__main__":
    main()
