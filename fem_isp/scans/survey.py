"""A scan from end to end, short of the fit: what to take from its traces, and what to leave alone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import bounding_box, longest_side, widened
from fem_isp.refinement.region import NEGLECTED, resolves, source_region
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.errors import DivergenceError
from fem_isp.scans.backprojection import Sinogram
from fem_isp.scans.calibration import Calibration, as_slab, calibrate, total_turn
from fem_isp.scans.focus import Focuser
from fem_isp.scans.plain import PlainFit
from fem_isp.scans.preparation import SPACINGS_A_WAVELENGTH, affordable_spacing, overscanned, prepare
from fem_isp.scans.scan import Scan
from fem_isp.scans.sensors import Sensors
from fem_isp.scans.spectra import Spectra, holds_signal
from fem_isp.traces.noise import bandwidth
from fem_isp.traces.recording import Recording

# An array that spans this many wavelengths focuses well enough to be calibrated on that evidence alone.
_FINE_DETAIL = 12
# All but this share of the signal's energy counts towards the shortest wavelength.
_MINOR = 1e-2
# The searches for the region and the speed use wavelengths down to this share of the region.
_FINEST_SEARCHED = 1 / 256
# A plain fit that leaves over this share of the signal will not be mended by a slightly other speed.
_BEYOND_TUNING = 0.5
# The most, as a share, by which focusing can miss the speed of a very broad source.
_FOCUS_ERROR = 0.25
# A band that was given passes next to nothing beyond this many times its high edge.
_SKIRT = 1.4
# A turn of the phase is believed on its own once opposite views agree this well.
_CONVINCING = 0.5

# Fewer sensors than this can miss a whole line that faces none of them. With half as many, the region gains
# this share of its side all round.
_DENSE, _ENDS = 128, 0.1


@dataclass(frozen=True, kw_only=True)
class Speeds:
    """The slowest and the fastest sound in the scan. Unless ``is_given``, they are one first guess."""

    slowest: float
    fastest: float
    is_given: bool

    @property
    def mean(self) -> float:
        return (self.slowest + self.fastest) / 2


class Survey:
    """Looks over a linear scan of pressure in a plane. Collective."""

    def __init__(
        self, recording: Recording, boundary: Boundary, speeds: Speeds, settings: Refinement, comm: MPI.Comm
    ) -> None:
        self._recording, self._boundary, self._speeds, self._settings = recording, boundary, speeds, settings
        self._sinogram = Sinogram.of(recording, boundary, comm)
        self._whole = source_region(recording, boundary, settings)
        self._is_bounded = settings.region is not None or recording.field_of_view is not None
        impulse = recording.impulse_response
        step = self._sinogram.t[1] - self._sinogram.t[0]
        self._known = Sensors(in_3d=True, impulse=None if impulse is None else (impulse, step))
        # Signs that the traces come from an instrument, whatever they can be made to fit.
        self._is_recorded = (
            impulse is not None
            or "offset" in recording.conditioned
            or np.isnan(recording.pressure[:, 0]).all()
        )

    def run(self) -> Scan:
        """Raises ``DivergenceError`` if the traces hold only noise."""
        speeds, settings, sinogram = self._speeds, self._settings, self._sinogram
        may_be_plain = self._known.impulse is None and not (settings.phase or 0) % 180
        if may_be_plain and not self._is_recorded and speeds.is_given and self._resolves_whole:
            # Most simulations end here, with no search.
            if speeds.slowest < speeds.fastest:
                return self._unexplained(speeds.slowest, speeds.fastest)
            if (flat := self._plain_fit(self._whole).explanation(speeds.mean, settings.spreading)).is_exact:
                return self._plain(Sensors(in_3d=flat.in_3d), self._whole)

        region, near = self._search()
        calibration = calibrate(
            self._focuser(region, near), self._known, settings, near, speeds.mean if speeds.is_given else None
        )
        region = self._with_ends(region)
        if speeds.slowest < speeds.fastest:
            calibration = replace(calibration, is_sharper=False)
        elif may_be_plain and (scan := self._if_plain(calibration, region)):
            return scan
        if not holds_signal(sinogram.traces, sinogram.sensors):
            raise DivergenceError(
                "no source explains the data: the traces hold only noise, as loud at one time as at any other"
            )
        is_turned = calibration.sensors.phase % 180 and calibration.agreement > _CONVINCING
        if self._is_recorded or not may_be_plain or is_turned:
            return self._measured(calibration, region)
        if self._wavelengths(calibration.speed) > _FINE_DETAIL and speeds.slowest == speeds.fastest:
            return self._measured(calibration, region)
        better = calibration.best_speed if calibration.is_sharper else None
        if speeds.slowest < speeds.fastest:
            return self._unexplained(speeds.slowest, speeds.fastest)
        return self._unexplained(calibration.speed, calibration.speed, better)

    @cached_property
    def _resolves_whole(self) -> bool:
        return self._is_bounded or resolves(self._recording, self._whole, self._speeds.slowest)

    @cached_property
    def _highest(self) -> float:
        return bandwidth(self._sinogram.traces, self._sinogram.t, _MINOR)

    def _wavelengths(self, speed: float) -> float:
        return float(np.ptp(self._sinogram.sensors, axis=0).max() * self._highest / speed)

    def _search(self) -> tuple[np.ndarray, float]:
        """The box to fit, and roughly the speed that focuses it.

        A region that was given may hold only a part of the source. The rest must be fitted too, or it would
        count as noise. But only views from all round can bound it, and a given grid may not afford it.
        """
        given, speed = self._whole, self._speeds.mean
        if self._is_bounded:
            focuser = self._focuser(given, speed)
            if self._settings.resolution or not focuser.is_opposed:
                return given, focuser.rough_speed(speed)
        whole = source_region(replace(self._recording, field_of_view=None), self._boundary, Refinement())
        focuser = self._focuser(whole, speed, is_located=False)
        speed = focuser.about(focuser.source(speed)).rough_speed(speed)
        found = self._focuser(focuser.source(speed), speed).source(speed, limits=whole)
        return bounding_box(np.concatenate([found.T, given.T])) if self._is_bounded else found, speed

    def _with_ends(self, region: np.ndarray) -> np.ndarray:
        """Wider for a sparse array. That comes after the calibration, which a wide region would blur."""
        if self._is_bounded:
            return region
        share = np.clip(_ENDS * (_DENSE / len(self._sinogram.sensors) - 1), 0, 2 * _ENDS)
        return np.clip(widened(region, share * longest_side(region)), *self._whole.T[..., None])

    def _spectra(self, region: np.ndarray, speed: float, *, is_located: bool = True) -> Spectra:
        sinogram = self._sinogram
        arrivals = np.array(sinogram.distances(region)) / speed if is_located else ()
        return Spectra.of(sinogram.traces, sinogram.t, *arrivals).before(self._recording.band)

    def _focuser(self, region: np.ndarray, speed: float, *, is_located: bool = True) -> Focuser:
        spectra, slowest = self._spectra(region, speed, is_located=is_located), speed / longest_side(region)
        band = (slowest, max(spectra.highest(slowest / _FINEST_SEARCHED), 4 * slowest))
        return Focuser(self._sinogram, spectra, band, region, self._known)

    def _plain_fit(self, region: np.ndarray) -> PlainFit:
        return PlainFit(self._recording, self._boundary, self._sinogram, region, self._speeds.mean)

    def _if_plain(self, calibration: Calibration, region: np.ndarray) -> Scan | None:
        """The scan as plain pressure, if that explains it: at its own speed, or at a better one."""
        if self._is_recorded and (calibration.sensors.phase % 180 or not calibration.agreement):
            return None
        # A simulation keeps all of its domain, if the grid can afford that.
        regions = [region] if (self._is_recorded and not self._is_bounded) or not self._resolves_whole else []
        for box in regions + ([self._whole] if self._resolves_whole else []):
            fit, speed, spreading = self._plain_fit(box), calibration.best_speed, self._settings.spreading
            best = fit.explanation(speed, spreading)
            if calibration.agreement and best.left < _BEYOND_TUNING and not best.is_exact:
                wavelengths = np.mean(self._sinogram.distances(box)) * self._highest / speed
                best = fit.tuned(best, min(_FOCUS_ERROR, 0.5 / wavelengths))
            given = fit.explanation(calibration.speed, spreading) if self._speeds.is_given else best
            better = best if best.beats(given) else None
            if (chosen := better or given).is_enough:
                return self._plain(
                    Sensors(in_3d=chosen.in_3d), box, given.speed, better.speed if better else None
                )
            if best.left > _BEYOND_TUNING:
                break
        return None

    def _unexplained(self, slowest: float, fastest: float, better_speed: float | None = None) -> Scan:
        """As plain pressure, with the likelier spreading, though no one speed was seen to explain it."""
        spreading = self._settings.spreading
        in_3d = spreading == "3d" if spreading else self._plain_fit(self._whole).is_in_3d(slowest, fastest)
        return self._plain(Sensors(in_3d=in_3d), self._whole, (slowest + fastest) / 2, better_speed)

    def _plain(
        self,
        sensors: Sensors,
        region: np.ndarray,
        speed: float | None = None,
        better_speed: float | None = None,
    ) -> Scan:
        settings, sinogram, speed = self._settings, self._sinogram, speed or self._speeds.mean
        phase = settings.phase
        # A source may be negative. Only an instrument's traces, or a demand for p ≥ 0, say that it is not.
        if phase is None and (settings.nonnegative or self._is_recorded):
            focuser, turn = self._focuser(region, speed), np.radians(total_turn(sensors))
            phase = 0 if focuser.is_upright(better_speed or speed, sensors, turn) else 180
        highest = max(bandwidth(sinogram.traces, sinogram.t, NEGLECTED[0]), 4 * speed / longest_side(region))
        spacing = settings.resolution or longest_side(region) / np.clip(
            3 * longest_side(region) * highest / speed, 32, 320
        )
        return Scan(
            speed=speed,
            guess=None if self._speeds.is_given else self._speeds.mean,
            better_speed=better_speed,
            sensors=replace(sensors, phase=float((phase or 0) % 360)),
            region=region,
            region_is_found=not np.array_equal(region, self._whole),
            resolution=float(spacing),
            band=(0.0, min(highest, speed / (SPACINGS_A_WAVELENGTH[0] * spacing))),
            wavelengths=self._wavelengths(speed),
            prepared=None,
            sinogram=sinogram,
        )

    def _measured(self, calibration: Calibration, region: np.ndarray) -> Scan:
        recording, sinogram, speed = self._recording, self._sinogram, calibration.speed
        spectra, lowest = self._spectra(region, speed), speed / longest_side(region)
        highest = max(spectra.highest(np.inf), 4 * lowest)
        if recording.band and (skirt := _SKIRT * recording.band[1]) < spectra.frequencies[-1]:
            highest = skirt
        fitted = overscanned(region, sinogram.sensors)
        spacing = self._settings.resolution or affordable_spacing(
            fitted, len(sinogram.sensors), speed / highest
        )
        # The user's band has been applied already, and decides the lower edge.
        highest = min(highest, speed / (SPACINGS_A_WAVELENGTH[0] * spacing))
        band = (0.0 if recording.band else min(lowest, highest / 4), highest)
        sensors = replace(calibration.sensors, knee=spectra.centre(band))
        if (
            self._is_recorded
            and calibration.agreement
            and not (self._settings.spreading or self._settings.phase is not None)
        ):
            # What looks like a wave in the plane is then likelier a slab's, through sensors that turn it.
            sensors = as_slab(sensors)
        speeds = (self._speeds.slowest, self._speeds.fastest) if self._speeds.is_given else (speed, speed)
        return Scan(
            speed=speed,
            guess=None if self._speeds.is_given else self._speeds.mean,
            better_speed=calibration.best_speed if calibration.is_sharper else None,
            sensors=sensors,
            region=self._whole if self._is_bounded else region,
            region_is_found=not self._is_bounded,
            resolution=spacing,
            band=band,
            wavelengths=self._wavelengths(speed),
            prepared=prepare(recording, sinogram, spectra, band, sensors, region, speeds),
            sinogram=sinogram,
        )
