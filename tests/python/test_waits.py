"""What ends a wait, and that no message is lost by it."""

import contextlib
import os
import queue
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pytest
from support import PATIENCE, finish, fork, is_asleep, wait_until

import slub


@contextlib.contextmanager
def alarms(handler, interval):
    usual = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, interval, interval)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, usual)


def full_queue():
    values = slub.Queue(1)
    values.put(0)
    return values


WAITS: dict[str, Any] = {
    "get": (slub.Queue, lambda values: values.get()),
    "put": (full_queue, lambda values: values.put(1)),
    "claim": (slub.JobQueue, lambda jobs: jobs.get()),
    "call": (slub.JobQueue, lambda jobs: jobs.call(1)),
}


@pytest.mark.parametrize("name", WAITS)
def test_ctrl_c_ends_a_wait(name, forking):
    def child():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            ready.put(None)
            wait(values)

    make, wait = WAITS[name]
    ready, values = slub.Queue(), make()
    process = forking.Process(target=child)
    process.start()
    ready.get()
    wait_until(lambda: is_asleep(process.pid))
    os.kill(process.pid, signal.SIGINT)
    finish(process)


@pytest.mark.parametrize("name", WAITS)
def test_close_in_another_thread_ends_a_wait(name):
    make, wait = WAITS[name]
    values = make()
    with ThreadPoolExecutor(1) as threads:
        thread_id = threads.submit(lambda: os.readlink("/proc/thread-self")).result()
        result = threads.submit(wait, values)
        wait_until(lambda: result.running() and is_asleep(thread_id))
        values.close()
        pytest.raises(ValueError, result.result, PATIENCE).match("closed")


def test_handler_that_returns_leaves_the_rest_of_the_time():
    calls = []
    with alarms(lambda *_: calls.append(time.monotonic()), 0.01):
        began = time.monotonic()
        pytest.raises(queue.Empty, slub.Queue().get, timeout=0.15)
        assert time.monotonic() - began >= 0.15 and calls


@pytest.mark.slow
def test_signal_during_a_wait_for_the_daemon_comes_from_that_call():
    def interrupt(*_):
        signal.setitimer(signal.ITIMER_REAL, 0)
        raise KeyboardInterrupt

    with slub.start("16M") as heap, socket.socket(socket.AF_UNIX) as peer:
        peer.connect(heap.socket_path)
        daemon = peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED)
        values = slub.Queue(heap=heap)
        os.kill(daemon, signal.SIGSTOP)
        try:
            with pytest.raises(KeyboardInterrupt) as raised, alarms(interrupt, 1):
                values.put(bytes(4 << 20))
        finally:
            os.kill(daemon, signal.SIGCONT)
        assert raised.value.__context__ is None and values.empty()


interruptions: list[None] = []


def interrupt_once(value):
    if interruptions:
        interruptions.pop()
        raise KeyboardInterrupt
    return value


class Interrupting:
    def __reduce__(self):
        return interrupt_once, ("first",)


def interrupted_queue():
    values = slub.Queue()
    values.put(Interrupting())
    values.put("second")
    interruptions.append(None)
    return values


def test_interrupted_unpickling_keeps_the_message_and_its_place():
    def child():
        assert values.get_nowait() == "second"
        values.put("second")

    values = interrupted_queue()
    pytest.raises(KeyboardInterrupt, values.get)
    fork(child)()
    assert values.qsize() == 2
    assert [values.get_nowait(), values.get_nowait()] == ["first", "second"]


def test_process_that_ends_gives_such_a_message_back(forking):
    values = interrupted_queue()
    child = forking.Process(target=lambda: pytest.raises(KeyboardInterrupt, values.get))
    child.start()
    finish(child)
    interruptions.clear()
    assert [values.get_nowait(), values.get_nowait()] == ["second", "first"]


def test_such_a_message_is_not_lost_in_silence(monkeypatch, caplog):
    monkeypatch.setattr("slub._queue.GIVE_BACK_TIMEOUT", 0)
    values = slub.Queue(1)
    values.put(Interrupting())
    interruptions.append(None)
    pytest.raises(KeyboardInterrupt, values.get)
    values.put("in its place")
    values.close()
    assert "is lost" in caplog.text


def test_ctrl_c_does_not_spend_a_jobs_last_attempt():
    jobs = slub.JobQueue(attempts=1)
    jobs.put(Interrupting())
    interruptions.append(None)
    with pytest.raises(KeyboardInterrupt), jobs.get() as job:
        job.value
    with jobs.get_nowait() as job:
        assert job.value == "first"


class Boxed(int):
    """Runs Python code, and so signal handlers, while it is unpickled."""

    def __new__(cls, number):
        return super().__new__(cls, number)


@pytest.mark.parametrize("make", [slub.Queue, lambda: slub.JobQueue(attempts=1)])
def test_storm_of_signals_loses_nothing(make):
    is_armed = False

    def interrupt(*_):
        nonlocal is_armed
        if is_armed:
            is_armed = False
            raise TimeoutError

    values, got, interrupted = make(), [], 0
    for number in range(5000):
        values.put([Boxed(number) if number % 2 else number])
    with alarms(interrupt, 0.00005), contextlib.suppress(queue.Empty):
        while True:
            try:
                is_armed = True
                value = values.get_nowait()
                is_armed = False
            except TimeoutError:
                interrupted += 1
                continue
            finally:
                is_armed = False
            if isinstance(value, slub.Job):
                with value as job:
                    value = job.value
            got += value
    assert interrupted > 10 and got == list(range(5000))
