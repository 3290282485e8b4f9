"""How far a long task has come, as log records from which the command draws a bar."""

import contextlib
import logging
from collections.abc import Callable, Iterator

logger = logging.getLogger(__name__)


@contextlib.contextmanager
def progress_of(label: str) -> Iterator[Callable[..., None]]:
    """Gives a function of the work done and its estimated total, which is 1 by default."""

    def report(done: float, total: float = 1.0) -> None:
        logger.debug("%s: %.3g of %.3g", label, done, total, extra={"progress": (label, done, total)})

    try:
        yield report
    finally:
        report(1.0)
