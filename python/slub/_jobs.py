"""JobQueue, whose values stay queued until a worker has finished with them."""

from __future__ import annotations

import logging
import operator
import time
import traceback
from types import TracebackType
from typing import Any, Generic, NamedTuple, TypeVar

from . import _core
from ._calls import Caller
from ._heap import Heap
from ._queue import BaseQueue

DEFAULT_ATTEMPTS = 3
MOST_ATTEMPTS = 1000

_Value = TypeVar("_Value")

_NOT_LOADED: Any = object()


class JobError(RuntimeError):
    """A called job has run out of attempts. The text has the last worker's traceback, if any."""


class _Failure(NamedTuple):
    """The reply that makes call() raise JobError."""

    text: str


def _result(reply: _core.Message) -> Any:
    value = reply.load()
    if type(value) is _Failure:
        raise JobError(value.text)
    return value


def _give_up(message: _core.Message, attempts: int, cause: str) -> None:
    text = f"the job has failed {'once' if attempts == 1 else f'{attempts} times'}; {cause}"
    if message.inbox:
        _core.reply(message, _Failure(text))
    else:
        logging.getLogger("slub").error("%s", text)
    message.ack()


class Job(Generic[_Value]):
    """One attempt at a value of a JobQueue.

    `with job:` acknowledges it, or gives it back if the block raises. It also goes back if this
    process drops it or dies.
    """

    def __init__(self, jobs: JobQueue[_Value], message: _core.Message, limit: int) -> None:
        self._jobs = jobs
        self._message = message
        self._limit = limit
        self._value: _Value = _NOT_LOADED
        self._has_replied = False

    @property
    def value(self) -> _Value:
        """Unpickled at its first use, so that a failure inside `with job:` is the job's."""
        if self._value is _NOT_LOADED:
            self._value = self._message.load()
        return self._value

    @property
    def attempts(self) -> int:
        """How often a worker has got this job, this time included."""
        return self._message.attempts

    def reply(self, value: object) -> None:
        """Answers the call() that made this job, if there is one and it still waits."""
        _core.reply(self._message, value)
        self._has_replied = True

    def ack(self) -> None:
        """Ends the job. A caller that has had no reply gets None."""
        if self._message.is_claimed and not self._has_replied:
            _core.reply(self._message, None)
        self._message.ack()

    def nack(self) -> None:
        """Gives the job back, or ends it as failed if this was its last attempt."""
        self._fail(None)

    def _fail(self, error: BaseException | None) -> None:
        if not self._message.is_claimed or self.attempts < self._limit:
            self._message.nack()
        elif isinstance(error, KeyboardInterrupt):
            self._jobs._give_back(self._message, 0)
        elif error is None:
            _give_up(self._message, self.attempts, "the last worker gave it back")
        else:
            trace = "".join(traceback.format_exception(error)).rstrip()
            _give_up(self._message, self.attempts, f"the last worker had:\n{trace}")

    def __enter__(self) -> Job[_Value]:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if error is None:
            self.ack()
        else:
            self._fail(error)


class JobQueue(BaseQueue[_Value, Job[_Value]]):
    """A queue that delivers each value at least once, whichever worker is killed.

    A job is given up after `attempts`, 3 by default. If its sender and its worker both set that,
    the lower one counts. The other arguments are those of Queue.
    """

    _IS_ACKED = True

    def __init__(
        self: JobQueue[Any],
        maxsize_or_name: int | str = 0,
        /,
        maxsize: int = 0,
        *,
        name: str | None = None,
        attempts: int | None = None,
        heap: Heap | None = None,
    ) -> None:
        if attempts is not None and not 1 <= operator.index(attempts) <= MOST_ATTEMPTS:
            raise ValueError(f"attempts must be from 1 to {MOST_ATTEMPTS:,}")
        self._create(maxsize_or_name, maxsize, name, heap)
        self._set_limit(operator.index(attempts or 0))

    def _set_limit(self, limit: int) -> None:
        self._limit = limit
        self._label = 0, 0, limit
        self._caller = Caller(self._heap, self._endpoint, limit)

    def __getstate__(self) -> tuple[Any, ...]:
        return *super().__getstate__(), self._limit

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        super().__setstate__(state)
        self._set_limit(state[2])

    def get(self, block: bool = True, timeout: float | None = None) -> Job[_Value]:
        """Raises queue.Empty if no job comes in time. If interrupted, it has taken nothing."""
        timeout = timeout if block else 0
        began = time.monotonic()
        # Queue.get() says why no signal handler can drop a message here.
        taken: list[_core.Message] = []
        try:
            while True:
                self._endpoint.take(taken, timeout and timeout - (time.monotonic() - began))
                message = taken[0]
                theirs, ours = message.attempt_limit, self._limit
                limit = min(theirs or ours, ours or theirs) or DEFAULT_ATTEMPTS
                if message.attempts <= limit:
                    return Job(self, message, limit)
                _give_up(message, limit, "the last worker died, or dropped it")
                del taken[0], message
        except BaseException:
            if taken and taken[0].is_claimed:
                self._endpoint.returned[:0] = taken
            raise

    def call(self, value: _Value, timeout: float | None = None) -> Any:
        """Queues a job, and returns its reply.

        Raises JobError if it runs out of attempts. After TimeoutError, the job may yet be done.
        """
        return _result(self._caller.call(value, timeout))

    async def call_async(self, value: _Value, timeout: float | None = None) -> Any:
        """As call(), under asyncio."""
        return _result(await self._caller.call_async(value, timeout))

    def close(self) -> None:
        """Ends this process's use. Jobs that it has got can still be answered and acknowledged."""
        super().close()
        self._caller.close()
