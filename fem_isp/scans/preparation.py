"""A measured scan, ready for the refinement: filtered, whitened, thinned, and cut to the region's waves."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from fem_isp.geometry.box import bounding_box, longest_side, widened
from fem_isp.scans.backprojection import Sinogram
from fem_isp.scans.sensors import Sensors
from fem_isp.scans.spectra import Spectra
from fem_isp.traces.filters import Gain, band_gain, filtered
from fem_isp.traces.noise import Noise, bridged
from fem_isp.traces.recording import Recording

_OVERSCAN = 0.06  # The fit's region is widened by this fraction, lest outside sources pile up at its edge.
# By dimension, a default grid's limits: (most point-sensor pairs, at about a nanosecond each; most points;
# fewest spacings across the region, if the other two allow).
_GRIDS = {2: (3.2e7, 360**2, 160), 3: (2.6e8, 64**3, 48)}
SPACINGS_A_WAVELENGTH = (2.2, 3.0)  #: Grid spacings per shortest wavelength: (fewest needed, most of use).
_SAMPLES_A_PERIOD = 3.5  # Samples kept per shortest period, which leaves room for the filter's roll-off.


@dataclass(frozen=True, eq=False, kw_only=True)
class Prepared:
    """What the refinement fits. ``response`` takes the model's pressure to the traces of ``recording``.

    ``noise`` is that of the filtered traces, and ``raw_noise`` the standard deviation before any filter.
    """

    recording: Recording
    noise: Noise
    raw_noise: float
    response: Gain
    region: np.ndarray


def overscanned(region: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    """The region widened a little, but never behind the sensors, where the source's mirror image lies."""
    wider, around = widened(region, _OVERSCAN * longest_side(region)), bounding_box(sensors)
    slack = 1e-6 * np.ptp(region, axis=1)
    lower = np.where(around[:, 1] <= region[:, 0] + slack, np.maximum(wider[:, 0], around[:, 1]), wider[:, 0])
    upper = np.where(around[:, 0] >= region[:, 1] - slack, np.minimum(wider[:, 1], around[:, 0]), wider[:, 1])
    return np.stack([lower, upper], axis=1)


def affordable_spacing(region: np.ndarray, sensors: np.ndarray, wavelength: float) -> float:
    """The grid's spacing for this shortest wavelength, within the limits of a quick fit."""
    sides = np.ptp(overscanned(region, sensors), axis=1)
    pairs, points, fewest = _GRIDS[len(region)]
    finest = (sides.prod() / min(pairs / len(sensors), points)) ** (1 / len(region))
    return float(max(min(wavelength / SPACINGS_A_WAVELENGTH[1], sides.max() / fewest), finest))


def prepare(
    recording: Recording,
    sinogram: Sinogram,
    spectra: Spectra,
    band: tuple[float, float],
    sensors: Sensors,
    region: np.ndarray,
    speed: float,
    spread: float,
) -> Prepared:
    """Between the region and the sensors, the sound speed is within the share ``spread`` of ``speed``."""
    region, t = overscanned(region, sinogram.sensors), sinogram.t
    frequencies = np.linspace(0, 0.5 / (t[1] - t[0]), t.size)
    largest = np.max(band_gain(frequencies, band) * spectra.whitening(frequencies))

    def weighting(frequencies: np.ndarray) -> np.ndarray:
        return band_gain(frequencies, band) * spectra.whitening(frequencies) / largest

    traces = np.full((len(recording.sensors), t.size), np.nan)
    traces[sinogram.live] = filtered(sinogram.traces, t, weighting)
    every = max(1, min(int(2 * frequencies[-1] / (_SAMPLES_A_PERIOD * band[1])), t.size // 64))
    gaps = bridged(np.isnan(recording.pressure).astype(float), recording.t, t) > 0.5
    traces[maximum_filter1d(gaps, every)] = np.nan

    # The filters ring for about a period of the lowest frequency, and so must the model's waves.
    (nearest, farthest), ringing = sinogram.distances(region), 0.1 * longest_side(region) / speed
    is_heard = (t > nearest / speed / (1 + spread) - ringing) & (
        t < farthest / speed / (1 - spread) + ringing
    )
    heard = np.flatnonzero(is_heard)[::every]
    power = np.interp(frequencies, spectra.frequencies, spectra.noise)
    return Prepared(
        recording=replace(recording, t=t[heard], pressure=traces[:, heard]),
        noise=Noise(float(np.sqrt(np.mean(power * weighting(frequencies) ** 2))), 0.0),
        raw_noise=float(np.sqrt(power.mean())),
        response=lambda frequencies: weighting(frequencies) * sensors.gain(frequencies),
        region=region,
    )
