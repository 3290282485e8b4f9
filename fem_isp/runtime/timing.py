"""Wall-clock times for the report."""

import contextlib
import time
from collections.abc import Iterator


class Timings(dict[str, float]):
    """Seconds spent under each name."""

    @contextlib.contextmanager
    def of(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self[name] = self.get(name, 0.0) + time.perf_counter() - start
