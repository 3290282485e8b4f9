"""What can be said of a recording before anything is solved."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation, speeds
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import bounding_box, gap_to_box, longest_side
from fem_isp.geometry.domain import Domain
from fem_isp.geometry.image import Image, grid_points
from fem_isp.refinement.region import source_region
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.errors import InputError
from fem_isp.traces.faults import FEWEST_CROSSINGS, FEWEST_SENSORS, faults, is_array, listed, spike_end
from fem_isp.traces.noise import Noise, rms
from fem_isp.traces.recording import Recording

# Samples begin late if they miss this share of the time that the waves need.
_LATE = 0.05
# The sensors hear the wave if they show this share of what soon follows, beyond twice the noise.
_LOUD = 0.15
# A map or mesh that is this many times larger or smaller than the array is in other units.
_OTHER_UNITS = 50
# A map may stop this share of the whole short, as one of pixels' centres does.
_SHORT_MAP = 0.03


def surrounds(recording: Recording, boundary: Boundary) -> bool:
    """Whether the working sensors close round a domain."""
    return boundary.covered_by(np.isfinite(recording.pressure).any(axis=1))


def reaches_boundary(recording: Recording, noise: Noise, speed: float) -> bool:
    """Whether the sensors sit in the source: they hear it at once."""
    # A high-pass filter spreads later signal back to the start.
    return not _is_high_passed(recording) and _is_loud_at(recording, noise, 0.0, speed)


def with_recorded_speed(wave: WaveEquation, recording: Recording) -> WaveEquation:
    """The equation, with the recording's sound speed if it has none of its own."""
    return wave if has_speed(wave) else replace(wave, sound_speed=recording.sound_speed)


def plausible_speed(
    recording: Recording, wave: WaveEquation, comm: MPI.Comm, *, is_given: bool = True
) -> float:
    """The speed at the sensors. It is refused if it makes the record absurdly short or sparse."""
    speed = float(np.mean(speeds(wave, recording.sensors, comm)))
    if isinstance(wave.sound_speed, Image):
        _require_overlap("the sound-speed map", _corners(wave.sound_speed), recording.sensors)
    size, t = np.ptp(recording.sensors, axis=0).max(), recording.t
    if t[-1] <= 0:
        raise InputError("the record ends before the source fires at t = 0: check `time_offset`")
    crossings, step = speed * t[-1] / (size or speed * t[-1]), speed * np.median(np.diff(t))
    if crossings < FEWEST_CROSSINGS or step > size / 2 > 0:
        remedy = (
            "check `sound_speed`, `length_unit` and `time_unit`"
            if has_speed(wave) and is_given
            else "the file has no sound speed, so give `sound_speed` (about 1500 m/s in water and tissue), "
            "and check the units"
        )
        raise InputError(
            f"at a speed of {speed:.4g}, sound covers {speed * t[-1]:.3g} in the whole record and {step:.3g} "
            f"between samples, but the sensors span {size:.3g}: {remedy}"
        )
    return speed


def require_matching_domain(domain: Domain, boundary: Boundary) -> None:
    if domain.dimension != boundary.points.shape[1]:
        raise InputError(
            f"the domain is {domain.dimension}D, but the sensors are {boundary.points.shape[1]}D"
        )
    _require_overlap("the domain", domain.bounds, boundary.points)


def recording_warnings(
    recording: Recording, noise: Noise, boundary: Boundary, speed: float | None, duration: float | None = None
) -> list[str]:
    """Of faults, and of a record that misses part of the wave. ``duration`` is how much will be used."""
    found, warnings = faults(recording), []
    if dead := found["dead_channels"]:
        warnings.append(f"{len(dead)} dead channel(s) left out {listed(dead)}.")
    if found["missing_samples"]:
        warnings.append(f"{found['missing_samples']} missing or clipped sample(s) left out.")
    if recording.dimension > 1 and (count := len(recording.sensors) - len(dead)) < FEWEST_SENSORS:
        warnings.append(f"There are too few sensors: {count} cannot fix a source in {recording.dimension}D.")
    if is_array(recording) and not recording.band and (end := spike_end(recording)) is not None:
        warnings.append(
            f"A burst in all channels, like a laser's spike, lasts until t = {end:.3g}. It can spoil the "
            f"picture and the calibration: try `mute={end:.3g}`."
        )
    if not boundary.closed or speed is None:
        return warnings
    counts = np.isfinite(recording.pressure).sum(axis=0)
    first, last = recording.t[counts > counts.max() / 2][[0, -1]]
    last = min(last, duration or last)
    # To be seen, an edge must send a wave to the boundary, along the shorter way of the longest chord.
    needed = _half_diameter(recording.sensors) / speed
    if last < 0.98 * needed:
        warnings.append(
            f"The record is too short for waves to leave the domain: it ends at {last:.3g}, "
            f"and at least {needed:.3g} is needed. Parts of the source will be wrong."
        )
    if first > _LATE * needed and _is_loud_at(recording, noise, first, speed):
        warnings.append(
            f"The wave had already arrived when the samples begin, at {first:.3g}: parts of the source "
            "will be wrong. Check `mute` and `time_offset`."
        )
    if recording.normal_derivative is None and reaches_boundary(recording, noise, speed):
        warnings.append(
            "The sensors hear the source at t = 0, but pressure alone needs it to lie inside them. "
            "If that is a laser spike, use `mute`."
        )
    return warnings


