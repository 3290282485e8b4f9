"""Ending at once, and cleanly, when a scheduler or the user says so.

An exception would not do: PETSc turns one into an error of its own, and other ranks would wait for ever.
"""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from fem_isp.runtime.atomic import STOP_SIGNALS, discard_unfinished

# Rank 1 gives rank 0 this many seconds to end the job, and later ranks wait longer, so that one alone speaks.
_GRACE = 2.0


@contextlib.contextmanager
def stopping_cleanly(comm: Any, say: Callable[[str], None]) -> Iterator[None]:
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
        # Work goes on meanwhile, since rank 0 cannot act while it waits for this one.
        timer = threading.Timer(_GRACE * comm.rank**0.5, stop, [number])
        timer.daemon = True
        timer.start()

    is_main = threading.current_thread() is threading.main_thread()
    # What nohup has set to be ignored stays so, and Python cannot put back a handler set from C.
    numbers = [n for n in STOP_SIGNALS if is_main and signal.getsignal(n) not in (signal.SIG_IGN, None)]
    earlier = {number: signal.signal(number, on_signal) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def end_all_ranks(comm: Any, status: int) -> NoReturn:
    if comm is not None and comm.size > 1:
        # The cause has been given, and MPI's own notice would read like a crash.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        comm.Abort(status)
    os._exit(status)
