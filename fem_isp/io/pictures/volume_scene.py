"""The child process of ``volume.draw_volume``: ``python volume_scene.py SCENE.npz PICTURE.png``."""

import resource
import sys
from collections.abc import Mapping

import numpy as np
import pyvista


def render(scene: Mapping[str, np.ndarray], picture: str) -> None:
    """Slices through the peak on the left; on the right, the surfaces at half height and the sensors.

    ``unseen`` is positive where the source is poorly seen, and that part of the slices is hatched.
    """
    grid = pyvista.RectilinearGrid(scene["x"], scene["y"], scene["z"])
    values = scene["values"].ravel(order="F")
    grid["source"] = np.where(np.isfinite(values), values, 0)
    low, high = scene["limits"].tolist()
    colours = {"scalars": "source", "cmap": str(scene["colour_map"]), "clim": (low, high)}
    plotter = pyvista.Plotter(off_screen=True, shape=(1, 2), window_size=(1500, 760), border=False)

    (sensor_colour, outline_colour), is_poor = scene["colours"].tolist(), (scene["unseen"] > 0).any()
    caption = "slices through the peak" + "; hatched where poorly seen" * bool(is_poor)
    plotter.add_text(caption, position="upper_edge", font_size=11)
    bar = {"title": "", "fmt": "%.3g", "position_x": 0.2, "position_y": 0.02, "width": 0.6, "height": 0.06}
    for normal, index in enumerate(scene["peak"]):
        axes = [scene[name][[index]] if axis == normal else scene[name] for axis, name in enumerate("xyz")]
        plane = pyvista.RectilinearGrid(*axes)
        plane["source"] = scene["values"].take(index, axis=normal).ravel(order="F")
        plane.point_data["inside"] = np.isfinite(plane["source"]).astype(float)
        if is_poor:
            plane["unseen"] = np.nan_to_num(scene["unseen"].take(index, axis=normal).ravel(order="F"))
        inside = plane.threshold(1, scalars="inside", all_scalars=True)
        if inside.n_cells:
            plotter.add_mesh(inside, **colours, lighting=False, scalar_bar_args=bar)
        if is_poor and (inside["unseen"] > 0).any():
            poor = inside.clip_scalar(scalars="unseen", value=0, invert=False)
            hatch = poor.contour(12, scalars=(poor.points / np.ptp(grid.points, axis=0)).sum(axis=1))
            plotter.add_mesh(
                hatch + poor.extract_feature_edges(), color=outline_colour, line_width=2, lighting=False
            )
    _frame(plotter, grid, scene["axis_names"])

    plotter.subplot(0, 1)
    levels = scene["levels"].tolist()
    caption = " and ".join(f"{level:.3g}" for level in levels)
    caption += ", and the sensors" if len(scene["sensors"]) else ""
    plotter.add_text(f"isosurface at {caption}", position="upper_edge", font_size=11)
    surface = grid.contour(levels, scalars="source")
    if surface.n_cells:
        plotter.add_mesh(surface, **colours, smooth_shading=True, ambient=0.2, show_scalar_bar=False)
    if len(scene["sensors"]):
        size = float(np.clip(100 / np.sqrt(len(scene["sensors"])), 2, 8))
        plotter.add_points(scene["sensors"].astype(float), color=sensor_colour, point_size=size)
    _frame(plotter, grid, scene["axis_names"])

    if np.ptp(plotter.screenshot(picture)) == 0:
        sys.exit("the picture is blank: OpenGL does not work here")


def _frame(plotter: pyvista.Plotter, grid: pyvista.RectilinearGrid, axis_names: np.ndarray) -> None:
    plotter.add_mesh(grid.outline(), color="grey")
    # VTK's tick labels collide at the corners, so the titles give the ranges.
    ranges = np.reshape(grid.bounds, (3, 2))
    options: dict[str, str | bool] = {}
    for letter, name, (start, end) in zip("xyz", axis_names, ranges, strict=True):
        options |= {f"{letter}title": f"{name} from {start:.4g} to {end:.4g}", f"show_{letter}labels": False}
    plotter.show_bounds(bounds=grid.bounds, location="outer", font_size=14, **options)
    plotter.view_vector((1, -1.6, 0.9), viewup=(0, 0, 1))
    plotter.camera.zoom(0.8)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a crash is expected without OpenGL
    with np.load(sys.argv[1]) as arrays:
        render(dict(arrays), sys.argv[2])
