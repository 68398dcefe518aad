#!/usr/bin/python3
"""What the daemon finds and top says, at every second of the recorded histories.
test-page.py checks that the page agrees with top."""

import math
import os
import re
import time

from history import replay
from rig import KIB, SLUB_MERGE, Client, Daemon, expect, run, run_cases


def between(name, start, end=math.inf):
    moments = [moment for moment in replay(name) if start <= moment["seconds"] < end]
    assert moments
    return moments


def trend_of(moment):
    return moment["statistics"]["trend"]


def growers_of(moment):
    return [(each["kind"], each["name"], each["cache"]) for each in trend_of(moment)["growers"]]


def expect_steady(name, start, end=math.inf):
    for moment in between(name, start, end):
        expect((growers_of(moment), trend_of(moment)["full_in_seconds"]), ([], 0))
        assert moment["top"][1] in ("Growth is being measured", "Growth 0: nothing keeps growing")


def expect_growers(name, start, growers, rate, line, end=math.inf, error=0.1):
    """They are named from `start` on, and nobody else ever is."""
    for moment in replay(name):
        assert {each[:2] for each in growers_of(moment)} <= {each[:2] for each in growers}, moment
    for moment in between(name, start, end):
        expect(growers_of(moment), growers)
        assert math.isclose(trend_of(moment)["growth"], rate, rel_tol=error), trend_of(moment)
        assert re.fullmatch(rf"Growth \+[\d.]+[KM]/s{line}", moment["top"][1]), moment["top"]


FULL, PID, RATE = r", full in \d+ \w+; fastest: ", r"\(pid \d+\)", r"\+[\d.]+[KM]/s"


def test_a_small_cache_leaks_beside_eight_large_ones(_):
    expect_growers("ninth_cache", 9, [("client", "server", "token")], 20 * KIB,
                   f"{FULL}server {PID} {RATE} in token", error=0.05)
    last = replay("ninth_cache")[-1]
    assert re.search(r"\+20.0K/s .* token +table-\d$", last["top"][-1]), last["top"]
    assert math.isclose(trend_of(last)["full_in_seconds"],
                        last["statistics"]["free_bytes"] / (20 * KIB), rel_tol=0.05)


def test_a_worker_that_is_restarted_is_not_the_leaker(_):
    expect_growers("restarted_worker", 12, [("persistent", "leak", "session")], 35 * KIB,
                   rf"{FULL}leak \(persistent\) {RATE} in session", error=0.4)


def test_one_burst_is_no_growth(_):
    expect_steady("one_burst", 0)


def test_the_video_example_is_steady(_):
    expect_steady("video", 0)


def test_the_death_of_a_large_client_hides_no_leak(_):
    expect_growers("large_client_dies", 9, [("client", "leaker", "buf")], 128 * KIB,
                   f"{FULL}leaker {PID} {RATE} in buf")


def test_the_warning_about_failures_ends(_):
    def failing(moment):
        return [cache["name"] for cache in moment["statistics"]["caches"] if cache["failing"]]
    for start, end, wanted in (0, 11, []), (14, 29, ["blob"]), (32, math.inf, []):
        for moment in between("failures_end", start, end):
            expect(failing(moment), wanted)
    expect_steady("failures_end", 19)


def test_two_slow_leakers_stand_out_from_large_noise(_):
    expect_growers("two_leakers_among_noise", 9,
                   [("client", "mixed", "handle"), ("client", "slow", "entry")], 6 * KIB,
                   f"{FULL}mixed {PID} {RATE} in handle; 1 more")


def test_only_the_first_worker_that_warms_up_is_named(_):
    expect_growers("warming_workers", 8, [("client", "worker", "warm")], 1280 * KIB,
                   f"{FULL}worker {PID} {RATE} in warm", end=12)
    expect_steady("warming_workers", 18)


def test_short_lived_processes_leak_as_one_program(_):
    expect_growers("short_lived_leakers", 22, [("persistent", "job", "result")], 10 * KIB,
                   rf"{FULL}job \(persistent\) {RATE} in result", error=0.2)


def test_workers_that_never_end_are_named_together(_):
    expect_growers("workers_pile_up", 15, [("clients", "worker", "")], 256 * KIB,
                   rf"{FULL}worker \(ever more clients\) {RATE}")


def test_a_reader_that_never_releases_is_named(_):
    expect_growers("stuck_reader", 9, [("reader", "reader", "version")], 128 * KIB,
                   f"{FULL}reader {PID} pins {RATE} in version")


def test_a_channel_that_fills_will_not_fill_the_heap(_):
    expect_growers("backlog", 9, [("channel", "frames", "")], 160 * KIB,
                   f"; fastest: channel frames {RATE}", end=40)
    expect_steady("backlog", 46)


def test_the_daemon_watches_while_nobody_asks(world):
    daemon = Daemon(world)
    leaker = Client(daemon, "leaker")
    leaker.call("create", "token", 200, SLUB_MERGE)

    def top():
        return run(os.environ["SLUBCTL"], "--socket", daemon.socket, "top").splitlines()[1]

    # A question causes a count, but these few cannot make the seven rises that growth takes.
    for _ in range(5):
        for _ in range(90):
            leaker.allocate("token", 200, 8)
            time.sleep(0.1)
        if "fastest" in (line := top()):
            break
    assert re.fullmatch(rf"Growth {RATE}{FULL}leaker {PID} {RATE} in \S+ \(token\)", line), line

    daemon.kill()
    daemon.start()
    expect(top(), "Growth is being measured")


run_cases(globals())
