"""One process reads random keys of a shared dictionary, and checks every hundredth value."""

import contextlib
import itertools
import multiprocessing
import pickle
import random
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import redis
import rounds

import slub

KEYS_AT_ONCE = 100

# This reads all the keys, and returns the last one's value.
Read = Callable[[list[str]], Any]


def read_each(table: Any, keys: list[str]) -> Any:
    for key in keys:
        value = table[key]
    return value


@contextlib.contextmanager
def open_slub(entries: dict[str, Any]) -> Iterator[Read]:
    with slub.Map("bench", len(entries)) as table:
        table.update(entries.items())
        yield lambda keys: read_each(table, keys)


@contextlib.contextmanager
def open_manager(entries: dict[str, Any]) -> Iterator[Read]:
    with multiprocessing.Manager() as manager:
        table = manager.dict(entries)
        yield lambda keys: read_each(table, keys)


@contextlib.contextmanager
def redis_client() -> Iterator[Any]:
    """The server is private, has no TCP port and saves nothing."""
    assert redis.utils.HIREDIS_AVAILABLE
    with tempfile.TemporaryDirectory() as directory:
        path = f"{directory}/redis"
        command = ["setpriv", "--pdeathsig=TERM", "redis-server", "--port", "0", "--save", ""]
        command += ["--unixsocket", path, "--dir", directory]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
            try:
                while True:
                    assert server.poll() is None, "redis-server has ended"
                    with contextlib.suppress(redis.ConnectionError):
                        # This is faster than the usual pool of connections.
                        client = redis.Redis(unix_socket_path=path, single_connection_client=True)
                        break
                    time.sleep(0.01)
                yield client
            finally:
                server.terminate()


@contextlib.contextmanager
def open_redis(entries: dict[str, Any], is_pickled: bool, is_batched: bool) -> Iterator[Read]:
    with redis_client() as client:
        client.mset({k: pickle.dumps(v) for k, v in entries.items()} if is_pickled else entries)

        def read(keys: list[str]) -> Any:
            for stored in client.mget(keys) if is_batched else map(client.get, keys):
                value = pickle.loads(stored) if is_pickled else stored
            return value

        yield read


def main() -> None:
    side, (kind, size, total) = rounds.arguments()
    entries = {f"key-{n:012}": rounds.small_value(kind, int(size), n) for n in range(int(total))}
    # The keys are made anew in this order, so that fetching the next one misses no cache.
    order = [f"key-{n:012}" for n in random.Random(1).sample(range(len(entries)), len(entries))]
    groups = [order[at:at + KEYS_AT_ONCE] for at in range(0, len(order), KEYS_AT_ONCE)]
    questions = itertools.cycle([(keys, entries[keys[-1]]) for keys in groups])
    if side.startswith("redis"):
        store = open_redis(entries, kind != "bytes", side == "redis-mget")
    else:
        store = {"slub": open_slub, "manager": open_manager}[side](entries)

    with store as read:

        def ask(count: int) -> None:
            for keys, value in itertools.islice(questions, count // KEYS_AT_ONCE):
                assert read(keys) == value

        rounds.run(ask, KEYS_AT_ONCE)


if __name__ == "__main__":
    main()
