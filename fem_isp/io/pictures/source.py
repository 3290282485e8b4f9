"""Flat pictures of a source: a curve in 1D, a map in 2D, and three slices or projections in 3D."""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import LogLocator, MaxNLocator

from fem_isp.geometry.box import box_of
from fem_isp.geometry.image import Image
from fem_isp.io.pictures import panels
from fem_isp.io.pictures.colours import ColourScale, choose_scale, grey_scale, half_heights
from fem_isp.io.pictures.panels import OUTLINE_COLOUR
from fem_isp.io.pictures.scan import ENVELOPE_SCALE, FACES, draw_focus, draw_projections, envelope
from fem_isp.io.pictures.units import Units

_WIDEST_VIEW = 1.5  # Sensors that would widen the view by more than this factor get a panel of their own.
_SIDE_WIDTH = 3.6  # The width of the column of small panels, in inches.
_PROBE_DEPTH = 0.25  # Only sensors whose height / width is below this may be a probe, with depth downward.
WELL_SEEN = 0.9  #: A point is well seen if the sensors hear this fraction of an edge's possible directions.


def draw_source(
    path: str | os.PathLike[str] | None,
    image: Image,
    *,
    sensors: np.ndarray,
    axis_names: Sequence[str],
    histories: Mapping[str, Sequence[float]] = {},
    title: str = "",
    quantity: str = "p",
    backprojection: Image | None = None,
    scan: Mapping[str, Any] | None = None,
    visibility: Image | None = None,
    speeds: Image | None = None,
) -> Figure:
    """Draw the source with its sensors (n, d), beside a panel for each history that is not empty.

    The keys of ``histories`` label their panels, and ``quantity`` the values. Iterations count from 1.
    ``scan`` is as the report holds it. ``visibility`` is the share of edges' directions that is heard.
    """
    histories, scan = {name: values for name, values in histories.items() if len(values)}, scan or {}
    overview, focus, dimension = _needs_overview(image, sensors), scan.get("focus"), len(image.axes)
    sides = overview + bool(focus) + bool(speeds) + len(histories)
    images = {"": image} if backprojection is None else {"fit": image, "backprojection": backprojection}
    has_envelope = dimension == 2 and scan.get("probe", False)
    (width, height), columns = _image_size(image), 1 if dimension == 3 else len(images) + has_envelope
    widths = [width] * columns + ([_SIDE_WIDTH] if sides else [])
    # A volume has a row for each image of a scan, or else for the peak of each sign.
    rows = [(name, shown, peak_index(shown.values)) for name, shown in images.items()]
    if dimension == 3 and not scan:
        levels = half_heights(image.values, choose_scale(image.values))
        rows = [("", image, peak_index(np.fmax(image.values * level, 0))) for level in levels]
    height *= len(rows) if dimension == 3 else 1
    figure = panels.new_figure(sum(widths), max(height, 2.1 * sides), title)
    grid = figure.add_gridspec(max(sides, 1), len(widths), width_ratios=widths, wspace=0.04)
    if dimension == 3:
        faces, marks = grid[:, 0].subgridspec(len(rows), 3), list[Artist]()
        for row, (name, shown, peak) in enumerate(rows):
            trio = [figure.add_subplot(faces[row, column]) for column in range(3)]
            if scan:
                draw_projections(trio, shown, axis_names, quantity, name)
            else:
                _draw_slices(trio, shown, peak, axis_names, quantity)
            if visibility is not None and not (scan and row):
                marks += _outline_faces(trio, peak, visibility, is_textured=bool(scan))
        if marks:
            where = "in the planes through the peak:"
            figure.legend(handles=marks[:1], title=where, loc="outside lower center", frameon=False)
    else:
        for column, (name, shown) in enumerate(images.items()):
            panel = figure.add_subplot(grid[:, column], title=name)
            scale = grey_scale(shown.values) if scan.get("calibrated") else None
            draw_image(panel, shown, axis_names, sensors, quantity, scale)
            marks = _outline(panel, visibility, is_textured=scale is not None) if column == 0 else []
            if len(sensors) and not overview:
                marks += _add_sensors(panel, sensors)
            _add_legend(panel, marks)
    if has_envelope:
        draw_envelope(figure.add_subplot(grid[:, columns - 1]), backprojection or image, axis_names, sensors)
    places = (grid[row, -1] for row in range(sides))
    if speeds:
        title = f"speeds found: they and the\nscale may be {scan['delays']['uncertainty']:.1%} off"
        scale = ColourScale("viridis", np.nanmin(speeds.values), np.nanmax(speeds.values), "neither")
        name = Units.at_speed(scan["sound_speed"]).speed_name
        draw_image(figure.add_subplot(next(places), title=title), speeds, axis_names, sensors, name, scale)
        figure.axes[-1].locator_params(nbins=2, min_n_ticks=2)
    if overview:
        _draw_overview(figure, next(places), image, axis_names, sensors)
    if focus:
        draw_focus(figure.add_subplot(next(places)), focus, Units.at_speed(focus["speed_used"]).speed_name)
    for name, values in histories.items():
        _draw_history(figure.add_subplot(next(places)), name, np.asarray(values, dtype=float))
    return panels.save(figure, path)


