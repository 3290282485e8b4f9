import numpy as np
import pytest

from fem_isp.io.pictures.recording import draw_recording
from fem_isp.traces.recording import Recording

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_dead_channels_are_marked_and_not_drawn_as_curves(tmp_path, dimension):
    sensors = np.random.default_rng(0).normal(size=(3, dimension))
    pressure = np.array([[np.nan] * 3, [0, 1, 0], [0, -1, 0]])
    recording = Recording(sensors=sensors, t=np.arange(3), pressure=pressure)
    path = None if dimension == 2 else tmp_path / "recording.png"  # The next test renders a plane.
    layout, _, curves = draw_recording(path, recording, normals=np.sign(sensors)).axes
    marks = {line.get_label(): line for line in layout.lines}
    dead = marks["1 dead"].get_data_3d() if dimension == 3 else marks["1 dead"].get_data()
    np.testing.assert_array_equal(np.ravel(dead)[:dimension], sensors[0])
    assert "outward normals" in marks
    np.testing.assert_array_equal([line.get_ydata() for line in curves.lines], pressure[1:])


def test_traces_stand_at_their_uneven_times(tmp_path, figures, colour_at):
    path = tmp_path / "recording.png"
    pressure = np.array([[0, 0, 1, 0, 0], [0, 0, 0, np.nan, -1]])
    recording = Recording(
        sensors=np.eye(2), t=np.array([0, 1, 2, 6, 10]), pressure=pressure, normal_derivative=-pressure
    )
    draw_recording(path, recording)
    _, traces, _, derivatives, _ = figures[0].axes
    for panel, point, sign in [(traces, (2, 0), 1), (traces, (10, 1), -1), (derivatives, (2, 0), -1)]:
        red, _, blue = colour_at(path, panel, point)
        assert sign * (red - blue) > 0.2
    assert min(colour_at(path, traces, (6, 0))) > 0.9
    assert colour_at(path, traces, (6, 1)) == pytest.approx([0.35] * 3, abs=0.02)


def test_a_digitisers_offset_does_not_hide_the_signal():
    t = np.linspace(0, 1, 50)
    recording = Recording(sensors=np.zeros((1, 2)), t=t, pressure=30_000 + np.sin(2 * np.pi * t)[None])
    traces = draw_recording(None, recording).axes[1]
    assert "median" in traces.get_title()
    assert traces.images[0].get_clim() == pytest.approx((-1, 1), abs=0.01)
