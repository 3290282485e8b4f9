import numpy as np
import pytest
from scipy.io import savemat

from fem_isp.io.maps import read_image
from fem_isp.runtime.errors import InputError

X, Y = np.linspace(0, 1, 4), np.linspace(-1, 1, 3)
SPEED = np.where(X[:, None] + Y == 2, np.nan, 1500 + 10 * X[:, None] + Y)
CLEAN = {"x": X, "y": Y, "sound_speed": SPEED}


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "arrays",
    [
        CLEAN,
        {"X": X[:, None], "Y": Y[None], "SoundSpeed": SPEED},
        CLEAN | {"y": Y[::-1], "sound_speed": SPEED[:, ::-1].T},
        CLEAN | {"z": 0.5, "sound_speed": SPEED[..., None]},
        {"x": np.meshgrid(X, Y)[0], "y": np.meshgrid(X, Y)[1], "sound_speed": SPEED.T},
    ],
)
def test_the_way_of_saving_does_not_matter(tmp_path, suffix, arrays):
    path = tmp_path / f"map{suffix}"
    if suffix == ".mat":
        savemat(path, arrays)
    else:
        np.savez(path, **arrays)
    image = read_image(path, "sound_speed")
    np.testing.assert_equal((image.axes, image.values), ((X, Y), SPEED))


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"x": X, "y": Y, "c": SPEED}, "no array named sound_speed; it holds x, y, c"),
        ({"sound_speed": SPEED}, "needs its axes"),
        (CLEAN | {"y": X}, "lengths"),
        (CLEAN | {"y": Y[[0, 2, 1]]}, "increasing"),
        ({"x": X, "y": X, "z": Y, "sound_speed": np.ones((3, 4, 4))}, "several ways"),
    ],
)
def test_a_fault_is_named(tmp_path, arrays, cause):
    np.savez(tmp_path / "map.npz", **arrays)
    with pytest.raises(InputError, match=cause):
        read_image(tmp_path / "map.npz", "sound_speed")


def test_a_map_keeps_its_own_unit_of_length(tmp_path):
    np.savez(tmp_path / "map.npz", x=[0, 5], y=[1, 2, 3], c=np.ones((2, 3)), length_unit="mm")
    np.testing.assert_allclose(read_image(tmp_path / "map.npz", "c").axes[0], [0, 0.005])
