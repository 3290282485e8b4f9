"""The panels that only a scan has: its focus, a probe's envelope, and a volume's maximum projections."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.fft
from matplotlib.axes import Axes

from fem_isp.geometry.image import Image
from fem_isp.io.pictures import panels
from fem_isp.io.pictures.colours import ColourScale, grey_scale, signed_projection

FACES = ((0, 1, 2), (0, 2, 1), (1, 2, 0))  #: For each face of a volume, the axes across, up and through it.
ENVELOPE_SCALE = ColourScale("gray", -30.0, 0.0, "min")  #: An envelope is shown down to 30 dB below its peak.


def draw_focus(panel: Axes, focus: Mapping[str, Any], speed_name: str) -> None:
    """``focus`` is as the report holds it."""
    panel.plot(focus["speeds"], focus["scores"], linewidth=1)
    panel.axhspan(min(*focus["scores"], 0), focus["needed"], color="0.88", linewidth=0, label="chance")
    panel.axvline(focus["speed_used"], color=panels.SENSOR_COLOUR, linewidth=1, linestyle="--", label="used")
    panel.set_ylim(min(*focus["scores"], 0), 1.1 * max(*focus["scores"], 1.5 * focus["needed"]))
    panels.label(panel.xaxis, speed_name, intervals=4)
    panels.label(panel.yaxis, "focus" if focus["opposite_views"] else "focus, from one side")
    panel.legend(fontsize="small", frameon=False, handlelength=1)


def envelope(image: Image, sensors: np.ndarray) -> Image:
    """In decibels: the size of the analytic signal along the way from the sensors to the image."""
    values, forward = np.nan_to_num(image.values), [axis.mean() for axis in image.axes] - sensors.mean(axis=0)
    # A straight probe's depth is its normal, wherever the image lies along it.
    _, extents, directions = np.linalg.svd(sensors - sensors.mean(axis=0), full_matrices=False)
    forward = directions[-1] if extents[-1] < extents[0] / 2 else forward
    along = zip(image.axes, forward, strict=True)
    cycles = [scipy.fft.fftfreq(2 * axis.size, axis[1] - axis[0]) * step for axis, step in along]
    spectrum = scipy.fft.fft2(values, [2 * a.size for a in image.axes]) * (1 + np.sign(np.add.outer(*cycles)))
    size = np.abs(scipy.fft.ifft2(spectrum))[: len(values), : values.shape[1]]
    decibels = 20 * np.log10(np.maximum(size / (size.max() or 1.0), 1e-6))
    return Image(image.axes, np.where(np.isnan(image.values), np.nan, decibels))


def draw_projections(
    faces: Sequence[Axes], image: Image, axis_names: Sequence[str], quantity: str, name: str
) -> None:
    """The largest value along each axis in turn, with its sign, on one scale."""
    projections = [signed_projection(image.values, through) for *_, through in FACES]
    scale = grey_scale(np.concatenate([projection.ravel() for projection in projections]))
    for panel, (across, up, _), projection in zip(faces, FACES, projections, strict=True):
        panels.draw_map(panel, image.axes[across], image.axes[up], projection, scale)
        panels.label_space(panel, (axis_names[across], axis_names[up]), intervals=4)
    faces[0].set_title(f"{name}: maximum projections".removeprefix(": "))
    panels.add_colour_bar(faces[-1], scale, quantity)
