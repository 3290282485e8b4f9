"""Rings and linear probes, whose number of sensors is that of the traces."""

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
)

from fem_isp.geometry.sensors import ring_sensors
from fem_isp.io.recordings.read import read
from fem_isp.runtime.errors import InputError


def pulses(sensors, samples, rate, source):
    """A spherical pulse from one point, on channels with offsets and noise."""
    rng = np.random.default_rng(0)
    lag = 1500 * np.arange(samples) / rate - np.linalg.norm(sensors - source, axis=1, keepdims=True)
    return (
        -lag / 3e-4 * np.exp(-((lag / 3e-4) ** 2))
        + rng.normal(0, 0.002, lag.shape)
        + rng.normal(0, 0.002, (len(lag), 1))
    )


def test_a_ring_and_an_arc_are_those_of_ring_sensors(load):
    assert_clean(load({"rf": PRESSURE.T, "t": T}, ring=10, length_unit="mm"))
    arc = load(CLEAN, ring=(0.02, 180))
    assert_allclose(arc.sensors[[0, -1]], [[0.02, 0], [-0.02, 0]], atol=1e-15)
    assert_allclose(arc.normals, arc.sensors / 0.02)


def test_a_line_is_centred_and_looks_into_positive_depth(load):
    recording = load({"rf": PRESSURE[:4], "t": T}, line=0.002)
    assert_allclose(recording.sensors, [[-0.003, 0], [-0.001, 0], [0.001, 0], [0.003, 0]])
    assert recording.normals.tolist() == [[0, -1]] * 4 and recording.axis_names == ("x", "z")


@pytest.mark.parametrize(
    ("count", "samples", "rate"), [(32, 600, 4e7), (256, 256, 2e7), (512, 150, 1e7), (512, 400, 3e7)]
)
@pytest.mark.parametrize("source", [(0.005, 0.001), (0.0005, 0)])
def test_the_axis_of_time_is_found_or_asked_for_but_never_mistaken(load, count, samples, rate, source):
    traces = pulses(ring_sensors(count, 0.01)[0], samples, rate, source)
    for stored in (traces, traces.T):
        try:
            recording = load({"rf": stored}, ring=0.01, sampling_rate=rate)
        except InputError as error:
            assert count > 32 and "either axis could be time" in str(error)
        else:
            assert_array_equal(recording.pressure, traces)
            assert "is taken for time" in notes_of(recording)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_table_needs_no_positions_either(tmp_path, turn):
    np.savetxt(tmp_path / "timed.csv", turn(np.vstack([T, PRESSURE])), delimiter=",")
    np.savetxt(tmp_path / "bare.csv", turn(PRESSURE), delimiter=",")
    assert_clean(read(tmp_path / "timed.csv", ring=0.01))
    assert_clean(read(tmp_path / "bare.csv", ring=0.01, sampling_rate=1e6))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ring": -1}, "radius of `ring`"),
        ({"ring": "wide"}, "radius of `ring`"),
        ({"ring": (1, 400)}, "at most 360"),
        ({"ring": (1, 2, 3)}, "not 3 numbers"),
        ({"line": 0}, "`line`"),
        ({"line": 1, "sensors": SENSORS}, "only one of"),
        ({"ring": 40, "time_unit": "s"}, "`length_unit`"),
    ],
)
def test_a_fault_is_named(load, options, cause):
    with pytest.raises(InputError, match=cause):
        load(CLEAN, **options)


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("scanner/ring.mat", {"ring": 0.04, "sampling_rate": 40e6}, (256, 1600)),
        ("scanner/sparse.mat", {"ring": 0.04, "sampling_rate": 40e6}, (32, 1600)),
        ("measured/wires.npy", {"line": 0.0004, "sampling_rate": 30e6}, (128, 1162)),
    ],
)
def test_bare_sinograms(reference_data, load, name, options, shape):
    recording = read(reference_data / name, **options)
    assert recording.pressure.shape == shape
    assert_array_equal(load({"rf": recording.pressure.T}, **options).pressure, recording.pressure)
