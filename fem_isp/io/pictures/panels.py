"""The parts that all flat pictures share."""

import io
import os
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from fem_isp.io.pictures.colours import ColourScale

SENSOR_COLOUR = "#ff7f0e"
OUTLINE_COLOUR = "#ff4fa3"
MISSING_COLOUR = "#eee6d2"  # In no colour map, so that a missing value is never taken for a measured one.


def literal(text: str) -> str:
    """Matplotlib would take whatever stands between two dollar signs for a formula."""
    return text.replace("$", r"\$")


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it without pyplot."""
        self.savefig(stream := io.BytesIO(), format="png", dpi="figure")
        return stream.getvalue()


def new_figure(width: float, height: float, title: str = "") -> Figure:
    """A figure of this size in inches, which pyplot knows nothing of."""
    figure = _Figure(figsize=(width, height), dpi=130, layout="constrained")
    FigureCanvasAgg(figure)
    if title:
        figure.suptitle(literal(title), wrap=True)
    return figure


def save(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    if path is not None:
        figure.savefig(path, dpi="figure", format="png", metadata={"Software": "fem_isp"})
    return figure


def label(axis: Axis, name: str, *, intervals: int = 5) -> None:
    """Name an axis, and give it few and short ticks whatever its units."""
    formatter = ScalarFormatter(useMathText=True)
    formatter.set_powerlimits((-3, 5))
    axis.set_major_formatter(formatter)
    axis.set_major_locator(MaxNLocator(intervals, steps=[1, 2, 5, 10]))
    axis.set_label_text(literal(name))


def draw_map(panel: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, scale: ColourScale) -> None:
    """Draw ``values[i, j]`` at ``(x[i], y[j])``, with x to the right and y up."""
    panel.set_facecolor(MISSING_COLOUR)
    norm = Normalize(scale.low, scale.high)
    across, up = _cell_edges(x), _cell_edges(y)
    if all(np.ptp(np.diff(edges)) < 1e-4 * (edges[1] - edges[0]) for edges in (across, up)):
        # Unlike a mesh, an image is smoothed where it has more samples than the picture has pixels.
        extent = (across[0], across[-1], up[0], up[-1])
        panel.imshow(values.T, origin="lower", extent=extent, aspect="auto", cmap=scale.colour_map, norm=norm)
    else:
        panel.pcolormesh(across, up, values.T, cmap=scale.colour_map, norm=norm, rasterized=True)


def add_colour_bar(panel: Axes, scale: ColourScale, quantity: str = "") -> None:
    """A bar to the right of the panel, and as tall as it."""
    colours = ScalarMappable(Normalize(scale.low, scale.high), scale.colour_map)
    bar = panel.figure.colorbar(colours, cax=panel.inset_axes((1.03, 0, 0.04, 1)), extend=scale.clipped)
    label(bar.ax.yaxis, quantity, intervals=6)
    bar.ax.yaxis.set_offset_position("left")


def mark_sensors(panel: Axes, sensors: np.ndarray) -> None:
    """Dots at the rows of ``sensors``, smaller as they get more."""
    size = float(np.clip(40 / np.sqrt(max(len(sensors), 1)), 1.5, 7))
    panel.plot(*sensors.T, "o", color=SENSOR_COLOUR, markersize=size, markeredgewidth=0, label="sensors")


def label_space(panel: Axes, axis_names: Sequence[str], *, intervals: int = 5) -> None:
    """Name the axes of a 2D or 3D panel, and give them one scale."""
    for letter, name in zip("xyz", axis_names, strict=False):
        label(getattr(panel, f"{letter}axis"), name, intervals=intervals)
    panel.set_aspect("equal")
    if len(axis_names) == 3:  # The layout leaves no room for the labels of a 3D panel.
        panel.set_box_aspect(panel.get_box_aspect(), zoom=0.85)  # type: ignore[call-arg]


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    if centres.size == 1:
        return centres[0] + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
