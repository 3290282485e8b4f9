"""Only what an earlier result of ours wrote is ever replaced or removed."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import ROOT
from dolfinx import io, mesh
from matplotlib.figure import Figure
from mpi4py import MPI
from saving import save_hdf5

import fem_isp
from fem_isp.cli import main
from fem_isp.io.ownership import LEDGER, OutputFile
from fem_isp.io.paraview import write_images

RELEASED = ROOT / "tests/released"
NAMES = ["source.npz", "report.json", "source.vti", "source.png", "source_std.png", "source_3d.png"]
NAMES += [
    "contraction.npz",
    "source.xdmf",
    "source.h5",
    "wave.pvd",
    "wave/frame_0001.vti",
    "wave/frame_0007.vti",
]
SIMULATE = ["simulate", "--source", "exp(-20*x**2)", "--shape", "interval", "--samples", "11", "--quiet"]


@pytest.fixture(scope="module")
def recording():
    return fem_isp.read(RELEASED / "ff8c1f5/recording.npz")


@pytest.fixture(scope="module")
def plain(recording):
    return fem_isp.reconstruct(recording, contraction=fem_isp.Contraction(cells=8))


@pytest.fixture(scope="module")
def full(recording, tmp_path_factory):
    """A result that writes every kind of file, and its folder."""
    result = fem_isp.reconstruct(
        recording,
        contraction=fem_isp.Contraction(cells=8),
        refinement=fem_isp.Refinement(resolution=0.1, iterations=2),
        domain=mesh.create_interval(MPI.COMM_WORLD, 8, [-1, 1]),
        uncertainty=2,
    )
    result.save(folder := tmp_path_factory.mktemp("full"), movie=2)
    return result, folder


def files(folder):
    paths = [path for path in folder.rglob("*") if path.is_file() and path.name != LEDGER]
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def put(path, content=b"mine"):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)


@pytest.mark.parametrize("beside_a_result", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_a_users_file_is_refused_if_it_is_in_the_way_and_else_kept(
    plain, full, tmp_path, name, beside_a_result
):
    if beside_a_result:
        shutil.copytree(full[1], tmp_path, dirs_exist_ok=True)
    put(tmp_path / name)
    before = files(tmp_path)
    with pytest.raises(fem_isp.InputError, match="is in the way") as refusal:
        full[0].save(tmp_path, movie=2)
    assert files(tmp_path) == before
    if name not in NAMES[:3]:
        assert beside_a_result or name in str(refusal.value)
        plain.save(tmp_path, plot=False)
        assert files(tmp_path)[name] == b"mine"
        assert list(fem_isp.Result.load(tmp_path).stages) == ["contraction"]


def test_a_result_replaces_all_of_the_last_but_no_look_alike(plain, full, tmp_path):
    shutil.copytree(full[1], tmp_path, dirs_exist_ok=True)
    shutil.copy(tmp_path / "source.png", tmp_path / "best.png")
    plain.save(tmp_path, plot=False)
    assert {path.name for path in tmp_path.iterdir()} == {*NAMES[:3], "best.png", LEDGER}
    full[0].save(tmp_path, plot=False)
    Figure((1, 1), dpi=130).savefig(tmp_path / "source.png")
    with io.XDMFFile(MPI.COMM_WORLD, tmp_path / "source.xdmf", "w") as file:
        file.write_mesh(full[0].nodal_source.function_space.mesh)
        file.write_function(full[0].nodal_source)
    plain.save(tmp_path, plot=False)
    assert set(files(tmp_path)) == {*NAMES[:3], "best.png", "source.png", "source.xdmf", "source.h5"}


@pytest.mark.parametrize("release", ["5b3eee7", "ff8c1f5"])
def test_a_releases_result_counts_as_ours(plain, tmp_path, release):
    shutil.copytree(RELEASED / release / "result", tmp_path, dirs_exist_ok=True)
    # They drew with Matplotlib at 130 dots an inch, and a user draws at 100.
    Figure((1, 1), dpi=130).savefig(tmp_path / "source.png")
    Figure((1, 1)).savefig(tmp_path / "source_std.png")
    plain.save(tmp_path, plot=False)
    assert set(files(tmp_path)) == {*NAMES[:3], "source_std.png"}


@pytest.mark.parametrize("release", ["5b3eee7", "ff8c1f5", "0cf5bbe"])
def test_a_releases_result_is_saved_over_itself_unless_the_user_has_added_to_it(plain, tmp_path, release):
    for name in "ab":
        shutil.copytree(RELEASED / release / "result", tmp_path / name)
    put(tmp_path / "a/wave.pvd", b'<DataSet timestep="0" file="wave/frame_0000.vti"/>')
    put(tmp_path / "a/wave/frame_0000.vti", b'Scalars="u"')
    fem_isp.Result.load(tmp_path / "a").save(tmp_path / "a", plot=False)
    assert {"wave.pvd", "wave/frame_0000.vti", "contraction.npz"} < set(files(tmp_path / "a"))
    plain.save(tmp_path / "a", plot=False)
    assert set(files(tmp_path / "a")) == set(NAMES[:3])
    arrays = dict(np.load(tmp_path / "b/source.npz"))
    np.savez(tmp_path / "b/source.npz", **arrays, sound_speed=1500)
    with pytest.raises(fem_isp.InputError, match=r"source\.npz is in the way"):
        fem_isp.Result.load(tmp_path / "b").save(tmp_path / "b", plot=False)


def test_the_same_source_saved_again_keeps_what_shows_it(plain, full, tmp_path):
    shutil.copytree(full[1], tmp_path, dirs_exist_ok=True)
    before = files(tmp_path)
    fem_isp.Result.load(tmp_path).save(tmp_path, plot=False)
    assert files(tmp_path) == before
    plain.save(tmp_path, plot=False)
    assert set(files(tmp_path)) == set(NAMES[:3])


def test_our_files_are_the_users_once_they_are_moved_in(plain, full, tmp_path):
    plain.save(tmp_path, plot=False)
    for name in (moved := ["contraction.npz", "refinement.npz", "source.png", "source.xdmf", "source.h5"]):
        shutil.copy(full[1] / name, tmp_path)
    full[0].save(tmp_path / "other", plot=False)
    plain.save(tmp_path, plot=False)
    assert set(moved) < set(files(tmp_path))
    (tmp_path / "other" / LEDGER).unlink()
    assert list(fem_isp.Result.load(tmp_path / "other").stages) == ["contraction", "refinement"]
    with pytest.raises(fem_isp.InputError, match="is in the way"):
        plain.save(tmp_path / "other", plot=False)


@pytest.mark.parametrize("moves", range(1, 7))
def test_a_save_that_is_cut_short_anywhere_disowns_nothing(plain, full, tmp_path, monkeypatch, moves):
    shutil.copytree(RELEASED / "0cf5bbe/result", tmp_path, dirs_exist_ok=True)
    replace, left = Path.replace, iter(range(moves - 1))

    def move_or_die(source, target):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", move_or_die)
        full[0].save(tmp_path, plot=False)
    plain.save(tmp_path, plot=False)
    assert set(files(tmp_path)) == set(NAMES[:3])


@pytest.mark.parametrize("text", ["notes", "[]", '{"format_version": 2, "sha256": {}}'])
def test_a_ledger_that_is_not_understood_is_left_alone(plain, tmp_path, text):
    (tmp_path / LEDGER).write_text(text)
    with pytest.raises(fem_isp.InputError, match="damaged, or from a newer"):
        plain.save(tmp_path, plot=False)
    assert (tmp_path / LEDGER).read_text() == text


def test_a_file_of_ours_with_an_array_added_is_the_users(plain, tmp_path):
    plain.save(tmp_path, plot=False)
    assert main(simulate := [*SIMULATE, "--out", str(tmp_path / "d.npz")]) == 0
    for name in ("source.npz", "d.npz"):
        np.savez(tmp_path / name, **dict(np.load(tmp_path / name)), mask=[1])
    with pytest.raises(fem_isp.InputError, match=r"source\.npz is in the way"):
        plain.save(tmp_path, plot=False)
    assert main(simulate) == 1


def test_a_cropped_copy_of_our_vti_is_the_users(plain, tmp_path):
    plain.save(tmp_path, plot=False)
    cropped = fem_isp.Image([plain.image.axes[0][:10]], plain.image.values[:10])
    write_images(tmp_path / "source.vti", {"p": cropped})
    before = files(tmp_path)
    with pytest.raises(fem_isp.InputError, match=r"source\.vti is in the way"):
        plain.save(tmp_path, plot=False)
    assert files(tmp_path) == before


def test_a_link_is_the_users(plain, full, tmp_path):
    (tmp_path / "source.npz").symlink_to(full[1] / "source.npz")
    with pytest.raises(fem_isp.InputError, match="in the way"):
        plain.save(tmp_path, plot=False)


def test_a_recording_replaces_the_file_that_it_is_told_to_as_released_programs_expect(recording, tmp_path):
    np.savez(tmp_path / "scan.npz", pressure=recording.pressure)
    recording.save(tmp_path / "scan.npz")
    assert np.array_equal(fem_isp.read(tmp_path / "scan.npz").t, recording.t)


def test_a_simulation_replaces_only_a_simulation(recording, full, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(RELEASED / "5b3eee7/recording.npz", "data.npz")
    for _ in range(2):
        assert main([*SIMULATE, "--out", "data.npz", "--truth", "truth.npz"]) == 0
    shutil.copy(RELEASED / "ff8c1f5/every_field.npz", "scan.npz")
    shutil.copytree(full[1], "result")
    recording.save("mine.npz")
    shutil.copy("data.npz", "best.npz")
    shutil.copy("result/contraction.npz", "stage.npz")
    np.savez("map.npz", x=[0, 1], p=[1, 1])
    before = files(tmp_path)
    for flags in (
        "--out scan.npz",
        "--out mine.npz",
        "--out best.npz",
        "--out data.npz --truth stage.npz",
        "--out truth.npz",
        "--out new.npz --truth map.npz",
        "--out new.npz --truth new.npz",
        "--out new.npz --truth result/contraction.npz",
        "--out new.npz --truth truth.npz --source ./truth.npz",
    ):
        assert main([*SIMULATE, *flags.split()]) == 1, flags
        assert flags.split()[-1].removeprefix("./") in capsys.readouterr().err
    assert files(tmp_path) == before


def test_the_commands_refuse_before_they_solve_and_spare_the_recording(
    recording, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    save_hdf5("source.h5", {"sensors": recording.sensors, "t": recording.t, "pressure": recording.pressure})
    recording.save("refinement.npz")
    Figure((1, 1), dpi=130).savefig("source.inspect.png")
    before, flags = files(tmp_path), ["--cells", "8", "--out", "."]
    for command, name in (("reconstruct", "refinement.npz"), ("inspect", "source.inspect.png")):
        assert main([command, "source.h5", *flags]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert f"{name} is in the way" in line
        assert files(tmp_path) == before
    for name in ("refinement.npz", "source.inspect.png"):
        (tmp_path / name).unlink()
    Figure((10.8, 6.4), dpi=130).savefig("source.inspect.png")  # As the first releases drew it.
    monkeypatch.setattr("fem_isp.io.pictures.recording.draw_recording", lambda path, *_, **__: put(path))
    for words in (["reconstruct", "--no-plot"], ["inspect"]) * 2:
        assert main([*words, "source.h5", *flags]) == 0
    assert files(tmp_path)["source.h5"] == before["source.h5"]


def test_a_changed_picture_of_an_earlier_result_is_kept_and_named(plain, full, tmp_path, caplog):
    shutil.copytree(full[1], tmp_path, dirs_exist_ok=True)
    put(tmp_path / "source.png")
    plain.save(tmp_path, plot=False)
    assert files(tmp_path)["source.png"] == b"mine" and "source.png shows an earlier result" in caplog.text


def test_an_older_output_that_is_changed_during_the_run_is_the_users(tmp_path):
    put(path := tmp_path / "data.npz", b"ours")
    out = OutputFile(path, "simulation", is_older=True)
    put(path)
    with pytest.raises(fem_isp.InputError, match="is in the way"):
        out.write(put)


def test_a_ledger_that_cannot_be_replaced_does_not_cost_the_output(tmp_path, monkeypatch):
    replace = Path.replace

    def as_in_a_sticky_folder(source, target):
        if target.name == LEDGER:
            raise PermissionError("Operation not permitted")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_in_a_sticky_folder)
    OutputFile(tmp_path / "data.npz", "simulation", is_older=False).write(put)
    assert files(tmp_path) == {"data.npz": b"mine"}
