"""Recordings in .npz, .npy and MATLAB files, saved as people save them."""

import io
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from fem_isp.io.recordings.read import read
from fem_isp.runtime.errors import InputError

ANGLES = np.linspace(0, 2 * np.pi, 8, endpoint=False)
NORMALS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
SENSORS, T = 0.01 * NORMALS, np.arange(20) * 1e-6
PRESSURE = np.random.default_rng(0).normal(size=(8, 20))
CLEAN = {"sensors": SENSORS, "t": T, "pressure": PRESSURE}


def save_npz(path, arrays):
    with open(path, "wb") as stream:
        np.savez(stream, **arrays)


def save_v7(path, arrays):
    savemat(path, arrays, do_compression=True, appendmat=False)


def save_v6(path, arrays):
    savemat(path, arrays, oned_as="column", appendmat=False)


def save_v73(path, arrays):
    def store(group, members):
        for name, value in members.items():
            if isinstance(value, dict):
                store(group.create_group(name), value)
                continue
            is_text = isinstance(value, str)
            group[name] = np.atleast_2d(np.array(list(map(ord, value)), "u2") if is_text else value).T
            group[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")

    with h5py.File(path, "w", userblock_size=512) as file:
        store(file, arrays)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture
def load(tmp_path):
    def save_and_read(arrays, save=save_npz, **options):
        save(tmp_path / "scan.dat", arrays)
        return read(tmp_path / "scan.dat", **options)

    return save_and_read


def assert_clean(recording):
    np.testing.assert_allclose(recording.sensors, SENSORS, atol=1e-15)
    np.testing.assert_allclose(recording.t, T, atol=1e-18)
    np.testing.assert_array_equal(recording.pressure, PRESSURE)


@pytest.mark.parametrize("save", [save_npz, save_v6, save_v7, save_v73])
@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        (CLEAN, {}),
        ({"Sensors": SENSORS.T, "T": T[:, None], "PRESSURE": PRESSURE.T}, {}),
        (CLEAN | {"sensors": np.insert(SENSORS, 2, 0.3, axis=1), "pressure": PRESSURE[..., None]}, {}),
        ({"sensor_data": PRESSURE, "dt": 1e-6, "T": 2e-5}, {"sensors": SENSORS.T}),
        ({"sensor_data": PRESSURE, "Fs": 1e6, "x": SENSORS[:, 0], "y": SENSORS[:, 1]}, {}),
        ({"rf": PRESSURE, "positions": SENSORS}, {"variable": "rf", "sampling_rate": 1e6}),
        (CLEAN | {"sensors": SENSORS * 1e3, "t": T * 1e6}, {"length_unit": "mm", "time_unit": "µs"}),
        (CLEAN | {"sensors": SENSORS * 1e3, "length_unit": "mm"}, {}),
    ],
)
def test_the_way_of_saving_does_not_matter(load, save, arrays, options):
    assert_clean(load(arrays, save, **options))


@pytest.mark.parametrize("save", [save_v6, save_v7, save_v73])
def test_k_wave_structs(load, save):
    workspace = {"sensor_data": {"p": PRESSURE, "p_max": PRESSURE[:, 0]}, "sensor": {"mask": SENSORS.T}}
    recording = load(workspace | {"t_array": T, "medium": {"sound_speed": 1500}, "title": "a scan"}, save)
    assert_clean(recording)
    assert recording.sound_speed == 1500


def test_positions_in_a_file_of_their_own(tmp_path):
    np.save(tmp_path / "traces.npy", PRESSURE.T)
    np.save(tmp_path / "a.npy", np.hstack([SENSORS, NORMALS]))
    save_npz(tmp_path / "b.npz", {"sensors": SENSORS, "normals": NORMALS})
    save_v7(tmp_path / "c.mat", {"xy": np.hstack([SENSORS, NORMALS]).T})
    for name in ("a.npy", "b.npz", "c.mat"):
        recording = read(tmp_path / "traces.npy", sensors=tmp_path / name, sampling_rate=1e6)
        assert_clean(recording)
        np.testing.assert_allclose(recording.normals, NORMALS)


def test_counts_are_recognised_in_any_type(load):
    counts = np.rint(100 * PRESSURE + 2048)
    assert load(CLEAN | {"pressure": counts.astype(">u2")}).raw_counts
    assert load(CLEAN | {"pressure": counts}, save_v7).raw_counts
    assert not load(CLEAN).raw_counts


def test_a_square_array_needs_its_layout(load):
    square = CLEAN | {"t": T[:8], "pressure": PRESSURE[:, :8].T, "normal_derivative": 2 * PRESSURE[:, :8].T}
    with pytest.raises(InputError, match=r"square.*`layout="):
        load(square)
    recording = load(square, layout="time-first")
    np.testing.assert_array_equal(recording.pressure, PRESSURE[:, :8])
    np.testing.assert_array_equal(recording.normal_derivative, 2 * PRESSURE[:, :8])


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