def peak_index(values: np.ndarray) -> tuple[int, ...]:
    """Where the magnitude is largest, or the middle if the image is blank."""
    magnitudes = np.nan_to_num(np.abs(values), posinf=0)
    if not magnitudes.any():
        return tuple(length // 2 for length in magnitudes.shape)
    # On a plateau the first maximum is at its rim, where a slice would only graze it.
    peaks = np.argwhere(magnitudes == magnitudes.max())
    return tuple(peaks[np.argmin(((peaks - peaks.mean(axis=0)) ** 2).sum(axis=1))])


def _image_size(image: Image) -> tuple[float, float]:
    if len(image.axes) == 2:
        across, up = np.ptp(box_of(image.axes), axis=1)
        return float(np.clip(5 * across / up, 2.5, 8)) + 2.0, 6.0
    return (7, 4.4) if len(image.axes) == 1 else (12, 4.2)


def _needs_overview(image: Image, sensors: np.ndarray) -> bool:
    if len(image.axes) == 1 or not len(sensors):
        return False
    corners = box_of(image.axes).T
    view = np.ptp(np.vstack([corners, sensors]), axis=0)
    # Hardly any sensor lies on a slice, so 3D always needs one.
    return len(image.axes) == 3 or bool((view > _WIDEST_VIEW * np.ptp(corners, axis=0)).any())


def draw_image(
    panel: Axes,
    image: Image,
    axis_names: Sequence[str],
    sensors: np.ndarray,
    quantity: str,
    scale: ColourScale | None,
) -> None:
    """A curve or a map. The sensors are not drawn, but a probe's say which way is down."""
    if len(image.axes) == 1:
        panel.plot(image.axes[0], image.values)
        panels.label(panel.xaxis, axis_names[0])
        panels.label(panel.yaxis, quantity)
        panel.grid(alpha=0.3)
        return
    scale = scale or choose_scale(image.values)
    panels.draw_map(panel, image.axes[0], image.axes[1], image.values, scale)
    across, up = axis_names
    panels.label_space(panel, (across, f"depth, {up}" if orient(panel, image, sensors) else up), intervals=6)
    panels.add_colour_bar(panel, scale, quantity)


def orient(panel: Axes, image: Image, sensors: np.ndarray) -> bool:
    """Turn depth downward if the sensors are a probe, and say whether they are.

    A probe is thin, and looks at what lies beyond it. A thin box or ring has its picture between its sides.
    """
    if len(image.axes) != 2 or len(sensors) < 2:
        return False
    rows = image.axes[1][np.isfinite(image.values).any(axis=0)]
    (width, height), middle = np.ptp(sensors, axis=0), np.mean(rows if rows.size else image.axes[1])
    if is_probe := height < _PROBE_DEPTH * width and not sensors[:, 1].min() <= middle <= sensors[:, 1].max():
        panel.yaxis.set_inverted(bool(middle > sensors[0, 1]))
    return bool(is_probe)


def draw_envelope(panel: Axes, image: Image, axis_names: Sequence[str], sensors: np.ndarray) -> None:
    panel.set_title("its envelope")
    draw_image(panel, envelope(image, sensors), axis_names, sensors, "dB", ENVELOPE_SCALE)


def _add_sensors(panel: Axes, sensors: np.ndarray) -> list[Artist]:
    panel.use_sticky_edges = False
    panel.margins(0.025)
    panel.autoscale()
    panels.mark_sensors(panel, np.pad(sensors, ((0, 0), (0, 2 - sensors.shape[1]))))
    return [panel.lines[-1]]


def _outline(panel: Axes, visibility: Image | None, *, is_textured: bool = False) -> list[Artist]:
    """Outline and hatch the part of a map that is poorly seen. It returns the legend's entry, if any."""
    if visibility is None or len(visibility.axes) != 2 or not (visibility.values < WELL_SEEN).any():
        return []
    grid = (*visibility.axes, np.ma.masked_invalid(visibility.values.T))
    if is_textured:
        # Hatching would hide a scan's fine detail, so each level is named on its line instead.
        levels = [0.1, 0.25, 0.5, WELL_SEEN]
        lines = panel.contour(*grid, levels=levels, colors=OUTLINE_COLOUR, linewidths=0.7)
        panel.clabel(lines, fmt="{:.0%}".format, fontsize="small")
        name = f"directions heard (poorly seen under {WELL_SEEN:.0%})"
        return [Line2D([], [], color=OUTLINE_COLOUR, linewidth=0.7, label=name)]
    part = panel.contourf(*grid, levels=[-1, WELL_SEEN], colors="none", hatches=["/"])
    part.set(edgecolor=OUTLINE_COLOUR, linewidth=1.2)
    name = f"poorly seen: under {WELL_SEEN:.0%} of directions"
    return [Patch(facecolor="none", edgecolor=OUTLINE_COLOUR, hatch="///", label=name)]


def _outline_faces(
    faces: Sequence[Axes], peak: tuple[int, ...], visibility: Image, *, is_textured: bool
) -> Iterator[Artist]:
    for panel, (*sides, normal) in zip(faces, FACES, strict=True):
        plane = Image(tuple(visibility.axes[k] for k in sides), visibility.values.take(peak[normal], normal))
        yield from _outline(panel, plane, is_textured=is_textured)


def _add_legend(panel: Axes, marks: list[Artist]) -> None:
    if marks:
        # A title and a long legend do not fit side by side.
        height = 1.06 if panel.get_title() and marks[0].get_label() != "sensors" else 1
        place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, height), "borderaxespad": 0}
        panel.legend(handles=marks, ncols=len(marks), frameon=False, markerscale=1.5, **place)


