"""Compiling forms, even where FFCx's cache was left locked, cut short or partly purged."""

import functools
import re
import struct
from contextlib import suppress
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import ufl
from dolfinx import fem, jit

from fem_isp.runtime.errors import FemIspError
from fem_isp.runtime.parallel import on_root, together

_STALE_LOCK = re.compile(r"e\.g\. remove (.+\.c)\)")
_NO_CACHE = "the cache of compiled forms cannot be used: set XDG_CACHE_HOME to a folder that can be written."
_NO_COMPILER = "a form did not compile; is a C compiler installed?"


def compile_form(form: ufl.Form) -> fem.Form:
    """``dolfinx.fem.form``. Collective."""
    comm = form.ufl_domain().ufl_cargo().comm
    # FFCx leaves unused tables in its code, and no user can act on the compiler's warnings of them.
    options = {"cffi_extra_compile_args": [*jit.get_options()["cffi_extra_compile_args"], "-w"]}
    cache = Path(jit.get_options()["cache_dir"])
    together(comm, lambda: _clear_damaged_once(cache))
    try:
        return fem.form(form, jit_options=options)
    except Exception as error:
        # Only rank 0 compiles, and only it knows the cause.
        message, is_storage = comm.bcast((str(error), isinstance(error, OSError)))
        # On a machine with a cache of its own, ranks may give up waiting for the one that has now compiled.
        if not (comm.allreduce(_clear_damaged(cache)) or "cache load failed" in message):
            if not (lock := _STALE_LOCK.search(message)):
                raise FemIspError(f"{_NO_CACHE if is_storage else _NO_COMPILER} {message}") from error
            on_root(comm, lambda: Path(lock[1]).unlink(missing_ok=True))
        return fem.form(form, jit_options=options)


def _clear_damaged(cache: Path) -> int:
    """Remove the forms that FFCx has marked as ready but could not load, and count them."""
    count = 0
    for marker in cache.glob("libffcx_*.c.cached"):
        source = marker.with_suffix("")
        module = source.with_suffix(EXTENSION_SUFFIXES[0])
        # Another version of Python names its modules otherwise.
        if source.exists() and (_is_whole(module) or any(map(_is_whole, cache.glob(f"{source.stem}.*.so")))):
            continue
        with suppress(OSError):
            # Of the jobs that start together, only the one that removes the marker goes on.
            marker.unlink()
            count += 1
            module.unlink(missing_ok=True)
            source.unlink()
    return count


_clear_damaged_once = functools.cache(_clear_damaged)


def _is_whole(module: Path) -> bool:
    """An ELF file ends with its table of sections. Loading one that was cut short kills the process."""
    try:
        with module.open("rb") as file:
            magic, table, entry_size, entries = struct.unpack("=4s36xQ10xHH", file.read(62))
        return magic != b"\x7fELF" or module.stat().st_size >= table + entry_size * entries
    except (FileNotFoundError, struct.error):
        return False
    except OSError:
        return True
