"""Running programs as a user would."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def environment(**changes):
    """With this Python's programs first on the path."""
    return {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", **changes}


def run(*words, ranks=1, cwd=None, **variables):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, *map(str, words)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=240, cwd=cwd, env=environment(**variables)
    )
