"""Reading a mesh from a Gmsh or XDMF file. One rank reads and checks it, so a fault cannot hang the rest.

dolfinx.io.gmsh needs Gmsh, which is optional and runs a file as a script; it also drops the cells outside
physical groups. XDMFFile needs the grid's name, and lets HDF5 print its faults instead of raising them.
"""

import fem_isp.runtime.backend  # noqa: F401

# isort: split
import re
import tempfile
from os import PathLike
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from fem_isp.geometry.domain import CELL_DIMENSIONS, Domain
from fem_isp.geometry.vectors import spanned_axes
from fem_isp.io.failures import decoding, naming
from fem_isp.io.gmsh_scripts import mesh_script
from fem_isp.io.tables.text import decode
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import together

# How the names of cells start in meshio and in XDMF.
_SHAPES = {shape[:3]: shape for shape in CELL_DIMENSIONS}
_SHAPES |= dict.fromkeys(("line", "polyline", "edge"), "interval")


class _Cells(NamedTuple):
    """Cells of one shape, their nodes in DOLFINx's order."""

    shape: str
    degree: int
    nodes: np.ndarray
    points: np.ndarray


type DomainLike = dolfinx.mesh.Mesh | str | PathLike[str]


def open_domain(domain: DomainLike, comm: MPI.Comm) -> Domain:
    """The region of a mesh or of a mesh file. Collective."""
    return Domain(read_mesh(Path(domain), comm) if isinstance(domain, str | PathLike) else domain)


def read_mesh(path: str | Path, comm: MPI.Comm) -> dolfinx.mesh.Mesh:
    """Read a Gmsh mesh (.msh), a Gmsh geometry (.geo) or an XDMF file. Collective.

    All cells of the highest dimension are kept, whatever their physical groups. A flat mesh loses its
    constant coordinates. Any fault is an InputError on every rank.
    """
    cells = together(comm, lambda: _read(Path(path)) if comm.rank == 0 else None)
    empty = comm.bcast(cells and cells._replace(nodes=cells.nodes[:0], points=cells.points[:0]))
    shape, degree, nodes, points = cells or empty
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, degree, variant, shape=(points.shape[1],))
    return dolfinx.mesh.create_mesh(comm, nodes, ufl.Mesh(element), points)


def _read(path: Path) -> _Cells:
    readers = {".msh": _read_msh, ".geo": _read_geo, ".xdmf": _read_xdmf, ".xmf": _read_xdmf}
    with naming(path), decoding("mesh"):
        if not path.is_file():
            raise InputError("there is no such file")
        if not path.stat().st_size:
            raise InputError("the file is empty")
        if path.suffix.lower() not in readers:
            raise InputError("a mesh's name must end in .msh, .geo or .xdmf")
        return _checked(readers[path.suffix.lower()](path))


def _read_geo(path: Path) -> _Cells:
    return _parse_msh(mesh_script(decode(path.read_bytes(), None)[0]))


def _read_msh(path: Path) -> _Cells:
    content = path.read_bytes()
    # The second number of the header is 0 in a text file, which an editor may have touched.
    if not re.match(rb"\$MeshFormat\s+\S+\s+1\s", content):
        content = b"".join(line.rstrip() + b"\n" for line in decode(content, None)[0].encode().splitlines())
    return _parse_msh(content)


def _parse_msh(content: bytes) -> _Cells:
    import meshio  # It is slow to import, and most runs need no mesh.

    header = re.search(rb"^\$MeshFormat\s+(\S+)", content, re.MULTILINE)
    version = header[1].decode() if header else "1" if content.startswith(b"$NOD") else None
    if version is None:
        raise InputError("it does not start with $MeshFormat, so it is not a Gmsh mesh")
    if not version.startswith(("2", "4")):
        raise InputError(f"it is in version {version} of Gmsh's format; save it in version 2 or 4")
    # meshio is given these sections alone, since it rejects physical groups that cover only some cells.
    sections = [_section(content, name) for name in ("MeshFormat", "Nodes", "Elements")]
    # Gmsh writes 4 for 4.0, which meshio takes for 4.1. That has four numbers at the head of its nodes.
    if version == "4" and not re.match(rb"\$Nodes\s+\d+ \d+ \d", sections[1]):
        sections[0] = sections[0].replace(b"4", b"4.0", 1)
    with tempfile.TemporaryDirectory() as folder:
        (bare := Path(folder, "bare.msh")).write_bytes(b"".join(sections))
        mesh = meshio.gmsh.read(bare)

    dimension = max((block.dim for block in mesh.cells), default=0)
    blocks = [block for block in mesh.cells if block.dim == dimension]
    if dimension == 0:
        raise InputError("it holds no cells")
    if len(names := sorted({block.type for block in blocks})) > 1:
        raise InputError(f"it mixes {' and '.join(names)} cells, but all must be of one kind")
    return _cells(names[0], np.concatenate([block.data for block in blocks]), mesh.points, from_gmsh=True)


