#!/usr/bin/python3
"""Plays release 0.1.0, as far as an upgrade can tell.

  old-release.py daemon DIR  puts the heap in DIR into systemd's store, or takes it back from there
  old-release.py client PID  has the first identity in the heap of that daemon
"""
import fcntl
import glob
import os
import socket
import struct
import sys
import time

FILES = ['heap.control', 'arena.0', 'ledger']
FIRST_PASSED_FD = 3


def notify(message: str, *fds: int) -> None:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.connect(os.environ['NOTIFY_SOCKET'])
        socket.send_fds(manager, [message.encode()], fds)


def memfd_copy(path: str) -> int:
    source = os.open(path, os.O_RDONLY)
    copy = os.memfd_create('slubd-' + os.path.basename(path), os.MFD_ALLOW_SEALING)
    os.ftruncate(copy, os.fstat(source).st_size)
    end = 0
    while True:
        try:
            start = os.lseek(source, end, os.SEEK_DATA)
        except OSError:
            break
        end = os.lseek(source, start, os.SEEK_HOLE)
        os.pwrite(copy, os.pread(source, end - start, start), start)
    fcntl.fcntl(copy, fcntl.F_ADD_SEALS,
                fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW | fcntl.F_SEAL_SEAL)
    return copy


def daemon(directory: str) -> None:
    passed = os.environ['LISTEN_FDNAMES'].split(':')
    if 'ledger' not in passed:
        for name in FILES:
            notify(f'FDSTORE=1\nFDPOLL=0\nFDNAME={name}', memfd_copy(f'{directory}/{name}'))
    elif len(passed) != 1 + len(FILES):
        sys.exit(f'0.1.0 knows only its socket and its files, not {passed}')
    elif os.pread(FIRST_PASSED_FD + passed.index('ledger'), 4, 8) != struct.pack('I', 1):
        sys.exit('the ledger is of another version')
    notify('READY=1\nSTATUS=Serving a recovered heap of 16 MiB')
    while True:
        notify('WATCHDOG=1')
        time.sleep(1)


def client(pid: str) -> None:
    path, = (fd for fd in glob.glob(f'/proc/{pid}/fd/*') if 'slubd-heap' in os.readlink(fd))
    fcntl.fcntl(os.open(path, os.O_RDONLY), fcntl.F_OFD_SETLK,
                struct.pack('hhqqi4x', fcntl.F_RDLCK, os.SEEK_SET, 0, 1, 0))
    print('connected', flush=True)
    while True:
        time.sleep(60)


{'daemon': daemon, 'client': client}[sys.argv[1]](sys.argv[2])
