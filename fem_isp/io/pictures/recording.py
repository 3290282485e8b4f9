"""A picture of a recording: where its sensors stand, and what they heard."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fem_isp.geometry.image import Image
from fem_isp.io.pictures import panels
from fem_isp.io.pictures.colours import ColourScale, choose_scale, grey_scale
from fem_isp.io.pictures.scan import draw_focus, draw_projections
from fem_isp.io.pictures.source import draw_envelope, draw_image, orient
from fem_isp.io.pictures.units import Units

_CURVE_COLOURS = ("tab:blue", "tab:green", "tab:purple", "tab:brown")
_MOST_ARROWS = 48  # The most normals that are drawn, so that they do not crowd.
_MOST_SHOWN = 2048  # The most sensors, and samples, in the image of all traces: a few times its pixels.


@dataclass(frozen=True, match_args=False)
class Traces(Protocol):
    """The fields of a ``Recording`` that are drawn."""

    sensors: np.ndarray
    normals: np.ndarray | None
    t: np.ndarray
    pressure: np.ndarray
    normal_derivative: np.ndarray | None
    axis_names: tuple[str, ...]


def draw_recording(
    path: str | os.PathLike[str] | None,
    recording: Traces,
    normals: np.ndarray | None = None,
    *,
    units: Units | None = None,
    backprojection: Image | None = None,
    scan: Mapping[str, Any] | None = None,
) -> Figure:
    """Draw the sensors, all traces as an image, a few as curves, and any backprojection.

    ``normals`` (n, d), such as inferred ones, are drawn in place of the recording's own. ``scan`` is as a
    report holds it.
    """
    units, scan = units or Units(), scan or {}
    sensors, t = units.lengths(recording.sensors), units.times(recording.t)
    names, dimension = units.names(recording.axis_names), sensors.shape[1]
    quantities = {"pressure": recording.pressure}
    if recording.normal_derivative is not None:
        quantities["normal derivative"] = recording.normal_derivative
    dead = np.isnan(recording.pressure).all(axis=1)
    live = np.flatnonzero(~dead)
    chosen = live[np.unique(np.arange(len(_CURVE_COLOURS)) * len(live) // len(_CURVE_COLOURS))]

    has_envelope, focus = dimension == 2 and scan.get("probe", False), scan.get("focus")
    columns = len(quantities) + (0 if backprojection is None else dimension - 1 + has_envelope)
    figure = panels.new_figure(5.2 + 5.6 * columns, 6.4)
    grid = figure.add_gridspec(2, 1 + columns, height_ratios=[3, 2], wspace=0.04)
    place = grid[0, 0] if focus else grid[:, 0]
    layout = figure.add_subplot(place, projection="3d" if dimension == 3 else None)
    panels.label_space(layout, names, intervals=4 if dimension == 3 else 6)
    _draw_layout(layout, sensors, recording.normals if normals is None else normals, dead, chosen)
    for column, (name, traces) in enumerate(quantities.items(), start=1):
        all_traces = figure.add_subplot(grid[0, column])
        curves = figure.add_subplot(grid[1, column], sharex=all_traces)
        _draw_traces(all_traces, name, t, traces)
        for sensor, colour in zip(chosen, _CURVE_COLOURS, strict=False):
            curves.plot(t, traces[sensor], color=colour, linewidth=0.8)
        panels.label(curves.xaxis, units.time_name, intervals=6)
        panels.label(curves.yaxis, name)
        curves.grid(alpha=0.3)
    if focus:
        draw_focus(figure.add_subplot(grid[1, 0]), focus, units.speed_name)
    if backprojection is None:
        return panels.save(figure, path)
    image, first = units.image(backprojection), 1 + len(quantities)
    orient(layout, image, sensors)
    quantity = units.quantity(in_3d=dimension == 2 and scan.get("spreading") == "3d")
    if dimension == 3:
        places = grid[:, first:].subgridspec(1, 3)
        faces = [figure.add_subplot(places[column]) for column in range(3)]
        draw_projections(faces, image, names, quantity, "backprojection")
    else:
        panel = figure.add_subplot(grid[:, first], title="backprojection")
        draw_image(panel, image, names, sensors, quantity, grey_scale(image.values))
    if has_envelope:
        draw_envelope(figure.add_subplot(grid[:, -1]), image, names, sensors)
    return panels.save(figure, path)


def _draw_layout(
    panel: Axes, sensors: np.ndarray, normals: np.ndarray | None, dead: np.ndarray, chosen: np.ndarray
) -> None:
    dimension = sensors.shape[1]
    padding = ((0, 0), (0, int(dimension == 1)))
    sensors = np.pad(sensors, padding)
    panels.mark_sensors(panel, sensors[~dead])
    if normals is not None:
        _draw_normals(panel, sensors, np.pad(normals, padding))
    if dead.any():
        panel.plot(*sensors[dead].T, "x", color="red", label=f"{dead.sum()} dead")
    for sensor, colour in zip(chosen, _CURVE_COLOURS, strict=False):
        panel.plot(*sensors[[sensor]].T, "o", color=colour, label=f"sensor {sensor}")
    if dimension == 1:
        panel.set_yticks([])
    # Widening the limits, not squeezing the panel, keeps a straight line of sensors visible.
    panel.set_aspect("equal", adjustable="datalim")
    panel.set_title(f"{len(sensors):,} sensor{'s' if len(sensors) > 1 else ''}")
    below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4}
    panel.legend(ncols=3, frameon=False, fontsize="small", **below)


def _draw_normals(panel: Axes, sensors: np.ndarray, normals: np.ndarray) -> None:
    step = math.ceil(len(sensors) / _MOST_ARROWS) | 1  # odd, to cross the rows of a sensor grid
    tails = sensors[::step]
    tips = tails + 0.07 * (np.ptp(sensors, axis=0).max() or 1) * normals[::step]
    strokes = np.stack([tails, tips, np.full_like(tails, np.nan)], axis=1).reshape(-1, sensors.shape[1])
    panel.plot(*strokes.T, color="0.4", linewidth=0.8, label="outward normals", zorder=1)


def _draw_traces(panel: Axes, name: str, t: np.ndarray, traces: np.ndarray) -> None:
    sensor_step, time_step = (math.ceil(count / _MOST_SHOWN) for count in traces.shape)
    shown = traces[::sensor_step, ::time_step]
    medians = np.ma.median(np.ma.masked_invalid(shown), axis=1, keepdims=True).filled(0)
    known = np.isfinite(shown)
    # A digitiser's offsets can be far larger than its signal.
    if known.any() and np.median(np.abs(medians)) > 3 * np.quantile(np.abs(shown - medians)[known], 0.95):
        shown, name = shown - medians, f"{name}, less each sensor's median"
    limit = choose_scale(np.abs(shown))
    is_whole = limit.clipped == "neither"
    scale = ColourScale("RdBu_r", -limit.high, limit.high, "neither" if is_whole else "both")
    panels.draw_map(panel, t[::time_step], np.arange(len(traces))[::sensor_step], shown.T, scale)
    # Dead channels are thin lines, which must stand out from the pale colour of silence.
    panel.set_facecolor("0.35")
    panels.add_colour_bar(panel, scale)
    panel.set(title=name, ylabel="sensor")
    panel.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
