"""The weight at work on the sine-Gordon equation: no convergence at λ = 0, and faster as λ grows."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import fem_isp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/carleman_weight"))
parser.add_argument("--cells", type=int, default=12)
arguments = parser.parse_args()

wave = fem_isp.WaveEquation(nonlinearity="-60*sin(u)")
sensors, normals = fem_isp.box_sensors([-1, -1], [1, 1], 41)
source = "exp(-15*((x - 0.2)**2 + (y + 0.1)**2))"
t = np.linspace(0, 2, 101)
recording = fem_isp.simulate(source, wave, sensors=sensors, normals=normals, t=t, noise=0.02, resolution=0.03)


def run(strength):
    changes = []
    settings = fem_isp.Contraction(
        cells=arguments.cells, lambda_=strength, monitor=lambda number, change, p: changes.append(change)
    )
    try:
        outcome = f"{fem_isp.reconstruct(recording, wave, contraction=settings).iterations} iterations"
    except fem_isp.DivergenceError:
        outcome = "no convergence"
    return changes, f"λ = {strength}: {outcome}"


runs = [run(strength) for strength in (0, 2.1, 3, 5)]
if MPI.COMM_WORLD.rank == 0:
    figure = Figure(layout="constrained")
    panel = figure.subplots()
    for changes, label in runs:
        print(label)
        panel.semilogy(changes, ".-", label=label)
    panel.set(xlabel="iteration", ylabel="relative change", title="F = −60 sin u")
    panel.legend()
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "convergence.png")