def test_a_tilted_plane_keeps_its_distances_and_normals(load):
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 2)))[0].T
    recording = load(CLEAN | {"sensors": SENSORS @ basis + 0.2, "normals": NORMALS @ basis})
    centred = recording.sensors - recording.sensors.mean(axis=0)
    np.testing.assert_allclose(centred @ centred.T, SENSORS @ SENSORS.T, atol=1e-15)
    np.testing.assert_allclose(recording.normals, centred / 0.01, atol=1e-12)
    assert "tilted" in recording.notes[-1]


def test_a_matrix_array_stays_3d_and_a_line_2d(load):
    grid = np.array([(i, j, 0) for i in range(6) for j in range(6)])
    assert load({"sensors": grid, "t": T, "pressure": np.ones((36, 20))}).dimension == 3
    assert load(CLEAN | {"sensors": np.column_stack([ANGLES, 0 * ANGLES])}).dimension == 2


def test_two_sensors_on_a_line(load):
    recording = load({"sensors": [-1, 1], "normals": [-1, 1], "t": T, "pressure": PRESSURE[:2]}, save_v7)
    assert recording.sensors.tolist() == recording.normals.tolist() == [[-1], [1]]


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        ({"rf": PRESSURE}, {}, "`variable`.*rf"),
        ({"pressure": PRESSURE, "t": T}, {}, "`sensors`"),
        ({"pressure": PRESSURE, "sensors": SENSORS}, {}, "`sampling_rate`"),
        (CLEAN | {"sensors": SENSORS[:7]}, {}, r"\(8, 20\), but there are 7"),
        (CLEAN | {"sensors": np.eye(8)}, {}, "binary mask"),
        (CLEAN | {"t": T[::-1]}, {}, "must increase"),
        (CLEAN | {"t": T[:-1]}, {}, "19 times"),
        (CLEAN | {"sound_speed": -1}, {}, "speed must be above 0"),
        (CLEAN | {"pressure": PRESSURE + 1j}, {}, "real numbers"),
        (CLEAN | {"pressure": np.ones((8, 20, 3))}, {}, "one frame"),
        (CLEAN | {"sensors": 1e3 * SENSORS, "sound_speed": 1500}, {}, "`length_unit`"),
        (CLEAN | {"sensors": 1e3 * SENSORS, "t": 1e6 * T}, {"length_unit": "mm"}, "`time_unit`"),
        (CLEAN, {"layout": "time-first"}, "check `layout`"),
        (CLEAN, {"frame": 1}, "IPASC"),
        (CLEAN, {"length_unit": "furlong"}, "`length_unit` must be"),
        (CLEAN, {"sampling_rate": 0}, "`sampling_rate` must be"),
    ],
)
@pytest.mark.parametrize("save", [save_npz, save_v7])
def test_a_fault_is_named(load, save, arrays, options, cause):
    with pytest.raises(InputError, match=cause):
        load(arrays, save, **options)


def test_pickles_are_not_loaded(load):
    assert_clean(load(CLEAN | {"settings": {"gain": 3}}))
    with pytest.raises(InputError, match="pickled"):
        load(CLEAN | {"pressure": PRESSURE.astype(object)})


@pytest.mark.parametrize(("shape", "cause"), [((10**6, 10**6), "limit"), ((10**4, 10**4), "truncated")])
def test_a_declared_size_is_checked_before_loading(tmp_path, shape, cause):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("pressure.npy", header.getvalue())
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "huge.npz")


@pytest.mark.parametrize("save", [save_npz, save_v6, save_v7, save_v73])
def test_a_truncated_file_is_named(tmp_path, save):
    path = tmp_path / "scan.mat"
    save(path, CLEAN)
    whole = path.read_bytes()
    for length in (3, 100, 200, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"scan\.mat: .*truncated"):
            read(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "empty"), (b"\x89PNG\r\n", "PNG"), (bytes(range(256)), "binary"), (None, "no such")],
)
def test_a_foreign_file_is_named(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "scan").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "scan")


@pytest.mark.parametrize("save", [save_npz, save_v6, save_v7])
def test_damage_gives_a_recording_or_an_input_error(tmp_path, save):
    path = tmp_path / "scan"
    traces = {"pressure": PRESSURE[:, :3]} if save is save_npz else {"sensor_data": {"p": PRESSURE[:, :3]}}
    save(path, traces | {"sensors": SENSORS, "t": T[:3]})
    whole = path.read_bytes()

    @settings(max_examples=100)
    @given(st.dictionaries(st.integers(0, len(whole) - 1), st.integers(0, 255), min_size=1, max_size=4))
    def check(damage):
        path.write_bytes(bytes(damage.get(index, byte) for index, byte in enumerate(whole)))
        try:
            assert np.isfinite(read(path).sensors).all()
        except InputError as error:
            assert str(path) in str(error)

    check()


def test_reading_npz_imports_nothing_slow(tmp_path):
    save_npz(tmp_path / "scan.npz", CLEAN)
    script = (
        "import sys, fem_isp.traces.conditioning as c, fem_isp.io.recordings.read as r;"
        "c.screen(c.condition(r.read(sys.argv[1])));"
        "print({'scipy', 'h5py', 'dolfinx', 'ufl'} & sys.modules.keys())"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script, tmp_path / "scan.npz"], text=True) == "set()\n"
    )
