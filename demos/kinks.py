"""A tall source under F = −60 sin u, heard on an arc: the contraction against plain least squares.

Least squares ends in a false minimum here, but only because it fits the whole record at once. On a record
that grows from its start, L-BFGS finds this source too: see docs/verification.md.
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
parser.add_argument("--out", type=Path, default=Path("out/kinks"))
parser.add_argument("--steps", type=int, default=400, help="the most that least squares may take")
parser.add_argument("--resolution", type=float, default=0.08, help="of the grid on which both methods fit")
arguments = parser.parse_args()
is_root = MPI.COMM_WORLD.rank == 0
logging.basicConfig(level=logging.INFO if is_root else logging.ERROR, format="%(message)s")
least_squares = runpy.run_path(Path(__file__).parents[1] / "benchmarks/least_squares.py")["least_squares"]

# A crescent and a spot.
source = "9*exp(-25*(sqrt(x**2 + y**2) - 0.45)**2 - 2*(x + 0.45)**2) + 7*exp(-16*((x - 0.3)**2 + y**2))"
wave, sensors = fem_isp.WaveEquation("-60*sin(u)"), fem_isp.ring_sensors(97, degrees=270)[0]
t = np.linspace(0, 2.2, 111)
recording = fem_isp.simulate(source, wave, sensors=sensors, t=t, noise=0.02, pressure_only=True)

result = fem_isp.reconstruct(recording, wave, refinement=fem_isp.Refinement(resolution=arguments.resolution))
model = fem_isp.ForwardModel(recording, wave, resolution=arguments.resolution, region=(-1, 1, -1, 1))
rival, steps = least_squares(model, arguments.steps)

axes = (np.linspace(-1, 1, 201),) * 2
outside = np.where(np.hypot(*np.meshgrid(*axes)) < 0.95, 0.0, np.nan)
truth = fem_isp.sample(source, axes).values + outside
images = {"truth": truth}
for name, image in {
    f"least squares, {steps} steps": rival,
    "contraction, then refinement": result.image,
}.items():
    values = fem_isp.sample(image, axes).values + outside
    images[f"{name}: error {np.sqrt(np.nansum((values - truth) ** 2) / np.nansum(truth**2)):.1%}"] = values

if is_root:
    figure = Figure(figsize=(12, 4), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for panel, (title, values) in zip(panels, images.items(), strict=True):
        shown = panel.pcolormesh(*axes, values.T, cmap="RdBu_r", vmin=-9, vmax=9)
        panel.plot(*sensors.T, "k.", markersize=3)
        panel.set(title=title, xlabel="x", aspect="equal", xlim=(-1.05, 1.05), ylim=(-1.05, 1.05))
        print(title)
    panels[0].set(ylabel="y")
    figure.colorbar(shown, ax=panels, label="p", shrink=0.9, extend="both")
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "kinks.png", dpi=80)
