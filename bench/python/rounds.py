"""A driver's side of the method, as bench/support/rounds.c is for the drivers in C."""

import sys
import time
from collections.abc import Callable
from typing import Any

# Longer than a round in C, since each begins by waking a process and filling a pipeline.
ROUND_TIME = 0.01
WARM_UP_TIME = 0.1


def arguments() -> tuple[str, list[str]]:
    """Returns the side, and the parts of the workload's name."""
    if len(sys.argv) != 4 or sys.argv[3] != "--paced":
        sys.exit("bench/python/run starts this program")
    return sys.argv[1], sys.argv[2].split("-")


def small_value(kind: str, size: int, number: int) -> Any:
    if kind == "bytes":
        return number.to_bytes(size, "little")
    return {"id": number, "user": "someone", "score": 0.5, "tags": ["new", "paid"]}


def run(operate: Callable[[int], None], least: int) -> None:
    """Runs a round for each byte of input, and prints the nanoseconds for one operation.

    `operate` does a multiple of `least` operations. It begins and ends with all processes idle, so
    that no side works ahead during another's round.
    """
    multiple = 1

    def round_run() -> float:
        nonlocal multiple
        count, start = multiple * least, time.perf_counter()
        operate(count)
        elapsed = time.perf_counter() - start
        multiple = max(1, round(multiple * min(4, max(1 / 4, ROUND_TIME / elapsed))))
        return elapsed / count

    end = time.perf_counter() + WARM_UP_TIME
    while time.perf_counter() < end:
        round_run()
    while sys.stdin.buffer.read(1):
        # The other drivers have had the CPUs' caches since the last round.
        if multiple > 1:
            operate(multiple // 2 * least)
        print(f"{round_run() * 1e9:.6g}", flush=True)
