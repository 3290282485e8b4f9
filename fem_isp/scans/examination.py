"""A scan from end to end, short of the fit: what to take from its traces, and what to leave alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_isp.geometry.boundary import Boundary, is_shallow
from fem_isp.geometry.box import longest_side, union
from fem_isp.refinement.region import NEGLECTED, resolves, source_region
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.errors import DivergenceError
from fem_isp.scans.backprojection import Sinogram
from fem_isp.scans.focusing.calibration import Calibration, as_slab, calibrate, polarity
from fem_isp.scans.focusing.focus import SPEED_RANGE
from fem_isp.scans.focusing.reading import Found, Reading
from fem_isp.scans.plain import PlainFit
from fem_isp.scans.preparation import SPACINGS_A_WAVELENGTH, affordable_spacing, overscanned, prepare
from fem_isp.scans.scan import Scan
from fem_isp.scans.sensors import Sensors
from fem_isp.scans.spectra import holds_signal
from fem_isp.traces.noise import bandwidth
from fem_isp.traces.recording import WATER, Recording

#: An array that spans over this many wavelengths can be calibrated by its focus alone, and resolves more
#: detail than a quick contraction does.
FINE_DETAIL = 12
# The shortest wavelength of a signal is the one beyond which this share of its energy lies.
_MINOR = 1e-2
# A plain fit that leaves over this share of the signal will not be mended by a slightly different speed.
_BEYOND_TUNING = 0.5
# Focusing can miss the speed of a very broad source by up to this share.
_FOCUS_ERROR = 0.25
# A band-pass filter passes next to nothing beyond this many times its high edge.
_SKIRT = 1.4
# A turn of the sensors' phase is believed once opposite views agree on this share of the broad features.
_CONVINCING = 0.5
#: Water's speed in millimetres a microsecond: the one common unit in which 1 is not absurd.
WATER_IN_MM = WATER / 1000


@dataclass(frozen=True, kw_only=True)
class Speeds:
    """The slowest and the fastest sound in the scan.

    Unless ``is_given``, they are one first guess. With ``is_default``, they are 1 for want of any other.
    """

    slowest: float
    fastest: float
    is_given: bool
    is_default: bool = False

    @property
    def mean(self) -> float:
        return (self.slowest + self.fastest) / 2

    @property
    def is_uniform(self) -> bool:
        return self.slowest == self.fastest


class Examination:
    """Looks over a linear scan of pressure. Collective."""

    def __init__(
        self, recording: Recording, boundary: Boundary, speeds: Speeds, settings: Refinement, comm: MPI.Comm
    ) -> None:
        self._recording, self._boundary, self._speeds, self._settings = recording, boundary, speeds, settings
        sinogram, impulse = Sinogram.of(recording, boundary, comm), recording.impulse_response
        self._whole = source_region(recording, boundary, settings)
        self._is_bounded = settings.region is not None or recording.field_of_view is not None
        self._is_volume = recording.dimension == 3
        known = Sensors(
            in_3d=not self._is_volume,
            is_volume=self._is_volume,
            impulse=None if impulse is None else (impulse, sinogram.t[1] - sinogram.t[0]),
        )
        given = self._whole if self._is_bounded else None
        self._reading = Reading(
            sinogram, known, recording.band, boundary.closed, given, bool(settings.resolution)
        )
        self._found: Found | None = None
        # Signs of a transducer, whatever the traces can be made to fit. Offsets only show a digitiser.
        self._is_recorded = impulse is not None or bool(np.isnan(recording.pressure[:, 0]).all())
        self._is_digitised = self._is_recorded or "offset" in recording.conditioned
        self._may_be_plain = impulse is None and not (settings.phase or 0) % 180

    @property
    def looks_simulated(self) -> bool:
        """Whether nothing but the traces' shape could speak against plain pressure at a known speed."""
        return self._may_be_plain and not self._is_recorded and self._speeds.is_given

    def wavelengths(self, speed: float) -> float:
        return float(np.ptp(self._sinogram.sensors, axis=0).max() * self._highest / speed)

    def run(self) -> Scan:
        """Raises ``DivergenceError`` if the traces hold only noise."""
        if self.looks_simulated and (scan := self._if_plain_at_once()):
            return scan
        found, calibration = self._focused()
        speeds, sinogram = self._speeds, self._sinogram
        may_fit = self._may_be_plain and speeds.is_uniform and not (self._is_volume or found.reading.delay)
        if may_fit and (scan := self._if_plain(found, calibration)):
            return scan
        if not holds_signal(sinogram.traces, sinogram.sensors):
            raise DivergenceError(
                "no source explains the data: the traces hold only noise, as loud at one time as at any other"
            )
        is_turned = calibration.sensors.phase % 180 and found.focus.agreement > _CONVINCING
        is_fine = self.wavelengths(calibration.speed) > FINE_DETAIL and speeds.is_uniform
        if self._is_recorded or not self._may_be_plain or is_turned or is_fine:
            return self._measured(found, calibration)
        if not speeds.is_uniform:
            return self._unexplained(speeds.slowest, speeds.fastest)
        better = calibration.best_speed if calibration.is_sharper else None
        return self._unexplained(calibration.speed, calibration.speed, better)

    @property
    def _sinogram(self) -> Sinogram:
        return self._reading.sinogram

    @property
    def _resolves_whole(self) -> bool:
        return self._is_bounded or resolves(self._recording, self._whole, self._speeds.slowest)

    @cached_property
    def _highest(self) -> float:
        return bandwidth(self._sinogram.traces, self._sinogram.t, _MINOR)

    def _focused(self) -> tuple[Found, Calibration]:
        """Search, and from now on read the traces as it found best."""
        speeds, others = self._speeds, (WATER_IN_MM,) if self._speeds.is_default else ()
        found = self._found = self._reading.run(speeds.mean, others, self._recording.spike_time)
        reading, focus = found.reading, found.focus
        if speeds.is_default and focus.is_clear and abs(np.log(focus.speed / WATER_IN_MM)) < SPEED_RANGE:
            speeds = self._speeds = Speeds(slowest=WATER_IN_MM, fastest=WATER_IN_MM, is_given=False)
        self._reading, self._recording = (
            reading,
            replace(self._recording, t=self._recording.t - reading.delay),
        )
        if not self._is_bounded:
            self._whole = union(reading.faced, found.region)
        given = speeds.mean if speeds.is_given else None
        window = union(found.region, focus.window) if self._is_bounded else found.region
        calibration = calibrate(reading.view(window, focus.speed), focus, self._settings, given)
        return found, replace(calibration, is_sharper=calibration.is_sharper and speeds.is_uniform)

    def _plain_fit(self, region: np.ndarray) -> PlainFit:
        return PlainFit(self._recording, self._boundary, self._sinogram, region, self._speeds.mean)

    def _if_plain_at_once(self) -> Scan | None:
        """Most simulations end here, with no search."""
        speeds = self._speeds
        if not self._resolves_whole:
            return None
        if not speeds.is_uniform or (self._is_volume and self.wavelengths(speeds.mean) <= FINE_DETAIL):
            return self._unexplained(speeds.slowest, speeds.fastest)
        if self._is_volume:
            return None
        fit = self._plain_fit(self._whole).explanation(speeds.mean, self._settings.spreading)
        return self._plain(fit.in_3d, self._whole, speeds.mean) if fit.is_exact else None

    def _if_plain(self, found: Found, calibration: Calibration) -> Scan | None:
        """The scan as plain pressure, if that explains it: at its own speed, or at a better one."""
        is_opposed = found.focus.is_opposed
        if self._is_recorded and (calibration.sensors.phase % 180 or not is_opposed):
            return None
        # From one side nearly any broad features can be fitted, so that proves little of the fine ones.
        is_suspect = self._is_digitised or found.focus.is_absent
        if is_suspect and not is_opposed and self.wavelengths(calibration.speed) > FINE_DETAIL:
            return None
        # A simulation keeps all of its domain, if the grid can afford that.
        wholes = [self._whole] if self._resolves_whole else []
        for box in (
            [found.region, *wholes] if (self._is_recorded and not self._is_bounded) or not wholes else wholes
        ):
            fit, spreading = self._plain_fit(box), self._settings.spreading
            speed = calibration.best_speed if is_opposed or calibration.is_sharper else calibration.speed
            best = fit.explanation(speed, spreading)
            if is_opposed and best.left < _BEYOND_TUNING and not best.is_exact:
                wavelengths = np.mean(self._sinogram.distances(box)) * self._highest / speed
                best = fit.tuned(best, min(_FOCUS_ERROR, 0.5 / wavelengths))
            given = fit.explanation(calibration.speed, spreading) if self._speeds.is_given else best
            better = best if best.beats(given) else None
            if (chosen := better or given).is_enough:
                return self._plain(chosen.in_3d, box, given.speed, better.speed if better else None)
            if best.left > _BEYOND_TUNING:
                break
        return None

    def _unexplained(self, slowest: float, fastest: float, better_speed: float | None = None) -> Scan:
        """As plain pressure, with the likelier spreading, though no one speed was seen to explain it."""
        in_3d = self._settings.spreading == "3d" and not self._is_volume
        if self._settings.spreading is None and not self._is_volume:
            in_3d = self._plain_fit(self._whole).is_in_3d(slowest, fastest)
        return self._plain(in_3d, self._whole, (slowest + fastest) / 2, better_speed)

    def _plain(
        self, in_3d: bool, region: np.ndarray, speed: float, better_speed: float | None = None
    ) -> Scan:
        settings, sinogram, side = self._settings, self._sinogram, longest_side(region)
        sensors, phase = Sensors(in_3d=in_3d, is_volume=self._is_volume), settings.phase
        # A source may be negative. Only an instrument's traces, or a demand for p ≥ 0, say that it is not.
        if phase is None and (settings.nonnegative or self._is_digitised):
            lean = polarity(self._reading.view(region, speed), better_speed or speed, sensors, sensors.turn)
            phase = 0 if lean >= 0 else 180
        highest = max(bandwidth(sinogram.traces, sinogram.t, NEGLECTED[0]), 4 * speed / side)
        spacing = settings.resolution or side / np.clip(
            3 * side * highest / speed, 32, 64 if self._is_volume else 320
        )
        return self._scan(
            speed,
            better_speed=better_speed,
            sensors=replace(sensors, phase=float((phase or 0) % 360)),
            region=region,
            region_is_found=not np.array_equal(
                region, source_region(self._recording, self._boundary, settings)
            ),
            resolution=float(spacing),
            band=(0.0, min(highest, speed / (SPACINGS_A_WAVELENGTH[0] * spacing))),
        )

    def _measured(self, found: Found, calibration: Calibration) -> Scan:
        recording, sinogram, settings = self._recording, self._sinogram, self._settings
        speed, region, focus = calibration.speed, found.region, found.focus
        spectra = self._reading.spectra(speed, region)
        # A wave longer than the region is drift, unless the region is so tight that the source fills it.
        lowest = speed / max(longest_side(region), self._reading.distance / 2)
        # Many sensors together show detail that is below the noise in each.
        highest = max(spectra.highest(np.inf), speed / (focus.resolution or np.inf), 4 * lowest)
        if recording.band and (skirt := _SKIRT * recording.band[1]) < spectra.frequencies[-1]:
            highest = skirt
        fitted = overscanned(region, sinogram.sensors)
        spacing = settings.resolution or affordable_spacing(fitted, len(sinogram.sensors), speed / highest)
        # The user's band has been applied already, and decides the lower edge.
        highest = min(highest, speed / (SPACINGS_A_WAVELENGTH[0] * spacing))
        band = (0.0 if recording.band else min(lowest, highest / 4), highest)
        # From one side the phase is too unsure to restore low frequencies by, which are mostly clutter.
        sensors = replace(calibration.sensors, knee=spectra.centre(band) if focus.is_opposed else 0.0)
        if sensors.impulse is not None:
            # Its own scale is arbitrary, so undoing it is made to keep the signal's energy.
            restoring = sensors.restoring(spectra.frequencies)
            sensors = replace(sensors, level=spectra.mean(restoring**2, band) ** -0.5)
        is_free = not (settings.spreading or settings.phase is not None or self._is_volume)
        if self._is_recorded and focus.is_opposed and is_free:
            # What looks like a wave in the plane is then likelier a slab's, through sensors that turn it.
            sensors = as_slab(sensors)
        speeds = (self._speeds.slowest, self._speeds.fastest) if self._speeds.is_given else (speed, speed)
        return self._scan(
            speed,
            better_speed=calibration.best_speed if calibration.is_sharper else None,
            sensors=sensors,
            is_polarity_sure=calibration.is_polarity_sure,
            region=self._whole if self._is_bounded else region,
            region_is_found=not self._is_bounded,
            resolution=spacing,
            band=band,
            prepared=prepare(recording, sinogram, spectra, band, sensors, region, speeds),
        )

    def _scan(self, speed: float, **findings: Any) -> Scan:
        normals = self._sinogram.normals
        return Scan(
            speed=speed,
            guess=None if self._speeds.is_given else self._speeds.mean,
            is_uniform=self._speeds.is_uniform,
            side=-normals.mean(axis=0) if is_shallow(normals) and not self._is_bounded else None,
            wavelengths=self.wavelengths(speed),
            found=self._found,
            sinogram=self._sinogram,
            **findings,
        )
