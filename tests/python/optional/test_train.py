"""Runs examples/train.py, and kills its workers."""

import os
import signal
import subprocess
import sys
from pathlib import Path

EXAMPLE = Path(__file__).parents[3] / "examples/train.py"
BATCHES = 200


def test_each_batch_is_trained_on_once():
    workers, numbers, losses, kills = [], [], [], 0
    with subprocess.Popen([sys.executable, EXAMPLE], stdout=subprocess.PIPE, text=True) as trainer:
        try:
            for words in map(str.split, trainer.stdout or ()):
                if words[0] == "started":
                    workers.append(int(words[2]))
                    continue
                numbers.append(int(words[1].rstrip(":")))
                losses.append(float(words[3]))
                # One worker dies, and then both at once.
                for _ in range({20: 1, 40: 2, 60: 1, 80: 2}.get(len(numbers), 0)):
                    os.kill(workers.pop(0), signal.SIGKILL)
                    kills += 1
            assert trainer.wait() == 0
        finally:
            trainer.terminate()
    assert sorted(numbers) == list(range(BATCHES))
    assert (kills, len(workers)) == (6, 2)
    # Images that were damaged, or were not those of their labels, would teach it nothing.
    assert losses[0] > 2 and max(losses[-20:]) < 0.5
