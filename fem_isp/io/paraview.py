"""Files for ParaView: images, series of them in time, and Functions on a mesh."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import basix
from dolfinx import fem, io

from fem_isp.geometry.image import Image
from fem_isp.runtime.parallel import on_root

_HIGHEST_DEGREE = 2  # The highest degree of cells that XDMF can hold.
_EQUISPACED = int(basix.LagrangeVariant.equispaced)


def write_images(path: Path, images: Mapping[str, Image], dtype: str = "float64") -> None:
    """A .vti file of images that share evenly spaced axes. The first is the one shown."""
    # VTK is imported directly, since importing PyVista takes a second.
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

    shown = next(iter(images))
    axes, grid = images[shown].axes, vtkImageData()
    flat = 3 - len(axes)
    grid.SetDimensions(*(axis.size for axis in axes), *[1] * flat)
    grid.SetOrigin(*(axis[0] for axis in axes), *[0.0] * flat)
    grid.SetSpacing(*(axis[1] - axis[0] for axis in axes), *[1.0] * flat)
    for name, image in images.items():
        array = numpy_to_vtk(image.values.ravel(order="F").astype(dtype), deep=True)
        array.SetName(name)
        grid.GetPointData().AddArray(array)
    grid.GetPointData().SetActiveScalars(shown)
    writer = vtkXMLImageDataWriter()
    writer.SetInputData(grid)
    writer.SetCompressionLevel(1)
    writer.WriteToOutputStringOn()
    writer.Write()
    path.write_text(writer.GetOutputString(), encoding="ascii")


def write_series(path: Path, frames: Sequence[tuple[float, str]]) -> None:
    """The .pvd file that gives each frame's time and file."""
    rows = "".join(f'    <DataSet timestep="{t:.12g}" file="{name}"/>\n' for t, name in frames)
    path.write_text(
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n'
        f"  <Collection>\n{rows}  </Collection>\n</VTKFile>\n",
        encoding="ascii",
    )


def write_on_mesh(path: Path, function: fem.Function) -> None:
    """An .xdmf file, with its .h5, of the values at the mesh's nodes. Collective."""
    mesh = function.function_space.mesh
    shape = mesh.geometry.cmaps[0]
    degree = min(shape.degree, _HIGHEST_DEGREE if mesh.topology.dim > 1 else 1)
    dtype = mesh.geometry.x.dtype
    at_nodes = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name=function.name, dtype=dtype)
    at_nodes.interpolate(function)
    if degree < shape.degree:
        by_cell = at_nodes.x.array[at_nodes.function_space.dofmap.list]
        lower = fem.coordinate_element(mesh.topology.cell_type, degree, _EQUISPACED, dtype)
        space = fem.functionspace(mesh := fem.interpolate_geometry(mesh, lower), ("Lagrange", degree))
        at_nodes = fem.Function(space, name=function.name, dtype=dtype)
        at_nodes.x.array[space.dofmap.list] = by_cell
    with io.XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        file.write_function(at_nodes)
    # DOLFINx misspells XInclude's namespace, and VTK's reader then crashes.
    on_root(mesh.comm, lambda: path.write_text(path.read_text().replace("https://www.w3", "http://www.w3")))
