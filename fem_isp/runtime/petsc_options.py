"""Options for one PETSc object, kept out of the way of all others."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from petsc4py import PETSc

_counter = itertools.count()


def new_prefix() -> str:
    return f"fem_isp_{next(_counter)}_"


def stored_options(prefix: str) -> dict[str, str | None]:
    """What PETSc's global database holds under a prefix, which is taken off. A bare flag has None.

    ``getAll`` serves for the names alone. It cuts a value at its first space, and under a prefix it takes
    the next option's name for a bare flag's value.
    """
    database, stored = PETSc.Options(), {}
    for name in database.getAll():
        if name.lower().startswith(prefix.lower()):
            was_used = database.used(name)
            stored[name[len(prefix) :].lower()] = value = database.getString(name, "") or None
            if not was_used:
                # Reading marked the option as used. Setting it afresh clears that mark.
                del database[name]
                database[name] = value
    return stored


@contextlib.contextmanager
def options_set(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put options into PETSc's global database for a while, and then put back what it held."""
    database, before = PETSc.Options(prefix), stored_options(prefix)
    try:
        for key, value in options.items():
            database[key] = value
        yield
    finally:
        for key in options:
            if key.lower() in before:
                database[key] = before[key.lower()]
            else:
                del database[key]
