"""Running programs as a user would."""

import contextlib
import fcntl
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


class Cores:
    """Shares the cores among pytest's workers. Ranks spin while they wait, so a job of several takes all."""

    file = None

    @classmethod
    @contextlib.contextmanager
    def held(cls, how, afterwards):
        if cls.file:
            fcntl.flock(cls.file, how)
        try:
            yield
        finally:
            if cls.file:
                fcntl.flock(cls.file, afterwards)

    @classmethod
    def one(cls):
        return cls.held(fcntl.LOCK_SH, fcntl.LOCK_UN)

    @classmethod
    def all(cls):
        return cls.held(fcntl.LOCK_EX, fcntl.LOCK_SH)


def environment(**changes):
    """With this Python's programs first on the path."""
    return {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", **changes}


def run(*words, ranks=1, cwd=None, **variables):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, *map(str, words)]
    with Cores.all() if ranks > 1 or "mpirun" in " ".join(command) else contextlib.nullcontext():
        return subprocess.run(
            command, capture_output=True, text=True, timeout=240, cwd=cwd, env=environment(**variables)
        )
