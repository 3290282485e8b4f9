"""NumPy's .npz and .npy files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from fem_isp.io.containers.variables import Variables
from fem_isp.io.failures import decoding
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import check_size


@contextmanager
def open_npz(path: Path) -> Iterator[Variables]:
    with decoding(".npz"), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                "it is a zip archive or a spreadsheet, not an .npz file; unpack it, or save as CSV"
            )
        yield Variables({member.filename[:-4]: partial(_load_member, archive, member) for member in members})


def read_npy(path: Path) -> np.ndarray:
    with decoding(".npy"), path.open("rb") as stream:
        return _load("the array", stream, path.stat().st_size)


def _load_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as stream:
        return _load(member.filename[:-4], stream, member.file_size)


def _load(name: str, stream: IO[bytes], byte_count: int) -> np.ndarray:
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are not safe to load; save plain arrays"
        )
    # A wide element, such as a long string, counts for as many numbers as would fill it.
    check_size(name, shape if dtype.itemsize <= 8 else (*shape, math.ceil(dtype.itemsize / 8)))
    if math.prod(shape) * dtype.itemsize > byte_count - stream.tell():
        raise InputError(f"{name} is truncated: the file is too short for its shape {shape}")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
