"""Read a recording from a file of any supported format."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fem_isp.io.containers.formats import container_of, open_variables
from fem_isp.io.failures import naming
from fem_isp.io.options import ReadOptions
from fem_isp.io.recordings.axes import settle_layout, settle_times
from fem_isp.io.recordings.contents import Contents
from fem_isp.io.recordings.conversion import convert_units
from fem_isp.io.recordings.ipasc import is_ipasc, read_ipasc
from fem_isp.io.recordings.named_arrays import read_named_arrays
from fem_isp.io.recordings.plane import settle_plane
from fem_isp.io.recordings.positions import Positions, read_positions
from fem_isp.io.recordings.trace_table import read_trace_table
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import Recording, checked_band


def read(
    path: str | os.PathLike[str],
    *,
    sensors: str | os.PathLike[str] | ArrayLike | None = None,
    wavelength: int | None = None,
    frame: int | None = None,
    sampling_rate: float | None = None,
    layout: str | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    variable: str | None = None,
) -> Recording:
    """Read .npz, .npy, MATLAB, IPASC HDF5 or CSV. The recording's ``notes`` say what was assumed.

    Args:
        path: The file. Its content decides the format.
        sensors: Positions, as a file or an array, where the recording has none or to replace its own.
        wavelength: Which wavelength of an IPASC file, counting from 0.
        frame: Which frame of an IPASC file, counting from 0.
        sampling_rate: In hertz, where the file has no times or to replace its own.
        layout: "sensors-first" if each row is a sensor, "time-first" if each column is.
        length_unit: The unit of the file's positions, such as "mm". They are converted to metres.
        time_unit: The unit of the file's times, such as "us". They are converted to seconds.
        encoding: The code page of text files that are not Unicode.
        decimal: "point" or "comma": the decimal mark in text files.
        variable: The name of the traces in an .npz or MATLAB file.

    Raises:
        InputError: The file is damaged, incomplete or ambiguous. The message says which option settles it.
    """
    options = ReadOptions(
        wavelength, frame, sampling_rate, layout, length_unit, time_unit, encoding, decimal, variable
    )
    notes: list[str] = []
    # Recording names non-finite values at the end, so arithmetic on them need not warn on the way.
    with np.errstate(all="ignore"):
        positions = None if sensors is None else read_positions(sensors, options, notes)
        with naming(Path(path)):
            contents = _contents(Path(path), positions, options)
            contents.notes += notes
            settle_layout(contents, options)
            settle_times(contents, options)
            convert_units(contents, options)
            if not contents.saved_by_us:
                settle_plane(contents)
            return _recording(contents)


def _contents(path: Path, positions: Positions | None, options: ReadOptions) -> Contents:
    if container_of(path):
        with open_variables(path) as variables:
            if is_ipasc(variables):
                return read_ipasc(variables, positions, options)
            contents = read_named_arrays(variables, positions, options)
    else:
        contents = read_trace_table(path, positions, options)
    if options.wavelength or options.frame:
        raise InputError("`wavelength` and `frame` choose within an IPASC file; this holds one recording")
    return contents


def _recording(contents: Contents) -> Recording:
    assert contents.t is not None
    bounds = _field_of_view(contents)
    return Recording(
        sensors=contents.positions.coordinates,
        t=contents.t,
        pressure=contents.pressure,
        normal_derivative=contents.normal_derivative,
        normals=contents.positions.normals,
        sound_speed=contents.sound_speed,
        field_of_view=bounds,
        band=None if contents.band is None else checked_band(contents.band),
        axis_names=contents.positions.axis_names,
        raw_counts=_are_counts(contents.pressure) if contents.raw_counts is None else contents.raw_counts,
        notes=tuple(contents.notes),
    )


def _field_of_view(contents: Contents) -> np.ndarray | None:
    """Scanners often fill this in carelessly, and it is only a hint, so a useless one is dropped."""
    bounds, dimension = contents.field_of_view, contents.positions.coordinates.shape[1]
    if bounds is None:
        return None
    if bounds.shape == (dimension, 2) or bounds.squeeze().shape == (2 * dimension,):
        bounds = np.sort(bounds.reshape(dimension, 2), axis=1)
        if np.isfinite(bounds).all() and (bounds[:, 0] < bounds[:, 1]).all():
            return bounds
    contents.notes.append(f"the file's field of view is not a {dimension}D box, and is ignored")
    return None


def _are_counts(pressure: np.ndarray) -> bool:
    """Judged by value, since CSV has no types and MATLAB users convert counts to double."""
    return bool((np.abs(pressure) > 1).any() and not (np.abs(pressure - np.rint(pressure)) > 0).any())
