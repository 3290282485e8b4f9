"""Turning what goes wrong inside a reader into one message that names the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fem_isp.runtime.errors import InputError


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before each message raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Wrap calls into a format's library, which may raise almost anything on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError("its arrays do not fit in the memory available") from error
    except Exception as error:
        detail = " ".join(str(error).split())[:200]
        raise InputError(f"it is a damaged or truncated {kind} file ({detail})") from error
