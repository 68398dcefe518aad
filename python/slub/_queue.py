"""Queue, and what it shares with JobQueue."""

from __future__ import annotations

import atexit
import logging
import multiprocessing.util
import operator
import os
import queue
import signal
import time
import traceback
import weakref
from typing import Any, ClassVar, Generic, TypeVar

from . import _core
from ._heap import Heap, Part, default_heap

# One below a power of two makes the best use of a ring, which then takes 2 MiB.
DEFAULT_CAPACITY = (1 << 17) - 1
# How long closing waits for room, to give back a message whose get() was interrupted.
GIVE_BACK_TIMEOUT = 1.0

_Sent = TypeVar("_Sent")
_Got = TypeVar("_Got")

_open_queues: weakref.WeakSet[BaseQueue[Any, Any]] = weakref.WeakSet()


def _open_anonymous(
    connection: _core.Connection, size: int, acked: bool
) -> tuple[str, _core.Channel]:
    """It needs a name all the same, by which a spawned child opens it."""
    name = f"python-{os.getpid()}-{os.urandom(8).hex()}"
    return name, _core.open_channel(connection, name, size or DEFAULT_CAPACITY, acked, True)


def _open_named(connection: _core.Connection, name: str, size: int, acked: bool) -> _core.Channel:
    try:
        return _core.open_channel(connection, name, size or DEFAULT_CAPACITY, acked, False)
    except FileExistsError:
        if size:
            raise
    # Any capacity will do, but creating it again checks that it is of the right kind.
    _, size = _core.open_channel(connection, name, 0, acked, False).count()
    return _core.open_channel(connection, name, size, acked, False)


def _is_from_signal_handler(error: BaseException) -> bool:
    handlers = [getattr(signal.getsignal(each), "__code__", None) for each in signal.Signals]
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


