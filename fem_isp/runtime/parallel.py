"""Keeping the ranks in step: an exception on one rank alone would hang the others."""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI


def together[T](comm: "MPI.Comm", task: Callable[[], T]) -> T:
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


def on_root[T](comm: "MPI.Comm", task: Callable[[], T]) -> T:
    """Run a task on rank 0 alone, and give every rank its value or its exception."""
    return comm.bcast(together(comm, lambda: task() if comm.rank == 0 else None))
