"""Keeping the ranks in step: an exception on one rank alone, or other data there, would hang the others."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from fem_isp.runtime.errors import InputError


def any_size(comm: MPI.Comm) -> pkl5.Intracomm:
    """The same communicator, whose ``bcast``, ``allgather`` and ``alltoall`` go beyond pickle's 2 GiB."""
    return pkl5.Intracomm(comm)


def together[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task that does not communicate on every rank. If it fails on one, it fails on all."""
    failure = None
    try:
        value = task()
    except Exception as error:
        failure = error
    failures = [error for error in comm.allgather(failure) if error is not None]
    if failures:
        raise failure or failures[0]
    return value


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0 alone, and give every rank its value or its exception."""
    return any_size(comm).bcast(together(comm, lambda: task() if comm.rank == 0 else None))


def require_same(comm: MPI.Comm, things: Mapping[str, object]) -> None:
    """Refuse things, given by name, that differ between ranks. Collective."""
    if comm.size == 1:
        return
    prints = {}
    for name, thing in things.items():
        prints[name] = fingerprint(type(thing).__name__ if _is_record(thing) else thing)
        if _is_record(thing):
            prints |= {f"{name} (its {field})": fingerprint(value) for field, value in _fields(thing).items()}
    first, *others = comm.allgather(prints)
    for rank, other in enumerate(others, 1):
        if differing := [name for name in first | other if first.get(name) != other.get(name)]:
            raise InputError(
                f"{differing[0]} differs between ranks 0 and {rank}, but all must pass the same. Seed any "
                "random numbers, or give each rank a job of its own with `comm=MPI.COMM_SELF`."
            )


def fingerprint(value: object) -> bytes:
    """A digest of numbers, text and containers of them. Anything else counts by its kind alone."""
    if _is_record(value):
        value = _fields(value)
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    digest = hashlib.sha1(usedforsecurity=False)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        digest.update(repr(value.shape).encode())
        digest.update(np.ascontiguousarray(value).data)
    elif isinstance(value, list | tuple):
        digest.update(b"".join(map(fingerprint, value)))
    elif isinstance(value, Real | str):
        digest.update(ascii(str(value) if isinstance(value, str) else float(value)).encode())
    else:
        digest.update(b"callable" if callable(value) else type(value).__name__.encode())
    return digest.digest()


def _is_record(value: object) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def _fields(record: object) -> dict[str, object]:
    # Notes may name each rank's own copy of a file.
    return {f.name: getattr(record, f.name) for f in dataclasses.fields(record) if f.name != "notes"}  # type: ignore[arg-type]