class BaseQueue(Part, Generic[_Sent, _Got]):
    _IS_ACKED: ClassVar[bool]
    _endpoint: _core.Channel
    _label: tuple[int, int, int] | None = None

    def _create(self, first: int | str, maxsize: int, name: str | None, heap: Heap | None) -> None:
        """The first argument is a maxsize as for multiprocessing.Queue, or a name as for Map."""
        if isinstance(first, str) and name is None:
            name = first
        elif not maxsize:
            maxsize = operator.index(first)  # type: ignore[arg-type]
        elif first != 0:
            raise TypeError("a queue takes one maxsize and one name")
        size = max(operator.index(maxsize), 0)
        heap = heap or default_heap()
        if name is None:
            name, channel = _open_anonymous(heap._use(), size, self._IS_ACKED)
        else:
            channel = _open_named(heap._use(), name, size, self._IS_ACKED)
        self._attach(heap, name, channel)
        _open_queues.add(self)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        heap, name = state[:2]
        try:
            channel = _core.open_channel(heap._use(), name, 0, self._IS_ACKED, False)
        except FileNotFoundError:
            # The queue has ended on the way, perhaps with its sender. The value around it still
            # arrives, with a destroyed queue in its place.
            stand_in, channel = _open_anonymous(heap._use(), 1, self._IS_ACKED)
            _core.destroy_channel(heap._use(), stand_in)
        self._attach(heap, name, channel)
        _open_queues.add(self)

    def put(self, obj: _Sent, block: bool = True, timeout: float | None = None) -> None:
        """Raises queue.Full if no room comes in time. After a return, the value is queued."""
        # A branch inside the call would cost a reference that _splicing cannot explain.
        timeout = timeout if block else 0
        self._endpoint.send(obj, timeout, self._label)

    def put_nowait(self, obj: _Sent) -> None:
        self._endpoint.send(obj, 0, self._label)

    async def put_async(self, obj: _Sent, timeout: float | None = None) -> None:
        """As put(), under asyncio."""
        from . import _aio

        await _aio.send(self._endpoint, obj, timeout, self._label)

    def get(self, block: bool = True, timeout: float | None = None) -> _Got:
        raise NotImplementedError

    def get_nowait(self) -> _Got:
        return self.get(False)

    async def get_async(self, timeout: float | None = None) -> _Got:
        """As get(), under asyncio. If it is cancelled, it has taken nothing."""
        from . import _aio

        deadline = _aio.deadline_after(timeout)
        while True:
            try:
                return self.get(False)
            except queue.Empty:
                if time.monotonic() >= deadline:
                    raise
            await _aio.await_message(self._endpoint, deadline)

    @property
    def maxsize(self) -> int:
        """The capacity, which is never 0."""
        return self._endpoint.count()[1]

    def qsize(self) -> int:
        return self._endpoint.count()[0] + len(self._endpoint.returned)

    def empty(self) -> bool:
        return not self.qsize()

    def full(self) -> bool:
        count, capacity = self._endpoint.count()
        return count >= capacity

    def close(self) -> None:
        """Ends this process's use. A queue without a name ends with its last user."""
        try:
            self._give_back_returned()
        finally:
            super().close()

    def destroy(self) -> None:
        """Frees the name and the messages, and closes. Other users get BrokenPipeError."""
        _core.destroy_channel(self._heap._use(), self._name)
        self.close()

    def join_thread(self) -> None:
        """Does nothing, since put() needs no thread."""

    def cancel_join_thread(self) -> None:
        """Does nothing, since put() needs no thread."""

    def _give_back_returned(self) -> None:
        while self._endpoint.returned:
            self._give_back(self._endpoint.returned.pop(0), GIVE_BACK_TIMEOUT)

    def _give_back(self, message: _core.Message, timeout: float) -> None:
        """Queues a message anew, which costs a job no attempt."""
        try:
            self._endpoint.resend(message, timeout)
        except (queue.Full, BrokenPipeError, MemoryError, ValueError) as error:
            if not self._IS_ACKED:
                text = "a value whose get() was interrupted is lost, as %r cannot take it back: %r"
                logging.getLogger("slub").error(text, self, error)
            message.nack()
        else:
            message.ack()


class Queue(BaseQueue[_Sent, _Sent]):
    """Takes the place of multiprocessing.Queue.

    Without a `maxsize` it has room for 131,071 values. With a name, as in Queue("mail", 8), it is
    opened if it exists, and stays until destroy(). `ctx` is ignored, as every start method works.
    """

    _IS_ACKED = False

    def __init__(
        self: Queue[Any],
        maxsize_or_name: int | str = 0,
        /,
        maxsize: int = 0,
        *,
        name: str | None = None,
        heap: Heap | None = None,
        ctx: object = None,
    ) -> None:
        self._create(maxsize_or_name, maxsize, name, heap)

    def get(self, block: bool = True, timeout: float | None = None) -> _Sent:
        """Raises queue.Empty if no value comes in time. If interrupted, it has taken nothing."""
        # Python runs signal handlers only after a call of C code, at the end of a loop and at the
        # start of a function. So a handler can raise inside the try block, where `taken` has the
        # message, but not between that block and the caller.
        taken: list[_core.Message] = []
        try:
            self._endpoint.take(taken, timeout if block else 0)
            return taken[0].load()  # type: ignore[no-any-return]
        except BaseException as error:
            if taken and (not taken[0].is_unreadable or _is_from_signal_handler(error)):
                self._endpoint.returned[:0] = taken
            raise


def _give_back_all() -> None:
    for each in list(_open_queues):
        each._give_back_returned()


def _watch_exit(_: object = None) -> None:
    """The children of multiprocessing end without running what atexit has."""
    multiprocessing.util.Finalize(None, _give_back_all, exitpriority=0)


atexit.register(_give_back_all)
multiprocessing.util.register_after_fork(_watch_exit, _watch_exit)
_watch_exit()
