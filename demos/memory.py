"""A string with memory, u_tt = u_xx − 4 sin u − ∫ K(t − s) u(x, s) ds, from data by plain differences."""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fem_isp

# isort: split
import ufl
from dolfinx import fem, mesh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/memory"))
parser.add_argument("--cells", type=int, default=24)
arguments = parser.parse_args()
DURATION = 2.0


def source(x):
    return 2 * np.exp(-25 * (x - 0.25) ** 2) - np.exp(-30 * (x + 0.35) ** 2)


def memory_weights(t):
    """The trapezoidal rule for the integral from 0 to each t, with K(t) = 15 / (1 + t)²."""
    weights = np.tril(15 / (1 + np.abs(t[:, None] - t)) ** 2) * (t[1] - t[0])
    weights[:, 0] /= 2
    weights[np.diag_indices(t.size)] /= 2
    weights[0] = 0
    return weights


def record(noise=0.01):
    """Leapfrog steps, on a string whose ends are too far away to be heard."""
    x, t = np.linspace(-2.5, 2.5, 1001), np.linspace(0, DURATION, 501)
    dx, dt, weights = x[1] - x[0], t[1], memory_weights(t)
    u = np.zeros((t.size, x.size))
    u[0] = source(x)
    for n in range(t.size - 1):
        push = np.convolve(u[n], [1, -2, 1], "same") / dx**2 - 4 * np.sin(u[n]) - weights[n] @ u
        u[n + 1] = 2 * u[n] - u[n - 1] + dt**2 * push if n else u[0] + dt**2 / 2 * push
    ends, sensors = np.searchsorted(x, np.array([-1, 1]) - dx / 2), np.array([[-1.0], [1.0]])
    traces = np.array([u.T[ends], sensors * np.gradient(u.T, dx, axis=0)[ends]])
    f, g = traces * (1 + noise * np.random.default_rng(0).uniform(-1, 1, traces.shape))
    return fem_isp.Recording(sensors=sensors, normals=sensors, t=t, pressure=f, normal_derivative=g)


# The integral is a Function of x and t, in our own units, which the hook fills in from each iterate.
x, t = np.linspace(-1, 1, 121), np.linspace(0, DURATION, 121)
strip = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, 0], [1, DURATION]], [40, 40], mesh.CellType.quadrilateral)
memory = fem.Function(fem.functionspace(strip, ("Lagrange", 2)))


def remember(iterate):
    integral = fem_isp.Image((x, t), fem_isp.sample(iterate, (x, t)).values @ memory_weights(t).T)
    memory.interpolate(lambda points: integral.at(points[:2].T))


def nonlinearity(x, t, u, u_t, grad_u):
    return -4 * ufl.sin(u) - memory


recording, settings = record(), fem_isp.Contraction(cells=arguments.cells)
for label, hook in {"memory left out": None, "with memory": remember}.items():
    wave = fem_isp.WaveEquation(nonlinearity, on_iterate=hook)
    result = fem_isp.reconstruct(recording, wave, contraction=settings)
    truth = source(result.image.axes[0])
    error = np.linalg.norm(result.image.values - truth) / np.linalg.norm(truth)
    if MPI.COMM_WORLD.rank == 0:
        print(f"{label}: {result.iterations} iterations, error {error:.2%}")
result.save(arguments.out)
