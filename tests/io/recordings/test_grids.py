"""Planar arrays as people store them. Each trace spells out its sensor's position."""

import numpy as np
import pytest
from saving import T, notes_of, save_hdf5, save_npz, save_v7, save_v73

import fem_isp


def planar(columns, rows):
    x, y = np.arange(columns) * 1e-3, np.arange(rows) * 1.5e-3 - 2e-3
    grid = np.stack(np.meshgrid(x, y, [0.0], indexing="ij"), axis=-1)[:, :, 0]
    return x, y, grid, traces_at(grid)


def traces_at(sensors):
    return sensors[..., :1] * np.cos(T * 1e6) + sensors[..., 1:2] * np.sin(T * 1e6)


def read_back(tmp_path, save, arrays, **options):
    save(tmp_path / "scan", {"t": T, **arrays})
    return fem_isp.read(tmp_path / "scan", **options)


def assert_paired(recording, count):
    assert recording.sensors.shape == (count, 3) and not recording.sensors[:, 2].any()
    assert len(np.unique(recording.sensors, axis=0)) == count
    np.testing.assert_allclose(recording.pressure, traces_at(recording.sensors), atol=1e-15)


@pytest.mark.parametrize("size", [(8, 8), (9, 7)])
@pytest.mark.parametrize(
    ("save", "order"), [(save_npz, "C"), (save_hdf5, "C"), (save_v7, "F"), (save_v73, "F")]
)
def test_each_trace_meets_its_position(tmp_path, save, order, size):
    x, y, grid, traces = planar(*size)
    listed, flat = grid.reshape(-1, 3, order=order), traces.reshape(-1, T.size, order=order)
    for positions in (
        {"sensors": grid},
        {"sensors": np.moveaxis(grid, 2, 0)},
        {"sensors": listed},
        {"sensors": listed[:, :2]},
        {"x": x, "y": y},
        {"x": grid[..., 0], "y": grid[..., 1], "z": 0.0},
    ):
        for pressure in (traces, np.moveaxis(traces, 2, 0), flat):
            recording = read_back(tmp_path, save, {"pressure": pressure, **positions})
            assert_paired(recording, x.size * y.size)
            assert "planar array in 3D" in notes_of(recording)


@pytest.mark.parametrize("order", "CF")
def test_an_oblong_grid_shows_its_own_order(tmp_path, order):
    *_, grid, traces = planar(9, 7)
    for pressure in (traces, traces.transpose(1, 0, 2)):
        arrays = {"pressure": pressure, "sensors": grid.reshape(-1, 3, order=order)}
        assert_paired(read_back(tmp_path, save_npz, arrays), 63)


def test_a_square_grid_says_which_order_it_assumed(tmp_path):
    *_, grid, traces = planar(8, 8)
    arrays = {"pressure": traces, "sensors": grid.reshape(-1, 3)}
    assert "listed row by row" in notes_of(read_back(tmp_path, save_npz, arrays))


def test_a_frame_is_chosen_from_a_stack_of_grids(tmp_path):
    *_, grid, traces = planar(9, 7)
    for axis in (0, 3):
        arrays = {"pressure": np.stack([-traces, traces], axis), "sensors": grid}
        assert_paired(read_back(tmp_path, save_hdf5, arrays, frame=1), 63)


def test_rings_and_lines_stay_in_their_plane(tmp_path):
    ring = fem_isp.ring_sensors(64, 0.01)[0]
    for sensors in (np.vstack([ring, 1.1 * ring, 1.2 * ring]), np.outer(np.arange(32), [1e-3, 1e-3])):
        arrays = {"pressure": traces_at(sensors), "x": sensors[:, 0], "y": sensors[:, 1]}
        np.testing.assert_array_equal(read_back(tmp_path, save_npz, arrays).sensors, sensors)
