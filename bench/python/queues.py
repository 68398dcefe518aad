"""One process puts values, and another gets them. Both sides run the same code."""

import multiprocessing
from multiprocessing.connection import Connection
from typing import Any

import numpy
import rounds

import slub

side, (kind, size_text) = rounds.arguments()
size = int(size_text)
is_small = kind in ("bytes", "dict")
value = rounds.small_value(kind, size, 7) if is_small else numpy.full(size, 7, "u1")


def produce(values: Any, orders: Connection) -> None:
    while True:
        for _ in range(orders.recv()):
            values.put(value)


def main() -> None:
    values = (slub.Queue if side == "slub" else multiprocessing.Queue)(1000 if is_small else 4)
    orders, to_producer = multiprocessing.Pipe(duplex=False)
    multiprocessing.Process(target=produce, args=(values, orders), daemon=True).start()

    def consume_small(count: int) -> None:
        to_producer.send(count)
        for _ in range(count):
            got = values.get()
        assert got == value

    def consume_arrays(count: int) -> None:
        to_producer.send(count)
        for _ in range(count):
            got = values.get()
            assert (got.max() if kind == "read" else got[-1]) == 7

    if is_small:
        rounds.run(consume_small, 100)
    else:
        rounds.run(consume_arrays, 4 if size < 10_000_000 else 2)


if __name__ == "__main__":
    main()
