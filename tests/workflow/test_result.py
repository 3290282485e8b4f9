import copy
import json
import pickle
import subprocess
import sys

import basix
import h5py
import numpy as np
import pytest
import pyvista
from dolfinx import fem, io, mesh
from exact import distance, error, gaussian_recording, ring_recording
from mpi4py import MPI

import fem_isp
from fem_isp import Contraction, InputError, Refinement, Result, reconstruct
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.io import paraview, results
from fem_isp.io.ownership import LEDGER
from fem_isp.runtime.parallel import on_root
from fem_isp.workflow.canvas import Canvas
from fem_isp.workflow.report import headline

COMM = MPI.COMM_WORLD
CENTRE = np.array([0.15, -0.1, 0.05])


def exact_wave(points, t, width):
    centre = CENTRE[: points.shape[1]]
    # The nudge keeps off the centre, where the closed forms divide by zero.
    return gaussian_recording(points + 1e-4, points + 2, np.array([-1, t]), centre, width).pressure[:, 1]


def read_with_vtk(path, name):
    grid = pyvista.read(path)
    while isinstance(grid, pyvista.MultiBlock):
        grid = next(b for b in grid if isinstance(b, pyvista.MultiBlock) or name in b.point_data)
    return grid


def thinned(function, result):
    """Its values at every fifth point of a 2D result's image, with the image's NaNs."""
    values = fem_isp.sample(function, [axis[::5] for axis in result.image.axes]).values
    return values + 0 * result.image.values[::5, ::5]


def names_in(folder):
    return {path.name for path in folder.iterdir()} - {LEDGER}


@pytest.fixture(scope="module")
def result():
    return reconstruct(ring_recording(noise=0.05)[0], contraction=Contraction(cells=8), uncertainty=4)


def test_the_saved_folder_holds_the_result(result, tmp_path):
    result.save(tmp_path, movie=3)
    plain = {"report.json", "source.npz", "source.vti"}
    assert names_in(tmp_path) == {*plain, "source.png", "source_std.png", "wave", "wave.pvd"}
    with np.load(tmp_path / "source.npz") as file:
        assert (file["format_version"], file["p"].shape) == (1, (201, 201))
        assert np.isnan(file["p"][0, 0])
        assert np.array_equal(file["p_std"], result.std.values, equal_nan=True)
    assert error(fem_isp.read_image(tmp_path / "source.npz", "p"), ring_recording()[1]) < 0.02
    grid = pyvista.read(tmp_path / "source.vti")
    assert grid.points[np.nanargmax(grid["p"])] == pytest.approx([0.15, -0.1, 0], abs=0.03)
    assert json.loads((tmp_path / "report.json").read_text()) == {"format_version": 1, **result.report}
    result.save(tmp_path, plot=False, movie=2)
    assert len(names_in(tmp_path / "wave")) == 2


@pytest.mark.parallel(2)
def test_a_folder_loads_back_and_saves_again(result, shared_path):
    result.save(shared_path / "a", plot=False)
    loaded = Result.load(shared_path / "a")
    assert (loaded.converged, loaded.iterations, list(loaded.stages)) == (True, 1, ["contraction"])
    assert np.array_equal(loaded.image.values, result.image.values, equal_nan=True)
    assert np.array_equal(loaded.std.values, result.std.values, equal_nan=True)
    assert distance(thinned(loaded.source, loaded), result.image.values[::5, ::5]) < 1e-3
    loaded.save(shared_path / "b", plot=False)
    assert Result.load(shared_path / "b").report == loaded.report
    for attempt in (lambda: loaded.solution, lambda: loaded.save(shared_path / "c", movie=True)):
        with pytest.raises(InputError, match="loaded"):
            attempt()
    assert not (shared_path / "c").exists()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_a_copy_is_whole_and_independent(result, duplicate, tmp_path):
    source = thinned(result.source, result)
    twin = duplicate(result)
    assert (twin.report, repr(twin)) == (result.report, repr(result))
    assert twin.stages["contraction"] is twin.image
    np.testing.assert_array_equal(twin.std.values, result.std.values)
    assert distance(thinned(twin.source, twin), source) < 1e-12
    if COMM.size == 1:
        np.testing.assert_array_equal(twin.solution.x.array, result.solution.x.array)
        twin.save(tmp_path, plot=False, movie=2)
        np.testing.assert_array_equal(Result.load(tmp_path).image.values, result.image.values)
    elif duplicate is not copy.deepcopy:
        with pytest.raises(InputError, match="pickled"):
            twin.solution  # noqa: B018
    twin.image.values[:] = 0
    twin.warnings.append("mine")
    assert np.nanmax(result.image.values) > 0.9 and "mine" not in result.warnings


