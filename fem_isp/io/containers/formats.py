"""Recognising a file by its content: suffixes are often wrong."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from pathlib import Path

from fem_isp.io.containers.hdf5 import hdf5_variables, open_hdf5
from fem_isp.io.containers.matlab import open_matlab
from fem_isp.io.containers.npz import open_npz
from fem_isp.io.containers.variables import Variables
from fem_isp.runtime.errors import InputError


class Format(Enum):
    NPZ = auto()
    NPY = auto()
    MATLAB = auto()
    HDF5 = auto()
    TEXT = auto()


_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5")
_FOREIGN = {
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"%PDF": "a PDF document",
    b"\x1f\x8b": "a gzip archive (unpack it)",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (save it as CSV)",
    b"# Created by Octave": "in Octave's text format (save it with -v7)",
    b"version https://git-lfs": "a Git LFS pointer (fetch the data with git lfs pull)",
}
SUPPORTED = "fem-isp reads .npz, MATLAB .mat, IPASC HDF5 and CSV"


def identify(path: Path) -> Format:
    if not path.is_file():
        raise InputError("it is not an ordinary file" if path.exists() else "there is no such file")
    with path.open("rb") as stream:
        start = stream.read(1024)
    if not start:
        raise InputError("the file is empty")
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Format.NPZ
    if start.startswith(b"\x93NUMPY"):
        return Format.NPY
    # MATLAB v7.3 is HDF5 behind a header of 512 bytes.
    if _HDF5_SIGNATURE in (start[:8], start[512:520]):
        return Format.HDF5
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return Format.MATLAB
    for signature, description in _FOREIGN.items():
        if start.startswith(signature):
            raise InputError(f"it is {description}; {SUPPORTED}")
    if path.suffix.lower() in _BINARY_SUFFIXES and (b"\0" in start or start.count(b"\n") < 2):
        raise InputError(f"it is truncated, or is not a {path.suffix} file at all; {SUPPORTED}")
    return Format.TEXT


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """The named arrays of an .npz, MATLAB or HDF5 file."""
    match identify(path):
        case Format.NPZ:
            with open_npz(path) as variables:
                yield variables
        case Format.MATLAB:
            with open_matlab(path) as variables:
                yield variables
        case Format.HDF5:
            with open_hdf5(path) as file:
                yield hdf5_variables(file)
        case _:
            raise InputError("it holds no named arrays; save them in an .npz or .mat file")
