"""Telling our own outputs from a user's files, by their content. Only ours are ever replaced or removed.

Nothing here is collective.
"""

import json
import re
import struct
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from fem_isp.io.containers.formats import open_variables
from fem_isp.io.failures import naming
from fem_isp.runtime.atomic import array_names, check_writable, require_ours
from fem_isp.runtime.errors import InputError

STAGES = ("backprojection", "contraction", "refinement")
PICTURES = ("source.png", "source_std.png", "source_3d.png", "unknowns.png")
_IMAGE_KEYS = {"format_version", "axis_names", "x", "p"}
_FRAME = re.compile(rb'<DataSet timestep="[^"]+" file="(wave/frame_\d{4,}\.vti)"/>')
# Where a PNG's header chunk ends.
_PNG_HEADER = 33
# The first two releases left their pictures unmarked. These are Matplotlib's 130 dots an inch, and the size
# of the 3D view.
_FLAT_PICTURE = b"pHYs" + struct.pack(">II", 5118, 5118)
_VOLUME_PICTURE = b"IHDR" + struct.pack(">II", 1500, 760)
_UNMARKED = {"source.png": _FLAT_PICTURE, "source_std.png": _FLAT_PICTURE, "source_3d.png": _VOLUME_PICTURE}


def check_result_folder(
    folder: Path, *, plot: bool, movie: object, on_mesh: object, stages: Iterable[str] = STAGES
) -> list[str]:
    """Refuse a folder in which a result could not be saved, or would replace a file that is not ours.

    Returns the names of an earlier result's files.
    """
    check_writable(folder)
    names = ["source.npz", "report.json", "source.vti", *(f"{stage}.npz" for stage in stages)]
    if plot:
        names += PICTURES
    if on_mesh:
        names += ["source.xdmf", "source.h5"]
    if movie:
        names += ["wave.pvd", *(f"wave/{path.name}" for path in folder.glob("wave/frame_[0-9]*.vti"))]
        check_writable(folder / "wave")
    earlier = _earlier_result(folder)
    for name in names:
        require_ours(folder / name, name in earlier)
    return earlier


def check_picture(path: Path) -> None:
    """Refuse to draw over anything but a picture of ours."""
    check_writable(path.parent)
    require_ours(path, _FLAT_PICTURE in _start(path))


def check_simulated(recording: Path, truth: Path | None) -> None:
    """Refuse to write over anything but an earlier simulation, and its source."""
    check_writable(recording.parent)
    is_saved = {"format_version", "pressure", "notes"} <= array_names(recording)
    # A recording that was read from a scanner's file has notes.
    require_ours(recording, is_saved and _shape(recording, "notes") == (0,))
    if truth:
        check_writable(truth.parent)
        require_ours(truth, _is_image(truth) and truth.name not in _earlier_result(truth.parent))


def mark_picture(path: Path) -> None:
    """Put a PNG's own name into it, so that neither a renamed copy nor a user's picture passes for it."""
    content, chunk = path.read_bytes(), _mark(path)
    framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    path.write_bytes(content[:_PNG_HEADER] + framed + content[_PNG_HEADER:])


def _earlier_result(folder: Path) -> list[str]:
    report, keys = _report(folder / "report.json"), array_names(folder / "source.npz")
    # The first release stored no sensors, so only its report tells its source from a simulation's.
    has_source = keys >= _IMAGE_KEYS and bool(report or "sensors" in keys)
    ours = {"report.json": bool(report), "source.npz": has_source}
    ours |= {path.name: _mark(path) in _start(path) for path in folder.glob("*.png")}
    if report or has_source:
        extent = _extent(_shape(folder / "source.npz", "p")) if has_source else b""
        ours["source.vti"] = all(sign in _start(folder / "source.vti") for sign in (b'Scalars="p"', extent))
        for stage in STAGES:
            # A scan has a backprojection, and runs its contraction when that is read.
            has_run = bool(not report or report.get(stage) or report.get("scan"))
            ours[f"{stage}.npz"] = has_run and _is_image(folder / f"{stage}.npz")
        if frames := _FRAME.findall(_start(folder / "wave.pvd", -1)):
            ours["wave.pvd"] = True
            ours |= {name: b'Scalars="u"' in _start(folder / name) for name in map(bytes.decode, frames)}
    if report and report["settings"].get("domain"):
        # DOLFINx's own XDMF names its namespace with https, as the first release's did.
        text = _start(folder / "source.xdmf", -1)
        is_xdmf = b"source.h5:/Function/p/0" in text and (b'"http://www.w3' in text or "sensors" not in keys)
        ours |= {"source.xdmf": is_xdmf, "source.h5": is_xdmf and _holds_only_p(folder / "source.h5")}
    if report and "plan" not in report:
        for name, sign in _UNMARKED.items():
            ours[name] = ours.get(name) or sign in _start(folder / name)
    return [name for name, is_ours in ours.items() if is_ours and not (folder / name).is_symlink()]


def _report(path: Path) -> dict[str, Any]:
    try:
        report = json.loads(_start(path, -1))
        is_ours = report["fem_isp_version"] and report["format_version"] and report["settings"].keys()
    except (ValueError, KeyError, TypeError, AttributeError):
        return {}
    return report if is_ours else {}


def _start(path: Path, count: int = 1024) -> bytes:
    """A file's first bytes. There are none if it cannot be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return stream.read(count)
    return b""


def _shape(path: Path, name: str) -> tuple[int, ...]:
    with naming(path), open_variables(path) as variables:
        return variables.arrays[name].shape


def _is_image(path: Path) -> bool:
    return array_names(path) - {"y", "z"} == _IMAGE_KEYS


def _mark(path: Path) -> bytes:
    return b"tEXtComment\0fem_isp: " + path.name.encode(errors="replace") + b";"


def _extent(shape: tuple[int, ...]) -> bytes:
    return b'WholeExtent="0 %d 0 %d 0 %d"' % tuple(size - 1 for size in (*shape, 1, 1)[:3])


def _holds_only_p(path: Path) -> bool:
    try:
        with open_variables(path) as variables:
            return all(name.startswith(("Mesh/", "Function/p/")) for name in variables.names)
    except (InputError, OSError):
        return False
