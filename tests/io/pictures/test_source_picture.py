import subprocess
import sys
from itertools import pairwise, product

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_rgb

from fem_isp.geometry.image import Image
from fem_isp.io.pictures.panels import MISSING_COLOUR, SENSOR_COLOUR
from fem_isp.io.pictures.result import draw_result
from fem_isp.io.pictures.source import draw_source

pytestmark = pytest.mark.filterwarnings("error")

DARK, BRIGHT = (pytest.approx(colormaps["viridis"](end)[:3], abs=0.02) for end in (0.0, 1.0))
NONE = np.empty((0, 3))
RING = np.column_stack([np.cos(np.arange(16) * np.pi / 8), np.sin(np.arange(16) * np.pi / 8)])


def lit_lower_right(x, y):
    values = np.outer(x > 0, y < 0).astype(float)
    values[np.ix_(x < 0, y < 0)] = np.nan
    return Image((x, y), values)


@pytest.mark.parametrize("power", [1, 3], ids=["even", "uneven"])
def test_x_runs_right_and_y_up(tmp_path, figures, colour_at, power):
    path = tmp_path / "source.png"
    image = lit_lower_right(np.linspace(-1, 1, 40) ** power, np.linspace(-1, 1, 30))
    draw_source(path, image, sensors=RING, axis_names=("x", "z"), histories={}, title="a $\\file$ name")
    (panel,) = figures[0].axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("x", "z")
    assert not panel.xaxis_inverted() and not panel.yaxis_inverted()
    assert colour_at(path, panel, (0.5, -0.5)) == BRIGHT
    assert colour_at(path, panel, (-0.5, 0.5)) == DARK
    assert colour_at(path, panel, (-0.5, -0.5)) == pytest.approx(to_rgb(MISSING_COLOUR), abs=0.02)
    assert colour_at(path, panel, RING[1]) == pytest.approx(to_rgb(SENSOR_COLOUR), abs=0.02)


def test_distant_sensors_leave_the_image_large_and_its_ticks_apart(tmp_path, figures):
    axis = np.linspace(-0.0125, 0.0125, 50)
    image = lit_lower_right(axis, axis)
    draw_source(tmp_path / "source.png", image, sensors=0.0405 * RING, axis_names="xy", histories={})
    panel, overview = figures[0].axes
    assert np.ptp(panel.get_xlim()) < 0.027 and np.ptp(overview.get_xlim()) > 0.081
    assert panel.bbox.width > 1.5 * overview.bbox.width
    for ticked in (panel, overview):
        labels = [label.get_window_extent() for label in ticked.get_xticklabels()]
        assert len(labels) >= 3 and all(left.x1 < right.x0 for left, right in pairwise(labels))


def test_a_curve_with_awkward_histories(tmp_path, figures):
    x = np.linspace(0, 1, 9)
    histories = {"none": [], "one": [0.3], "zeros": [0, 0], "mixed": [1, np.nan, 1e-9, 0]}
    image = Image((x,), x**2)
    draw_source(tmp_path / "source.png", image, sensors=x[[0, -1], None], axis_names="x", histories=histories)
    curve, *logs = figures[0].axes
    np.testing.assert_array_equal(curve.lines[0].get_ydata(), x**2)
    assert [panel.get_ylabel() for panel in logs] == ["one", "zeros", "mixed"]
    assert {panel.get_yscale() for panel in logs} == {"log"}
    assert logs[2].get_ylim()[0] < 1e-9 and logs[2].get_ylim()[1] > 1
    assert list(logs[2].lines[1].get_xdata()) == [4]


def test_slices_pass_through_the_peak(tmp_path, figures, colour_at):
    path = tmp_path / "spread.png"
    values = np.zeros((9, 10, 11))
    values[5:8, 1:4, 7:10] = 1
    image, options = (
        Image(tuple(map(np.arange, values.shape)), values),
        {"sensors": NONE, "axis_names": "xyz"},
    )
    slices = draw_source(path, image, **options).axes
    assert [panel.get_title() for panel in slices] == ["z = 8", "y = 2", "x = 6"]
    for panel, point in zip(slices, [(6, 2), (6, 8), (2, 8)], strict=True):
        assert colour_at(path, panel, point) == BRIGHT
        assert colour_at(path, panel, point[::-1]) == DARK
    image.values[1:4, 4:7, 0:3] = -0.5
    assert [p.get_title() for p in draw_source(None, image, **options).axes[3:]] == [
        "z = 1",
        "y = 5",
        "x = 2",
    ]


@pytest.mark.parametrize(
    ("sensors", "is_probe"),
    [(RING * [1, 0.2] + [0, shift], False) for shift in (-0.01, 0, 0.01)]
    + [(RING * [1, 0] - [0, 0.3], True)],
)
def test_only_a_probe_has_depth_downward_and_then_in_every_panel(sensors, is_probe):
    image = lit_lower_right(np.linspace(-0.5, 0.5, 9), np.linspace(-0.2, 0.2, 9))
    for order in (1, -1):
        panel, overview = draw_source(None, image, sensors=sensors[::order], axis_names="xy").axes
        assert panel.yaxis_inverted() == overview.yaxis_inverted() == is_probe
        assert ("depth" in panel.get_ylabel()) == is_probe