@pytest.mark.parallel(2)
def test_a_result_with_a_mesh_and_a_function_in_its_equation_is_pickled_without_them():
    recording = gaussian_recording(*fem_isp.box_sensors([-1], [1], 1), np.linspace(0, 2, 61), (0.15,), 0.25)
    wave, domain = (
        fem_isp.WaveEquation(coefficient=lambda x: 1 + 0 * x[0]),
        mesh.create_interval(COMM, 8, [-1, 1]),
    )
    solved = reconstruct(recording, wave, contraction=Contraction(cells=8), domain=domain)
    assert all(each(solved).source.function_space.mesh is domain for each in (copy.copy, copy.deepcopy))
    assert copy.copy(solved).image is solved.image
    twin = pickle.loads(pickle.dumps(solved))
    assert distance(fem_isp.sample(twin.source, twin.image.axes).values, solved.image.values) < 1e-9


def test_an_open_arrays_solver_and_result_on_a_mesh_are_pickled_with_its_region():
    sensors, t = fem_isp.ring_sensors(24, degrees=270), np.linspace(0, 2.4, 40)
    recording = gaussian_recording(*sensors, t, CENTRE[:2], 0.3, pressure_only=True)
    domain = mesh.create_rectangle(COMM, [[-0.6, -0.6], [0.6, 0.6]], [2, 2])
    options = {"contraction": Contraction(cells=4), "refinement": False, "find_causes": False}
    with fem_isp.Solver(domain=domain, **options) as solver:
        solved = solver.solve(recording)
        twins = [pickle.loads(pickle.dumps(solver)), copy.copy(solver), copy.deepcopy(solver)]
        for twin in twins[1:]:
            twin.close()
        assert solver.ksp.getConvergedReason() > 0
    for other in (twins[0].solve(recording), pickle.loads(pickle.dumps(solved))):
        assert distance(other.image.values, solved.image.values) < 1e-9
        assert distance(thinned(other.source, other), solved.image.values[::5, ::5]) < 1e-6


def test_a_contraction_that_was_passed_over_waits_in_a_copy_and_is_left_out_of_a_pickle(result):
    sources, report = {"refinement": result._source}, result.report | {"source": "refinement"}
    given = ring_recording()[0], result._canvas, sources, report, None, None
    fitted = Result(*given, wave=fem_isp.WaveEquation(), deferred=lambda: (result._solution, result._source))
    for stages in (pickle.loads(pickle.dumps(fitted)).stages, pickle.loads(pickle.dumps(fitted.stages))):
        assert type(stages) is dict and list(stages) == ["refinement"]
    twin = copy.deepcopy(fitted)
    assert twin.image is twin.stages["refinement"] is not fitted.image
    np.testing.assert_array_equal(twin.stages["contraction"].values, result.image.values)
    assert list(fitted.stages) == ["refinement"]


