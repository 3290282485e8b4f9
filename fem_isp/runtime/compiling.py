"""Compiling forms, even where a killed run has left FFCx's cache locked."""

import re
from pathlib import Path

import ufl
from dolfinx import fem, jit

from fem_isp.runtime.errors import FemIspError
from fem_isp.runtime.parallel import on_root

_STALE_LOCK = re.compile(r"e\.g\. remove (.+\.c)\)")
_NO_CACHE = "the cache of compiled forms cannot be used: set XDG_CACHE_HOME to a folder that can be written."
_NO_COMPILER = "a form did not compile; is a C compiler installed?"


def compile_form(form: ufl.Form) -> fem.Form:
    """``dolfinx.fem.form``. Collective."""
    comm = form.ufl_domain().ufl_cargo().comm
    # FFCx leaves unused tables in its code, and no user can act on the compiler's warnings of them.
    options = {"cffi_extra_compile_args": [*jit.get_options()["cffi_extra_compile_args"], "-w"]}
    try:
        return fem.form(form, jit_options=options)
    except Exception as error:
        # Only rank 0 compiles, and only it knows the cause.
        message, is_storage = comm.bcast((str(error), isinstance(error, OSError)))
        if "cache load failed" in message:
            # On a machine with a cache of its own, ranks gave up waiting for the one that has now compiled.
            return fem.form(form, jit_options=options)
        if not (lock := _STALE_LOCK.search(message)):
            raise FemIspError(f"{_NO_CACHE if is_storage else _NO_COMPILER} {message}") from error
        on_root(comm, lambda: Path(lock[1]).unlink(missing_ok=True))
        return fem.form(form, jit_options=options)
