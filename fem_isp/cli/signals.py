"""Ending at once, and cleanly, when a scheduler or the user says so.

An exception would not do: PETSc turns one into an error of its own, and other ranks would wait for ever.
"""

import os
import signal
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NoReturn

from fem_isp.runtime.atomic import discard_unfinished
from fem_isp.runtime.signals import on_stop_signals

_GRACE = 2.0  # Rank r waits this × √r seconds for rank 0 to end the job, so that only one rank reports it.


def stopping_cleanly(comm: Any, say: Callable[[str], None]) -> AbstractContextManager[None]:
    """While this lasts, a signal to stop ends all ranks, with the status 128 plus its number."""

    def stop(number: int) -> None:
        try:
            discard_unfinished()
            say(f"interrupted by {signal.Signals(number).name}; earlier results and checkpoints are kept")
        finally:
            end_all_ranks(comm, 128 + number)

    def on_signal(number: int, frame: object) -> None:
        if comm is None or comm.rank == 0:
            stop(number)
        # Stop later, on a timer. Pausing here could block rank 0, which should end the job first.
        timer = threading.Timer(_GRACE * comm.rank**0.5, stop, [number])
        timer.daemon = True
        timer.start()

    return on_stop_signals(on_signal)


def end_all_ranks(comm: Any, status: int) -> NoReturn:
    if comm is not None and comm.size > 1:
        # Silence MPI's own notice, which would read like a crash. The cause has been printed.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        comm.Abort(status)
    os._exit(status)
