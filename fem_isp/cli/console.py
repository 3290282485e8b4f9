"""The library's log on the screen: lines everywhere, and on a terminal a bar with the time left."""

import contextlib
import logging
import os
import stat
import sys
import threading
from pathlib import Path
from typing import Any

import psutil

from fem_isp.cli.keywords import with_flags

_PREFIXES = {logging.WARNING: "fem-isp: warning: ", logging.ERROR: "fem-isp: error: "}
_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun")
_BAR = "{desc} {percentage:3.0f}% |{bar}| {elapsed} so far, {remaining} left"
_USUAL_WIDTH = 80  # The columns assumed of a terminal that reports no size.
_MOST_WIDTH = 100  # The most columns in the progress bar; a wider one is hard to read.


class Console(logging.Handler):
    """Prints records. One with ``progress = (label, done, total)`` moves the bar, if there is a ``width``."""

    def __init__(self, width: int | None) -> None:
        super().__init__()
        self._width = width
        self._bar: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        # A closed pipe must not end a run whose result can still be saved.
        with contextlib.suppress(OSError):
            if self._width and (progress := getattr(record, "progress", None)):
                self._advance(self._width, *progress)
            if record.levelno >= logging.ERROR:
                self._end_bar()
            if record.levelno >= logging.INFO:
                self._print(_PREFIXES.get(record.levelno, "") + with_flags(record.getMessage()))

    def last_words(self, text: str) -> None:
        """An error from any rank, even from a signal's handler or where ``sys.stderr`` is silenced."""
        erase = "\r\x1b[K" if self._bar is not None else ""
        os.write(2, f"{erase}{_PREFIXES[logging.ERROR]}{text}\n".encode(errors="replace"))

    def close(self) -> None:
        self._end_bar()
        super().close()

    def _print(self, line: str) -> None:
        if self._bar is not None:
            self._bar.clear()
        print(line, file=sys.stderr, flush=True)
        if self._bar is not None:
            self._bar.refresh()

    def _advance(self, width: int, label: str, done: float, total: float) -> None:
        label = label[:1].upper() + label[1:]
        if self._bar is not None and (label != self._bar.desc or done < self._bar.n or done >= total):
            self._end_bar()
        if not done < total:
            return
        if self._bar is None:
            from tqdm import tqdm

            # tqdm's default lock is a semaphore of the system, which a killed run would leave behind.
            tqdm.set_lock(threading.RLock())
            size = {"ncols": width, "nrows": 24}
            options = {"bar_format": _BAR, "leave": False, "miniters": 0, "smoothing": 0, **size}
            self._bar = tqdm(desc=label, total=total, initial=done, file=sys.stderr, **options)
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def _end_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def bar_width() -> int | None:
    """The room for a bar on the terminal that shows standard error, if one does."""
    if os.environ.get("TERM") == "dumb":
        return None
    try:
        descriptor = sys.stderr.fileno()
        if not stat.S_ISFIFO(os.fstat(descriptor).st_mode):
            return _width_of(descriptor)
        # A launcher reads each rank's output from a pipe, and copies it to its own.
        for parent in psutil.Process().parents():
            if parent.name().startswith(_LAUNCHERS):
                path = Path(f"/proc/{parent.pid}/fd/2")
                if not path.is_char_device():
                    break
                with open(os.open(path, os.O_WRONLY | os.O_NOCTTY), "wb") as terminal:
                    return _width_of(terminal.fileno())
    except (OSError, psutil.Error):
        pass
    return None


def _width_of(descriptor: int) -> int:
    """Raises OSError unless it is a terminal. The last column is left free, so that no line wraps."""
    return min(os.get_terminal_size(descriptor).columns or _USUAL_WIDTH, _MOST_WIDTH) - 1
