"""The histories that record.py has made, as the daemon's trend and top see them today."""

import functools
import json
import lzma
import os
import subprocess
from pathlib import Path

DIRECTORY = Path(__file__).parent / "histories"
NAMES = sorted(path.stem for path in DIRECTORY.glob("*.xz"))


@functools.cache
def replay(name):
    """Returns the moments of a history, as replay.c describes them."""
    history = lzma.decompress((DIRECTORY / f"{name}.xz").read_bytes())
    lines = subprocess.run(os.environ["REPLAY"], input=history, stdout=subprocess.PIPE,
                           check=True).stdout.splitlines()
    moments = [json.loads(line) for line in lines]
    # The general caches that are unused would be most of what a test sends to the browser.
    for moment in moments:
        caches = moment["statistics"]["caches"]
        caches[:] = [cache for cache in caches
                     if cache["slab_bytes"] or not cache["name"].startswith("kmalloc-")]
    return moments