def _section(content: bytes, name: str) -> bytes:
    start = re.search(rb"\$%b\r?\n" % name.encode(), content)
    end = content.find(closing := f"$End{name}".encode(), start.end()) if start else -1
    if start is None or end < 0:
        raise InputError(f"its ${name} section is missing or cut short")
    return content[start.start() : end] + closing + b"\n"


def _read_xdmf(path: Path) -> _Cells:
    root = ElementTree.parse(path).getroot()
    grids = [
        (topology.get("TopologyType") or topology.get("Type") or "", nodes, points)
        for grid in root.iter("Grid")
        if (topology := grid.find("Topology")) is not None
        and (nodes := topology.find("DataItem")) is not None
        and (points := grid.find("Geometry/DataItem")) is not None
    ]
    if root.tag != "Xdmf" or not grids:
        raise InputError("it holds no XDMF grid with a topology and a geometry")
    name, nodes, points = max(grids, key=lambda grid: CELL_DIMENSIONS.get(_shape(grid[0]), 0))
    return _cells(name, _data_item(nodes, path.parent), _data_item(points, path.parent), from_gmsh=False)


def _data_item(item: ElementTree.Element, folder: Path) -> np.ndarray:
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    rows = int(item.attrib["Dimensions"].split()[0])
    if storage == "XML":
        return np.array(text.split(), dtype=float).reshape(rows, -1)
    if storage != "HDF":
        raise InputError(f"its arrays are stored as {storage}: save them as HDF or XML")
    name, dataset = text.rsplit(":", 1)
    if not (folder / name).is_file():
        raise InputError(f"its arrays are in {folder / name}, which is missing")
    import h5py  # It is slow to import.

    with h5py.File(folder / name, "r") as file:
        return file[dataset][()].reshape(rows, -1)


def _shape(name: str) -> str:
    return next((shape for start, shape in _SHAPES.items() if name.lower().startswith(start)), "")


def _cells(name: str, nodes: np.ndarray, points: np.ndarray, *, from_gmsh: bool) -> _Cells:
    if not (shape := _shape(name)):
        raise InputError(f"it has {name} cells: use one of {', '.join(CELL_DIMENSIONS)}")
    highest = 2 if shape == "hexahedron" else 3
    degrees = {basix.ufl.element("Lagrange", shape, degree).dim: degree for degree in range(1, highest + 1)}
    width = nodes.shape[1]
    if width not in degrees:
        raise InputError(f"its {shape} cells have {width} nodes: use complete cells of order 1 to {highest}")
    # meshio turns Gmsh's order of nodes into VTK's, but only up to the second order.
    permutation = dolfinx.cpp.io.perm_gmsh if from_gmsh and degrees[width] > 2 else dolfinx.cpp.io.perm_vtk
    order = permutation(dolfinx.mesh.to_type(shape), width)
    return _Cells(shape, degrees[width], nodes[:, order].astype(np.int64), points.astype(float))


def _checked(cells: _Cells) -> _Cells:
    """The cells without repeats, unused points or constant coordinates, and fit to be distributed."""
    if cells.nodes.min() < 0 or cells.nodes.max() >= len(cells.points):
        raise InputError("its cells refer to nodes that it does not have")
    # Gmsh's older format repeats a cell for each physical group that it is in.
    distinct, first = np.unique(np.sort(cells.nodes, axis=1), axis=0, return_index=True)
    if (np.diff(distinct, axis=1) == 0).any():
        raise InputError("some of its cells use one node twice")
    used, nodes = np.unique(cells.nodes[np.sort(first)], return_inverse=True)
    points = cells.points[used]
    if not np.isfinite(points).all():
        raise InputError("some of its coordinates are NaN or infinite")

    dimension = CELL_DIMENSIONS[cells.shape]
    axes = spanned_axes(points, dimension)
    sides = basix.topology(basix.CellType[cells.shape])[dimension - 1]
    facets = np.sort(nodes[:, sides].reshape(-1, len(sides[0])), axis=1)
    if np.unique(facets, axis=0, return_counts=True)[1].max() > 2:
        raise InputError("its cells overlap: more than two of them share a side")
    return cells._replace(nodes=nodes, points=np.ascontiguousarray(points[:, axes]))
