"""Frames and wavelengths, in any container and order."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from saving import (
    CLEAN,
    PRESSURE,
    SENSORS,
    T,
    assert_clean,
    notes_of,
    save_hdf5,
    save_npz,
    save_v7,
    save_v73,
)

from fem_isp.io.recordings.read import read
from fem_isp.runtime.errors import InputError

STACK = np.random.default_rng(0).normal(size=(8, 20, 2, 3))


@pytest.mark.parametrize("save", [save_npz, save_v7, save_v73, save_hdf5])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 0, 1), (3, 2, 1, 0), (1, 0, 2, 3)])
def test_one_frame_and_wavelength_is_chosen(load, save, order):
    arrays = CLEAN | {"pressure": STACK.transpose(order), "normal_derivative": 2 * STACK.transpose(order)}
    recording = load(arrays, save, wavelength=1, frame=2)
    assert_array_equal(recording.pressure, STACK[..., 1, 2])
    assert_array_equal(recording.normal_derivative, 2 * STACK[..., 1, 2])
    assert "`frame` chooses another" in notes_of(load(arrays, save))


def test_the_list_of_wavelengths_tells_their_axis(load):
    arrays = CLEAN | {"pressure": STACK, "wavelengths": [700, 800, 900]}
    assert_array_equal(load(arrays, wavelength=2, frame=1).pressure, STACK[..., 1, 2])
    with pytest.raises(InputError, match="`wavelength=1` is out of range"):
        load(CLEAN | {"pressure": STACK[:, :, 0], "wavelengths": 700}, wavelength=1)


@pytest.mark.parametrize("keyword", ["frame", "wavelength"])
def test_a_bare_stack(tmp_path, keyword):
    np.save(tmp_path / "stack.npy", STACK[:, :, 0].transpose(2, 0, 1))
    recording = read(
        tmp_path / "stack.npy", ring=0.01, sampling_rate=1e6, layout="sensors-first", **{keyword: 2}
    )
    assert_array_equal(recording.pressure, STACK[..., 0, 2])


def test_two_axes_that_could_be_time_are_not_guessed(load):
    arrays = {"rf": np.arange(4800.0).reshape(30, 8, 20), "sensors": SENSORS, "fs": 1e6}
    with pytest.raises(InputError, match="several axes could be time"):
        load(arrays)
    assert_array_equal(load(arrays, layout="sensors-first", frame=29).pressure, arrays["rf"][29])


def test_matlab_cells_and_struct_arrays_are_frames(load):
    cells, structs = np.empty(2, object), np.empty(2, [("rf", object), ("fs", object)])
    for index, sign in enumerate((-1, 1)):
        cells[index], structs[index] = sign * PRESSURE, (sign * PRESSURE, 2e6 / (1 + index))
    for options in ({"frame": 1}, {"variable": "scans{2}"}, {"variable": "scans", "frame": 1}):
        assert_clean(load({"scans": cells, "sensors": SENSORS, "t": T}, save_v7, **options))
    for options in ({"frame": 1}, {"variable": "scans(2).rf"}):
        assert_clean(load({"scans": structs, "sensors": SENSORS}, save_v7, **options))


def test_a_cell_in_matlab_v73_holds_references(tmp_path):
    save_v73(
        path := tmp_path / "scan.mat", {"#refs#": {"a": -PRESSURE, "b": PRESSURE}, "sensors": SENSORS, "t": T}
    )
    with h5py.File(path, "a") as file:
        file.create_dataset(
            "scans", data=[[file["#refs#/a"].ref], [file["#refs#/b"].ref]], dtype=h5py.ref_dtype
        )
        file["scans"].attrs["MATLAB_class"] = np.bytes_("cell")
    assert_clean(read(path, frame=1))


def test_numbered_groups_are_frames_in_the_order_of_their_numbers(load):
    arrays = {f"frame_{number}/pressure": (number - 8) * PRESSURE for number in (9, 10, 8)}
    assert_clean(load(arrays | {"sensors": SENSORS, "fs": [1, 2]}, save_hdf5, frame=1, sampling_rate=1e6))