@pytest.mark.parallel([1, 2])
def test_a_model_that_marches_is_copied_and_pickled():
    recording = gaussian_recording(*fem_isp.box_sensors([-1], [1], 1), np.linspace(0, 2, 41), (0.15,), 0.25)
    model = fem_isp.ForwardModel(recording, resolution=0.1)
    traces = model(source := np.exp(-20 * model.axes[0] ** 2))
    recording.t[:] *= 2
    for twin in (copy.copy(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert distance(twin.linearised(2 * source) @ source, traces.ravel()) < 1e-9
    assert copy.copy(model).data is model.data is not copy.deepcopy(model).data


def test_the_summary_says_which_misfit_it_gives_and_the_report_what_each_measures(result):
    report = copy.deepcopy(result.report)
    report["contraction"]["misfit"]["replayed"] = 0.35
    assert "held to the data; a fresh march misses 35.0% of the smoothed signal" in headline(report)
    assert {f"contraction.misfit.{name}" for name in report["contraction"]["misfit"]} < set(
        report["measures"]
    )
    fit = {"iterations": 7, "misfit": {"pressure_noise": 0.05}}
    text = headline(report | {"source": "refinement", "refinement": fit})
    assert "after 7 iteration" in text and "noise alone would give 5.0%" in text


def test_a_notebook_gets_a_summary_and_a_picture(result):
    first, second = repr(result).splitlines()
    assert first.startswith("<Result: from the contraction, converged after 1 iteration(s), misfit ")
    assert second.startswith("  image: 201 × 201 points over -1 to 1 by -1 to 1")
    figure = result.plot()
    np.testing.assert_array_equal(figure.axes[0].images[0].get_array().filled(np.nan), result.image.values.T)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert ring_recording()[0].plot().axes[0].get_title() == "64 sensors"


def test_the_further_images_are_saved_loaded_and_pickled(result, tmp_path):
    x, y = np.meshgrid(*result.image.axes, indexing="ij")
    sources = {"contraction": result._source}
    both = Result(
        ring_recording()[0],
        result._canvas,
        sources,
        result.report,
        None,
        None,
        visibility=x**2,
        initial_velocity=y,
    )
    assert result.visibility is result.initial_velocity is None
    both.save(tmp_path, plot=False)
    grid, outside = pyvista.read(tmp_path / "source.vti"), 0 * result.image.values
    for name, expected in {"visibility": x**2 + outside, "initial_velocity": y + outside}.items():
        np.testing.assert_array_equal(grid[name], expected.ravel(order="F"))
        for twin in (both, Result.load(tmp_path), pickle.loads(pickle.dumps(both))):
            np.testing.assert_array_equal(getattr(twin, name).values, expected)


@pytest.mark.parametrize(("unknowns", "points"), [(1, 151), (2, 301)])
def test_a_fine_volume_keeps_a_point_for_each_unknown(unknowns, points):
    box = np.array([[-1.0, 1.0], [-0.2, 0.2], [-0.2, 0.2]])
    canvas = Canvas(box, 2 / 150, infer_boundary(*fem_isp.sphere_sensors(400, 0.8)), None, COMM, unknowns)
    assert [axis.size for axis in canvas.axes] == [points, 65, 65]
    radii = np.sqrt(sum(x**2 for x in np.ix_(*canvas.axes)))
    shown = np.isfinite(canvas.masked(radii).values)
    assert shown[radii < 0.79].all() and not shown[radii > 0.82].any()


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("report.json", None, "holds no result"),
        ("report.json", "{", "damaged"),
        ("report.json", "[]", "damaged"),
        ("report.json", '{"format_version": 99, "source": "contraction"}', "newer"),
        ("source.npz", None, "source.npz"),
        ("source.npz", "PK", "source.npz"),
    ],
)
def test_a_folder_that_cannot_be_loaded_says_why(result, tmp_path, name, text, cause):
    result.save(tmp_path, plot=False)
    (tmp_path / name).write_text(text) if text else (tmp_path / name).unlink()
    with pytest.raises(InputError, match=cause):
        Result.load(tmp_path)


@pytest.mark.parallel([1, 2])
def test_a_failed_picture_or_extra_file_costs_only_itself(result, shared_path, monkeypatch, caplog):
    def draw(stored, folder):
        assert (shared_path / "source.npz").exists()
        (folder / "source.png").write_text("half")
        raise RuntimeError("no fonts")

    monkeypatch.setattr(results.StoredResult, "draw", draw)
    monkeypatch.setattr(paraview, "write_series", lambda *_: 1 / 0)
    result.save(shared_path, movie=2)
    assert names_in(shared_path) == {"report.json", "source.npz", "source.vti"}
    assert "without its pictures: RuntimeError: no fonts" in caplog.text
    assert "without wave.pvd" in caplog.text


