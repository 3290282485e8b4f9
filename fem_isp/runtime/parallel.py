"""Keeping the ranks in step: an exception on one rank alone, or other data there, would hang the others."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from fem_isp.runtime.errors import InputError

# Numbers count as the same if this share of the largest one's digits agree. Differentiating loses some.
_DIGITS = 0.5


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
    """Refuse things, given by name, that differ between ranks by more than rounding. Collective.

    The same program gives other last digits on another kind of processor.
    """
    if comm.size == 1:
        return
    parts = {}
    for name, thing in things.items():
        parts[name] = type(thing).__name__ if _is_record(thing) else thing
        if _is_record(thing):
            parts |= {f"{name} (its {field})": value for field, value in _fields(thing).items()}
    prints = comm.allgather({name: fingerprint(part) for name, part in parts.items()})
    for name in dict.fromkeys(name for each in prints for name in each):
        if len({each.get(name) for each in prints}) == 1:
            continue
        mine: list[np.ndarray] = []
        outline = fingerprint(parts[name], mine) if name in parts else None
        first_outline, first = any_size(comm).bcast((outline, mine))
        verdicts = comm.allgather(outline == first_outline and all(map(_within_rounding, mine, first)))
        if not all(verdicts):
            raise InputError(
                f"{name} differs between ranks 0 and {verdicts.index(False)}, but all must pass the same. "
                "Seed any random numbers, or give each rank a job of its own with `comm=MPI.COMM_SELF`."
            )


def fingerprint(value: object, inexact: list[np.ndarray] | None = None) -> bytes:
    """A digest of numbers, text and containers of them. Anything else counts by its kind alone.

    Given a list, floating-point numbers go into it, and count by their shape alone.
    """
    if _is_record(value):
        value = _fields(value)
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    digest = hashlib.sha1(usedforsecurity=False)
    is_float = isinstance(value, float | np.floating | np.ndarray) and np.asarray(value).dtype.kind == "f"
    if inexact is not None and is_float:
        inexact.append(np.asarray(value))
        digest.update(repr(inexact[-1].shape).encode())
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        digest.update(repr(value.shape).encode())
        digest.update(np.ascontiguousarray(value).data)
    elif isinstance(value, list | tuple):
        digest.update(b"".join(fingerprint(each, inexact) for each in value))
    elif isinstance(value, Real | str):
        digest.update(ascii(str(value) if isinstance(value, str) else float(value)).encode())
    else:
        digest.update(b"callable" if callable(value) else type(value).__name__.encode())
    return digest.digest()


def _within_rounding(one: np.ndarray, other: np.ndarray) -> bool:
    largest = np.abs(other[np.isfinite(other)]).max(initial=0)
    return np.allclose(one, other, 0, np.finfo(other.dtype).eps ** _DIGITS * largest, equal_nan=True)


def _is_record(value: object) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def _fields(record: object) -> dict[str, object]:
    # Notes are left out, since they may name each rank's own copy of a file.
    return {f.name: getattr(record, f.name) for f in dataclasses.fields(record) if f.name != "notes"}  # type: ignore[arg-type]
