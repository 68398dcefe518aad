#!/usr/bin/python3
"""Takes the gateway's place: passes every trial, and hands its connection to the test."""
import os
import signal
import socket

daemon = socket.socket(fileno=0)
if socket.recv_fds(daemon, 4, 2)[1]:
    test = socket.socket(socket.AF_UNIX)
    test.connect(os.environ["MOCK_GATEWAY_SOCKET"])
    socket.send_fds(test, [b"."], [0])
else:
    daemon.sendall(b"\0\0\0\2\x12\0")
signal.pause()
