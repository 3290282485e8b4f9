"""The flags for reading reach the reader."""

import numpy as np
import pytest
from saving import PRESSURE

from fem_isp.cli.arguments import parse
from fem_isp.cli.inputs import recording_from


@pytest.mark.parametrize(
    ("flags", "last"),
    [
        ("--ring 0.02", [0.02 / 2**0.5, -0.02 / 2**0.5]),
        ("--ring 0.02 90", [0, 0.02]),
        ("--line 2e-3", [0.007, 0]),
    ],
)
def test_flags_lay_out_the_sensors(tmp_path, flags, last):
    np.save(path := tmp_path / "traces.npy", PRESSURE)
    np.save(response := tmp_path / "response.npy", [0, 1, -0.5])
    words = [
        "inspect",
        str(path),
        *flags.split(),
        "--sampling-rate",
        "1e6",
        "--impulse-response",
        str(response),
    ]
    recording = recording_from(path, parse(words))
    np.testing.assert_allclose(recording.sensors[-1], last, atol=1e-15)
    assert recording.impulse_response.tolist() == [0, 1, -0.5]
