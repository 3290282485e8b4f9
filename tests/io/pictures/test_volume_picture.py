import ctypes.util

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from fem_isp.geometry.image import Image, grid_points
from fem_isp.io.pictures.panels import OUTLINE_COLOUR
from fem_isp.io.pictures.volume import draw_volume


def draw_high_ball(path):
    axes = tuple(np.linspace(-1, 1, count) for count in (15, 17, 21))
    points = grid_points(axes)
    values = np.exp(-((points - (0, 0, 0.6)) ** 2).sum(axis=1) / 0.1)
    values[np.hypot(*points.T[:2]) > 1] = np.nan
    image, seen = (Image(axes, each.reshape(15, 17, 21)) for each in (values, 0.9 + points[:, 2] / 10))
    return draw_volume(path, image, sensors=np.eye(3), axis_names="xyz", seen=seen)


def replace_pyvista(folder, monkeypatch, code):
    (folder / "pyvista.py").write_text(code)
    monkeypatch.setenv("PYTHONPATH", str(folder))


def test_the_isosurface_is_drawn_with_z_up_and_no_display(tmp_path, monkeypatch):
    if not any(map(ctypes.util.find_library, ["EGL_mesa", "OSMesa"])):
        pytest.skip("Mesa is not installed")
    monkeypatch.delenv("DISPLAY", raising=False)
    assert draw_high_ball(tmp_path / "volume.png")
    pixels = imread(tmp_path / "volume.png")
    height, width, _ = pixels.shape
    rows, columns = np.nonzero(pixels[:, width // 2 :, 1] - pixels[:, width // 2 :, 0] > 0.2)
    assert rows.size > 1000
    assert rows.mean() < 0.45 * height
    assert columns.mean() == pytest.approx(width / 4, rel=0.05)
    is_hatch = np.abs(pixels[:, : width // 2, :3] - to_rgb(OUTLINE_COLOUR)).max(axis=2) < 0.1
    assert is_hatch.sum() > 1000 and np.nonzero(is_hatch)[0].mean() > 0.55 * height


def test_a_crashing_renderer_is_quiet_and_harmless(tmp_path, monkeypatch, capfd):
    replace_pyvista(tmp_path, monkeypatch, "import os; os.write(2, b'no OpenGL'); os.kill(os.getpid(), 9)")
    (tmp_path / "volume.png").write_text("old")
    assert not draw_high_ball(tmp_path / "volume.png")
    assert (tmp_path / "volume.png").read_text() == "old"
    assert capfd.readouterr() == ("", "")


def test_the_renderer_is_no_part_of_the_mpi_job(tmp_path, monkeypatch):
    seen = tmp_path / "seen"
    replace_pyvista(tmp_path, monkeypatch, f"import os; open({str(seen)!r}, 'w').write(' '.join(os.environ))")
    monkeypatch.setenv("PMI_RANK", "0")
    draw_high_ball(tmp_path / "volume.png")
    assert {"PMI_RANK", "PYTHONPATH"} & set(seen.read_text().split()) == {"PYTHONPATH"}
