"""Telling our own outputs from a user's files, by their content. Only ours are ever replaced or removed.

Nothing here is collective.
"""

import json
import re
import struct
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from fem_isp.io.containers.formats import open_variables
from fem_isp.io.failures import naming
from fem_isp.runtime.atomic import array_names, atomic_file, check_writable, require_ours, sign
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import Recording, is_saved_recording

STAGES = ("backprojection", "contraction", "refinement")
#: The names in source.npz of the images that may accompany p.
COMPANIONS = ("p_std", "visibility", "initial_velocity", "sound_speed")
PICTURES = ("source.png", "source_std.png", "source_3d.png", "unknowns.png")
_IMAGE_KEYS = {"format_version", "axis_names", "x", "p"}
_FRAME = re.compile(rb'<DataSet timestep="[^"]+" file="(wave/frame_\d{4,}\.vti)"/>')
_SIMULATED = b"fem-isp simulate"
_PNG_HEADER = 33  # The offset, in bytes, at which a PNG's header chunk ends.
# The first two releases left their pictures unmarked, so those are recognised by their header.
_FLAT_PICTURE = b"pHYs" + struct.pack(">II", 5118, 5118)  # Our figures' 130 dots an inch, in dots a metre.
_VOLUME_PICTURE = b"IHDR" + struct.pack(">II", 1500, 760)  # Our 3D view's width and height, in pixels.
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
    require_ours(recording, _is_simulated(recording))
    if truth:
        check_writable(truth.parent)
        require_ours(truth, _is_image(truth) and truth.name not in _earlier_result(truth.parent))


def stored_stages(folder: Path, report: dict[str, Any]) -> list[str]:
    """The stages that have a file of ours. A scan may have any stage's, whatever its report lists."""
    run = [stage for stage in STAGES if not report or report.get(stage) or report.get("scan")]
    return [stage for stage in run if _is_image(folder / f"{stage}.npz")]


def save_simulated(recording: Recording, path: Path) -> None:
    with atomic_file(path) as temporary:
        recording.save(temporary)
        sign(temporary, _SIMULATED)


def mark_picture(path: Path) -> None:
    """Put a PNG's own name into it, so that neither a renamed copy nor a user's picture passes for it."""
    content, chunk = path.read_bytes(), _mark(path)
    framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    path.write_bytes(content[:_PNG_HEADER] + framed + content[_PNG_HEADER:])


def _is_simulated(path: Path) -> bool:
    if not is_saved_recording(path):
        return False
    with zipfile.ZipFile(path) as archive:
        writer = archive.comment
    # The first two releases signed nothing. No scanner records ∂u/∂ν, and reading a file leaves notes.
    is_older = not writer and "normal_derivative" in array_names(path) and _shape(path, "notes") == (0,)
    return is_older or writer == _SIMULATED


def _earlier_result(folder: Path) -> list[str]:
    report, keys = _report(folder / "report.json"), array_names(folder / "source.npz")
    # The first release stored no sensors, so only its report tells its source from a simulation's.
    is_source = keys - {"y", "z", "sensors", *COMPANIONS} == _IMAGE_KEYS
    has_source = is_source and bool(report or "sensors" in keys)
    ours = {"report.json": bool(report), "source.npz": has_source}
    ours |= {path.name: _mark(path) in _start(path) for path in folder.glob("*.png")}
    if report or has_source:
        extent = _extent(_shape(folder / "source.npz", "p")) if has_source else b""
        ours["source.vti"] = all(part in _start(folder / "source.vti") for part in (b'Scalars="p"', extent))
        ours |= {f"{stage}.npz": True for stage in stored_stages(folder, report)}
        if frames := _FRAME.findall(_start(folder / "wave.pvd", -1)):
            ours["wave.pvd"] = True
            ours |= {name: b'Scalars="u"' in _start(folder / name) for name in map(bytes.decode, frames)}
    if report and report["settings"].get("domain"):
        # A user's file from DOLFINx has https in its namespace. Ours has http, except from the first release.
        text = _start(folder / "source.xdmf", -1)
        is_xdmf = b"source.h5:/Function/p/0" in text and (b'"http://www.w3' in text or "sensors" not in keys)
        ours |= {"source.xdmf": is_xdmf, "source.h5": is_xdmf and _holds_only_p(folder / "source.h5")}
    if report and "plan" not in report:
        for name, part in _UNMARKED.items():
            ours[name] = ours.get(name) or part in _start(folder / name)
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
