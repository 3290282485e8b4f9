"""Ridges on a broad dome, under F = −150 sin u: a source that takes both the contraction and the fit.

Least squares from zero misses the dome, even on a record that grows. It takes about two minutes.
"""

import argparse
import logging
import runpy
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import fem_isp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/strong_wave"))
parser.add_argument("--strength", type=float, default=150, help="F is minus this times sin u")
parser.add_argument("--width", type=float, default=0.06, help="of the ridges")
parser.add_argument("--growth", type=float, default=0.1, help="by which the rival lengthens its record")
parser.add_argument("--steps", type=int, default=15, help="that the rival takes with each length")
arguments = parser.parse_args()
is_root = MPI.COMM_WORLD.rank == 0
logging.basicConfig(level=logging.INFO if is_root else logging.ERROR, format="%(message)s")
least_squares = runpy.run_path(Path(__file__).parents[1] / "benchmarks/least_squares.py")["least_squares"]

ridge = f"5*exp(-(({{}})/{arguments.width})**2 - (({{}})/0.45)**4)"
ridges = ridge.format("y - 0.3 + 0.6*x**2", "x"), ridge.format("x - 0.15 + 0.5*y", "y + 0.1")
source = f"6*exp(-9*(x**2 + (y + 0.05)**2)) + max({', '.join(ridges)})"
wave, sensors = fem_isp.WaveEquation(f"-{arguments.strength}*sin(u)"), fem_isp.ring_sensors(160)[0]
t = np.linspace(0, 2.4, 121)
recording = fem_isp.simulate(source, wave, sensors=sensors, t=t, noise=0.02, resolution=arguments.width / 5)

result = fem_isp.reconstruct(recording, wave)
rival, _ = least_squares(
    recording, wave, arguments.width / 2, growth=arguments.growth, steps=arguments.steps, blur=0.7
)

axes = (np.linspace(-1, 1, 201),) * 2
outside = np.where(np.hypot(*np.meshgrid(*axes)) < 0.95, 0.0, np.nan)
truth = fem_isp.sample(source, axes).values + outside
images = {"truth": truth}
for name, image in {
    "least squares, growing record": rival,
    "coarse contraction": result.stages["contraction"],
    "that, then the growing record": result.image,
}.items():
    values = fem_isp.sample(image, axes).values + outside
    images[f"{name}\nerror {np.sqrt(np.nansum((values - truth) ** 2) / np.nansum(truth**2)):.1%}"] = values

if is_root:
    figure = Figure(figsize=(13, 3.9), layout="constrained")
    panels = figure.subplots(1, 4, sharey=True)
    for panel, (title, values) in zip(panels, images.items(), strict=True):
        shown = panel.pcolormesh(*axes, values.T, cmap="RdBu_r", vmin=-11, vmax=11)
        panel.plot(*sensors.T, "k.", markersize=3)
        panel.set(title=title, xlabel="x", aspect="equal", xlim=(-1.05, 1.05), ylim=(-1.05, 1.05))
        print(title.replace("\n", ": "))
    panels[0].set(ylabel="y")
    figure.colorbar(shown, ax=panels, label="p", shrink=0.9, extend="both")
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "strong_wave.png", dpi=80)
