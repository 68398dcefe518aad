"""A web application for gunicorn, whose workers share one table of vectors and a pool of searchers.

    GET /vector/7     answers with that row of the table
    GET /nearest/7    answers with the numbers of the five rows that are nearest to it

`gunicorn --workers 4 --preload web:app` serves it, and `python3 web.py` is one searcher. They all
need the same $SLUB_SOCKET. Kill any worker or searcher: only a killed worker's own request is lost.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy

import slub

ROWS, COLUMNS = 20_000, 64

tables = slub.Map("web-tables", 10)
answers = slub.Map("web-answers", 100, evict=True)
searches = slub.JobQueue(1000, name="web-searches", attempts=5)

if "vectors" not in tables:
    tables.setdefault("vectors", numpy.random.default_rng(1).random((ROWS, COLUMNS), "f"))
# However many processes there are, the table is in memory once.
vectors = tables["vectors"]


def nearest(row: int) -> Any:
    found = answers.get(str(row))
    if found is None:
        found = answers[str(row)] = searches.call(vectors[row], timeout=20)
    return found


def app(environ: dict[str, Any], start_response: Callable[..., object]) -> list[bytes]:
    route, _, number = environ["PATH_INFO"].rpartition("/")
    row = int(number) if number.isdecimal() and len(number) < 10 else ROWS
    if route not in ("/vector", "/nearest") or row >= ROWS:
        status, answer = "404 Not Found", f"try /vector/N or /nearest/N, with N below {ROWS}"
    else:
        try:
            array = vectors[row] if route == "/vector" else nearest(row)
            status, answer = "200 OK", array.tolist()
        except (TimeoutError, slub.JobError):
            status, answer = "503 Service Unavailable", "no searcher has answered"
    body = json.dumps(answer).encode() + b"\n"
    start_response(
        status, [("Content-Type", "application/json"), ("Content-Length", str(len(body)))]
    )
    return [body]


def search() -> None:
    while True:
        # If this process dies in the block, another searcher gets the job.
        with searches.get() as job:
            distances = ((vectors - job.value) ** 2).sum(axis=1)
            job.reply(distances.argsort()[:5])


if __name__ == "__main__":
    search()
