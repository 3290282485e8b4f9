"""A measured scan, ready for the refinement: filtered, whitened, thinned, and cut to the region's waves."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from fem_isp.geometry.box import bounding_box, longest_side, widened
from fem_isp.geometry.distance_sums import distance_range
from fem_isp.refinement.policy import FitPolicy, Instrument, StepLimit
from fem_isp.scans.backprojection import Sinogram
from fem_isp.scans.sensors import Sensors
from fem_isp.scans.spectra import Spectra
from fem_isp.traces.filters import band_gain, filtered
from fem_isp.traces.noise import Noise, bridged
from fem_isp.traces.recording import Recording

_OVERSCAN = 0.06  # The fit's region is widened by this fraction, lest outside sources pile up at its edge.
# By dimension, a default grid's limits: (most point-sensor pairs, at about a nanosecond each; most points;
# fewest spacings across the region, if the other two allow).
_GRIDS = {2: (3.2e7, 360**2, 160), 3: (2.6e8, 64**3, 48)}
SPACINGS_A_WAVELENGTH = (2.2, 3.0)  #: Grid spacings per shortest wavelength: (fewest needed, most of use).
_SAMPLES_A_PERIOD = 3.5  # Samples kept per shortest period, which leaves room for the filter's roll-off.
# Measured traces hold echoes and other clutter, which no sample can predict of another. So held-out samples
# could not judge their fit, and it ends when the picture stops changing, which is soon. Most of their misfit
# is clutter that no step can lower, so even a small gain shows that the fit has further to go.
_POLICY = FitPolicy(
    least_move=3e-3,
    settled=0.02,
    is_local=True,
    filters_always=True,
    closed_form_steps=StepLimit(6e8, 35, 120),
)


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
) -> tuple[Instrument, float]:
    """What the refinement fits, and the noise's standard deviation before any filter.

    Between the region and the sensors, the sound speed is within the share ``spread`` of ``speed``.
    """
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
    ringing = 0.1 * longest_side(region) / speed
    first, last = np.divide(distance_range(sinogram.sensors, region), [1 + spread, 1 - spread]) / speed
    heard = np.flatnonzero((t > first - ringing) & (t < last + ringing))[::every]
    power = np.interp(frequencies, spectra.frequencies, spectra.noise)
    noise = Noise(float(np.sqrt(np.mean(power * weighting(frequencies) ** 2))), 0.0)
    # A dead sensor has no trace to fit, so any row of the table will do for it.
    delays = sinogram.delays and sinogram.delays.of(np.cumsum(sinogram.live) - 1)
    cut = replace(recording, t=t[heard], pressure=traces[:, heard])
    instrument = Instrument(cut, noise, lambda f: weighting(f) * sensors.gain(f), band[0], _POLICY, delays)
    return instrument, float(np.sqrt(power.mean()))
