"""Your own F, c and q from Python, inside an oval of sensors, with the answer as a DOLFINx Function."""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fem_isp

# isort: split
import ufl
from dolfinx import fem

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/own_equation"))
parser.add_argument("--cells", type=int, default=16)
arguments = parser.parse_args()


def nonlinearity(x, t, u, u_t, grad_u):
    """A pendulum, friction that grows with speed, and a drift that grows with u."""
    return -4 * ufl.sin(u) - 0.5 * abs(u_t) * u_t + ufl.tanh(u) * grad_u[0]


def source(x):
    return ufl.exp(-20 * ((x[0] - 0.3) ** 2 + x[1] ** 2)) - ufl.exp(-20 * ((x[0] + 0.3) ** 2 + x[1] ** 2))


wave = fem_isp.WaveEquation(
    nonlinearity=nonlinearity,
    coefficient=lambda x: 1 + 0.2 * ufl.dot(x, x),
    initial_velocity=lambda x: ufl.exp(-10 * ufl.dot(x, x)),
)
oval = fem_isp.ring_sensors(160)[0] * [1.0, 0.75]
recording = fem_isp.simulate(
    source, wave, sensors=oval, t=np.linspace(0, 2, 121), noise=0.05, resolution=0.025
)
result = fem_isp.reconstruct(recording, wave, contraction=fem_isp.Contraction(cells=arguments.cells))
result.save(arguments.out)

truth = source(ufl.SpatialCoordinate(result.source.function_space.mesh))
error, size = (
    MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(f**2 * ufl.dx(degree=6))))
    for f in (result.source - truth, truth)
)
if MPI.COMM_WORLD.rank == 0:
    print(f"Relative L2 error {np.sqrt(error / size):.1%} after {result.iterations} iterations")
