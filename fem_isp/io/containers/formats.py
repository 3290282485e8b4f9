"""Recognising a file by its content: suffixes are often wrong."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fem_isp.io.containers.matlab import is_matlab_4, list_matlab, list_matlab_4
from fem_isp.io.containers.npz import list_npy, list_npz
from fem_isp.io.containers.variables import Variables
from fem_isp.io.failures import decoding
from fem_isp.runtime.errors import InputError

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
BINARY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5")
_FOREIGN: dict[bytes | tuple[bytes, ...], str] = {
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    (b"II*\0", b"MM\0*"): "a TIFF picture",
    b"RIFF": "a WAV or other RIFF file",
    (b"CDF\x01", b"CDF\x02"): "a classic NetCDF file (save it as NetCDF-4)",
    b"\x0e\x03\x13\x01": "an HDF4 file",
    b"NRRD0": "a NRRD file",
    b"TDSm": "a LabVIEW TDMS file",
    b"PAR1": "a Parquet table (save it as CSV)",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "a Python pickle, which is not safe to load",
    b"Octave-1-": "in Octave's binary format (save it with -v7)",
    b"DICM": "a DICOM file",
    b"%PDF": "a PDF document",
    b"\x1f\x8b": "a gzip archive (unpack it)",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (save it as CSV)",
    b"# Created by Octave": "in Octave's text format (save it with -v7)",
    b"version https://git-lfs": "a Git LFS pointer (fetch the data with git lfs pull)",
}
_LISTERS = {".npz": list_npz, ".npy": list_npy, "MATLAB": list_matlab, "MATLAB v4": list_matlab_4}
SUPPORTED = "fem-isp reads .npz, .npy, MATLAB .mat, HDF5 and CSV"


def container_of(path: Path) -> str | None:
    """The name of the file's format, or None if it is text."""
    if not path.is_file():
        raise InputError("it is not an ordinary file" if path.exists() else "there is no such file")
    with path.open("rb") as stream:
        start = stream.read(4104)
    if not start:
        raise InputError("the file is empty")
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return ".npz"
    if start.startswith(b"\x93NUMPY"):
        return ".npy"
    # HDF5 may stand behind a header, which in MATLAB v7.3 has 512 bytes.
    if any(start.startswith(_HDF5_SIGNATURE, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return "HDF5"
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB"
    if is_matlab_4(start):
        return "MATLAB v4"
    for signature, description in _FOREIGN.items():
        if start.startswith(signature, 128 if signature == b"DICM" else 0):
            raise InputError(f"it is {description}; {SUPPORTED}")
    if path.suffix.lower() in BINARY_SUFFIXES and (b"\0" in start or start.count(b"\n") < 2):
        raise InputError(f"it is truncated, or is not a {path.suffix} file at all; {SUPPORTED}")
    return None


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """The named arrays of an .npz, MATLAB or HDF5 file."""
    if not (kind := container_of(path)):
        raise InputError("it holds no named arrays; save them in an .npz or .mat file")
    with decoding(kind), path.open("rb") as stream, ExitStack() as stack:
        if kind == "HDF5":
            from fem_isp.io.containers.hdf5 import open_hdf5  # h5py is slow to import.

            is_matlab = stream.read(6) == b"MATLAB"
            yield Variables(stack.enter_context(open_hdf5(stream)), kind, is_matlab=is_matlab)
        else:
            yield Variables(_LISTERS[kind](stream), kind, is_matlab=kind.startswith("MATLAB"))
