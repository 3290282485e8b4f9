"""The HDF5 format of the International Photoacoustic Standardisation Consortium: traces and detectors."""

import re
from dataclasses import replace

import numpy as np

from fem_isp.io.containers.variables import Variables, numbers_in
from fem_isp.io.options import SENSORS_FIRST, TIME_FIRST, ReadOptions
from fem_isp.io.recordings.contents import SHIFTED, Contents
from fem_isp.io.recordings.ipasc_tags import apply_tags, tag
from fem_isp.io.recordings.positions import NO_POSITIONS, Positions, are_unit_vectors
from fem_isp.io.recordings.stacks import choose
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import check_size, real_array

IPASC_TRACES = "binary_time_series_data"
_DETECTOR = re.compile(r"(.*meta_data_device[./]detectors[./][^./@]+[./])[^./@]+")


def read_ipasc(file: Variables, positions: Positions, options: ReadOptions) -> Contents:
    contents = Contents(positions=positions, pressure=np.empty((0, 0)), ignored=file.ignored, length_unit="m")
    groups = {match[1] for name in file.names if (match := _DETECTOR.fullmatch(name))}
    detectors = sorted(sorted(groups), key=numbers_in)
    is_own = not (positions or options.has_probe)
    if is_own:
        # The standard prescribes metres, but files in millimetres exist.
        contents.length_unit = options.length_unit or "m"
        _read_detectors(file, detectors, contents)
    if (bounds := file.numbers("general/field_of_view")) is not None and bounds.size == 6:
        contents.field_of_view = bounds.T if bounds.shape == (2, 3) else bounds.reshape(3, 2)
    movable = is_own and bool(contents.positions)
    _read_traces(file, len(detectors) or len(positions), movable, contents, options)

    rate = tag(file, "ad_sampling_rate")
    contents.time_step = 1 / rate.item() if rate is not None and rate.size == 1 and rate.item() > 0 else None
    contents.time_unit = options.time_unit or "s"
    speed = file.find("meta_data/speed_of_sound")
    contents.take_speed(speed, file.numbers_at(speed))
    # The standard has no time offset, so writers add their own.
    contents.unclear = [name for name, path in file.paths.items() if SHIFTED.fullmatch(path[-1])]
    apply_tags(file, contents, options.sampling_rate or (contents.time_step and 1 / contents.time_step))
    return contents


def _read_detectors(file: Variables, detectors: list[str], contents: Contents) -> None:
    """The positions, and the orientations if every detector has one."""

    def vectors(field: str) -> np.ndarray:
        found = (file.numbers_at(detector + field) for detector in detectors)
        return np.array([v.ravel() if v is not None and v.size == 3 else [np.nan] * 3 for v in found])

    if not detectors:
        return
    coordinates, facing = vectors("detector_position"), vectors("detector_orientation")
    if (unplaced := np.flatnonzero(~np.isfinite(coordinates).all(axis=1))).size:
        name = detectors[unplaced[0]][:-1]
        raise InputError(f"{name} has no position of three coordinates; pass `sensors`")
    is_placeholder = len(detectors) > 1 and not np.ptp(coordinates, axis=0).any()
    contents.positions = NO_POSITIONS if is_placeholder else Positions(coordinates, unit=contents.length_unit)
    if are_unit_vectors(facing):
        contents.facing = facing
    elif np.nan_to_num(facing).any():
        contents.notes.append("the detectors' orientations are not all unit vectors, and are ignored")