@pytest.mark.parallel(2)
def test_dolfinx_writes_the_source_and_the_solution(result, shared_path):
    for function in (result.nodal_source, result.nodal_solution):
        name, domain = function.name, function.function_space.mesh
        with io.XDMFFile(COMM, shared_path / f"{name}.xdmf", "w") as file:
            file.write_mesh(domain)
            file.write_function(function)
        with io.VTKFile(COMM, shared_path / f"{name}.pvd", "w") as file:
            file.write_function(function)
        with io.VTXWriter(COMM, shared_path / f"{name}.bp", function) as file:
            file.write(0.0)
        COMM.barrier()
        with h5py.File(shared_path / f"{name}.h5") as file:
            stored = file["Mesh/mesh/geometry"][:], file[f"Function/{name}/0"][:, 0]
        grid = read_with_vtk(shared_path / f"{name}.pvd", name)
        for points, values in (stored, (grid.points, grid[name]), read_with_adios2(shared_path, name)):
            times = points[:, 2].round(9) if name == "u" else np.zeros(len(points))
            for t in np.unique(times)[:10:9]:
                here = (times == t) & (np.linalg.norm(points[:, :2], axis=1) < 0.9)
                assert distance(values[here], exact_wave(points[here, :2], t, 0.25)) < 0.03


def read_with_adios2(folder, name):
    """In a process of its own, since the wheels of DOLFINx and of ADIOS2 each bring the library."""
    script = """if True:
        import adios2, numpy, sys
        name, file = sys.argv[1], adios2.FileReader(sys.argv[1] + ".bp")
        blocks = range(len(file.all_blocks_info(name)[0]))
        arrays = [numpy.vstack([file.read(key, block_id=b) for b in blocks]) for key in ("geometry", name)]
        numpy.savez(name, *arrays)
    """
    on_root(COMM, lambda: subprocess.run([sys.executable, "-c", script, name], cwd=folder, check=True))
    points, values = np.load(folder / f"{name}.npz").values()
    return points, values[:, 0]


def on_two_ranks(*case):
    return pytest.param(*case, marks=pytest.mark.parallel(2))


@pytest.mark.parametrize(
    ("layout", "width", "settings", "tolerance"),
    [
        on_two_ranks(fem_isp.box_sensors([-1], [1], 1), 0.2, {"contraction": Contraction(cells=16)}, 0.01),
        (fem_isp.ring_sensors(48), 0.25, {"contraction": Contraction(cells=8)}, 0.03),
        on_two_ranks(
            fem_isp.ring_sensors(48), 0.25, {"refinement": Refinement(resolution=0.1, start="zero")}, 0.03
        ),
        (fem_isp.sphere_sensors(200), 0.45, {"contraction": Contraction(cells=3)}, 0.15),
    ],
    ids=["1d", "2d", "2d-marched", "3d"],
)
def test_the_movie_plays_the_wave(shared_path, layout, width, settings, tolerance):
    dimension, t = layout[0].shape[1], np.linspace(0, 1.8, 46)
    options = {"pressure_only": "refinement" in settings}
    recording = gaussian_recording(*layout, t, CENTRE[:dimension], width, **options)
    result = reconstruct(recording, find_causes=False, **settings)
    result.save(shared_path, plot=False, movie=5)
    reader = pyvista.get_reader(shared_path / "wave.pvd")
    assert reader.time_values == pytest.approx(np.linspace(0, 1.8, 5))
    for t in reader.time_values[:3]:
        reader.set_active_time_value(t)
        (frame,) = reader.read()
        some = np.flatnonzero(np.isfinite(frame["u"]))[::53]
        misses = frame["u"][some] - exact_wave(frame.points[some, :dimension], t, width)
        assert np.abs(misses).max() < tolerance


