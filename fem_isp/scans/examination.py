"""A scan from end to end, short of the fit: what to take from its traces, and what to leave alone."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import bounding_box, longest_side, union
from fem_isp.refinement.region import NEGLECTED, resolves, source_region
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.errors import DivergenceError
from fem_isp.scans.backprojection import Sinogram
from fem_isp.scans.focusing.calibration import calibrate, polarity
from fem_isp.scans.focusing.focus import SPEED_RANGE
from fem_isp.scans.focusing.found import Found, search
from fem_isp.scans.focusing.rays import Field, through_map
from fem_isp.scans.focusing.reading import Reading
from fem_isp.scans.plain import HOPELESS, PlainFit
from fem_isp.scans.preparation import affordable_spacing, prepare
from fem_isp.scans.scan import Scan
from fem_isp.scans.sensors import Sensors
from fem_isp.scans.spectra import holds_signal
from fem_isp.traces.noise import bandwidth
from fem_isp.traces.recording import Recording

#: An array that spans over this many wavelengths can be calibrated by its focus alone, and resolves more
#: detail than a quick contraction does.
FINE_DETAIL = 12
# A band-pass filter passes next to nothing beyond this many times its high edge.
_SKIRT = 1.4
# A turn of the sensors' phase is believed once opposite views agree on this share of the broad features.
_CONVINCING = 0.5


class Speeds(NamedTuple):
    """The sound speed ``at`` any points is within the share ``spread`` of its ``mean``.

    Unless ``is_given``, that is a first guess. The ``others`` are tried if it does not focus.
    """

    at: Field
    mean: float
    spread: float
    is_given: bool
    others: tuple[float, ...]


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
        response = None if impulse is None else (impulse, sinogram.t[1] - sinogram.t[0])
        known = Sensors(in_3d=not self._is_volume, is_volume=self._is_volume, impulse=response)
        given, is_confined = self._whole if self._is_bounded else None, bool(settings.resolution)
        enclosed = bounding_box(recording.sensors) if boundary.closed else None
        self._reading = Reading(sinogram, known, recording.band, enclosed, given, is_confined)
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
        return float(np.ptp(self._reading.sinogram.sensors, axis=0).max() * self._highest / speed)

    def run(self) -> Scan:
        """Raises ``DivergenceError`` if the traces hold only noise."""
        if self.looks_simulated and (scan := self._if_plain_at_once()):
            return scan
        found, sinogram, spread = self._focused(), self._reading.sinogram, self._speeds.spread
        sensors = calibrate(found.reading.view(found.window, found.speed), found.focus, self._settings)
        speed = found.one_speed.speed_at(np.radians(sensors.turn)) if found.guess else self._speeds.mean
        better = (
            found.focus.speed if (found.delays or not spread) and found.focus.beats(found.speed) else None
        )
        # Only a calibrated scan's fit knows of a late firing, or of travel times that were found.
        may_be_plain = self._may_be_plain and not (found.reading.delay or (found.medium and found.delays))
        may_fit = may_be_plain and not (self._is_volume or spread)
        if may_fit and (scan := self._if_plain(found, sensors, speed, better)):
            return scan
        if not holds_signal(sinogram.traces, sinogram.sensors):
            raise DivergenceError(
                "no source explains the data: the traces hold only noise, as loud at one time as at any other"
            )
        is_turned = sensors.phase % 180 and found.focus.agreement > _CONVINCING and not better
        if self._is_recorded or not may_be_plain or is_turned or self._needs_calibration(speed):
            return self._measured(found, sensors, speed, better)
        return self._unexplained(speed, better)

    def _needs_calibration(self, speed: float) -> bool:
        """Whether its detail is fine. With a map no plain fit is tried, so it must have had offsets too."""
        return self.wavelengths(speed) > FINE_DETAIL and (self._is_digitised or not self._speeds.spread)

    @property
    def _resolves_whole(self) -> bool:
        slowest = self._speeds.mean * (1 - self._speeds.spread)
        return self._is_bounded or resolves(self._recording, self._whole, slowest)

    @cached_property
    def _highest(self) -> float:
        return bandwidth(self._reading.sinogram.traces, self._reading.sinogram.t)

    def _focused(self) -> Found:
        """Search, and from now on read the traces as it found best."""
        at, mean, spread, is_given, others = self._speeds
        is_known = is_given and not spread  # A map's mean is only a guess at the one speed that focuses best.
        found = search(self._reading, mean, others, self._recording.spike_time, is_given=is_known)
        reading = found.reading
        self._recording = replace(self._recording, t=self._recording.t - reading.delay)
        if not self._is_bounded:
            self._whole = union(reading.faced, found.region)
        if spread:
            found = replace(found, guess=None)
        if self._settings.delays and spread:
            found = found.delayed(through_map(reading.sinogram.sensors, found.window, mean, at))
        elif self._settings.delays and self.wavelengths(found.speed) > FINE_DETAIL:
            found = found.with_medium()
        self._reading, self._found = found.reading, found
        return found

    def _plain_fit(self, region: np.ndarray) -> PlainFit:
        return PlainFit(self._recording, self._boundary, self._reading.sinogram, region, self._speeds.mean)

    def _if_plain_at_once(self) -> Scan | None:
        """Most simulations end here, with no search."""
        speed = self._speeds.mean
        if not self._resolves_whole:
            return None
        if self._speeds.spread or self._is_volume:
            return None if self._needs_calibration(speed) else self._unexplained(speed, None)
        fit = self._plain_fit(self._whole).explanation(speed, self._settings.spreading)
        return self._plain(fit.in_3d, self._whole, speed, None) if fit.is_exact else None

    def _if_plain(self, found: Found, sensors: Sensors, speed: float, better: float | None) -> Scan | None:
        """The scan as plain pressure, if that explains it: at its own speed, or at a better one."""
        focus, spreading = found.focus, self._settings.spreading
        if self._is_recorded and (sensors.phase % 180 or not focus.is_opposed):
            return None
        # From one side nearly any broad features can be fitted, so that proves little of the fine ones.
        is_suspect = self._is_digitised or focus.is_absent
        if is_suspect and not focus.is_opposed and self.wavelengths(speed) > FINE_DETAIL:
            return None
        # A simulation keeps all of its domain, if the grid can afford that.
        boxes = [self._whole] if self._resolves_whole else []
        for box in [found.region] * (not boxes or (self._is_recorded and not self._is_bounded)) + boxes:
            fit, start = self._plain_fit(box), focus.speed if focus.is_opposed else better or speed
            best = fit.explanation(start, spreading)
            if focus.is_opposed and best.left < HOPELESS and not best.is_exact:
                wavelengths = found.reading.sinogram.distance(box) * self._highest / start
                best = fit.tuned(best, min(2 * SPEED_RANGE, 0.5 / wavelengths))
            used = best if found.guess else fit.explanation(speed, spreading)
            if (chosen := best if best.beats(used) else used).is_enough:
                scan = self._plain(chosen.in_3d, box, used.speed, None if chosen is used else best.speed)
                is_fitted = not scan.is_speed_sure and fit.singles_out(used, SPEED_RANGE / 2)
                return replace(scan, is_speed_fitted=is_fitted)
            if best.left > HOPELESS:
                break
        return None

    def _unexplained(self, speed: float, better: float | None) -> Scan:
        """As plain pressure, with the likelier spreading, though no one speed was seen to explain it."""
        in_3d = self._settings.spreading == "3d" and not self._is_volume
        if self._settings.spreading is None and not self._is_volume:
            in_3d = self._plain_fit(self._whole).is_in_3d(speed, self._speeds.spread)
        return self._plain(in_3d, self._whole, speed, better)

    def _plain(self, in_3d: bool, region: np.ndarray, speed: float, better: float | None) -> Scan:
        settings, sinogram, side = self._settings, self._reading.sinogram, longest_side(region)
        sensors, phase = Sensors(in_3d=in_3d, is_volume=self._is_volume), settings.phase
        # A source may be negative. Only an instrument's traces, or a demand for p ≥ 0, say that it is not.
        if phase is None and (settings.nonnegative or self._is_digitised):
            lean = polarity(self._reading.view(region, better or speed), sensors, sensors.turn)
            phase = 0 if lean >= 0 else 180
        highest = max(bandwidth(sinogram.traces, sinogram.t, NEGLECTED[0]), 4 * speed / side)
        spacings = np.clip(3 * side * highest / speed, 32, 64 if self._is_volume else 320)
        sensors = replace(sensors, phase=float((phase or 0) % 360))
        scan = self._scan(speed, sensors, region, settings.resolution or side / spacings, highest)
        usual = source_region(self._recording, self._boundary, settings)
        return replace(scan, better_speed=better, region_is_found=not np.array_equal(region, usual))

    def _measured(self, found: Found, sensors: Sensors, speed: float, better: float | None) -> Scan:
        recording, reading, region, focus = self._recording, found.reading, found.region, found.focus
        spectra, sinogram = reading.spectra(speed, region), reading.sinogram
        # A wave longer than the region is drift, unless the region is so tight that the source fills it.
        lowest = speed / max(longest_side(region), reading.distance / 2)
        # Many sensors together show detail that is below the noise in each.
        highest = max(spectra.highest(np.inf), speed / (focus.resolution or np.inf), 4 * lowest)
        if recording.band and (skirt := _SKIRT * recording.band[1]) < spectra.frequencies[-1]:
            highest = skirt
        spacing = self._settings.resolution or affordable_spacing(region, sinogram.sensors, speed / highest)
        shown = self._whole if self._is_bounded else region
        scan = self._scan(speed, sensors, shown, spacing, highest)
        # The user's band has been applied already, and decides the lower edge.
        band = (0.0 if recording.band else min(lowest, scan.band[1] / 4), scan.band[1])
        # From one side the phase is too unsure to restore low frequencies by, which are mostly clutter.
        sensors = replace(sensors, knee=spectra.centre(band) if focus.is_opposed else 0.0)
        if sensors.impulse is not None:
            # Its own scale is arbitrary, so undoing it is made to keep the signal's energy.
            restoring = sensors.restoring(spectra.frequencies)
            sensors = replace(sensors, level=spectra.mean(restoring**2, band) ** -0.5)
        instrument, noise = prepare(recording, sinogram, spectra, band, sensors, region, speed, scan.spread)
        return replace(scan, better_speed=better, sensors=sensors, instrument=instrument, noise=noise)

    def _scan(self, speed: float, sensors: Sensors, box: np.ndarray, spacing: float, top: float) -> Scan:
        known = self._speeds.spread, self.wavelengths(speed), not self._is_bounded
        return Scan(self._reading, self._found, speed, sensors, *known, box, float(spacing), top)
