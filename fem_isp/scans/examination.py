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
from fem_isp.scans.focusing.focus import SPEED_RANGE, SPEED_TOLERANCE
from fem_isp.scans.focusing.location import FEW_SENSORS
from fem_isp.scans.focusing.medium import Medium, find_medium
from fem_isp.scans.focusing.rays import Field, through_map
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
# A band-pass filter passes next to nothing beyond this many times its high edge.
_SKIRT = 1.4
# A turn of the sensors' phase is believed once opposite views agree on this share of the broad features.
_CONVINCING = 0.5
#: Water's speed in millimetres a microsecond: the one common unit in which 1 is not absurd.
WATER_IN_MM = WATER / 1000


@dataclass(frozen=True, kw_only=True)
class Speeds:
    """The slowest and the fastest sound in the scan, and a function for the speed ``at`` any points.

    Unless ``is_given``, they are one first guess. With ``is_default``, they are 1 for want of any other.
    """

    slowest: float
    fastest: float
    is_given: bool
    is_default: bool
    at: Field

    @property
    def mean(self) -> float:
        return (self.slowest + self.fastest) / 2

    @property
    def is_uniform(self) -> bool:
        return self.slowest == self.fastest

    @property
    def is_one_given(self) -> bool:
        return self.is_given and self.is_uniform

    def about(self, speed: float) -> tuple[float, float]:
        """The slowest and the fastest, where a uniform medium has this speed."""
        return (speed, speed) if self.is_uniform else (self.slowest, self.fastest)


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
        self._medium: Medium | None = None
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
        found, calibration, speed = self._focused()
        speeds, sinogram, focus = self._speeds, self._sinogram, found.focus
        better = focus.speed if speeds.is_one_given and focus.beats(speed) else None
        may_fit = self._may_be_plain and speeds.is_uniform and not (self._is_volume or found.reading.delay)
        plain = self._if_plain(found, calibration, speed, better) if may_fit else None
        if not (plain or holds_signal(sinogram.traces, sinogram.sensors)):
            raise DivergenceError(
                "no source explains the data: the traces hold only noise, as loud at one time as at any other"
            )
        is_fine = self.wavelengths(speed) > FINE_DETAIL and speeds.is_uniform
        if is_fine and not (plain and plain.is_exact) and (scan := self._if_refocused(found, speed)):
            return scan
        if plain:
            return plain
        is_turned = calibration.sensors.phase % 180 and focus.agreement > _CONVINCING and not better
        if not (self._is_recorded or not self._may_be_plain or is_turned or is_fine):
            return self._unexplained(speed, better)
        if self._settings.delays and not speeds.is_uniform:
            region = overscanned(found.window, sinogram.sensors)
            found = found.reading.refocused(found, through_map(sinogram, region, speed, speeds.at))
            calibration = calibrate(found.reading.view(found.window, speed), found.focus, self._settings)
        return self._measured(found, calibration, speed, better)

    @property
    def _sinogram(self) -> Sinogram:
        return self._reading.sinogram

    @property
    def _resolves_whole(self) -> bool:
        return self._is_bounded or resolves(self._recording, self._whole, self._speeds.slowest)

    @cached_property
    def _highest(self) -> float:
        return bandwidth(self._sinogram.traces, self._sinogram.t, _MINOR)

    def _focused(self) -> tuple[Found, Calibration, float]:
        """Search, and from now on read the traces as it found best. It also gives the one speed to use."""
        speeds, others = self._speeds, (WATER_IN_MM,) if self._speeds.is_default else ()
        is_given = speeds.is_one_given and not speeds.is_default
        found = self._reading.run(speeds.mean, others, self._recording.spike_time, is_given=is_given)
        self._reading, reading, focus = found.reading, found.reading, found.focus
        self._found, self._recording = found, replace(self._recording, t=self._recording.t - reading.delay)
        if speeds.is_default and focus.is_clear and abs(np.log(focus.speed / WATER_IN_MM)) < SPEED_RANGE:
            speeds = self._speeds = replace(speeds, slowest=WATER_IN_MM, fastest=WATER_IN_MM, is_given=False)
        if not self._is_bounded:
            self._whole = union(reading.faced, found.region)
        view = reading.view(found.window, speeds.mean if speeds.is_one_given else focus.speed)
        calibration = calibrate(view, focus, self._settings)
        speed = speeds.mean if speeds.is_given else focus.speed_at(np.radians(calibration.sensors.turn))
        return found, calibration, speed

    def _if_refocused(self, found: Found, speed: float) -> Scan | None:
        """The scan with travel times found from itself, if they are clearly better than one speed."""
        reading, focus = found.reading, found.focus
        is_ring = focus.is_opposed and not self._is_volume and len(reading.sinogram.sensors) > FEW_SENSORS / 2
        if not (is_ring and self._settings.delays):
            return None
        region = found.region
        if reading.given is not None and reading.is_confined:
            region = union(region, replace(reading, given=None).source_region(focus, focus.speed)[0])
        medium = self._medium = find_medium(reading.view(region, focus.speed))
        if medium.delays:
            # A given speed that is neither the water's nor the body's, nor between them, overrules them.
            ends = sorted((medium.water, focus.speed, medium.tissue or medium.water))[::2]
            sharp = reading.refocused(found, medium.delays)
            if sharp.focus.is_clear and abs(np.clip(speed, *ends) / speed - 1) < SPEED_TOLERANCE:
                view = sharp.reading.view(found.window, focus.speed)
                return self._measured(sharp, calibrate(view, sharp.focus, self._settings), speed, None)
        self._medium = Medium(agreements=medium.agreements)
        return None

    def _plain_fit(self, region: np.ndarray) -> PlainFit:
        return PlainFit(self._recording, self._boundary, self._sinogram, region, self._speeds.mean)

    def _if_plain_at_once(self) -> Scan | None:
        """Most simulations end here, with no search."""
        speed = self._speeds.mean
        if not self._resolves_whole:
            return None
        if not self._speeds.is_uniform or (self._is_volume and self.wavelengths(speed) <= FINE_DETAIL):
            return self._unexplained(speed, None)
        if self._is_volume:
            return None
        fit = self._plain_fit(self._whole).explanation(speed, self._settings.spreading)
        return self._plain(fit.in_3d, self._whole, speed, None) if fit.is_exact else None

    def _if_plain(
        self, found: Found, calibration: Calibration, speed: float, better: float | None
    ) -> Scan | None:
        """The scan as plain pressure, if that explains it: at its own speed, or at a better one."""
        focus, spreading = found.focus, self._settings.spreading
        if self._is_recorded and (calibration.sensors.phase % 180 or not focus.is_opposed):
            return None
        # From one side nearly any broad features can be fitted, so that proves little of the fine ones.
        is_suspect = self._is_digitised or focus.is_absent
        if is_suspect and not focus.is_opposed and self.wavelengths(speed) > FINE_DETAIL:
            return None
        # A simulation keeps all of its domain, if the grid can afford that.
        boxes = [self._whole] * self._resolves_whole
        for box in [found.region] * (not boxes or (self._is_recorded and not self._is_bounded)) + boxes:
            fit, start = self._plain_fit(box), focus.speed if focus.is_opposed else better or speed
            best = fit.explanation(start, spreading)
            if focus.is_opposed and best.left < _BEYOND_TUNING and not best.is_exact:
                wavelengths = np.mean(self._sinogram.distances(box)) * self._highest / start
                best = fit.tuned(best, min(2 * SPEED_RANGE, 0.5 / wavelengths))
            used = fit.explanation(speed, spreading) if self._speeds.is_given else best
            if (chosen := best if best.beats(used) else used).is_enough:
                scan = self._plain(chosen.in_3d, box, used.speed, None if chosen is used else best.speed)
                is_fitted = not scan.is_speed_sure and fit.singles_out(used, SPEED_RANGE / 2)
                return replace(scan, is_exact=chosen.is_exact, is_speed_fitted=is_fitted)
            if best.left > _BEYOND_TUNING:
                break
        return None

    def _unexplained(self, speed: float, better: float | None) -> Scan:
        """As plain pressure, with the likelier spreading, though no one speed was seen to explain it."""
        in_3d = self._settings.spreading == "3d" and not self._is_volume
        if self._settings.spreading is None and not self._is_volume:
            in_3d = self._plain_fit(self._whole).is_in_3d(*self._speeds.about(speed))
        return self._plain(in_3d, self._whole, speed, better)

    def _plain(self, in_3d: bool, region: np.ndarray, speed: float, better: float | None) -> Scan:
        settings, sinogram, side = self._settings, self._sinogram, longest_side(region)
        sensors, phase = Sensors(in_3d=in_3d, is_volume=self._is_volume), settings.phase
        # A source may be negative. Only an instrument's traces, or a demand for p ≥ 0, say that it is not.
        if phase is None and (settings.nonnegative or self._is_digitised):
            lean = polarity(self._reading.view(region, better or speed), sensors, sensors.turn)
            phase = 0 if lean >= 0 else 180
        highest = max(bandwidth(sinogram.traces, sinogram.t, NEGLECTED[0]), 4 * speed / side)
        spacing = settings.resolution or side / np.clip(
            3 * side * highest / speed, 32, 64 if self._is_volume else 320
        )
        return self._scan(
            speed,
            better_speed=better,
            found=self._found,
            sinogram=sinogram,
            sensors=replace(sensors, phase=float((phase or 0) % 360)),
            region=region,
            region_is_found=not np.array_equal(
                region, source_region(self._recording, self._boundary, settings)
            ),
            resolution=float(spacing),
            band=(0.0, min(highest, speed / (SPACINGS_A_WAVELENGTH[0] * spacing))),
        )

    def _measured(self, found: Found, calibration: Calibration, speed: float, better: float | None) -> Scan:
        recording, sinogram, settings = self._recording, found.reading.sinogram, self._settings
        region, focus = found.region, found.focus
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
        top = min(highest, speed / (SPACINGS_A_WAVELENGTH[0] * spacing))
        band = (0.0 if recording.band else min(lowest, top / 4), top)
        # From one side the phase is too unsure to restore low frequencies by, which are mostly clutter.
        sensors = replace(calibration.sensors, knee=spectra.centre(band) if focus.is_opposed else 0.0)
        if sensors.impulse is not None:
            # Its own scale is arbitrary, so undoing it is made to keep the signal's energy.
            restoring = sensors.restoring(spectra.frequencies)
            sensors = replace(sensors, level=spectra.mean(restoring**2, band) ** -0.5)
        elif self._is_recorded and focus.is_opposed and settings.spreading is settings.phase is None:
            # What looks like a wave in the plane is then likelier a slab's, through sensors that turn it.
            sensors = sensors if self._is_volume else as_slab(sensors)
        return self._scan(
            speed,
            better_speed=better,
            found=found,
            sinogram=sinogram,
            sensors=sensors,
            is_polarity_sure=calibration.is_polarity_sure,
            region=self._whole if self._is_bounded else region,
            region_is_found=not self._is_bounded,
            resolution=spacing,
            band=band,
            is_grid_limited=top < highest,
            prepared=prepare(recording, sinogram, spectra, band, sensors, region, self._speeds.about(speed)),
        )

    def _scan(self, speed: float, **findings: Any) -> Scan:
        normals = self._sinogram.normals
        return Scan(
            speed=speed,
            guess=None if self._speeds.is_given else self._speeds.mean,
            is_uniform=self._speeds.is_uniform,
            side=-normals.mean(axis=0) if is_shallow(normals) and not self._is_bounded else None,
            wavelengths=self.wavelengths(speed),
            one_speed=self._found and self._found.focus,
            medium=self._medium,
            **findings,
        )
