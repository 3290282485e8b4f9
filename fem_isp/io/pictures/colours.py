"""Choosing a colour map and its limits from the values to be shown."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.ndimage import minimum_filter

# The brightest pixels may saturate, as many as fill a box with this share of each side.
_SATURATED_SIDE = 0.07
# A peak this close to the bulk is shown in full.
_HEADROOM = 1.6
# Negative values below this share of the positive ones are ripple, not structure.
_RIPPLE = 0.25
# A scan's grey scale goes down to this share of its top, so that noise is not lifted out of the dark.
_DARKEST = 0.4
# It lets this share of the pixels saturate at each end, but reaches at least this share of the peak.
_GREY_TAIL, _MOST_SATURATED = 0.002, 0.3
# A picture has texture everywhere if its median magnitude is this share of its range.
_TEXTURED = 0.05
# Bright pixels that hold this share of the energy are the subject, and must not saturate.
_SUBJECT = 0.4


@dataclass(frozen=True)
class ColourScale:
    colour_map: str
    low: float
    high: float
    clipped: Literal["neither", "min", "max", "both"]


def choose_scale(values: np.ndarray) -> ColourScale:
    """Sequential for essentially non-negative values, else symmetric about zero. NaN is ignored."""
    known = np.where(np.isfinite(values), values, 0.0)
    lowest, highest = float(known.min()), float(known.max())
    above, below = _robust_peak(np.maximum(known, 0)), _robust_peak(np.maximum(-known, 0))
    if below <= _RIPPLE * above:
        colour_map, low, high = "viridis", -below, above or 1.0
    else:
        high = max(above, below)
        low = -high
        # A measured scan has texture everywhere, which reads best in grey. Inclusions stand on zero.
        textured = np.median(np.abs(values[np.isfinite(values)])) > _TEXTURED * high
        colour_map = "gray" if textured else "RdBu_r"
    if lowest < low:
        return ColourScale(colour_map, low, high, "both" if highest > high else "min")
    return ColourScale(colour_map, low, high, "max" if highest > high else "neither")


def grey_scale(values: np.ndarray) -> ColourScale:
    """As imaging shows a scan: white for the brightest, and black a little below zero."""
    darkest, bulk, peak = np.nanquantile(values, [_GREY_TAIL, 1 - _GREY_TAIL, 1])
    high = float(max(bulk, _MOST_SATURATED * peak, -darkest / 2)) or 1.0
    return ColourScale("gray", float(np.clip(darkest, -_DARKEST * high, 0)), high, "both")


def _robust_peak(magnitudes: np.ndarray) -> float:
    """The largest value, unless a few far brighter pixels would wash out the rest."""
    peak = float(magnitudes.max())
    if peak == 0:
        return 0.0
    bulk = float(np.quantile(magnitudes, 1 - _SATURATED_SIDE**magnitudes.ndim))
    # Erosion removes lone pixels.
    eroded = minimum_filter(magnitudes, size=2, mode="constant")
    energy = (eroded / peak) ** 2
    if energy[eroded > bulk].sum() > _SUBJECT * energy.sum():
        bulk = float(eroded.max())
    return peak if bulk == 0 or peak <= _HEADROOM * bulk else bulk