def map_warnings(
    wave: WaveEquation, recording: Recording, boundary: Boundary, settings: Refinement, comm: MPI.Comm
) -> list[str]:
    """Of a map of the speed, or of c, that ends short of where the waves travel. Collective."""
    if (covered := _extent(wave.coefficient if wave.sound_speed is None else wave.sound_speed, comm)) is None:
        return []
    boxes = {"sensors": bounding_box(recording.sensors)}
    if not boundary.closed:
        boxes["region"] = source_region(recording, boundary, settings)
    covered, slack = (
        covered[: recording.dimension],
        _SHORT_MAP * np.ptp(np.hstack([*boxes.values()]), axis=1).max(),
    )
    for name, box in boxes.items():
        if len(covered) == len(box) and ((box - covered) * [-1, 1]).max() > slack:
            return [
                f"The sound-speed map covers {_spans(covered)}, but not all of the {name}, at {_spans(box)}. "
                "Its edge values are used beyond it: check its origin and units."
            ]
    return []


def _extent(field: object, comm: MPI.Comm) -> np.ndarray | None:
    """The box on which an image, or the first Function in an expression, has values."""
    if isinstance(field, Image):
        return _corners(field)
    terms = ufl.algorithms.extract_coefficients(field) if isinstance(field, ufl.core.expr.Expr) else []
    if not terms or not isinstance(terms[0], fem.Function):
        return None
    points = terms[0].function_space.mesh.geometry.x
    return bounding_box(np.concatenate(comm.allgather(bounding_box(points).T if len(points) else points)))


def _corners(image: Image) -> np.ndarray:
    return np.array([axis[[0, -1]] for axis in image.axes])


def _spans(box: np.ndarray) -> str:
    return " by ".join(f"{low:.3g} to {high:.3g}" for low, high in box)


def contraction_warnings(recording: Recording, wave: WaveEquation) -> list[str]:
    if _is_high_passed(recording) or (recording.band and not NodalForcing(wave, recording.sensors).is_linear):
        return [
            "The contraction does not allow for the band filter, which distorts its source: add `refinement`."
        ]
    return []


def _is_high_passed(recording: Recording) -> bool:
    return recording.band is not None and recording.band[0] > 0


def _is_loud_at(recording: Recording, noise: Noise, time: float, speed: float) -> bool:
    """Whether the sensors hear the wave at this time, judged against the noise and against what follows."""
    after = (recording.t - time) * speed / (np.ptp(recording.sensors, axis=0).max() or 1.0)
    now, soon = (recording.pressure[:, (after >= 0) & (after <= span)] for span in (0.01, 0.5))
    return rms(now) > _LOUD * rms(soon) + 2 * noise.additive


def has_speed(wave: WaveEquation) -> bool:
    return wave.coefficient is not None or wave.sound_speed is not None


def _require_overlap(name: str, box: np.ndarray, sensors: np.ndarray) -> None:
    """Refuse a map or mesh so far from the sensors, or of so different a size, that its units must differ."""
    size = np.ptp(sensors, axis=0).max()
    gap = gap_to_box(sensors, box)
    if size > 0 and (gap > size or not 1 / _OTHER_UNITS < longest_side(box) / size < _OTHER_UNITS):
        raise InputError(
            f"{name} spans {longest_side(box):.3g} and lies {gap:.3g} from the sensors, which span "
            f"{size:.3g}: it must have their units and origin"
        )


def _half_diameter(points: np.ndarray) -> float:
    directions = grid_points((np.linspace(-1, 1, 5),) * points.shape[1])
    directions = directions[directions.any(axis=1)]
    return float(
        np.ptp(points @ (directions / np.linalg.norm(directions, axis=1, keepdims=True)).T, axis=0).max() / 2
    )
