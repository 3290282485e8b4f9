"""Where to look for the source, and how finely."""

import numpy as np

from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.boundary import Boundary, is_convex
from fem_isp.geometry.box import bounding_box, longest_side, widened
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.errors import InputError
from fem_isp.traces.noise import bandwidth, recorded
from fem_isp.traces.recording import Recording

# By dimension, the fewest and the most spacings that a default grid has across the region.
_SPACINGS = {1: (100, 2000), 2: (32, 320), 3: (16, 40)}
# Cubic B-splines with this many points to a wavelength carry a wave to about a hundredth.
_POINTS_PER_WAVELENGTH = 3
#: The shares of the energy of f and of g that may lie beyond the grid's band. g stresses fine detail.
NEGLECTED = (1e-4, 1e-2)
#: A grid this many times coarser than the data ask for loses detail that shows.
TOO_COARSE = 1.5
# A region this many times as wide as the array must have been given in another unit.
_WIDEST_REGION = 50


def source_region(recording: Recording, boundary: Boundary, settings: Refinement) -> np.ndarray:
    """The box (d, 2) in which to look: the user's, the sensors' own, or the one that open sensors face."""
    box = bounding_box(recording.sensors)
    if settings.region is not None:
        region = np.reshape(np.array(settings.region, dtype=float), (-1, 2))
        if len(region) != recording.dimension:
            raise InputError(f"the region has {len(region)} axes, but the sensors have {recording.dimension}")
        side, span = longest_side(region), longest_side(box)
        if side > _WIDEST_REGION * span > 0:
            raise InputError(
                f"`region` spans {side:.3g}, but the sensors only {span:.3g}. Give it in their unit, which "
                "is the metre once `length_unit` has converted them"
            )
        return region
    view = recording.field_of_view
    if view is not None and np.ptp(view, axis=1).all():
        return view
    return box if boundary.closed else faced_box(recording.sensors, boundary.normals)


def faced_box(sensors: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The largest cube in front of open sensors that they stay out of."""
    side, identity = longest_side(bounding_box(sensors)), np.eye(sensors.shape[1])
    if side == 0:
        raise InputError("one position cannot say where the source lies: give `region`")
    # About the point nearest to all the normals; or, for a flat or convex array, half its width in front.
    middle = sensors.mean(axis=0) - normals.mean(axis=0) * side / 2
    if not is_convex(sensors, normals):
        across, pull = identity - normals[:, :, None] * normals[:, None, :], 1e-3 * len(sensors)
        middle = np.linalg.solve(
            across.sum(axis=0) + pull * identity, np.einsum("nij,nj->i", across, sensors) + pull * middle
        )
    half = max(np.abs(sensors - middle).max(axis=1).min(), side / 4)
    return widened(np.stack([middle, middle], axis=1), half)


def is_linear_pressure(recording: Recording, wave: WaveEquation) -> bool:
    """Whether it is pressure alone, in 2D or 3D, with no F, β, loss or initial velocity."""
    return (
        recording.dimension > 1
        and recording.normal_derivative is None
        and wave.initial_velocity is None
        and NodalForcing(wave, recording.sensors).is_zero
    )


def default_resolution(recording: Recording, region: np.ndarray, slowest: float) -> tuple[float, float]:
    """A third of the shortest wavelength above the noise, within limits; and that third itself."""
    parts = zip(recorded(recording).values(), NEGLECTED, strict=False)
    highest = max(bandwidth(traces, recording.t, share) for traces, share in parts)
    wanted = slowest / highest / _POINTS_PER_WAVELENGTH
    fewest, most = _SPACINGS[len(region)]
    side = longest_side(region)
    return float(np.clip(wanted, side / most, side / fewest)), wanted


def resolves(recording: Recording, region: np.ndarray, slowest: float) -> bool:
    """Whether the default grid on this region is about as fine as the data ask."""
    resolution, wanted = default_resolution(recording, region, slowest)
    return resolution <= TOO_COARSE * wanted
