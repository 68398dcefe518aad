"""JobQueue: acknowledging, attempts, and calls."""

import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import children
import pytest
from support import PATIENCE, active_bytes, channel_count, fork, kill, wait_until

import slub


def start_workers(context, jobs, count):
    workers = [context.Process(target=children.serve, args=(jobs,)) for _ in range(count)]
    for worker in workers:
        worker.start()
    return workers


def test_calls_survive_a_killed_worker(context):
    jobs = slub.JobQueue()
    start_workers(context, jobs, 2)
    assert jobs.call(21, PATIENCE) == 42
    assert jobs.call(b"ab", PATIENCE) == b"abab"
    assert jobs.call(("die", 2), PATIENCE) == 2


def test_with_acknowledges_and_an_exception_gives_back(caplog):
    jobs = slub.JobQueue(1, attempts=2)
    jobs.put("good")
    with jobs.get() as job:
        assert (job.value, job.attempts, jobs.full()) == ("good", 1, True)
        job.reply("to nobody")
    assert jobs.empty()
    pytest.raises(ValueError, job.reply, "too late")
    jobs.put("bad")
    for attempt in 1, 2:
        with pytest.raises(LookupError), jobs.get_nowait() as job:
            assert job.attempts == attempt
            raise LookupError("no such row")
    assert jobs.empty() and "2 times" in caplog.text and "no such row" in caplog.text


def test_dropped_job_goes_back_until_its_attempts_are_spent():
    jobs = slub.JobQueue()
    jobs.put(b"raw")
    assert [jobs.get_nowait().attempts for _ in range(3)] == [1, 2, 3]
    pytest.raises(queue.Empty, jobs.get, timeout=0.01)
    assert jobs.empty()


def test_senders_limit_reaches_a_worker_that_opens_by_name():
    sender, worker = slub.JobQueue(name="once", attempts=1), slub.JobQueue(name="once")
    sender.put(b"pay")
    worker.get().nack()
    assert worker.empty()
    sender.destroy()
    pytest.raises(ValueError, slub.JobQueue, attempts=0)


def test_caller_learns_of_failure(forking):
    jobs = slub.JobQueue(attempts=2)
    start_workers(forking, jobs, 3)
    assert jobs.call(("raise", 2), PATIENCE) == 2
    pytest.raises(slub.JobError, jobs.call, ("raise", 3), PATIENCE).match("LookupError: no such")
    pytest.raises(slub.JobError, jobs.call, ("die", 3), PATIENCE).match("2 times.*died")


def test_job_without_a_reply_answers_none():
    jobs = slub.JobQueue()
    join = fork(lambda: jobs.get().ack())
    assert jobs.call(1, PATIENCE) is None
    join()


def test_repeated_and_late_replies_reach_no_later_call(forking):
    jobs = slub.JobQueue()
    pytest.raises(TimeoutError, jobs.call, 1, 0.01)
    start_workers(forking, jobs, 2)
    assert jobs.call(("reply and die", 2), PATIENCE) == 1
    wait_until(jobs.empty)
    assert jobs.call(5, PATIENCE) == 10
    wait_until(lambda: active_bytes() == 0)


def test_full_queue_times_a_call_out():
    jobs = slub.JobQueue(1)
    jobs.put(1)
    pytest.raises(TimeoutError, jobs.call, 2, 0.01)


def test_killed_caller_leaks_nothing(context):
    jobs = slub.JobQueue()
    caller = context.Process(target=children.call, args=(jobs, "question"))
    caller.start()
    with jobs.get(timeout=PATIENCE) as job:
        kill(caller)
        job.reply(bytes(10_000))
    wait_until(lambda: active_bytes() == 0 and channel_count() == 1)


def test_threads_and_forked_children_get_their_own_replies(forking):
    def call_many(first):
        numbers = range(first, first + 50)
        assert [jobs.call(number, PATIENCE) for number in numbers] == [2 * n for n in numbers]

    jobs = slub.JobQueue()
    start_workers(forking, jobs, 2)
    call_many(0)
    join = fork(lambda: call_many(1000))
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(call_many, range(0, 400, 100)))
    join()


def test_forked_child_cannot_end_its_parents_job():
    jobs = slub.JobQueue(attempts=1)
    jobs.put(1)
    job = jobs.get()
    fork(job.ack)()
    fork(job.nack)()
    assert jobs.qsize() == 1
    pytest.raises(queue.Empty, jobs.get_nowait)


def test_job_outlives_the_close_of_its_queue():
    jobs = slub.JobQueue(name="closing")
    jobs.put(1)
    with jobs.get():
        jobs.close()
    jobs = slub.JobQueue(name="closing")
    assert jobs.empty()
    jobs.destroy()


def test_destroying_the_queue_ends_a_call():
    def destroy():
        wait_until(jobs.qsize)
        slub.JobQueue(name="doomed").destroy()

    jobs = slub.JobQueue(name="doomed")
    thread = threading.Thread(target=destroy)
    thread.start()
    pytest.raises(BrokenPipeError, jobs.call, 1, PATIENCE)
    thread.join()
