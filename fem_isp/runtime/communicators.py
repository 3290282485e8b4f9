"""Keeping MPI's communicators from running out. MPICH has 2048, and a mesh with a Function takes about 5.

So when many are kept, equal meshes are shared; and when few communicators are left, the oldest of whatever
can be made again is let go. Ranks collect their garbage at different times, so they agree on each choice.
"""

import contextlib
import gc
import itertools
import weakref
from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from fem_isp.runtime.errors import FemIspError

# Over twice what one reconstruction holds at its peak.
_SPARE = 128
# Up to this many, each result has meshes of its own, which its user may move or scale.
_UNSHARED = 32

_LEDGER = MPI.Comm.Create_keyval()
_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


class _Ledger:
    """What was made on one communicator, under numbers that are the same on all its ranks."""

    def __init__(self) -> None:
        self.numbers = itertools.count()
        self.releases: dict[int, weakref.WeakMethod[Callable[[], None]]] = {}
        self.things: dict[int, tuple[bytes, weakref.ref[Any]]] = {}


def private(comm: MPI.Comm) -> MPI.Comm:
    """One duplicate for as long as ``comm`` lives, whose messages cannot meet the user's. Collective."""
    if comm.Get_attr(_PRIVATE) is None:
        comm.Set_attr(_PRIVATE, comm.Dup())
    return comm.Get_attr(_PRIVATE)  # type: ignore[return-value]


def make_room(comm: MPI.Comm) -> None:
    """See that there are communicators for another job. Collective."""
    # On several ranks, PETSc frees dropped objects only when it is told to.
    PETSc.garbage_cleanup(comm)
    if _has_room(comm):
        return
    releases = _ledger(comm).releases
    while True:
        gc.collect()
        PETSc.garbage_cleanup(comm)
        if _has_room(comm):
            return
        methods = {number: method for number, reference in releases.items() if (method := reference())}
        if not (held := _on_all_ranks(comm, methods)):
            raise FemIspError(
                "MPI has run out of communicators, since each mesh holds a few: keep fewer meshes and "
                "Functions, or keep each result's `image` in place of its `source`"
            )
        for number in held[: (len(held) + 1) // 2]:
            del releases[number]
            methods[number]()


def release_if_short(comm: MPI.Comm, release: Callable[[], None]) -> None:
    """Have this method called if communicators run short while its object lives. Collective."""
    ledger = _ledger(comm)
    ledger.releases = {n: held for n, held in ledger.releases.items() if held() not in (None, release)}
    ledger.releases[next(ledger.numbers)] = weakref.WeakMethod(release)


def shared[T](comm: MPI.Comm, thing: T, fingerprint: Callable[[T], bytes]) -> T:
    """The thing itself; or, once many are kept, an earlier one with the same fingerprint. Collective."""
    ledger, key = _ledger(comm), fingerprint(thing)
    living = {number: kept for number, (_, held) in ledger.things.items() if (kept := held()) is not None}
    ledger.things = {number: ledger.things[number] for number in living}
    alike = [number for number in living if ledger.things[number][0] == key and len(living) >= _UNSHARED]
    # Its user may have changed it since.
    if twins := _on_all_ranks(comm, (number for number in alike if fingerprint(living[number]) == key)):
        return living[twins[-1]]
    ledger.things[next(ledger.numbers)] = key, weakref.ref(thing)
    return thing


def _ledger(comm: MPI.Comm) -> _Ledger:
    if comm.Get_attr(_LEDGER) is None:
        comm.Set_attr(_LEDGER, _Ledger())
    return comm.Get_attr(_LEDGER)  # type: ignore[return-value]


def _on_all_ranks(comm: MPI.Comm, numbers: Iterable[int]) -> list[int]:
    return sorted(set.intersection(*comm.allgather(set(numbers))))


def _has_room(comm: MPI.Comm) -> bool:
    """MPI has no count of those left, so take them and give them back."""
    taken: list[MPI.Comm] = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < _SPARE:
            taken.append(MPI.COMM_SELF.Dup())
    for each in taken:
        each.Free()
    return comm.allreduce(len(taken) == _SPARE, op=MPI.LAND)
