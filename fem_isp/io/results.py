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
from fem_isp.io.ownership import COMPANIONS, check_result_folder, mark_picture, stored_stages
from fem_isp.runtime.atomic import atomic_file, atomic_folder, require_ours
from fem_isp.runtime.errors import FemIspError, InputError
from fem_isp.runtime.parallel import on_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1  #: The version of the format of source.npz and report.json.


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

        std, *maps = map(self.companions.get, ("p_std", "visibility", "sound_speed"))
        return draw_result(folder, self.stages, std, self.report, self.sensors, self.axis_names, *maps)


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
        _add("its pictures", folder, comm, lambda to: _draw(to, stored))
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
        files = {stage: folder / f"{stage}.npz" for stage in stored_stages(folder, report)}
        stages = {stage: read_image(file, "p") for stage, file in (files | {chosen: path}).items()}
        with np.load(path, allow_pickle=False) as file:
            companions = {name: read_image(path, name) for name in COMPANIONS if name in file}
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
    with atomic_file(path) as temporary:
        np.savez(temporary, axis_names=np.array(axis_names), format_version=FORMAT_VERSION, **arrays)


def _write_numbers(folder: Path, stored: StoredResult, stages: dict[str, Image], earlier: list[str]) -> None:
    with atomic_folder(folder, replaces=earlier) as staging:
        more = {name: image.values for name, image in stored.companions.items()}
        write_image(staging / "source.npz", stored.image, stored.axis_names, sensors=stored.sensors, **more)
        for name, stage in stages.items():
            write_image(staging / f"{name}.npz", stage, stored.axis_names)
        text = json.dumps({"format_version": FORMAT_VERSION, **stored.report}, indent=2, default=_plain)
        (staging / "report.json").write_text(text + "\n", encoding="utf-8")
    if "wave.pvd" in earlier:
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
            staging = on_root(comm, lambda: stack.enter_context(atomic_folder(folder)))
            write(staging) if collective else on_root(comm, lambda: write(staging))
            on_root(comm, lambda: _require_room(staging, folder))
            on_root(comm, stack.close)
    except Exception as error:
        cause = error if isinstance(error, FemIspError) else f"{type(error).__name__}: {error}"
        logger.warning("The result is saved, but without %s: %s", name, cause)


def _require_room(staging: Path, folder: Path) -> None:
    """The earlier result has gone by now, so whatever is in the way is the user's."""
    for path in staging.iterdir():
        require_ours(folder / path.name, path.is_dir())


def _draw(folder: Path, stored: StoredResult) -> None:
    stored.draw(folder)
    for path in folder.glob("*.png"):
        mark_picture(path)
