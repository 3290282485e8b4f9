"""Each file's quantities keep that file's units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from saving import (
    CLEAN,
    PRESSURE,
    SENSORS,
    T,
    assert_clean,
    notes_of,
    save_hdf5,
)


@pytest.mark.parametrize("speed", [1500, 1.5])
def test_units_apply_to_the_derivative_and_the_speed(load, speed):
    arrays = CLEAN | {
        "sensors": SENSORS * 1e3,
        "t": T * 1e6,
        "normal_derivative": PRESSURE,
        "sound_speed": speed,
    }
    recording = load(arrays, length_unit="mm", time_unit="us")
    assert recording.sound_speed == pytest.approx(1500)
    np.testing.assert_allclose(recording.normal_derivative, 1e3 * PRESSURE)


@pytest.fixture
def in_mm(tmp_path):
    np.savetxt(tmp_path / "mm.csv", 1e3 * SENSORS, delimiter=",", header="x (mm),y (mm)")
    return tmp_path / "mm.csv"


@pytest.mark.parametrize(("stated", "options"), [({"length_unit": b"cm"}, {}), ({}, {"length_unit": "cm"})])
def test_the_positions_unit_stays_with_them(load, in_mm, stated, options):
    own = {"t": 1e6 * T, "time_unit": b"us", "sound_speed": 0.15, "field_of_view": [[-1, 1], [0, 2]]}
    arrays = {"pressure": PRESSURE, "normal_derivative": PRESSURE} | own | stated
    for rate in (None, 2e6):
        recording = load(arrays, sensors=in_mm, sampling_rate=rate, **options)
        assert recording.sound_speed == pytest.approx(1500)
    assert_allclose(recording.sensors, SENSORS, atol=1e-15)
    assert_allclose(recording.normal_derivative, 100 * PRESSURE)
    assert_allclose(recording.field_of_view, [[-0.01, 0.01], [0, 0.02]])


def test_a_file_without_units_is_not_rescaled_by_the_positions(load, in_mm):
    recording = load(CLEAN | {"normal_derivative": PRESSURE, "sound_speed": 1500}, sensors=in_mm)
    assert recording.sound_speed == 1500 and "the positions' alone" in notes_of(recording)
    assert_array_equal(recording.normal_derivative, PRESSURE)


def test_the_option_serves_the_positions_and_the_file_keeps_its_own_unit(load):
    recording = load(
        CLEAN | {"normal_derivative": PRESSURE, "length_unit": "m"}, sensors=1e3 * SENSORS, length_unit="mm"
    )
    assert_clean(recording)
    assert_array_equal(recording.normal_derivative, PRESSURE)


@pytest.mark.parametrize("times", [{"t": 1e9 * T, "t@units": "ns"}, {"fs": 1, "fs@unit": np.bytes_("MHz")}])
def test_a_dataset_may_state_its_own_unit(load, times):
    assert_clean(
        load({"pressure": PRESSURE, "sensors": 1e3 * SENSORS, "sensors@units": "mm"} | times, save_hdf5)
    )


@pytest.mark.parametrize(("speed", "unit"), [(1.5, "mm/us"), (1500, "m s-1"), (1.5, "km/s")])
def test_so_may_the_speed_and_the_pressure(load, speed, unit):
    recording = load(CLEAN | {"c0": speed, "c0@units": unit, "pressure@units": "kPa"}, save_hdf5)
    assert recording.sound_speed == pytest.approx(1500)
    assert_allclose(recording.pressure, 1e3 * PRESSURE)
