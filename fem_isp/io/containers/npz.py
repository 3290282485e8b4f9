"""NumPy's .npz and .npy files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fem_isp.io.containers.variables import Listing, Stored
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import check_size


def list_npz(stream: IO[bytes]) -> Listing:
    archive = zipfile.ZipFile(stream)
    members = {item.filename[:-4]: item for item in archive.infolist() if item.filename.endswith(".npy")}
    if not members:
        raise InputError("it is a zip archive or a spreadsheet, not .npz; unpack it, or save as CSV")
    return [(name, _stored(name, partial(archive.open, m), m.file_size)) for name, m in members.items()]


def list_npy(stream: IO[bytes]) -> Listing:
    return [("pressure", _stored("the array", partial(open, stream.name, "rb"), stream.seek(0, 2)))]


def _stored(name: str, open_stream: Callable[[], IO[Any]], byte_count: int) -> Stored:
    with open_stream() as stream:
        is_first = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
        byte_count -= stream.tell()

    def load(index: Any) -> np.ndarray:
        if dtype.hasobject:
            raise InputError(f"{name} holds pickled objects, which are not safe to load; save plain arrays")
        check_size(name, shape, dtype.itemsize)
        if math.prod(shape) * dtype.itemsize > byte_count:
            raise InputError(f"{name} is truncated: the file is too short for its shape {shape}")
        with open_stream() as stream:
            return npy.read_array(stream, allow_pickle=False)[index]

    return Stored(shape, load, dtype.kind in "iufc")
