"""Flat pictures of a source: a curve in 1D, a map in 2D, and three slices in 3D."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogLocator, MaxNLocator

from fem_isp.geometry.image import Image
from fem_isp.io.pictures import panels
from fem_isp.io.pictures.colours import choose_scale, grey_scale

# Sensors that would widen the view by more than this go in a panel of their own.
_WIDEST_VIEW = 1.5
_SIDE_WIDTH = 3.6
# Sensors are a probe's if they lie along the first axis to within this share of their length.
_STRAIGHT = 0.01


def draw_source(
    path: str | os.PathLike[str],
    image: Image,
    *,
    sensors: np.ndarray,
    axis_names: Sequence[str],
    histories: Mapping[str, Sequence[float]],
    title: str = "",
    quantity: str = "p",
    backprojection: Image | None = None,
    in_grey: bool = False,
) -> None:
    """Draw the source with its sensors (n, d), beside a panel for each history that is not empty.

    The keys of ``histories`` label their panels, and ``quantity`` the values. Iterations count from 1.
    """
    histories = {name: values for name, values in histories.items() if len(values)}
    overview = _needs_overview(image, sensors)
    rows = len(histories) + overview
    images = {"": image} if backprojection is None else {"fit": image, "backprojection": backprojection}
    width, height = _image_size(image)
    widths = [width] * len(images) + ([_SIDE_WIDTH] if rows else [])
    figure = panels.new_figure(sum(widths), max(height, 2.1 * rows), title)
    grid = figure.add_gridspec(max(rows, 1), len(widths), width_ratios=widths, wspace=0.04)
    for column, (name, shown) in enumerate(images.items()):
        if len(image.axes) == 3:
            _draw_slices(figure, grid[:, column], shown, axis_names, quantity)
            continue
        panel = figure.add_subplot(grid[:, column], title=name)
        draw_image(panel, shown, axis_names, sensors, quantity, in_grey=in_grey)
        if len(sensors) and not overview:
            _add_sensors(panel, sensors)
    if overview:
        _draw_overview(figure, grid[0, -1], image, axis_names, sensors)
    for row, (name, values) in enumerate(histories.items(), start=overview):
        _draw_history(figure.add_subplot(grid[row, -1]), name, np.asarray(values, dtype=float))
    panels.save(figure, path)


def draw_field(path: str | os.PathLike[str], image: Image, *, axis_names: Sequence[str], title: str) -> None:
    """Draw an image alone, such as the source's standard deviation."""
    no_sensors = np.empty((0, len(image.axes)))
    draw_source(
        path, image, sensors=no_sensors, axis_names=axis_names, histories={}, title=title, quantity=""
    )


def peak_index(image: Image) -> tuple[int, ...]:
    """Where the magnitude is largest, or the middle if the image is blank."""
    magnitudes = np.nan_to_num(np.abs(image.values), posinf=0)
    if not magnitudes.any():
        return tuple(length // 2 for length in magnitudes.shape)
    # On a plateau the first maximum is at its rim, where a slice would only graze it.
    peaks = np.argwhere(magnitudes == magnitudes.max())
    return tuple(peaks[np.argmin(((peaks - peaks.mean(axis=0)) ** 2).sum(axis=1))])


def _corners(image: Image) -> np.ndarray:
    return np.array([axis[[0, -1]] for axis in image.axes]).T


def _image_size(image: Image) -> tuple[float, float]:
    if len(image.axes) == 2:
        across, up = np.ptp(_corners(image), axis=0)
        return float(np.clip(5 * across / up, 2.5, 8)) + 2.0, 6.0
    return (7, 4.4) if len(image.axes) == 1 else (12, 4.2)


def _needs_overview(image: Image, sensors: np.ndarray) -> bool:
    if len(image.axes) == 1 or not len(sensors):
        return False
    corners = _corners(image)
    view = np.ptp(np.vstack([corners, sensors]), axis=0)
    # Hardly any sensor lies on a slice, so 3D always needs one.
    return len(image.axes) == 3 or bool((view > _WIDEST_VIEW * np.ptp(corners, axis=0)).any())


def draw_image(
    panel: Axes, image: Image, axis_names: Sequence[str], sensors: np.ndarray, quantity: str, *, in_grey: bool
) -> None:
    """A curve or a map. The sensors are not drawn, but a probe's say which way is down."""
    if len(image.axes) == 1:
        panel.plot(image.axes[0], image.values)
        panels.label(panel.xaxis, axis_names[0])
        panels.label(panel.yaxis, quantity)
        panel.grid(alpha=0.3)
        return
    scale = (grey_scale if in_grey else choose_scale)(image.values)
    panels.draw_map(panel, image.axes[0], image.axes[1], image.values, scale)
    across, up = axis_names
    if len(sensors) > 1 and np.ptp(sensors[:, 1]) < _STRAIGHT * np.ptp(sensors[:, 0]):
        up = f"depth, {up}"
        panel.yaxis.set_inverted(bool(image.axes[1].mean() > sensors[0, 1]))
    panels.label_space(panel, (across, up), intervals=6)
    panels.add_colour_bar(panel, scale, quantity)


def _add_sensors(panel: Axes, sensors: np.ndarray) -> None:
    panel.use_sticky_edges = False
    panel.margins(0.025)
    panel.autoscale()
    panels.mark_sensors(panel, np.pad(sensors, ((0, 0), (0, 2 - sensors.shape[1]))))
    panel.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0, markerscale=1.5)


def _draw_slices(
    figure: Figure, place: SubplotSpec, image: Image, axis_names: Sequence[str], quantity: str
) -> None:
    peak = peak_index(image)
    scale = choose_scale(image.values)
    columns = place.subgridspec(1, 3)
    for column, (across, up, normal) in enumerate([(0, 1, 2), (0, 2, 1), (1, 2, 0)]):
        panel = figure.add_subplot(columns[column])
        values = image.values.take(peak[normal], axis=normal)
        panels.draw_map(panel, image.axes[across], image.axes[up], values, scale)
        panels.label_space(panel, (axis_names[across], axis_names[up]), intervals=4)
        axis = image.axes[normal]
        position = axis[peak[normal]] if abs(axis[peak[normal]]) > 1e-12 * np.ptp(axis) else 0
        panel.set_title(panels.literal(f"{axis_names[normal]} = {position:.4g}"))
    panels.add_colour_bar(panel, scale, quantity)


def _draw_overview(
    figure: Figure, place: SubplotSpec, image: Image, axis_names: Sequence[str], sensors: np.ndarray
) -> None:
    if len(image.axes) == 3:
        panel = figure.add_subplot(place, projection="3d")
        panel.set_title("sensors", fontsize="medium")
        panel.tick_params(labelsize="x-small", pad=-2)
        for letter in "xyz":
            getattr(panel, f"{letter}axis").labelpad = -8
    else:
        panel = figure.add_subplot(place)
        panel.set_title("sensors and the region shown", fontsize="medium")
        low, high = _corners(image)
        panel.add_patch(Rectangle(low, *(high - low), facecolor="0.75", edgecolor="0.2"))
    panels.mark_sensors(panel, sensors)
    panels.label_space(panel, axis_names, intervals=3)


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
