"""What the tests share. Spawned children import this too, so it does without pytest and NumPy."""

import json
import os
import subprocess
import sys
import textwrap
import time
import traceback

PATIENCE = 30  # seconds, for what should happen at once


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)


def slubctl(*words):
    command = [os.environ["SLUBCTL"], "--json", *words]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def active_bytes():
    """Checks the heap too, which makes the count exact."""
    slubctl("check")
    return int(slubctl("meminfo")["active_bytes"])


def channel_count():
    return len(slubctl("channels").get("channels", []))


def is_in_heap(array):
    return array.base.is_in_heap


def is_asleep(pid):
    with open(f"/proc/{pid}/stat") as status:
        return status.read().rpartition(")")[2].split()[0] == "S"


def fork(function):
    """Runs the function in a child, and returns what waits for its success."""
    pid = os.fork()
    if not pid:
        try:
            function()
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)

    def join():
        assert os.waitpid(pid, 0)[1] == 0

    return join


def finish(process):
    process.join(PATIENCE)
    assert process.exitcode == 0


def kill(process):
    process.kill()
    process.join()


def run_script(path, text, *arguments, private=False):
    """Returns the output of a program that must succeed in silence, without a heap if `private`."""
    path.write_text(textwrap.dedent(text))
    environment = dict(os.environ, TMPDIR=os.environ["SHORT_TMPDIR"])
    if private:
        del environment["SLUB_SOCKET"]
    result = subprocess.run(
        [sys.executable, path, *arguments],
        env=environment,
        capture_output=True,
        text=True,
        timeout=4 * PATIENCE,
    )
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout
