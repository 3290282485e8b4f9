"""Writing outputs so that a failed or killed run leaves the earlier ones as they were.

Nothing here is collective: call it on one rank.
"""

import os
import re
import secrets
import shutil
import signal
import socket
import time
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from fem_isp.runtime.errors import InputError
from fem_isp.runtime.signals import on_stop_signals

_PARTIAL_NAME = re.compile(r"\.partial-(?P<host>[0-9a-f]{8})-(?P<pid>\d{1,9})-[0-9a-f]{8}(\.[^.]*)?")
# A partial output from another host is removed at this age, since we cannot see whether its run is alive.
_ABANDONED_AFTER_SECONDS = 7 * 24 * 3600
_HOST = f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"  # Stands for this host in a partial's name.
_MOVED_LAST = "report.json"  # The file that is put in place last, so that it marks a complete result.
_unfinished: set[Path] = set()


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path of the same name, which becomes ``path`` if the block succeeds.

    Missing parent folders are made. A symbolic link is written through.
    """
    target = Path(os.path.realpath(path))
    with _staging(path, target.parent) as staging:
        _check_replaceable(target)
        yield (partial := staging / Path(path).name)
        _sync(partial)
        partial.replace(target)
        _sync_folder(target.parent)


@contextmanager
def atomic_folder(folder: str | os.PathLike[str], *, replaces: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a hidden folder inside ``folder``, whose files move into place if the block succeeds.

    ``replaces``, which is read after the block, names an earlier run's files. Whatever of it this run does
    not write is removed, so that two results never mix. All other files stay. ``report.json`` arrives last.
    """
    with _staging(folder, Path(folder)) as staging:
        yield staging
        _publish(staging, Path(folder), replaces)


def check_writable(folder: str | os.PathLike[str]) -> None:
    """Raise InputError unless results can be written in ``folder``. Leaves nothing behind."""
    # Really write a file: permission bits say nothing of root, read-only mounts or full disks.
    with _staging(folder, Path(folder)) as staging:
        (staging / "probe").write_bytes(b"\0")
        _sync(staging / "probe")


def files_in(folder: Path) -> list[Path]:
    """The names of the files at any depth, relative to the folder."""
    return [path.relative_to(folder) for path in folder.rglob("*") if not path.is_dir()]


def array_names(path: Path) -> set[str]:
    """The names of the arrays in an .npz file; empty for any other file."""
    with suppress(OSError, zipfile.BadZipFile):
        if path.is_file():
            with zipfile.ZipFile(path) as archive:
                return {name.removesuffix(".npy") for name in archive.namelist()}
    return set()


def discard_unfinished() -> None:
    """Remove what is still being written, for a process that is about to end at once."""
    for path in list(_unfinished):
        _remove(path)


def _publish(staging: Path, folder: Path, replaces: Iterable[str]) -> None:
    names = sorted(files_in(staging), key=lambda name: (name.name == _MOVED_LAST, -len(name.parts), name))
    outdated = [folder / name for name in replaces if not (staging / name).exists()]
    # Whatever is slow or likely to fail comes before the first move.
    for name in names:
        _check_replaceable(folder / name)
        _sync(staging / name)
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    with _interruptions_deferred():
        for path in outdated:
            _remove(path)
        for name in names:
            (staging / name).replace(folder / name)
        _remove(staging)
    _sync_folder(folder)


@contextmanager
def _staging(name: str | os.PathLike[str], folder: Path) -> Iterator[Path]:
    """A hidden folder in ``folder``. Afterwards it goes, as do the folders made for it if they are empty."""
    staging = folder / f".partial-{_HOST}-{os.getpid()}-{secrets.token_hex(4)}"
    missing: list[Path] = []
    _unfinished.add(staging)
    try:
        for path in staging.parents:
            if not path.exists():
                missing.append(path)
            elif not path.is_dir():
                raise NotADirectoryError(f"{path} is a file, not a folder")
        staging.mkdir(parents=True)
        _remove_abandoned(folder)
        yield staging
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(name)}: {error.strerror or error}") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        _unfinished.discard(staging)
        for path in missing:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def _interruptions_deferred() -> Iterator[None]:
    # A signal mask would not do: the signal would go to a thread of MPI or BLAS instead.
    received: list[int] = []
    try:
        with on_stop_signals(lambda caught, _: received.append(caught)):
            yield
    finally:
        for caught in received:
            signal.raise_signal(caught)


def _check_replaceable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise FileExistsError(f"{path} is {'a folder' if path.is_dir() else 'not a regular file'}")


def _remove_abandoned(folder: Path) -> None:
    for path in folder.glob(".partial-*"):
        if owner := _PARTIAL_NAME.fullmatch(path.name):
            with suppress(OSError):
                if owner["host"] == _HOST:
                    abandoned = not psutil.pid_exists(int(owner["pid"]))
                else:
                    abandoned = time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS
                if abandoned:
                    _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # some network file systems refuse it
        _sync(folder)
