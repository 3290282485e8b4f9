"""Refusals of a speed, a map or a mesh that must be in other units than the recording."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fem_isp.equation.wave import WaveEquation, speeds
from fem_isp.geometry.box import box_of, gap_to_box, longest_side
from fem_isp.geometry.domain import Domain
from fem_isp.geometry.image import Image
from fem_isp.runtime.errors import InputError
from fem_isp.traces.faults import FEWEST_CROSSINGS
from fem_isp.traces.recording import Recording

# A map or mesh that is this many times larger or smaller than the array is in other units.
_OTHER_UNITS = 50


def has_speed(wave: WaveEquation) -> bool:
    return wave.coefficient is not None or wave.sound_speed is not None


def with_recorded_speed(wave: WaveEquation, recording: Recording) -> WaveEquation:
    """The equation, with the recording's sound speed if it has none of its own."""
    return wave if has_speed(wave) else replace(wave, sound_speed=recording.sound_speed)


def plausible_speed(
    recording: Recording, wave: WaveEquation, comm: MPI.Comm, *, is_given: bool = True
) -> float:
    """The speed at the sensors. It is refused if it makes the record absurdly short or sparse."""
    speed = float(np.mean(speeds(wave, recording.sensors, comm)))
    if isinstance(wave.sound_speed, Image):
        _require_overlap("the sound-speed map", box_of(wave.sound_speed.axes), recording.sensors)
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


def require_matching_domain(domain: Domain, sensors: np.ndarray) -> None:
    if domain.dimension != sensors.shape[1]:
        raise InputError(f"the domain is {domain.dimension}D, but the sensors are {sensors.shape[1]}D")
    _require_overlap("the domain", domain.bounds, sensors)


def _require_overlap(name: str, box: np.ndarray, sensors: np.ndarray) -> None:
    """Refuse a map or mesh so far from the sensors, or of so different a size, that its units must differ."""
    size = np.ptp(sensors, axis=0).max()
    gap = gap_to_box(sensors, box)
    if size > 0 and (gap > size or not 1 / _OTHER_UNITS < longest_side(box) / size < _OTHER_UNITS):
        raise InputError(
            f"{name} spans {longest_side(box):.3g} and lies {gap:.3g} from the sensors, which span "
            f"{size:.3g}: it must have their units and origin"
        )
