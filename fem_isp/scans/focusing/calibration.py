"""The spreading, and the sensors' phase and polarity, as the traces show them."""

from dataclasses import dataclass, replace

import numpy as np

from fem_isp.refinement.settings import Refinement
from fem_isp.scans.focusing.focus import Focus
from fem_isp.scans.focusing.view import View
from fem_isp.scans.sensors import Sensors

# A phase this close to that of plain pressure is taken for it: with opposite views, and without.
_PLAIN_IF_OPPOSED, _PLAIN_IF_ONE_SIDED = 10.0, 30.0
# Speckle's brightest points lean either way by about a third of this.
_SURE = 0.2
# Broad features only tip the balance, since a body's dark inside can outweigh its bright vessels.
_BROAD_VOTE = 0.25
# A given speed this near the best, as a share, moves an edge by under half a percent of the array's width.
_NEAR_ENOUGH = 0.0075


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """``speed`` is the one to use: the given one, if any. ``is_sharper`` says that the best beats it."""

    speed: float
    best_speed: float
    is_sharper: bool
    sensors: Sensors
    is_polarity_sure: bool


def calibrate(view: View, focus: Focus, settings: Refinement, given: float | None) -> Calibration:
    """Collective."""
    is_sharper = given is not None and focus.beats(given) and abs(focus.speed / given - 1) > _NEAR_ENOUGH
    # From one side a given speed is likelier right than the best, unless that is clearly better.
    speed = focus.speed if given is None or is_sharper or focus.is_opposed else given
    if focus.is_opposed:
        turn = np.degrees(focus.phase)
        turned = replace(view.sensors, phase=turn, knee=view.spectra.centre(view.band))
        lean = polarity(view, speed, turned, turn)
        turn += 0 if lean >= 0 else 180
    else:
        turn = _skewed_turn(view, speed)
        lean = polarity(view, speed, view.sensors, turn)
    sensors = _named(turn, view.sensors, settings, focus.is_opposed)
    best = focus.speed_at(np.radians(sensors.turn))
    return Calibration(
        speed=given or best,
        best_speed=best,
        is_sharper=is_sharper,
        sensors=sensors,
        is_polarity_sure=settings.phase is not None or (abs(lean) if focus.is_opposed else lean) >= _SURE,
    )


def as_slab(sensors: Sensors) -> Sensors:
    """The same turn in all, with waves that spread in 3D."""
    return replace(sensors, in_3d=True, phase=_wrapped(sensors.turn))


def polarity(view: View, speed: float, sensors: Sensors, turn: float) -> float:
    """How far the picture's brightest points lean upward at this turn, from about −1 to 1. Collective.

    In the fine detail they are vessels, which are bright. Only a coarse picture, with the low frequencies
    that ``sensors`` lose, shows a solid body as a peak.
    """

    def restoring(frequencies: np.ndarray) -> np.ndarray:
        return view.spectra.denoising(frequencies) * sensors.restoring(frequencies)

    def lean(picture: np.ndarray) -> float:
        weights = np.abs(picture).astype(float) ** 4
        upright = np.real(picture * np.exp(-1j * np.radians(turn)))
        return float(np.vdot(weights, upright) / max(np.vdot(weights, np.abs(picture)), 1e-300))

    lowest, highest = view.band
    fine = (view.whitened, view.signals(view.spectra.equalising, highest / 2))
    broad = view.signals(restoring, max(highest / 9, 4 * lowest))
    leans = [lean(view.picture(speed, signals)) for signals in (*fine, broad)]
    return (leans[0] + leans[1]) / 2 + _BROAD_VOTE * leans[2]


def _skewed_turn(view: View, speed: float) -> float:
    """The turn at which the picture skews upward most, in degrees.

    Fully whitened, it would favour rings over discs; not at all, it would follow the drift.
    """
    spectra = view.spectra
    signals = view.signals(lambda f: np.sqrt(spectra.equalising(f)) * spectra.denoising(f), view.band[1])
    picture = view.picture(speed, signals)
    picture, turns = picture - picture.mean(), np.exp(-1j * np.radians(np.arange(360)))
    first, third = np.mean(np.abs(picture) ** 2 * picture), np.mean(picture**3)
    return float(np.argmax(np.real(3 * first * turns + third * turns**3)))


def _named(turn: float, sensors: Sensors, settings: Refinement, is_opposed: bool) -> Sensors:
    """The spreading and the phase that make up this turn: plain pressure if that is near, or else a slab."""
    spreadings = (True, False) if settings.spreading is None else (settings.spreading == "3d",)
    phases = (0.0, 180.0) if settings.phase is None else (_wrapped(settings.phase),)
    options = [
        replace(sensors, in_3d=in_3d and not sensors.is_volume, phase=phase)
        for in_3d in spreadings
        for phase in phases
    ]
    nearest = min(options, key=lambda option: abs(_wrapped(option.turn - turn)))
    if abs(_wrapped(nearest.turn - turn)) < (_PLAIN_IF_OPPOSED if is_opposed else _PLAIN_IF_ONE_SIDED):
        return nearest
    if settings.phase is not None:
        return options[0]
    return replace(options[0], phase=float(round(_wrapped(turn - options[0].turn))))


def _wrapped(degrees: float) -> float:
    """Into (−180, 180]."""
    return 180 - (180 - degrees) % 360
