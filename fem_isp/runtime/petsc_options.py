"""Options for one PETSc object, kept out of the way of all others."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from petsc4py import PETSc

_counter = itertools.count()


def new_prefix() -> str:
    return f"fem_isp_{next(_counter)}_"


@contextlib.contextmanager
def options_set(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put options into PETSc's global database for a while."""
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]
