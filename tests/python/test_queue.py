"""Queue in the place of multiprocessing.Queue."""

import multiprocessing
import queue
import random
import threading
import time

import children
import pytest
from support import (
    PATIENCE, active_bytes, channel_count, finish, fork, kill, run_script, wait_until
)

import slub


def test_values_cross_in_order(context):
    requests, replies = slub.Queue(2, ctx=context), slub.Queue()
    child = context.Process(target=children.echo, args=(requests, replies))
    child.start()
    values = [b"", b"raw", "text", 7, {"nested": [1.5, (True,)]}, bytes(400_000), [b"x" * 400_000]]
    for value in [*values, None]:
        requests.put(value)
    assert [replies.get(timeout=PATIENCE) for _ in values] == values
    finish(child)


def test_pool_takes_it_in_an_initializer(context):
    squares = slub.Queue()
    with context.Pool(1, children.keep_queue, (squares,)) as pool:
        pool.map(children.put_square, range(5))
    assert [squares.get_nowait() for _ in range(5)] == [0, 1, 4, 9, 16]


def test_child_gets_a_queue_that_its_parent_has_closed(context):
    requests, replies = slub.Queue(), slub.Queue()
    requests.put("still here")
    child = context.Process(target=children.forward_one, args=(requests, replies))
    child.start()
    requests.close()
    finish(child)
    assert replies.get_nowait() == "still here"
    wait_until(lambda: channel_count() == 1)


@pytest.mark.parametrize("make", [multiprocessing.Queue, slub.Queue])
def test_behaves_as_the_original(make):
    values = make(maxsize=2)
    assert (values.qsize(), values.empty(), values.full()) == (0, True, False)
    for attempt in values.get_nowait, lambda: values.get(False, 60), lambda: values.get(True, -1):
        pytest.raises(queue.Empty, attempt)
    values.put(obj=1, block=True, timeout=0.5)
    values.put_nowait(2)
    assert (values.qsize(), values.full()) == (2, True)
    pytest.raises(queue.Full, values.put_nowait, 3)
    pytest.raises(queue.Full, values.put, 3, timeout=-1)
    began = time.monotonic()
    pytest.raises(queue.Full, values.put, 3, timeout=0.0305)
    assert (values.get(), values.get(timeout=PATIENCE)) == (1, 2)
    pytest.raises(queue.Empty, values.get, timeout=0.0305)
    assert time.monotonic() - began >= 0.061
    values.close()
    values.close()
    values.join_thread()
    values.cancel_join_thread()
    pytest.raises(ValueError, values.put, 1)
    pytest.raises(ValueError, values.get)


def test_capacity_without_a_maxsize_is_the_stated_one():
    assert slub.Queue().maxsize == slub.Queue(-1).maxsize == 131_071


def test_bad_arguments_are_named():
    pytest.raises(ValueError, slub.Queue().get, timeout=float("nan")).match("not a number")
    pytest.raises(TypeError, slub.Queue().get, timeout="1")
    pytest.raises(TypeError, slub.Queue, 1.5)
    pytest.raises(ValueError, slub.Queue, 2**20 + 1).match("1,?048,?576")
    pytest.raises(ValueError, slub.Queue, name="").match("name")


def test_threads_share_one():
    requests, replies = slub.Queue(1), slub.Queue()
    threads = [threading.Thread(target=children.echo, args=(requests, replies)) for _ in range(3)]
    for thread in threads:
        thread.start()
    for value in [*range(300), None, None, None]:
        requests.put(value)
    for thread in threads:
        thread.join()
    assert sorted(replies.get_nowait() for _ in range(300)) == list(range(300))


def test_starts_no_thread():
    def threads():
        with open("/proc/self/status") as status:
            return [line for line in status if line.startswith("Threads:")]

    before, values = threads(), slub.Queue()
    values.put(1)
    assert values.get() == 1 and threads() == before


def test_name_reaches_an_unrelated_process(tmp_path):
    run_script(tmp_path / "a.py", "import slub; slub.Queue(3, name='mail').put('hello')")
    mail, other = slub.Queue(name="mail"), slub.Queue(3, name="mail")
    assert (mail.maxsize, mail.get_nowait()) == (3, "hello")
    pytest.raises(FileExistsError, slub.Queue, 4, name="mail")
    pytest.raises(FileExistsError, slub.JobQueue, name="mail")
    mail.put("left behind")
    mail.destroy()
    pytest.raises(BrokenPipeError, other.get).match("destroyed")


@pytest.mark.parametrize("make", [slub.Queue, slub.JobQueue])
def test_name_may_come_first_as_for_a_map(make):
    mail = make("mail", 3)
    for same in make("mail"), make("mail", maxsize=3), make(3, name="mail"):
        assert (same.name, same.maxsize) == ("mail", 3)
    pytest.raises(TypeError, make, 3, 4)
    pytest.raises(TypeError, make, "mail", name="other")
    mail.destroy()


def test_request_arrives_though_the_queue_in_it_has_gone_with_its_sender():
    requests = slub.Queue()
    fork(lambda: requests.put(("question", slub.Queue())))()
    wait_until(lambda: channel_count() == 1)
    question, replies = requests.get_nowait()
    assert question == "question"
    pytest.raises(BrokenPipeError, replies.put, "answer")
    pytest.raises(BrokenPipeError, replies.get)


def test_kills_block_nobody_and_leak_nothing(context):
    values, chance = slub.Queue(4), random.Random(1)
    for _ in range(6 if context.get_start_method() == "fork" else 1):
        sender = context.Process(target=children.flood, args=(values,))
        receiver = context.Process(target=children.drain, args=(values,))
        sender.start()
        receiver.start()
        for _ in range(chance.randrange(1, 30)):
            values.get(timeout=PATIENCE)
        for _ in range(chance.randrange(5, 30)):
            values.put("mine", timeout=PATIENCE)
        for child in chance.sample([sender, receiver], 2):
            kill(child)
    with pytest.raises(queue.Empty):
        while True:
            values.get_nowait()
    values.put("alive", timeout=PATIENCE)
    assert values.get_nowait() == "alive"
    wait_until(lambda: active_bytes() == 0)


def test_queue_without_a_name_ends_when_all_are_killed(forking):
    def fill():
        children.flood(slub.Queue(4))

    child = forking.Process(target=fill)
    child.start()
    wait_until(lambda: active_bytes() > 600_000)
    kill(child)
    wait_until(lambda: active_bytes() == 0 and channel_count() == 0)
