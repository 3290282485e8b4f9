"""Compiling, loading and calling a little C, with the compiler that FFCx needs anyway."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_isp.runtime.errors import FemIspError
from fem_isp.runtime.parallel import together

# Unless a caller allows fused multiply-adds, a loop and its transpose round alike, however vectorised.
_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off", "-shared", "-fPIC")


class Struct:
    """A C struct whose members, in this order, each take eight bytes. It keeps alive what it points to.

    An int is a ``ptrdiff_t``, a float a ``double`` and None a null pointer. Another Struct, or a library's
    function, is a pointer to it. An array is a pointer to its numbers, as ``ptrdiff_t`` or ``double``.
    """

    def __init__(self, *members: Any) -> None:
        self._members = [
            np.ascontiguousarray(each, float if each.dtype.kind == "f" else np.intp)
            if isinstance(each, np.ndarray)
            else each
            for each in members
        ]
        self._words = np.array([_word(each) for each in self._members], np.int64)
        self.pointer = ctypes.c_void_p(self._words.ctypes.data)


def _word(member: Any) -> int:
    if isinstance(member, Struct):
        return member.pointer.value or 0
    if isinstance(member, np.ndarray):
        return member.ctypes.data
    if callable(member):
        return ctypes.cast(member, ctypes.c_void_p).value or 0
    return int(np.float64(member).view(np.int64) if isinstance(member, float) else member or 0)


def load_together(name: str, code: str, comm: MPI.Comm, flags: tuple[str, ...] = ()) -> ctypes.CDLL:
    """Once in a process. Rank 0 compiles first, so that the others find its work in the cache. Collective."""
    together(comm, lambda: comm.rank == 0 and load_once(name, code, flags))
    return together(comm, lambda: load_once(name, code, flags))


def load_library(name: str, code: str, flags: tuple[str, ...] = ()) -> ctypes.CDLL:
    """From the user's cache, or compiled now. Not collective, and safe for many processes at once."""
    stem = f"{name}-{_digest(repr((code, _FLAGS, flags, _processor())).encode())}"
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "fem_isp")
    with suppress(OSError):
        for cached in cache.glob(f"{stem}-*.so"):
            # Loading a file that was cut short would kill the process, so each is named after its content.
            if cached.stem == f"{stem}-{_digest(cached.read_bytes())}":
                return ctypes.CDLL(str(cached))
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            library = _compile(Path(folder, name), code, flags)
            # A rename is atomic, so nobody loads half a file and no lock can be left behind.
            cached = library.replace(cache / f"{stem}-{_digest(library.read_bytes())}.so")
        return ctypes.CDLL(str(cached))
    try:
        with tempfile.TemporaryDirectory() as folder:
            return ctypes.CDLL(str(_compile(Path(folder, name), code, flags)))
    except OSError as error:
        raise FemIspError(
            f"compiled code cannot be kept or loaded: set XDG_CACHE_HOME to a folder that allows it. {error}"
        ) from error


load_once = functools.cache(load_library)


def _compile(stem: Path, code: str, flags: tuple[str, ...]) -> Path:
    source, library = stem.with_suffix(".c"), stem.with_suffix(".so")
    source.write_text(code, encoding="utf-8")
    for tuning in (["-march=native"], []):
        try:
            command = [*shlex.split(os.environ.get("CC") or "cc"), *_FLAGS, *flags, *tuning]
            command += [str(source), "-o", str(library), "-lm"]
            subprocess.run(command, check=True, capture_output=True, text=True, stdin=subprocess.DEVNULL)
            return library
        except (OSError, subprocess.CalledProcessError) as error:
            cause = getattr(error, "stderr", None) or error
    raise FemIspError(f"{source.name} did not compile; is a C compiler installed, or named by CC? {cause}")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _processor() -> list[str]:
    """What tells one kind of processor from another: a cluster's nodes may share a cache and differ."""
    lines = []
    with suppress(OSError), open("/proc/cpuinfo") as file:
        lines = [line for line in file if line.startswith(("flags", "Features"))]
    return [platform.system(), platform.machine(), *lines[:1]]
