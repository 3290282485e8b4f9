"""Damaged, oversized and unusual files of named arrays."""

import io
import re
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from saving import (
    CLEAN,
    PRESSURE,
    SENSORS,
    T,
    assert_clean,
    save_hdf5,
    save_npz,
    save_v4,
    save_v6,
    save_v7,
    save_v73,
)

from fem_isp.io.containers.formats import open_variables
from fem_isp.io.recordings.read import read
from fem_isp.runtime.errors import InputError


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


def test_matlab_v4_is_read(load):
    assert_clean(load(CLEAN | {"sensors": 1e3 * SENSORS, "length_unit": "mm"}, save_v4))


def test_an_oversized_field_is_refused_without_being_held(load, tmp_path, monkeypatch):
    save_v7(
        tmp_path / "big.mat",
        {"scan": {"pressure": np.zeros((8, 2**21), "u1"), "fs": 1e6}, "sensors": SENSORS},
    )
    monkeypatch.setattr("fem_isp.traces.recording.MAX_VALUES", 2**23)
    tracemalloc.start()
    with pytest.raises(InputError, match=r"scan\.pressure has shape .* beyond the limit"):
        read(tmp_path / "big.mat")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


def test_a_changed_byte_in_compressed_traces_is_noticed(tmp_path):
    save_v7(path := tmp_path / "scan.mat", CLEAN)
    content = bytearray(path.read_bytes())
    content[-300] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read(path)


def test_links_within_a_file_are_followed_and_a_cycle_ends(load):
    links = {"pressure": h5py.SoftLink("/raw/a"), "raw/again": h5py.SoftLink("/raw")}
    assert_clean(load({"raw/a": PRESSURE, "t": T, "sensors": SENSORS} | links, save_hdf5))


def test_a_soft_link_cannot_lead_to_another_file(load, tmp_path):
    save_hdf5(tmp_path / "other.h5", CLEAN)
    links = {
        "away": h5py.ExternalLink(tmp_path / "other.h5", "/"),
        "pressure": h5py.SoftLink("/away/pressure"),
    }
    with pytest.raises(InputError, match="other files"):
        load(CLEAN | links, save_hdf5)


def test_a_missing_compression_plugin_is_named(tmp_path):
    save_hdf5(path := tmp_path / "scan.h5", {"t": T, "sensors": SENSORS})
    with h5py.File(path, "a") as file:
        file.create_dataset("pressure", data=PRESSURE, compression=32099, allow_unknown_filter=True)
    with pytest.raises(InputError, match="plugin filter 32099"):
        read(path)


def test_files_written_by_matlab_itself_agree_with_scipy():
    """SciPy ships them: versions 4 to 7, in both byte orders."""
    paths = sorted(Path(scipy.io.__file__).parent.glob("matlab/tests/data/test*_[4-7].*.mat"))
    if not paths:
        pytest.skip("this SciPy comes without its test files")
    compared = 0
    for path in (path for path in paths if not re.search("hdf5|sparse|complex|func|object", path.name)):
        with open_variables(path) as variables:
            for name in variables.names:
                top, *steps = re.findall(r"\w+", name)
                expected = scipy.io.loadmat(path)[top]
                for step in steps:
                    expected = expected.ravel("F")[int(step) - 1] if step.isdigit() else expected[step]
                    expected = (
                        expected.item() if not step.isdigit() and expected.dtype == object else expected
                    )
                if expected.size and not np.iscomplexobj(expected):
                    np.testing.assert_array_equal(variables.load(name), expected)
                    compared += 1
    assert compared > 80
