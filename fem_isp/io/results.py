"""A result's folder. The numbers are saved first, so that a later failure cannot lose them."""

import contextlib
import functools
import json
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_isp.geometry.image import Image
from fem_isp.io import paraview
from fem_isp.io.maps import read_image
from fem_isp.io.older_outputs import is_image, older_companions, older_result
from fem_isp.io.ownership import Ledger
from fem_isp.runtime.atomic import check_writable
from fem_isp.runtime.errors import FemIspError, InputError
from fem_isp.runtime.parallel import fingerprint, on_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1  #: The version of the format of source.npz and report.json.
#: The names in source.npz of the images that may accompany p.
COMPANIONS = ("p_std", "visibility", "initial_velocity", "sound_speed")
_STAGES = ("backprojection", "contraction", "refinement")
_NUMBERS = ("source.npz", "report.json", "source.vti")
_PICTURES = ("source.png", "source_std.png", "source_3d.png", "unknowns.png")
_ON_MESH = ("source.xdmf", "source.h5")


@dataclass(frozen=True, eq=False)
class StoredResult:
    """The numbers in a result's folder. ``report["source"]`` names the stage that is the answer."""

    stages: dict[str, Image]
    companions: dict[str, Image]
    report: dict[str, Any]
    sensors: np.ndarray
    axis_names: tuple[str, ...]

    @property
    def image(self) -> Image:
        return self.stages[self.report["source"]]

    def draw(self, folder: Path | None) -> "Figure":
        from fem_isp.io.pictures.result import draw_result

        return draw_result(folder, self.stages, self.companions, self.report, self.sensors, self.axis_names)


def check_result_folder(
    folder: Path, *, plot: bool, movie: object, on_mesh: object, stages: Iterable[str] = _STAGES
) -> Ledger:
    """Refuse a folder in which a result could not be saved, or would replace a file that is not ours."""
    names = [*_NUMBERS, *(f"{stage}.npz" for stage in stages), *_ON_MESH * bool(on_mesh)]
    ledger = Ledger(folder, "result", () if Ledger(folder, "result").entries() else older_result(folder))
    ledger.check([*names, *_PICTURES * bool(plot), *_movie(folder) * bool(movie)])
    if movie:
        check_writable(folder / "wave")
    return ledger


def write_result(
    folder: Path,
    stored: StoredResult,
    *,
    plot: bool,
    on_domain: Callable[[], fem.Function] | None,
    frames: Iterable[tuple[float, Image]] | None,
    comm: MPI.Comm,
) -> None:
    """Collective. Whatever fails after the numbers is left out, with a warning."""
    stages, images = stored.stages if len(stored.stages) > 1 else {}, {"p": stored.image} | stored.companions
    check = functools.partial(check_result_folder, plot=plot, movie=frames, on_mesh=on_domain, stages=stages)
    on_root(comm, lambda: _write_numbers(folder, stored, stages, check(folder)))
    _add("source.vti", folder, comm, lambda to: paraview.write_images(to / "source.vti", images))
    if on_domain:
        _add("source.xdmf", folder, comm, lambda to: _write_on_mesh(to, on_domain(), comm), collective=True)
    if plot:
        _add("its pictures", folder, comm, stored.draw)
    if frames:
        _add("wave.pvd", folder, comm, lambda to: _write_wave(to, frames, comm), collective=True)
    comm.barrier()


def read_result(folder: Path) -> StoredResult:
    """What ``write_result`` stored, in this or any earlier release."""
    path = folder / "source.npz"
    try:
        report = json.loads((folder / "report.json").read_text(encoding="utf-8"))
        version, chosen = report.pop("format_version"), report["source"]
        if version > FORMAT_VERSION:
            raise InputError(f"{folder} is in format {version}, from a newer fem_isp: upgrade to read it")
        stages = {stage: read_image(folder / f"{stage}.npz", "p") for stage in _stored_stages(folder, report)}
        stages[chosen], known = read_image(path, "p"), older_companions(report) or COMPANIONS
        with np.load(path, allow_pickle=False) as file:
            companions = {name: read_image(path, name) for name in known if name in file}
            sensors = file.get("sensors", np.empty((0, len(stages[chosen].axes))))
            return StoredResult(stages, companions, report, sensors, tuple(map(str, file["axis_names"])))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{folder} holds no result: {error.filename}: {error.strerror}") from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder} holds a damaged result ({type(error).__name__}: {error})") from error


