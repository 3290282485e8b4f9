"""The saved iterate from which a killed refinement resumes."""

import itertools
import logging
import os
import zipfile
from os import PathLike
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_isp.runtime.atomic import array_names, atomic_file
from fem_isp.runtime.parallel import on_root

logger = logging.getLogger(__name__)

FORMAT_VERSION = 2
# Version 1 had two more numbers in its job, at these places, which depended on the fit's start.
_ONLY_IN_VERSION_1 = [33, 34]
_ROUNDING = 1e-5  # The relative difference allowed in one job's numbers, between machines or counts of ranks.


def is_checkpoint(path: Path) -> bool:
    """Whether we wrote this file. Ours are never half written, so a damaged one is someone else's."""
    return {"format_version", "job", "held_out"} <= array_names(path)


def remove_checkpoints(folder: Path) -> None:
    for variant in ("", "-3d", "-open", "-again"):
        _path(folder, variant).unlink(missing_ok=True)


def _path(folder: Path, variant: str) -> Path:
    """The first of a checkpoint's names that no file of someone else's has taken."""
    others = (f"checkpoint{variant}.fem_isp-{number}.npz" for number in itertools.count(2))
    paths = (folder / name for name in itertools.chain([f"checkpoint{variant}.npz"], others))
    return next(path for path in paths if not os.path.lexists(path) or is_checkpoint(path))


class Checkpoint:
    """A file of named arrays, tied to one job by a vector of numbers that only that job gives. Collective."""

    def __init__(self, folder: str | PathLike[str], variant: str, comm: MPI.Comm) -> None:
        self._folder, self._variant, self._comm = Path(folder), variant, comm

    def save(self, job: np.ndarray, arrays: dict[str, np.ndarray]) -> None:
        def write() -> None:
            with atomic_file(_path(self._folder, self._variant)) as temporary, temporary.open("wb") as file:
                np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, job=job, **arrays)

        on_root(self._comm, write)

    def load(self, job: np.ndarray) -> dict[str, np.ndarray] | None:
        """The arrays saved for this job, if there are any."""
        return on_root(self._comm, lambda: self._read(job))

    def _read(self, job: np.ndarray) -> dict[str, np.ndarray] | None:
        if not (path := _path(self._folder, self._variant)).exists():
            return None
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
            version, saved = arrays.pop("format_version"), arrays.pop("job")
            saved = np.delete(saved, _ONLY_IN_VERSION_1) if version == 1 else saved
            is_comparable = version <= FORMAT_VERSION and saved.shape == job.shape
            if is_comparable and np.allclose(saved, job, rtol=_ROUNDING, atol=0):
                return arrays
            logger.info("%s belongs to another job; starting afresh", path)
        except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
            logger.warning("%s is not a readable checkpoint; starting afresh", path)
        return None
