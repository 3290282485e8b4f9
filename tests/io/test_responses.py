"""An impulse response from a file of its own."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from saving import (
    CLEAN,
    T,
    save_v7,
)

from fem_isp.runtime.errors import InputError

RESPONSE = np.array([0.0, -0.3, 1, 0.2])


def test_any_format_gives_the_same_samples(load, tmp_path):
    np.save(tmp_path / "a.npy", RESPONSE)
    save_v7(tmp_path / "b.mat", {"irf": RESPONSE, "fs": 1e6})
    np.savetxt(tmp_path / "c.txt", RESPONSE)
    np.savetxt(tmp_path / "d.csv", np.column_stack([RESPONSE, T[:4]]), delimiter=",", header="h,t")
    for source in (RESPONSE, *(tmp_path / name for name in ("a.npy", "b.mat", "c.txt", "d.csv"))):
        recording = load(CLEAN | {"irf": [1, 2]}, impulse_response=source)
        assert_array_equal(recording.impulse_response, RESPONSE)


def test_another_sampling_rate_is_refused(load, tmp_path):
    np.savetxt(tmp_path / "h.csv", np.column_stack([T[:4] / 2, RESPONSE]), delimiter=",")
    with pytest.raises(InputError, match=r"h\.csv: .*resample"):
        load(CLEAN, impulse_response=tmp_path / "h.csv")
