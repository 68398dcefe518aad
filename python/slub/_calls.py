"""The caller's side of a job: sending it with the address of an inbox, and awaiting the reply.

Each call has a serial, which its replies repeat, so no reply reaches another call. An inbox is kept
for later calls only while it expects nothing. Otherwise it is closed, which frees late replies.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import os
import queue
import time
from typing import TYPE_CHECKING

from . import _core
from ._heap import Heap

if TYPE_CHECKING:
    import asyncio

# A worker never waits for room in an inbox, so each has room for repeated replies too.
CALLS_PER_INBOX = 256
INBOX_CAPACITY = 1023
MOST_IDLE_INBOXES = 16
# A waiting caller looks this often whether its queue has been closed or destroyed, in seconds.
SLICE = 0.1

_serials = itertools.count(1)


def _expiry(timeout: float | None) -> TimeoutError:
    return TimeoutError(f"no reply came within {timeout} s")


class _SharedInbox:
    """Serves the calls that the tasks of one event loop make at the same time."""

    def __init__(self, channel: _core.Channel) -> None:
        from . import _aio

        self.channel = channel
        self.waiting: dict[int, tuple[asyncio.Event, list[_core.Message]]] = {}
        self.unanswered = 0  # counts abandoned calls too
        self.watch = contextlib.ExitStack()
        self.watch.enter_context(_aio.watching(channel, self._deliver))

    def _deliver(self) -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                taken: list[_core.Message] = []
                self.channel.take(taken, 0)
                if taken[0].serial in self.waiting:
                    arrived, replies = self.waiting[taken[0].serial]
                    replies += taken
                    arrived.set()


class Caller:
    def __init__(self, heap: Heap, jobs: _core.Channel, attempt_limit: int) -> None:
        self._heap = heap
        self._jobs = jobs
        self._attempt_limit = attempt_limit
        self._pid = os.getpid()
        self._idle: list[_core.Channel] = []
        self._shared: dict[asyncio.AbstractEventLoop, _SharedInbox] = {}

    def close(self) -> None:
        self._idle.clear()

    def _borrow_inbox(self) -> _core.Channel:
        if self._pid != os.getpid():  # Only its creator can receive from an inbox.
            self._idle = []
            self._pid = os.getpid()
        try:
            return self._idle.pop()
        except IndexError:
            return _core.open_channel(self._heap._use(), None, INBOX_CAPACITY, False, False)

    def _return_inbox(self, inbox: _core.Channel, expects_more: bool) -> None:
        if expects_more or len(self._idle) >= MOST_IDLE_INBOXES:
            inbox.close()
        else:
            self._idle.append(inbox)

    def call(self, value: object, timeout: float | None) -> _core.Message:
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        inbox, serial, reply = self._borrow_inbox(), next(_serials), None
        try:
            try:
                self._jobs.send(value, timeout, (inbox.id(), serial, self._attempt_limit))
            except queue.Full:
                raise _expiry(timeout) from None
            while not (reply := self._await_reply(inbox, serial, deadline)):
                self._jobs.count()  # This raises if the queue has been closed or destroyed.
                if time.monotonic() >= deadline:
                    raise _expiry(timeout)
            return reply
        finally:
            self._return_inbox(inbox, reply is None)

    @staticmethod
    def _await_reply(inbox: _core.Channel, serial: int, deadline: float) -> _core.Message | None:
        taken: list[_core.Message] = []
        try:
            while not taken or taken[-1].serial != serial:
                inbox.take(taken, min(deadline - time.monotonic(), SLICE))
        except queue.Empty:
            return None
        return taken[-1]

    async def call_async(self, value: object, timeout: float | None) -> _core.Message:
        import asyncio

        from . import _aio

        deadline, loop = _aio.deadline_after(timeout), asyncio.get_running_loop()
        inbox = self._shared.get(loop)
        if inbox is None or inbox.unanswered >= CALLS_PER_INBOX:
            inbox = self._shared[loop] = _SharedInbox(self._borrow_inbox())
        serial = next(_serials)
        inbox.waiting[serial] = asyncio.Event(), []
        arrived, replies = inbox.waiting[serial]
        inbox.unanswered += 1
        try:
            try:
                label = inbox.channel.id(), serial, self._attempt_limit
                await _aio.send(self._jobs, value, timeout, label)
            except queue.Full:
                raise _expiry(timeout) from None
            while True:
                await _aio.await_event(arrived, deadline)
                if replies:
                    inbox.unanswered -= 1
                    return replies[0]
                self._jobs.count()  # This raises if the queue has been closed or destroyed.
                if time.monotonic() >= deadline:
                    raise _expiry(timeout)
                arrived.clear()
        finally:
            del inbox.waiting[serial]
            if not inbox.waiting:
                if self._shared.get(loop) is inbox:
                    del self._shared[loop]
                inbox.watch.close()
                self._return_inbox(inbox.channel, inbox.unanswered > 0)
