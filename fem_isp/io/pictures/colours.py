"""Choosing a colour map and its limits from the values to be shown."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.ndimage import minimum_filter

_SATURATED_SIDE = 0.07  # As many pixels may saturate as fill a box with this fraction of each side.
_HEADROOM = 1.6  # A peak within this factor of the other bright pixels is shown in full, not saturated.
_RIPPLE = 0.25  # Negative values under this fraction of the positive peak are ripple: no diverging colours.
_DARKEST = 0.4  # A scan's black lies at most this fraction of its white below zero, to keep noise dark.
_GREY_TAIL = 0.002  # The fraction of a scan's pixels that may saturate at each end of the grey scale.
_LEAST_WHITE = 0.3  # A scan's white is at least this fraction of its peak value.
_TEXTURED = 0.05  # A picture is textured, and drawn in grey, if its median |value| is this share of the top.
_SUBJECT_ENERGY = 0.4  # Bright pixels that hold this fraction of the energy are the subject: none saturates.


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
    """As imaging shows a scan: black a little below zero; or zero mid-grey, if negative values dominate."""
    lowest, darkest, bulk, peak = np.nanquantile(values, [0, _GREY_TAIL, 1 - _GREY_TAIL, 1]).tolist()
    above, below = max(bulk, _LEAST_WHITE * peak, 0), max(-darkest, -_LEAST_WHITE * lowest, 0)
    if above < below:
        return ColourScale("gray", -below, below, "both")
    return ColourScale("gray", -min(below, _DARKEST * above), above or 1.0, "both")


def signed_projection(values: np.ndarray, axis: int) -> np.ndarray:
    """The maximum along an axis, or the minimum where |minimum| is clearly the larger.

    It must lead by the median of the maxima, which keeps a background of noise from flickering between its
    extremes. Beyond that lead, the maximum fades into the minimum, so that no false edge appears.
    """
    highest, lowest = np.fmax.reduce(values, axis=axis), np.fmin.reduce(values, axis=axis)
    excess = np.maximum(-lowest - highest - abs(np.nanmedian(highest)), 0)
    return np.maximum(highest - 2 * excess, lowest)


def half_heights(values: np.ndarray, scale: ColourScale) -> list[float]:
    """Half of the peak of each sign that is more than ripple, with the stronger first."""
    peaks = np.clip(np.nan_to_num(values), scale.low, scale.high)
    halves = sorted([float(peaks.max()) / 2, float(peaks.min()) / 2], key=abs, reverse=True)
    return halves if min(halves) < 0 < max(halves) and abs(halves[1] / halves[0]) > _RIPPLE else halves[:1]


def _robust_peak(magnitudes: np.ndarray) -> float:
    """The largest value, unless a few far brighter pixels would wash out the rest."""
    peak = float(magnitudes.max())
    if peak == 0:
        return 0.0
    bulk = float(np.quantile(magnitudes, 1 - _SATURATED_SIDE**magnitudes.ndim))
    # Erosion removes lone pixels.
    eroded = minimum_filter(magnitudes, size=2, mode="constant")
    energy = (eroded / peak) ** 2
    if energy[eroded > bulk].sum() > _SUBJECT_ENERGY * energy.sum():
        bulk = float(eroded.max())
    return peak if bulk == 0 or peak <= _HEADROOM * bulk else bulk
