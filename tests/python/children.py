"""What the tests run in other processes. It is apart from them so that spawning stays quick."""

import os
import signal

import slub

kept: list[slub.Queue[int]] = []


def echo(requests, replies):
    while (value := requests.get()) is not None:
        replies.put(value)


def forward_one(requests, replies):
    replies.put(requests.get())


def flood(values):
    while True:
        values.put(bytes(300_000))
        values.put(["small"])


def drain(values):
    while True:
        values.get()


def keep_queue(values):
    kept.append(values)


def put_square(number):
    kept[0].put(number * number)


def count_in(cache, first, results):
    results.put(cache.setdefault("winner", first))
    cache[f"from {first}"] = first


def serve(jobs):
    """Doubles numbers. A pair has the way to fail, and the attempt that no longer does."""
    while True:
        try:
            with jobs.get() as job:
                if not isinstance(job.value, tuple):
                    job.reply(job.value * 2)
                    continue
                how, good_attempt = job.value
                if how == "reply and die" or job.attempts >= good_attempt:
                    job.reply(job.attempts)
                if job.attempts < good_attempt and how == "raise":
                    raise LookupError("no such row")
                if job.attempts < good_attempt:
                    os.kill(os.getpid(), signal.SIGKILL)
        except LookupError:
            pass


def call(jobs, value):
    jobs.call(value)
