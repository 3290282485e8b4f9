"""Our Carleman weight beside one of the form exp(λ r^−β), on the sine-Gordon equation."""

import argparse
from pathlib import Path

import numpy as np
import ufl
from matplotlib.figure import Figure
from mpi4py import MPI

import fem_isp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/own_weight"))
parser.add_argument("--cells", type=int, default=12)
arguments = parser.parse_args()

wave = fem_isp.WaveEquation(nonlinearity="-25*sin(u)")
sensors, normals = fem_isp.box_sensors([-1, -1], [1, 1], 41)
source, t = "exp(-12*((x - 0.2)**2 + (y + 0.1)**2))", np.linspace(0, 2, 101)
recording = fem_isp.simulate(source, wave, sensors=sensors, normals=normals, t=t, noise=0.02, resolution=0.04)


def inverse_power(x, t, lambda_):
    """r is the distance from a point below the domain, over its least; β = 2. The fading in time is ours."""
    r = ufl.sqrt(x[0] ** 2 + (x[1] + 3) ** 2) / 2
    return ufl.exp(lambda_ * (r**-2 - 0.5 * t**2))


figure = Figure(layout="constrained")
panel = figure.subplots()
for label, weight in {"exp(λ(|x|² − ηt²))": None, "exp(λ(r⁻² − ηt²))": inverse_power}.items():
    result = fem_isp.reconstruct(
        recording, wave, contraction=fem_isp.Contraction(cells=arguments.cells, weight=weight)
    )
    truth = fem_isp.sample(source, result.image.axes).values
    error = np.linalg.norm(result.image.values - truth) / np.linalg.norm(truth)
    changes = result.report["contraction"]["changes"]
    label = f"W = {label}: {result.iterations} iterations, error {error:.1%}"
    panel.semilogy(range(1, len(changes) + 1), changes, ".-", label=label)
    if MPI.COMM_WORLD.rank == 0:
        print(label)

if MPI.COMM_WORLD.rank == 0:
    panel.set(xlabel="iteration", ylabel="relative change, in the weighted H¹ norm", title="F = −25 sin u")
    panel.legend()
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "convergence.png")
