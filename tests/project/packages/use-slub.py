"""Uses an installed package with no daemon running, and prints the libslub.so that it loaded."""

import multiprocessing
import re
from pathlib import Path

import slub


def produce(jobs):
    slub.Map("results")["worker"] = "done"
    jobs.put({"frame": bytes(1 << 20)})


if __name__ == "__main__":
    jobs: slub.Queue[object] = slub.Queue(maxsize=8)
    results = slub.Map("results")
    worker = multiprocessing.get_context("fork").Process(target=produce, args=(jobs,))
    worker.start()
    assert jobs.get(timeout=60) == {"frame": bytes(1 << 20)}
    worker.join()
    assert results["worker"] == "done"
    libraries = set(re.findall(r"/\S*/libslub\.so\S*", Path("/proc/self/maps").read_text()))
    print("libslub:", *libraries or ["inside"])
