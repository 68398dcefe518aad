"""The commands slubd and slubctl that pip installs, which run the wheel's slim programs.

An environment's commands come first on the path, so they would hide a full installation, with its
gateway. They therefore run that one if it has the same version.
"""

import os
import signal
import subprocess
import sys
from importlib import resources
from pathlib import Path
from typing import NoReturn


def _is_native(program: Path) -> bool:
    """A script may be this command again, or a shim that leads back to it."""
    try:
        with program.open("rb") as file:
            return file.read(4) == b"\x7fELF"
    except OSError:
        return False


def _version(program: Path) -> bytes:
    try:
        return subprocess.run([program, "--version"], capture_output=True).stdout
    except OSError:
        return b""


def _choose(name: str) -> Path:
    own = Path(str(resources.files("slub") / "bin" / name))
    for directory in filter(os.path.isabs, os.get_exec_path()):
        other = Path(directory, name)
        if _is_native(other) and _version(other) == _version(own):
            return other
    return own


def _run(name: str) -> NoReturn:
    program = _choose(name)
    # Python ignores these signals, and the program would inherit that.
    for number in signal.SIGPIPE, signal.SIGXFSZ:
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execv(program, [str(program), *sys.argv[1:]])
    except OSError as error:
        sys.exit(f"{name}: cannot run {program}: {error.strerror}")


def slubd() -> NoReturn:
    _run("slubd")


def slubctl() -> NoReturn:
    _run("slubctl")
