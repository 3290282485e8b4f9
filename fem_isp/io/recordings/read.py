"""Read a recording from a file of any supported format."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fem_isp.io.containers.formats import container_of, open_variables
from fem_isp.io.failures import naming
from fem_isp.io.options import ReadOptions
from fem_isp.io.recordings.axes import settle_layout, settle_times
from fem_isp.io.recordings.contents import Contents, are_counts
from fem_isp.io.recordings.conversion import convert_units
from fem_isp.io.recordings.ipasc import IPASC_TRACES, read_ipasc
from fem_isp.io.recordings.named_arrays import read_named_arrays
from fem_isp.io.recordings.pairing import pair_channels
from fem_isp.io.recordings.plane import settle_plane
from fem_isp.io.recordings.positions import NO_POSITIONS, Positions, read_positions
from fem_isp.io.recordings.trace_table import read_trace_table
from fem_isp.io.responses import read_response
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import Recording, checked_band


def read(
    path: str | os.PathLike[str],
    *,
    sensors: str | os.PathLike[str] | ArrayLike | None = None,
    ring: float | Sequence[float] | None = None,
    line: float | None = None,
    impulse_response: str | os.PathLike[str] | ArrayLike | None = None,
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
    """Read a recording from .npz, .npy, MATLAB, HDF5 (plain, IPASC's or PATATO's) or CSV. Not collective.

    Args:
        path: The file. Its content decides the format.
        sensors: Positions, as a file or an array, where the recording has none or to replace its own.
        ring: In place of ``sensors``: a radius, or (radius, degrees) for an arc. There is a sensor for each
            trace, laid out as ``ring_sensors`` does.
        line: In place of ``sensors``: the pitch of a linear probe along x, centred on 0 at the depth z = 0.
            The source lies at positive z.
        impulse_response: The sensors' response to a short pulse, at the recording's sampling rate, as a file
            or an array. It replaces the recording's own.
        wavelength: Which wavelength of a stack, counting from 0. By default the first.
        frame: Which frame of a stack, counting from 0. By default the first.
        sampling_rate: In hertz, where the file has no times or to replace its own.
        layout: "sensors-first" if each row is a sensor, "time-first" if each column is.
        length_unit: The unit of lengths that state none, such as "mm"; also that of ``ring`` and ``line``.
        time_unit: The unit of times that state none, such as "us".
        encoding: The code page of text files that are not Unicode.
        decimal: "point" or "comma": the decimal mark in text files.
        variable: The name or path of the traces, such as "scan/rf", if several arrays could be them.

    Returns:
        The recording, in metres and seconds where units are stated, and otherwise in the file's own numbers.
        Its ``notes`` say what was assumed.

    Raises:
        InputError: The file is damaged, incomplete or ambiguous. The message says which options settle it.
    """
    stack, units, text = (wavelength, frame), (length_unit, time_unit), (encoding, decimal)
    options = ReadOptions(*stack, sampling_rate, layout, *units, *text, variable, ring, line)
    if sum(choice is not None for choice in (sensors, ring, line)) > 1:
        raise InputError("give only one of `sensors`, `ring` and `line`")
    notes: list[str] = []
    # Recording names non-finite values at the end, so arithmetic on them need not warn on the way.
    with np.errstate(all="ignore"):
        positions = NO_POSITIONS if sensors is None else read_positions(sensors, options, notes)
        with naming(Path(path)):
            contents = _contents(Path(path), positions, options)
            _refuse_incomplete(contents, options)
            contents.notes += notes + contents.ignored
            if unclear := ", ".join(contents.unclear[:8]):
                contents.notes.append(f"not applied, since the meaning differs between scanners: {unclear}")
            pair_channels(contents)
            settle_layout(contents, options)
            settle_times(contents, options)
            convert_units(contents, options)
            if not contents.saved_by_us:
                settle_plane(contents)
            recording = _recording(contents)
        if impulse_response is None:
            return recording
        step = float(np.diff(recording.t).mean())
        return replace(recording, impulse_response=read_response(impulse_response, step, options))


def _contents(path: Path, positions: Positions, options: ReadOptions) -> Contents:
    if not container_of(path):
        if options.wavelength or options.frame:
            raise InputError("`wavelength` and `frame` choose from a stack, but a table holds one recording")
        return read_trace_table(path, positions, options)
    with open_variables(path) as variables:
        wanted = str(options.variable or IPASC_TRACES)
        is_ipasc = variables.matches(IPASC_TRACES) and wanted.endswith(IPASC_TRACES)
        return (read_ipasc if is_ipasc else read_named_arrays)(variables, positions, options)


def _refuse_incomplete(contents: Contents, options: ReadOptions) -> None:
    missing = contents.missing
    if not (contents.positions or options.has_probe):
        missing.append("it has no sensor positions (pass `sensors`, `ring` or `line`)")
    if contents.t is None and not (contents.time_step or options.sampling_rate):
        missing.append("it has no times (pass `sampling_rate`)")
    if missing:
        raise InputError("; ".join(missing + contents.ignored))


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
        raw_counts=are_counts(contents.pressure) if contents.raw_counts is None else contents.raw_counts,
        impulse_response=contents.impulse_response,
        spike_time=contents.spike_time,
        conditioned=contents.conditioned,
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