def test_a_probes_scan_is_in_millimetres_with_depth_downward_beside_its_backprojection():
    x, z = np.linspace(-0.01, 0.01, 20), np.linspace(0, 0.02, 20)
    stages = dict.fromkeys(("refinement", "backprojection"), Image((x, z), np.outer(x, z)))
    report = {
        "source": "refinement",
        "converged": True,
        "plan": {"sound_speed": {"value": 1500.0}},
        "settings": {"sound_speed": "<Image>"},
        "contraction": None,
        "refinement": {"spreading": "3d"},
    }
    figure = draw_result(None, stages, {}, report, np.column_stack([x, 0 * x]), ("x", "z"))
    assert [panel.get_title() for panel in figure.axes] == ["fit", "backprojection"]
    assert "thickness" in figure.get_suptitle()
    for panel in figure.axes:
        assert (panel.get_xlabel(), panel.get_ylabel()) == ("x (mm)", "depth, z (mm)")
        assert panel.get_ylim() == pytest.approx((21, -1), abs=0.5)
        assert "unit × m" in panel.child_axes[0].get_ylabel()


def test_a_probe_gets_its_envelope_and_its_focus():
    x, z = np.linspace(-0.01, 0.01, 20), np.linspace(0, 0.02, 200)
    pulse = np.exp(-(((z - 0.01) / 0.003) ** 2))
    focus = {
        "speeds": [1400, 1500],
        "scores": [1, 9],
        "needed": 5,
        "speed_used": 1500.0,
        "opposite_views": False,
    }
    figure = draw_source(
        None,
        Image((x, z), np.outer(1 + 0 * x, pulse * np.sin(4e3 * z))),
        sensors=np.column_stack([x, 0 * x]),
        axis_names="xz",
        histories={},
        scan={"probe": True, "focus": focus},
    )
    _, envelope, curve = figure.axes
    assert 10 ** (envelope.images[0].get_array()[60:140, 5].data / 20) == pytest.approx(
        pulse[60:140], abs=0.01
    )
    assert list(curve.lines[0].get_ydata()) == [1, 9] and "m/s" in curve.get_xlabel()


def test_a_volume_scans_projections_keep_the_sign_and_show_what_is_poorly_seen():
    values = 0.01 * np.random.default_rng(0).normal(size=(12, 13, 14))
    values[2:4, 3:5, 4:6] = -1
    axes = tuple(map(np.arange, values.shape))
    fit, backprojection, heard = (Image(axes, v) for v in (values, -values, 0 * values + axes[2] / 13))
    options = {"sensors": NONE, "axis_names": "xyz", "scan": {"calibrated": True}, "visibility": heard}
    figure = draw_source(None, fit, backprojection=backprojection, **options)
    for panel, (sign, axis) in zip(figure.axes, product((1, -1), (2, 1, 0)), strict=True):
        shown, is_source = panel.images[0].get_array().T.data, (values == -1).any(axis=axis)
        assert (shown[is_source] == -sign).all()
        assert np.mean(shown == (sign * values).max(axis=axis), where=~is_source) > 0.9
        shades = panel.images[0].norm(shown).data
        assert abs(shades[is_source].mean() - np.median(shades)) > 0.45
    assert figure.axes[1].collections[0].get_paths()[-1].vertices[:, 1] == pytest.approx(0.9 * 13)
    assert "poorly seen" in figure.legends[0].get_texts()[0].get_text()
    assert "backprojection" not in draw_source(None, fit, **options).axes[0].get_title()


def test_the_poorly_seen_part_is_outlined():
    axes = (np.linspace(-1, 1, 21),) * 2
    image, options = Image(axes, np.ones((21, 21))), {"sensors": RING, "axis_names": "xy", "histories": {}}
    (panel,) = draw_source(
        None, image, visibility=Image(axes, np.outer(0.9 - axes[0] / 10, np.ones(21))), **options
    ).axes
    (outline,) = panel.collections[0].get_paths()
    assert outline.contains_point((0.1, 0)) and not outline.contains_point((-0.1, 0))
    assert "poorly seen" in panel.get_legend().get_texts()[0].get_text()
    assert not draw_source(None, image, visibility=image, **options).axes[0].collections


@pytest.mark.parametrize("dimension", [1, 3])
def test_an_axis_name_is_never_taken_for_a_formula(tmp_path, figures, dimension):
    image = Image((np.arange(3),) * dimension, np.ones((3,) * dimension))
    draw_source(
        tmp_path / "field.png", image, sensors=NONE[:, :dimension], axis_names=[r"$\si{mm}$"] * dimension
    )
    assert figures[0].axes[0].get_xlabel() == r"\$\si{mm}\$"


def test_pictures_load_no_solver_window_or_vtk():
    script = "import sys, fem_isp.io.pictures.volume, fem_isp.io.pictures.recording; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "matplotlib" in loaded
    assert not loaded & {"dolfinx", "matplotlib.pyplot", "pyvista"}