def write_image(path: Path, image: Image, axis_names: tuple[str, ...], **more: Any) -> None:
    arrays = dict(zip("xyz", image.axes, strict=False), p=image.values, **more)
    with path.open("wb") as stream:
        np.savez(stream, axis_names=np.array(axis_names), format_version=FORMAT_VERSION, **arrays)


def _stored_stages(folder: Path, report: dict[str, Any]) -> list[str]:
    """A scan may have any stage's file, whatever its report lists. A copied folder may lack its ledger."""
    files = [f"{stage}.npz" for stage in _STAGES if report.get(stage) or report.get("scan")]
    if (ledger := Ledger(folder, "result")).entries():
        files = ledger.ours(files)
    return [Path(name).stem for name in files if is_image(folder / name)]


def _movie(folder: Path) -> list[str]:
    return ["wave.pvd", *(f"wave/{path.name}" for path in folder.glob("wave/frame_[0-9]*.vti"))]


def _outdated(folder: Path, stored: StoredResult, ledger: Ledger) -> list[str]:
    """The pictures, the movie and the files on a mesh still hold if the same settings gave the same p."""

    def identity(image: Image, report: dict[str, Any]) -> object:
        return fingerprint(image), json.dumps([report["settings"], report["refinement"]], default=_plain)

    names = [*_NUMBERS, *(f"{stage}.npz" for stage in _STAGES)]
    with contextlib.suppress(InputError, OSError, ValueError):
        old = read_image(folder / "source.npz", "p"), json.loads((folder / "report.json").read_bytes())
        if identity(*old) == identity(stored.image, stored.report):
            return names
    for index, *parts in (_ON_MESH, _movie(folder)):
        # An index that the user has changed still needs the files that it points to.
        names += [index, *parts] if ledger.ours([index]) or not (folder / index).exists() else []
    return [*names, *_PICTURES]


def _write_numbers(folder: Path, stored: StoredResult, stages: dict[str, Image], ledger: Ledger) -> None:
    had_frames = len(_movie(folder)) > 1
    with ledger.writing(_outdated(folder, stored, ledger)) as staging:
        more = {name: image.values for name, image in stored.companions.items()}
        write_image(staging / "source.npz", stored.image, stored.axis_names, sensors=stored.sensors, **more)
        for name, stage in stages.items():
            write_image(staging / f"{name}.npz", stage, stored.axis_names)
        text = json.dumps({"format_version": FORMAT_VERSION, **stored.report}, indent=2, default=_plain)
        (staging / "report.json").write_text(text + "\n", encoding="utf-8")
    if had_frames:
        with contextlib.suppress(OSError):
            (folder / "wave").rmdir()


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _write_wave(folder: Path, frames: Iterable[tuple[float, Image]], comm: MPI.Comm) -> None:
    listed: list[tuple[float, str]] = []
    on_root(comm, (folder / "wave").mkdir)
    for t, image in frames:
        listed.append((t, name := f"wave/frame_{len(listed):04d}.vti"))
        on_root(comm, lambda: paraview.write_images(folder / name, {"u": image}, "float32"))  # noqa: B023
    on_root(comm, lambda: paraview.write_series(folder / "wave.pvd", listed))


def _write_on_mesh(folder: Path, source: fem.Function, comm: MPI.Comm) -> None:
    write = functools.partial(paraview.write_on_mesh, folder / "source.xdmf", source)
    return write() if source.function_space.mesh.comm.size > 1 else on_root(comm, write)


def _add(name: str, folder: Path, comm: MPI.Comm, write: Callable, *, collective: bool = False) -> None:
    """Write in a hidden folder, whose files move into place if that succeeds on every rank."""
    try:
        with contextlib.ExitStack() as stack:
            ledger, replaced = Ledger(folder, "result"), _movie(folder) if name == "wave.pvd" else []
            staging = on_root(comm, lambda: stack.enter_context(ledger.writing(replaced)))
            write(staging) if collective else on_root(comm, lambda: write(staging))
            on_root(comm, stack.close)
    except Exception as error:
        cause = error if isinstance(error, FemIspError) else f"{type(error).__name__}: {error}"
        logger.warning("The result is saved, but without %s: %s", name, cause)
