"""Waits under asyncio. Other modules import this when it is needed, since asyncio is slow to load.

Nothing here takes a message, so a cancelled wait loses none.
"""

import asyncio
import contextlib
import math
import queue
import time
import weakref
from collections.abc import Callable, Iterator

from ._core import Channel

# A wait looks this often for what does not wake it, such as a close() in another thread.
SLICE = 0.1
# No descriptor tells of room to send, so a sender polls, at first more often.
SHORTEST_POLL, LONGEST_POLL = 0.001, 0.02

# A loop takes one reader for a descriptor, so the tasks take turns at being that.
_turns: "weakref.WeakValueDictionary[tuple[object, Channel], asyncio.Lock]"
_turns = weakref.WeakValueDictionary()


def deadline_after(timeout: float | None) -> float:
    if timeout is not None and math.isnan(timeout):
        raise ValueError("the timeout is not a number")
    return math.inf if timeout is None else time.monotonic() + timeout


@contextlib.contextmanager
def watching(channel: Channel, on_readable: Callable[[], None]) -> Iterator[None]:
    loop = asyncio.get_running_loop()
    # The pin keeps the descriptor open for as long as the loop knows it.
    pin, fd = channel.pin(), channel.fileno()
    loop.add_reader(fd, on_readable)
    try:
        yield
    finally:
        loop.remove_reader(fd)
        del pin


async def await_event(event: asyncio.Event, deadline: float) -> None:
    """Returns after one slice at the latest, and may set the event to do so."""
    left = min(deadline - time.monotonic(), SLICE)
    timer = asyncio.get_running_loop().call_later(left, event.set)
    try:
        await event.wait()
    finally:
        timer.cancel()


async def await_message(channel: Channel, deadline: float) -> None:
    """Returns when a message may have come, or at the deadline."""
    turn = _turns.setdefault((asyncio.get_running_loop(), channel), asyncio.Lock())
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(None if deadline == math.inf else deadline - time.monotonic()):
            async with turn:
                readable = asyncio.Event()
                with watching(channel, readable.set):
                    await await_event(readable, deadline)


async def send(
    channel: Channel, value: object, timeout: float | None, label: tuple[int, int, int] | None
) -> None:
    deadline, pause = deadline_after(timeout), SHORTEST_POLL
    while True:
        count, capacity = channel.count()
        if count < capacity:
            with contextlib.suppress(queue.Full):
                return channel.send(value, 0, label)
        left = deadline - time.monotonic()
        if left <= 0:
            raise queue.Full
        await asyncio.sleep(min(pause, left))
        pause = min(2 * pause, LONGEST_POLL)
