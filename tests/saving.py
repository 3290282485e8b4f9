"""A small recording, and the ways in which people save named arrays."""

import h5py
import numpy as np
from scipy.io import savemat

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


def save_v4(path, arrays):
    savemat(path, arrays, format="4", appendmat=False)


def save_hdf5(path, arrays):
    """A name such as ``group/dataset@attribute`` is a path, and a dictionary is a group."""

    def store(group, members):
        for name, value in members.items():
            holder, is_attribute, key = name.partition("@")
            if is_attribute:
                group[holder or "."].attrs[key] = value
            elif isinstance(value, dict):
                store(group.create_group(name), value)
            else:
                group[name] = value

    with h5py.File(path, "w") as file:
        store(file, arrays)


def notes_of(recording):
    return "\n".join(recording.notes)


def assert_clean(recording):
    np.testing.assert_allclose(recording.sensors, SENSORS, atol=1e-15)
    np.testing.assert_allclose(recording.t, T, atol=1e-18)
    np.testing.assert_array_equal(recording.pressure, PRESSURE)
