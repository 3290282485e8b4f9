"""A result's folder."""

import contextlib
import json
import logging
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem, io
from mpi4py import MPI

from fem_isp.geometry.image import Image
from fem_isp.runtime.atomic import atomic_file, atomic_folder
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import on_root

logger = logging.getLogger(__name__)

#: Of source.npz and report.json.
FORMAT_VERSION = 1

# What an earlier result may have left, and this one may not write.
_PICTURES = ("source.png", "source_std.png", "source_3d.png")
_OPTIONAL = (*_PICTURES, "source.xdmf", "source.h5", "contraction.npz", "refinement.npz")


def write_result(
    folder: Path,
    stages: dict[str, Image],
    std: Image | None,
    report: dict[str, Any],
    *,
    sensors: np.ndarray,
    axis_names: tuple[str, ...],
    on_domain: fem.Function | None,
    plot: bool,
    comm: MPI.Comm,
) -> None:
    """Write everything into a staging folder, and move it into place only when all is there. Collective."""
    image = stages[report["source"]]
    with contextlib.ExitStack() as stack:
        staging = on_root(comm, lambda: stack.enter_context(atomic_folder(folder, replaces=_OPTIONAL)))

        def write() -> None:
            write_image(staging / "source.npz", image, axis_names, std)
            for name, stage in stages.items() if len(stages) > 1 else ():
                write_image(staging / f"{name}.npz", stage, axis_names)
            _write_paraview(staging / "source.vti", image, std)
            if plot:
                _draw(staging, image, std, report, sensors, axis_names)
            text = json.dumps({"format_version": FORMAT_VERSION, **report}, indent=2, default=_plain)
            (staging / "report.json").write_text(text + "\n", encoding="utf-8")

        try:
            on_root(comm, write)
        except OSError as error:
            raise InputError(f"cannot write {folder}: {error.strerror or error}") from error
        if on_domain is not None:
            _write_on_mesh(staging / "source.xdmf", on_domain)
        on_root(comm, stack.close)


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def write_image(path: Path, image: Image, axis_names: tuple[str, ...], std: Image | None = None) -> None:
    arrays: dict[str, Any] = dict(zip("xyz", image.axes, strict=False), p=image.values)
    if std is not None:
        arrays["p_std"] = std.values
    with atomic_file(path) as temporary:
        np.savez(temporary, axis_names=np.array(axis_names), format_version=FORMAT_VERSION, **arrays)


def _write_paraview(path: Path, image: Image, std: Image | None) -> None:
    # PyVista's own VTK, without the second that importing all of PyVista takes.
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

    grid, flat = vtkImageData(), 3 - len(image.axes)
    grid.SetDimensions(*image.values.shape, *[1] * flat)
    grid.SetOrigin(*(axis[0] for axis in image.axes), *[0.0] * flat)
    grid.SetSpacing(*(axis[1] - axis[0] for axis in image.axes), *[1.0] * flat)
    for name, field in {"p": image, "p_std": std}.items():
        if field is not None:
            array = numpy_to_vtk(field.values.ravel(order="F"), deep=True)
            array.SetName(name)
            grid.GetPointData().AddArray(array)
    grid.GetPointData().SetActiveScalars("p")
    writer = vtkXMLImageDataWriter()
    writer.SetInputData(grid)
    writer.WriteToOutputStringOn()
    writer.Write()
    path.write_text(writer.GetOutputString(), encoding="ascii")


def _write_on_mesh(path: Path, source: fem.Function) -> None:
    """XDMF holds values at the mesh's own nodes only."""
    mesh = source.function_space.mesh
    at_nodes = fem.Function(fem.functionspace(mesh, ("Lagrange", mesh.geometry.cmaps[0].degree)), name="p")
    at_nodes.interpolate(source)
    with io.XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        file.write_function(at_nodes)


def _draw(
    folder: Path,
    image: Image,
    std: Image | None,
    report: dict[str, Any],
    sensors: np.ndarray,
    axis_names: tuple[str, ...],
) -> None:
    from fem_isp.io.pictures.source import draw_field, draw_source
    from fem_isp.io.pictures.volume import draw_volume

    histories = {
        "relative change (contraction)": (report["contraction"] or {}).get("changes", []),
        "held-out misfit (refinement)": (report["refinement"] or {}).get("history", [])[1:],
    }
    title = f"Source, from the {report['source']}" + ("" if report["converged"] else " (not converged)")
    draw_source(
        folder / "source.png", image, sensors=sensors, axis_names=axis_names, histories=histories, title=title
    )
    if std is not None:
        draw_field(
            folder / "source_std.png", std, axis_names=axis_names, title="Standard deviation from noise"
        )
    if len(image.axes) == 3 and not draw_volume(
        folder / "source_3d.png", image, sensors=sensors, axis_names=axis_names
    ):
        logger.warning(
            "Nothing here can render in 3D, so source_3d.png is left out; source.png has flat slices."
        )
