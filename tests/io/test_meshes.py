import sys
from itertools import product
from pathlib import Path

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

from fem_isp.geometry.boundary import infer_boundary
from fem_isp.geometry.domain import Domain
from fem_isp.io.meshes import read_mesh
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import on_root

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
MESHES = Path(__file__).parents[2] / "meshes"
# A 2 by 1 rectangle, with sparse node numbers, an unused node, and a cell in two physical groups.
RECTANGLE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
5
1 0 0 0
2 2 0 0
3 2 1 0
7 0 1 0
9 5 5 5
$EndNodes
$Elements
4
1 1 2 1 1 1 2
2 2 2 2 1 1 2 3
3 2 2 2 1 1 3 7
4 2 2 3 1 1 3 7
$EndElements
"""


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh does not load: {error}")
    return gmsh


def written(path, text):
    on_root(WORLD, lambda: path.write_text(text))
    return path


def cell_count(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


@pytest.mark.parallel([1, 2])
def test_good_files_are_distributed_and_bad_ones_fail_quietly_on_all_ranks(shared_path, capfd):
    folder = shared_path
    mesh = read_mesh(written(folder / "rectangle.msh", RECTANGLE), WORLD)
    assert (cell_count(mesh), mesh.geometry.dim) == (2, 2)
    assert_array_equal(Domain(mesh).bounds, [[0, 2], [0, 1]])

    cube = dolfinx.mesh.create_unit_cube(WORLD, 2, 2, 2, dolfinx.mesh.CellType.hexahedron)
    cube.name = "any name"
    with dolfinx.io.XDMFFile(WORLD, folder / "cube.xdmf", "w") as file:
        file.write_mesh(cube)
    mesh = read_mesh(folder / "cube.xdmf", WORLD)
    assert cell_count(mesh) == 8
    assert_array_equal(Domain(mesh).contains([[1, 1, 1], [0.3, 0.2, 0.9], [0, 0, 1.1]]), [1, 1, 0])

    xdmf = (folder / "cube.xdmf").read_text()
    written(folder / "junk.h5", "junk")
    faults = {
        "script.msh": ("Point(1) = {0, 0, 0};", "does not start with"),
        "old.msh": ("$NOD\n0\n$ENDNOD\n", "version 1 of"),
        "short.msh": (RECTANGLE[:-30], "cut short"),
        "garbled.msh": (RECTANGLE.replace("2 2 0 0", "2 two 0 0"), "damaged"),
        "lost.msh": (RECTANGLE.replace("1 2 3\n", "1 2 4\n"), "nodes that it does not have"),
        "mixed.msh": (RECTANGLE.replace("4 2 2 3 1 1", "4 3 2 3 1 1 2"), "mixes quad and triangle"),
        "bent.msh": (RECTANGLE.replace("3 2 1 0", "3 2 1 1"), "extends along 3 axes"),
        "overlap.msh": (RECTANGLE.replace("5 5 5", "5 5 0").replace("3 1 1 3 7", "3 1 1 3 9"), "overlap"),
        "short.xdmf": (xdmf[:200], "truncated"),
        "foreign.xdmf": ("<html/>", "no XDMF grid"),
        "alone.xdmf": (xdmf.replace("cube.h5", "gone.h5"), "gone.h5, which is missing"),
        "junk.xdmf": (xdmf.replace("cube.h5", "junk.h5"), "signature"),
        "mesh.stl": ("solid", "must end in"),
    }
    for name, (text, cause) in faults.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            read_mesh(written(folder / name, text), WORLD)
    with pytest.raises(InputError, match="no such file"):
        read_mesh(folder / "missing.msh", WORLD)
    assert capfd.readouterr() == ("", "")


def test_xdmf_may_hold_its_arrays_as_text(tmp_path):
    with dolfinx.io.XDMFFile(SELF, tmp_path / "a.xdmf", "w", dolfinx.io.XDMFFile.Encoding.ASCII) as file:
        file.write_mesh(dolfinx.mesh.create_interval(SELF, 4, [2, 3]))
    assert_allclose(Domain(read_mesh(tmp_path / "a.xdmf", SELF)).bounds, [[2, 3]])


@pytest.mark.parametrize(("name", "perimeter"), [("disk", 2 * np.pi), ("square", 8), ("kidney", 5.686)])
def test_the_demo_geometries_are_meshed_quietly(gmsh, capfd, name, perimeter):
    domain = Domain(read_mesh(MESHES / f"{name}.geo", SELF))
    boundary = infer_boundary(*domain.sensors(200))
    assert boundary.closed
    assert boundary.shares.sum() == pytest.approx(perimeter, rel=0.01)
    assert_array_equal(domain.contains([[-0.6, 0.45], [0, 0.45], [0.6, 0.45]]), [1, name != "kidney", 1])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("cell", "order"),
    [*product(["triangle", "quadrilateral", "tetrahedron"], [1, 2, 3]), *product(["hexahedron"], [1, 2])],
)
def test_gmsh_cells_of_each_order_have_their_nodes_in_place(gmsh, tmp_path, cell, order):
    dimension = 3 if cell.endswith("hedron") else 2
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3) if dimension == 3 else gmsh.model.occ.addRectangle(
            0, 0, 0, 1, 2
        )
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(1, [1])
        gmsh.option.setNumber("Mesh.MeshSizeMin", 1)
        gmsh.model.mesh.setTransfiniteAutomatic(recombine=cell in ("quadrilateral", "hexahedron"))
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(order)
        gmsh.option.setNumber("Mesh.SaveAll", 1)
        for version in (2.2, 4.0, 4.1):
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.write(str(tmp_path / f"{version}.msh"))
    finally:
        gmsh.finalize()
    meshes = [read_mesh(path, SELF) for path in tmp_path.glob("*.msh")]
    assert len(meshes) == 3
    if order < 3:
        with dolfinx.io.XDMFFile(SELF, tmp_path / "box.xdmf", "w") as file:
            file.write_mesh(meshes[0])
        meshes.append(read_mesh(tmp_path / "box.xdmf", SELF))
    for mesh in meshes:
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        assert (mesh.topology.cell_name(), element.degree) == (cell, order)
        # Every cell is an affine image of the reference cell.
        affine = np.column_stack([element.points, np.ones(element.dim)])
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
        assert_allclose(affine @ np.linalg.pinv(affine) @ nodes, nodes, atol=1e-8)
        assert_allclose(Domain(mesh).bounds, [[0, 1], [0, 2], [0, 3]][:dimension], atol=1e-8)


@pytest.mark.parametrize(
    "line",
    [
        'SystemCall "true";',
        'NonBlockingSystemCall"true";',
        'x = "//"; System "true";',
        '/* " */ Include "other.geo"; /* " */',
        'Merge "other.msh";',
        'Printf("x") > "out.txt";',
        'Save "out.msh";',
        "Field[1] = ExternalProcess;",
        'Field[1] = S2N[StrCat("External", "Process")];',
        'General.LogFileName = "out.txt";',
        'x() = ListFromFile("in.txt");',
    ],
)
def test_a_geometry_may_not_reach_outside_itself(tmp_path, line):
    with pytest.raises(InputError, match=r"line 3 uses \w+, which can reach outside"):
        read_mesh(written(tmp_path / "a.geo", f"/* Merge\n*/ // Include\n{line}\n"), SELF)


def test_a_geometry_needs_no_physical_surface_and_its_options_file_is_ignored(gmsh, tmp_path):
    written(tmp_path / "a.geo.opt", "not a script")
    script = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Physical Curve(1) = {1};'
    assert read_mesh(written(tmp_path / "a.geo", script), SELF).topology.dim == 2


def test_a_faulty_geometry_gives_gmshs_reason(gmsh, tmp_path):
    with pytest.raises(InputError, match=r"line 2.*syntax error"):
        read_mesh(written(tmp_path / "a.geo", "\nPoint(1) = {0, 0;"), SELF)


def test_only_geometries_need_gmsh(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    assert cell_count(read_mesh(written(tmp_path / "a.msh", RECTANGLE), SELF)) == 2
    with pytest.raises(InputError, match=r"pip install gmsh.*libglu1-mesa"):
        read_mesh(MESHES / "disk.geo", SELF)


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8-sig", "\n"), ("utf-16", "\r\n"), ("ascii", "  \n"), ("ascii", "\r")]
)
def test_a_msh_file_saved_by_an_editor_gives_the_same_mesh(tmp_path, encoding, line_end):
    (tmp_path / "clean.msh").write_text(RECTANGLE)
    (tmp_path / "edited.msh").write_bytes(RECTANGLE.replace("\n", line_end).encode(encoding))
    clean, edited = (read_mesh(tmp_path / name, SELF) for name in ("clean.msh", "edited.msh"))
    assert np.array_equal(edited.geometry.x, clean.geometry.x)
