"""Vessels under a strong nonlinearity, with no initial guess. It takes about a minute."""

import argparse
import logging
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.spatial import KDTree

import fem_isp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/vessels"))
parser.add_argument("--width", type=float, default=0.035, help="of the thinnest vessels")
parser.add_argument("--strength", type=float, default=100, help="F is minus this times sin u")
arguments = parser.parse_args()
is_root = MPI.COMM_WORLD.rank == 0
logging.basicConfig(level=logging.INFO if is_root else logging.ERROR, format="%(message)s")


def branches(start, heading, length, depth):
    """A gently bending vessel that forks at its end, as (points, depth)."""
    headings = heading + 0.35 * np.sin(np.linspace(0, 2 * np.pi, 80) + depth)
    points = start + np.cumsum(np.c_[np.cos(headings), np.sin(headings)], axis=0) * length / 80
    yield points, depth
    for turn in (0.62, -0.55) if depth else ():
        yield from branches(points[-1], heading + turn, 0.85 * length, depth - 1)


axes = (np.linspace(-1, 1, 401),) * 2
pixels = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
ridges = [
    np.exp(-0.5 * (KDTree(points).query(pixels)[0] / (arguments.width * 1.15**depth)) ** 2)
    for points, depth in branches(np.array([-0.62, -0.3]), 0.45, 0.52, 2)
]
truth = fem_isp.Image(axes, 9 * np.max(ridges, axis=0))

wave = fem_isp.WaveEquation(nonlinearity=f"-{arguments.strength}*sin(u)")
sensors, t = fem_isp.ring_sensors(256)[0], np.linspace(0, 2.5, 191)
recording = fem_isp.simulate(truth, wave, sensors=sensors, t=t, noise=0.02, resolution=arguments.width / 3)

image = fem_isp.reconstruct(recording, wave).image
expected = np.where(np.isnan(image.values), np.nan, fem_isp.sample(truth, image.axes).values)
error = np.sqrt(np.nansum((image.values - expected) ** 2) / np.nansum(expected**2))
images = {"truth": truth, f"recovered: {error:.1%} error": image}

if is_root:
    figure = Figure(figsize=(8.5, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, (title, image) in zip(panels, images.items(), strict=True):
        values = np.where(np.hypot(*np.meshgrid(*image.axes)) <= 1, image.values.T, np.nan)
        shown = panel.pcolormesh(*image.axes, values, cmap="magma", vmin=0, vmax=9)
        panel.set(title=title, xlabel="x", aspect="equal")
        print(title)
    panels[0].set(ylabel="y")
    figure.colorbar(shown, ax=panels, label="p", shrink=0.9)
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "vessels.png", dpi=90)