def curved(domain, degree):
    cell = domain.topology.cell_type
    return fem.interpolate_geometry(
        domain, fem.coordinate_element(cell, degree, int(basix.LagrangeVariant.equispaced))
    )


def square(comm=COMM, **options):
    return mesh.create_rectangle(comm, [[-0.6, -0.6], [0.6, 0.6]], [4, 4], **options)


def quadrilaterals():
    return square(cell_type=mesh.CellType.quadrilateral)


@pytest.mark.parametrize(
    "make",
    [
        on_two_ranks(square),
        on_two_ranks(lambda: square(MPI.COMM_SELF)),
        lambda: square(dtype=np.float32),
        quadrilaterals,
        lambda: curved(square(), 2),
        lambda: curved(square(), 3),
        lambda: curved(quadrilaterals(), 2),
        on_two_ranks(lambda: curved(quadrilaterals(), 3)),
        lambda: mesh.create_interval(COMM, 8, [-1, 1]),
        on_two_ranks(lambda: curved(mesh.create_interval(COMM, 8, [-1, 1]), 2)),
    ],
)
def test_vtk_opens_the_source_on_any_mesh(make, shared_path, caplog):
    domain = make()
    is_plane, t = domain.topology.dim == 2, np.linspace(0, 2, 41)
    layout = fem_isp.ring_sensors(24) if is_plane else fem_isp.box_sensors([-1], [1], 1)
    recording = gaussian_recording(*layout, t, CENTRE[: 1 + is_plane], 0.25, pressure_only=is_plane)
    quick = Refinement(start="zero", resolution=0.15, iterations=15)
    result = reconstruct(recording, refinement=quick, domain=domain, find_causes=False)
    result.save(shared_path, plot=False)
    if domain.comm.size == COMM.size and is_plane:
        with io.VTXWriter(COMM, shared_path / "p.bp", result.nodal_source) as file:
            file.write(0.0)
    assert "without" not in caplog.text
    grid = read_with_vtk(shared_path / "source.xdmf", "p")
    expected = exact_wave(grid.points[:, : recording.dimension].astype(float), 0.0, 0.25)
    assert grid["p"].ravel() == pytest.approx(expected, abs=0.05)
    sizes = grid.compute_cell_sizes()["Area" if is_plane else "Length"]
    assert sizes.sum() == pytest.approx(1.44 if is_plane else 2)


def test_a_source_that_reaches_the_edge_of_its_region_leaves_no_drift_in_the_movie(tmp_path):
    layout, t = fem_isp.box_sensors([-1], [1], 1), np.linspace(0, 3, 91)
    recording = gaussian_recording(*layout, t, (0.0,), 0.3, pressure_only=True)
    settings = Refinement(region=(-0.3, 0.3), resolution=0.05, iterations=10)
    result = reconstruct(recording, refinement=settings)
    result.save(tmp_path, plot=False, movie=2)
    # In one dimension, once sound has crossed the region, only what lay just outside it can be left.
    last = pyvista.read(tmp_path / "wave/frame_0001.vti")["u"]
    assert np.abs(last[last.size // 4 : -last.size // 4]).max() < 0.02 * result.image.values.max()


@pytest.mark.parametrize("cell", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_vtk_opens_a_function_on_any_solid_mesh(tmp_path, cell, degree):
    domain = curved(mesh.create_unit_cube(COMM, 2, 1, 1, cell), degree)
    function = fem.Function(fem.functionspace(domain, ("Lagrange", 3)), name="p")
    function.interpolate(lambda x: x[0] ** 2 + x[1] * x[2])
    paraview.write_on_mesh(tmp_path / "p.xdmf", function)
    grid = read_with_vtk(tmp_path / "p.xdmf", "p")
    x, y, z = grid.points.T
    assert grid["p"].ravel() == pytest.approx(x**2 + y * z)
    assert np.abs(grid.compute_cell_sizes()["Volume"]).sum() == pytest.approx(1)
