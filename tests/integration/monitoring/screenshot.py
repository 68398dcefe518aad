#!/usr/bin/python3
"""Writes a picture of the page to the file that is named, while examples/leak.c fills a heap."""

import io
import os
import sys
import time

from PIL import Image

from browser import Browser
from rig import SLUB_PERSIST, Client, Daemon, World

SECONDS = 45


def stage(world):
    """Returns a daemon with a few steady clients, and what to call to let time pass."""
    daemon = Daemon(world, "--size", "6M")
    index, gateway, loader = (Client(daemon, name) for name in ("indexer", "gateway", "loader"))
    index.allocate("posting", 96, 7000)
    index.allocate("term", 48, 4000)
    gateway.allocate("packet", 2048, 180)
    gateway.allocate("connection", 320, 300)
    loader.allocate("route", 128, 2000, SLUB_PERSIST)
    loader.kill()
    world.start([os.environ["LEAK"]], world.dir / "log",
                env={**os.environ, "SLUB_SOCKET": daemon.socket})

    def work(seconds):
        for _ in range(seconds * 4):
            gateway.allocate("session", 512, 1)
            time.sleep(0.25)
    return daemon, work


def main(path):
    with World() as world, Browser() as browser:
        daemon, work = stage(world)
        browser.open(daemon.url)
        work(SECONDS)
        browser.resize(1280, browser.script(
            "document.activeElement.blur(); return document.body.offsetHeight"))
        work(1)
        picture = Image.open(io.BytesIO(browser.driver.get_screenshot_as_png())).convert("RGB")
    picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


if __name__ == "__main__":
    main(sys.argv[1])
