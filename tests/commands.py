"""Running programs as a user would."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
# MPICH's waiting ranks then sleep, and leave the cores to those with work.
_NO_BUSY_WAITING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "30",
}


def environment(**changes):
    """With this Python's programs first on the path, and with bytecode kept from one program to the next."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return {**_NO_BUSY_WAITING, **os.environ, "PATH": path, "PYTHONDONTWRITEBYTECODE": "", **changes}


def run(*words, ranks=1, cwd=None, **variables):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, *map(str, words)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=240, cwd=cwd, env=environment(**variables)
    )
