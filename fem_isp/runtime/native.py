"""Compiling and loading a small C file, with the compiler that FFCx needs anyway."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from fem_isp.runtime.errors import FemIspError

# Without fused multiply-adds, a loop and its transpose round alike however each is vectorised.
_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off", "-shared", "-fPIC")


def load_library(source: Path) -> ctypes.CDLL:
    """From the user's cache, or compiled now. Not collective, and safe for many processes at once."""
    key = hashlib.sha256(source.read_bytes() + repr((_FLAGS, _processor())).encode()).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "fem_isp")
    cached = cache / f"{source.stem}-{key}.so"
    with suppress(OSError):
        return ctypes.CDLL(str(cached))
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            # A rename is atomic, so nobody loads half a file and no lock can be left behind.
            _compile(source, Path(folder)).replace(cached)
        return ctypes.CDLL(str(cached))
    try:
        with tempfile.TemporaryDirectory() as folder:
            return ctypes.CDLL(str(_compile(source, Path(folder))))
    except OSError as error:
        raise FemIspError(
            f"compiled code cannot be kept or loaded: set XDG_CACHE_HOME to a folder that allows it. {error}"
        ) from error


def _compile(source: Path, folder: Path) -> Path:
    library, compiler = folder / f"{source.stem}.so", shlex.split(os.environ.get("CC") or "cc")
    for tuning in (["-march=native"], []):
        try:
            command = [*compiler, *_FLAGS, *tuning, str(source), "-o", str(library), "-lm"]
            subprocess.run(command, check=True, capture_output=True, text=True, stdin=subprocess.DEVNULL)
            return library
        except (OSError, subprocess.CalledProcessError) as error:
            cause = getattr(error, "stderr", None) or error
    raise FemIspError(f"{source.name} did not compile; is a C compiler installed, or named by CC? {cause}")


def _processor() -> list[str]:
    """What tells one kind of processor from another: a cluster's nodes may share a cache and differ."""
    lines = []
    with suppress(OSError), open("/proc/cpuinfo") as file:
        lines = [line for line in file if line.startswith(("flags", "Features"))]
    return [platform.system(), platform.machine(), *lines[:1]]
