"""The saved iterate from which a killed refinement resumes. Only its own job replaces or removes it."""

import itertools
import logging
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_isp.runtime.atomic import array_names, atomic_file
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import on_root

logger = logging.getLogger(__name__)

FORMAT_VERSION = 2
# Version 1 had two more numbers in its job, at these places, which depended on the fit's start.
_ONLY_IN_VERSION_1 = [33, 34]
_ROUNDING = 1e-5  # The relative difference allowed in one job's numbers, between machines or counts of ranks.

type Arrays = dict[str, np.ndarray]

_saved: set[Path] = set()  # The checkpoints that this process has saved, if it is the root.


@contextmanager
def checkpoints_removed() -> Iterator[None]:
    """If the block succeeds, the checkpoints that it saved are removed."""
    _saved.clear()
    yield
    for path in _saved:
        path.unlink(missing_ok=True)


class Checkpoint:
    """A file of named arrays, tied to one job by a vector of numbers that only that job gives. Collective."""

    def __init__(self, folder: str | PathLike[str], variant: str, comm: MPI.Comm) -> None:
        if not isinstance(folder, str | PathLike):
            raise InputError(f"`checkpoint` must be the name of a folder, not {folder!r}")
        self._folder, self._variant, self._comm = Path(folder), variant, comm
        self._path: Path | None = None

    def save(self, job: np.ndarray, arrays: Arrays) -> None:
        """Over the file that was loaded, or else under the first name that is free."""

        def write() -> None:
            self._path = self._path or self._free_name()
            with atomic_file(self._path) as temporary, temporary.open("wb") as file:
                np.savez(file, format_version=FORMAT_VERSION, job=job, **arrays)  # type: ignore[arg-type]
            _saved.add(self._path)

        on_root(self._comm, write)

    def load(self, job: np.ndarray, suits: Callable[[Arrays], bool]) -> Arrays | None:
        """The first arrays saved for this job that suit it, if there are any. ``suits`` is collective."""
        for path in on_root(self._comm, self._stored):
            arrays = on_root(self._comm, partial(self._read, path, job))
            if arrays is not None and suits(arrays):
                self._path = path
                self.save(job, arrays)  # It is this run's from now on, even if no step is left to take.
                return arrays
            logger.info("%s is of another job, or is beyond this one's limit; it is left alone", path)
        return None

    def _stored(self) -> list[Path]:
        """The plainest name first. Ours are never half written, so a damaged one is someone else's."""
        name = re.compile(rf"checkpoint{self._variant}(\.fem_isp-\d+)?\.npz")
        paths = sorted(filter(lambda path: name.fullmatch(path.name), self._folder.glob("*")), reverse=True)
        return [path for path in paths if {"format_version", "job", "held_out"} <= array_names(path)]

    def _free_name(self) -> Path:
        marks = itertools.chain([""], (f".fem_isp-{number}" for number in itertools.count(2)))
        paths = (self._folder / f"checkpoint{self._variant}{mark}.npz" for mark in marks)
        return next(path for path in paths if not os.path.lexists(path))

    @staticmethod
    def _read(path: Path, job: np.ndarray) -> Arrays | None:
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
            version, saved = arrays.pop("format_version"), arrays.pop("job")
            saved = np.delete(saved, _ONLY_IN_VERSION_1) if version == 1 else saved
            is_comparable = version <= FORMAT_VERSION and saved.shape == job.shape
            if is_comparable and np.allclose(saved, job, rtol=_ROUNDING, atol=0):
                return arrays
        except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
            logger.warning("%s is not a readable checkpoint", path)
        return None
