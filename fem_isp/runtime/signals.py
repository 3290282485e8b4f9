"""Leaving signal handlers as they were, even those set in C, of which Python's ``signal`` knows nothing."""

import ctypes
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: Ctrl-C, a closed terminal, and what batch schedulers send before they kill.
STOP_SIGNALS = (signal.SIGINT, signal.SIGHUP, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU)
_ACTION_BYTES = 512  # Room for any system's struct sigaction, which is saved and restored but never read.


@contextmanager
def handlers_kept() -> Iterator[None]:
    """Put back whichever handlers the block replaces, as MPI and PETSc do when they load."""
    sigaction = ctypes.CDLL(None).sigaction
    actions = {number: ctypes.create_string_buffer(_ACTION_BYTES) for number in range(1, 32)}
    known = [number for number, action in actions.items() if sigaction(number, None, action) == 0]
    try:
        yield
    finally:
        for number in known:
            sigaction(number, actions[number], None)


@contextmanager
def on_stop_signals(handler: Callable[[int, object], None]) -> Iterator[None]:
    """While this lasts in the main thread, ``handler`` gets the signals that would stop the process."""
    is_main = threading.current_thread() is threading.main_thread()
    # What nohup has set to be ignored stays so. None is a handler from before Python started.
    numbers = [n for n in STOP_SIGNALS if is_main and signal.getsignal(n) not in (signal.SIG_IGN, None)]
    with handlers_kept():
        earlier = {number: signal.signal(number, handler) for number in numbers}
        try:
            yield
        finally:
            for number, previous in earlier.items():
                signal.signal(number, previous)
