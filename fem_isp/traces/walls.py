"""Sensors on a wall that reflects: a soft one holds f to zero, and a hard one g."""

import numpy as np
from scipy.spatial import KDTree

from fem_isp.geometry.boundary import GAP_SPACINGS
from fem_isp.geometry.vectors import components
from fem_isp.traces.filters import bandpass
from fem_isp.traces.noise import bandwidth, bridged, recorded, rms, spans_of
from fem_isp.traces.recording import Recording

#: f or g is silent if it is below this fraction of the other, on the unit domain. In a wave, f / g is
#: 1 / wavenumber, and no mesh carries a wavenumber of 1000.
SILENT_RATIO = 1e-3
# Energy leaves at the rate −f_t g. f_t and g correlate by nearly 1 in free space, and below this at a wall.
_LEAST_FLUX = 0.3
# A sensor is in a corner if it and its neighbours spread out of their best line or plane by this fraction of
# their spread along it. A right angle gives 0.6, and a ring of 24 sensors 0.27.
_CORNER = 0.3


def silent_stretches(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """Two masks (f and then g, sensors): the zeros that are a wall's, and those that stand for no data.

    No wave leaves both f and g zero along a wall. So one of them was not measured there.
    """
    spans = np.array([spans_of(part) for part in recorded(recording).values()])
    spans[1:] *= np.ptp(recording.sensors, axis=0).max() / 2
    is_loud = spans > SILENT_RATIO * np.nanmax(spans)
    # The tail of a wave that has yet to arrive is faint in f and g alike, so zero is far below loud.
    is_zero = spans <= SILENT_RATIO**2 * np.nanmax(spans)
    is_everywhere = (is_zero | np.isnan(spans)).all(axis=1, keepdims=True)
    is_stretch = np.array([along_a_wall(recording.sensors, each) for each in is_zero])
    is_stretch |= is_zero & is_everywhere
    if not (is_stretch & is_loud[::-1]).any():
        return np.zeros_like(is_zero), np.zeros_like(is_zero)
    is_filler = along_a_wall(recording.sensors, is_zero.all(axis=0)) & ~is_everywhere
    return is_stretch & ~is_filler, is_filler


def along_a_wall(sensors: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The ``members`` in or near a stretch of them, as a wall's corners are. In 1D, each end is a wall."""
    if sensors.shape[1] == 1 or not members.any():
        return members
    return members & in_stretches(sensors, members)[_nearest(sensors, 4 * sensors.shape[1])].any(axis=1)


def in_corners(sensors: np.ndarray) -> np.ndarray:
    around = sensors[_nearest(sensors, 4 * sensors.shape[1])]
    extents = np.linalg.svd(around - around.mean(axis=1, keepdims=True), compute_uv=False)
    return extents[:, -1] > _CORNER * extents[:, 0]


def in_stretches(sensors: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Those of the ``members`` that would leave a gap in the array, and so are no lone faults."""
    group = groups(sensors, members)
    return members & (np.bincount(group)[group] + 1 >= GAP_SPACINGS)


def groups(sensors: np.ndarray, members: np.ndarray) -> np.ndarray:
    """A label for each sensor, which neighbouring ``members`` share. In 1D none are neighbours."""
    near = _nearest(sensors, 2 * sensors.shape[1] - 1)
    starts, columns = np.nonzero(members[:, None] & members[near])
    return components(starts, near[starts, columns], len(sensors))


def _nearest(sensors: np.ndarray, count: int) -> np.ndarray:
    """The indices of the sensors that are nearest to each, itself among them."""
    return KDTree(sensors).query(sensors, range(1, min(count, len(sensors)) + 1))[1]


def keeps_energy_in(recording: Recording) -> bool:
    """Whether none flows out past the sensors that have both f and g. Noise in a wall's zeros is allowed."""
    t, both = recording.t, np.isfinite([*recorded(recording).values()]).any(axis=2).all(axis=0)
    if recording.normal_derivative is None or not both.any():
        return False
    f, g = (bridged(part[both], t, t) for part in recorded(recording).values())
    band = (0, max(bandwidth(part, t) for part in (f, g)))
    rate, g = np.gradient(bandpass(f, t, band), t, axis=1), bandpass(g, t, band)
    return bool(abs(np.mean(rate * g)) < _LEAST_FLUX * rms(rate) * rms(g))