def _draw_slices(
    faces: Sequence[Axes], image: Image, peak: tuple[int, ...], axis_names: Sequence[str], quantity: str
) -> None:
    scale = choose_scale(image.values)
    for panel, (across, up, normal) in zip(faces, FACES, strict=True):
        axes = (image.axes[across], image.axes[up])
        panels.draw_map(panel, *axes, image.values.take(peak[normal], axis=normal), scale)
        panels.label_space(panel, (axis_names[across], axis_names[up]), intervals=4)
        axis = image.axes[normal]
        position = axis[peak[normal]] if abs(axis[peak[normal]]) > 1e-12 * np.ptp(axis) else 0
        panel.set_title(panels.literal(f"{axis_names[normal]} = {position:.4g}"))
    panels.add_colour_bar(faces[-1], scale, quantity)


def _draw_overview(
    figure: Figure, place: SubplotSpec, image: Image, axis_names: Sequence[str], sensors: np.ndarray
) -> None:
    panel = figure.add_subplot(place, projection="3d" if len(image.axes) == 3 else None)
    panel.set_title("sensors and the region shown", fontsize="medium")
    panels.mark_sensors(panel, sensors)
    if len(box := box_of(image.axes)) == 3:
        for start, end in combinations(product(*box), 2):
            if np.count_nonzero(np.subtract(start, end)) == 1:
                panel.plot(*zip(start, end, strict=True), color="0.3", linewidth=0.8)
        panel.tick_params(labelsize="x-small", pad=-2)
        for letter in "xyz":
            getattr(panel, f"{letter}axis").labelpad = -8
    else:
        low, high = box.T
        panel.tick_params(labelsize="x-small")
        panel.add_patch(Rectangle(low, *(high - low), facecolor="0.75", edgecolor="0.2"))
    panels.label_space(panel, axis_names, intervals=3)
    orient(panel, image, sensors)


def _draw_history(panel: Axes, name: str, values: np.ndarray) -> None:
    iterations = np.arange(1, len(values) + 1)
    drawable = np.isfinite(values) & (values > 0)
    panel.set(xlabel="iteration", ylabel=name, yscale="log", xlim=(0.5, len(values) + 0.5))
    decades = np.log10(values[drawable]).clip(-200, 200) if drawable.any() else np.zeros(1)
    margin = max(0.08 * np.ptp(decades), 0.2)
    panel.set_ylim(10 ** (decades.min() - margin), 10 ** (decades.max() + margin))
    if np.ptp(decades) < 1.6:  # too few powers of ten to read the axis by
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
    panel.plot(iterations, np.where(drawable, values, np.nan), "o-", markersize=4 if len(values) < 40 else 2)
    if (values == 0).any():
        zeros = iterations[values == 0]
        floor = panel.get_xaxis_transform()
        panel.plot(zeros, 0 * zeros, "v", color="C0", transform=floor, clip_on=False, label="exactly 0")
        panel.legend(fontsize="small")
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    panel.tick_params(axis="y", which="minor", labelleft=False)
    panel.grid(alpha=0.3)