def _read_traces(file: Variables, count: int, own: bool, contents: Contents, options: ReadOptions) -> None:
    name = str(file.find(IPASC_TRACES))
    stored, notes = file.arrays[name].shape, contents.notes
    if len(stored) not in (2, 3, 4) or 0 in stored:
        file.load(name)  # A link has no shape, and says so itself.
        raise InputError(f"{name} has shape {stored}, not (detector, sample, wavelength, frame)")
    way = -1 if _is_reversed(file, stored, count, options.layout) else 1
    if way < 0:
        notes.append("the traces' axes are in reverse order, as MATLAB writes them, and are turned back")
    # Writers leave out trailing axes of length one.
    rows, samples, wavelengths, frames = (*stored[::way], 1, 1)[:4]
    wavelength = choose("wavelength", options.wavelength, wavelengths, notes)
    chosen = _measurements(file, frames, way, own, contents, options)
    check_size(f"the composite of {name}", (len(chosen) * rows, samples))
    indices = [(slice(None), slice(None), wavelength, frame)[: len(stored)][::way] for frame in chosen]
    parts = [real_array(name, file.load(name, index)) for index in indices]
    contents.pressure = np.concatenate([part.T if way < 0 else part for part in parts])
    contents.layout = SENSORS_FIRST


def _is_reversed(file: Variables, shape: tuple[int, ...], count: int, layout: str | None) -> bool:
    """Judged by the number of detectors first, since the tag ``sizes`` is often wrong."""
    if (shape[0] == count) != (shape[-1] == count):
        return shape[-1] == count
    if layout:
        return layout == TIME_FIRST
    sizes = tag(file, "sizes")
    listed = () if sizes is None else tuple(sizes.ravel()[: len(shape)])
    if (listed == shape) != (listed == shape[::-1]):
        return listed != shape
    # MATLAB has nothing smaller than a matrix, even for one number.
    rate = file.find("meta_data/ad_sampling_rate")
    return file.kind == "HDF5" and rate is not None and file.arrays[rate].shape == (1, 1)


def _measurements(
    file: Variables, frames: int, way: int, movable: bool, contents: Contents, options: ReadOptions
) -> range:
    """The measurements that make the chosen image. The detectors are moved to their poses, if they can be."""
    notes, per_image = contents.notes, tag(file, "measurements_per_image")
    is_composite = "composite" in (file.text("meta_data/scanning_method") or "").lower()
    group = int(per_image.flat[0]) if per_image is not None else frames if is_composite else 1
    poses = tag(file, "measurement_spatial_poses", "measurement_spatial_pose")
    if poses is not None:
        poses = np.atleast_2d(poses.T if way < 0 else poses)
        poses = poses if poses.shape == (frames, 6) else poses.T
    # The standard gives no order, unit or centre for the angles, so only shifts can be applied.
    shifts = poses[:, :3] if movable and poses is not None and poses.shape == (frames, 6) else None
    is_joined = is_composite and group > 1 and frames % group == 0 and shifts is not None
    is_joined = is_joined and poses is not None and not poses[:, 3:].any()
    size = group if is_joined else 1
    first = size * choose("frame", options.frame, frames // size, notes)
    if is_joined:
        notes.append(f"the {size} measurements of the composite scan are joined, each at its pose")
    elif group > 1:
        notes.append(
            f"{group} measurements make one image of this {'composite ' if is_composite else ''}scan, but "
            "only one is used: they are joined only in a composite scan whose poses shift the file's own "
            "detectors"
        )
    if poses is not None and (shifts is None or poses[first, 3:].any()):
        notes.append("the measurement's pose is not applied, so positions are relative to the device")
    elif shifts is not None and (shifts := shifts[first : first + size]).any():
        _move(contents, shifts)
    return range(first, first + size)


def _move(contents: Contents, shifts: np.ndarray) -> None:
    """Place a copy of the detectors at each shift. The field of view goes along."""
    moved = (contents.positions.coordinates + shifts[:, None]).reshape(-1, 3)
    contents.positions = replace(contents.positions, coordinates=moved)
    if (bounds := contents.field_of_view) is not None:
        contents.field_of_view = np.sort(bounds) + np.transpose([shifts.min(0), shifts.max(0)])
    if len(shifts) == 1:
        contents.notes.append(f"the detectors are moved by the measurement's pose, {(*shifts[0].tolist(),)}")
