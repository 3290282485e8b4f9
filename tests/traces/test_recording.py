import copy
import dataclasses
import pickle
from dataclasses import fields, replace

import numpy as np
import pytest

import fem_isp
from fem_isp.io.recordings.read import read
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import Recording

VALID = {"sensors": [[0, 1], [1, 0], [2, 2]], "t": [-1, 0, 2, 3], "pressure": np.arange(12).reshape(3, 4)}


def test_arrays_become_float64_and_normals_unit():
    recording = Recording(**VALID, normals=[[0, 2], [3, 4], [1, 0]], sound_speed=np.array([[3]]))
    assert {array.dtype.name for array in (recording.sensors, recording.t, recording.pressure)} == {"float64"}
    np.testing.assert_allclose(recording.normals, [[0, 1], [0.6, 0.8], [1, 0]])
    assert (recording.sound_speed, recording.axis_names, recording.dimension) == (3.0, ("x", "y"), 2)


def test_infinite_and_masked_samples_are_missing():
    pressure = np.ones((3, 4))
    pressure[1, 2] = np.inf
    recording = Recording(**VALID | {"pressure": pressure})
    assert np.isnan(recording.pressure[1, 2]) and "1 infinite" in recording.notes[0]
    assert np.isinf(pressure[1, 2])
    assert np.isnan(
        Recording(**VALID | {"pressure": np.ma.masked_equal(VALID["pressure"], 5)}).pressure[1, 1]
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sensors": np.zeros((3, 4))}, "1, 2 or 3 coordinates"),
        ({"sensors": [[0, 1], [np.nan, 0], [2, 2]]}, "sensor 1"),
        ({"sensors": [[0, 1], [0], [2, 2]]}, "unequal length"),
        ({"sensors": np.zeros((2**20 + 1, 1))}, "limit"),
        ({"t": [0, 2, 1, 3]}, r"t\[2\] = 1 follows"),
        ({"t": [0, 1, 1, 3]}, "must increase"),
        ({"t": [0, 1, np.inf, 3]}, "not finite"),
        ({"pressure": np.ones((4, 3))}, "3 sensors and 4 times"),
        ({"pressure": np.ones((3, 4), complex)}, "real numbers"),
        ({"pressure": np.full((3, 4), np.nan)}, "no usable sample"),
        ({"pressure": np.broadcast_to(np.int8(0), (2**15, 2**15))}, "limit"),
        ({"normal_derivative": np.ones((3, 3))}, "normal_derivative has shape"),
        ({"normals": np.zeros((3, 2))}, "normal of sensor 0"),
        ({"sound_speed": 0}, "above 0"),
        ({"field_of_view": [[0, 1]]}, "field_of_view"),
        ({"band": (2, 1)}, "LOW < HIGH"),
        ({"impulse_response": [0, 0]}, "impulse_response"),
        ({"axis_names": ("x",)}, "axis_names"),
    ],
)
def test_a_fault_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        Recording(**VALID | change)


@pytest.mark.parametrize("complete", [False, True])
def test_saving_keeps_every_field_even_of_a_square_recording(tmp_path, complete):
    rng = np.random.default_rng(0)
    recording = Recording(sensors=np.eye(3), t=[0, 1, 3], pressure=[[1, 2, 3], [4, np.nan, 6], [7, 8, 9]])
    if complete:
        recording = replace(
            recording,
            normal_derivative=rng.normal(size=(3, 3)),
            normals=rng.normal(size=(3, 3)),
            sound_speed=1500,
            field_of_view=[[0, 1], [0, 2], [-1, 1]],
            band=(0, 0.2),
            axis_names=("z", "x", "y"),
            raw_counts=True,
            impulse_response=[0, 1, -0.5],
            conditioned=("mute",),
            notes=("times were in µs", "another"),
        )
    recording.save(tmp_path / "saved.npz")
    assert np.load(tmp_path / "saved.npz")["format_version"] == 1 + complete
    loaded = read(tmp_path / "saved.npz")
    for field in fields(Recording):
        np.testing.assert_equal(getattr(loaded, field.name), getattr(recording, field.name))


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", format_version=4, **VALID)
    with pytest.raises(InputError, match=r"version 4.*upgrade"):
        read(tmp_path / "new.npz")


def test_a_recording_and_an_image_share_no_memory_with_their_caller():
    sensors, normals = fem_isp.ring_sensors(4)
    arrays = {"sensors": sensors, "normals": normals, "t": np.arange(5.0), "impulse_response": np.ones(3)}
    arrays |= {"pressure": np.ones((4, 5)), "normal_derivative": np.ones((4, 5))}
    arrays["field_of_view"] = np.array([[0.0, 1], [0, 1]])
    recording = Recording(**arrays)
    for twin in (
        recording,
        dataclasses.replace(recording, sound_speed=2),
        pickle.loads(pickle.dumps(recording)),
    ):
        for name, array in arrays.items():
            np.testing.assert_array_equal(getattr(twin, name), array)
            assert not np.shares_memory(getattr(twin, name), array)
    image = fem_isp.Image([arrays["t"]], values := np.ones(5))
    arrays["t"] *= 2
    values *= 2
    assert repr(copy.deepcopy(image)) == "<Image: 5 points over 0 to 4, with values from 1 to 1>"
    assert repr(recording) == (
        "<Recording: pressure and its normal derivative at 4 sensors in 2D, 5 samples from t = 0 to 4>"
    )
