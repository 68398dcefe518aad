"""Receiving, sending and calling under asyncio."""

import asyncio
import queue

import children
import pytest
from support import PATIENCE, active_bytes, channel_count, wait_until

import slub


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, PATIENCE))


def test_tasks_share_a_queue(forking):
    async def send():
        for number in range(200):
            await requests.put_async(number)

    async def main():
        return await asyncio.gather(send(), *(replies.get_async() for _ in range(200)))

    requests, replies = slub.Queue(8), slub.Queue()
    forking.Process(target=children.echo, args=(requests, replies)).start()
    assert sorted(run(main())[1:]) == list(range(200))


def test_timeouts():
    values, jobs = slub.Queue(1), slub.JobQueue()
    pytest.raises(queue.Empty, run, values.get_async(0.01))
    values.put(1)
    pytest.raises(queue.Full, run, values.put_async(2, 0.01))
    pytest.raises(TimeoutError, run, jobs.call_async(1, 0.01)).match("no reply")
    with run(jobs.get_async()) as job:
        job.reply("too late")
    values.get()
    wait_until(lambda: active_bytes() == 0)


def test_cancelling_loses_no_message():
    async def main():
        got = []
        for number in range(60):
            task = asyncio.create_task(values.get_async())
            await asyncio.sleep(0)
            values.put(number)
            for _ in range(number % 6):
                await asyncio.sleep(0.0002)
            task.cancel()
            try:
                got.append(await task)
            except asyncio.CancelledError:
                got.append(values.get_nowait())
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(values.get_async(), 0.0001)
        return got

    values = slub.Queue()
    assert run(main()) == list(range(60))


def test_close_ends_every_wait():
    async def main():
        waits = asyncio.gather(values.get_async(), values.get_async(), return_exceptions=True)
        await asyncio.sleep(0)
        values.close()
        return await waits

    values = slub.Queue()
    assert [type(error) for error in run(main())] == [ValueError, ValueError]


def test_many_calls_share_few_inboxes(forking):
    async def main():
        calls = asyncio.gather(*(jobs.call_async(number) for number in range(1500)))
        abandoned = asyncio.create_task(jobs.call_async(bytes(1000)))
        await asyncio.sleep(0)
        assert jobs.qsize() == 1501 and channel_count() < 10
        abandoned.cancel()
        gate.put(None)
        assert await calls == list(range(0, 3000, 2))
        with pytest.raises(slub.JobError):
            await jobs.call_async(("raise", 9))

    jobs, gate = slub.JobQueue(), slub.Queue()
    forking.Process(target=lambda: (gate.get(), children.serve(jobs))).start()
    run(main())
    wait_until(lambda: active_bytes() == 0)
