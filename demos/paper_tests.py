"""The paper's four tests: simulate by its recipe, reconstruct, print the error and draw five panels."""

import argparse
import logging
import runpy
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import fem_isp

# The paper's grid: steps of 0.03 on (−4, 4)², and of 0.0132 up to T = 2.
AXIS, TIMES = np.linspace(-4, 4, 265), np.linspace(0, 2, 153)
# Each F again, in NumPy, so that the data owe nothing to fem_isp's own solvers.
FORCES = {
    1: lambda u, slope: np.sqrt(u**2 + 1) + slope,
    2: lambda u, slope: np.minimum(np.exp(u) + slope, 10),
    3: lambda u, slope: np.minimum(u**2 + 1, 10) + slope,
    4: lambda u, slope: np.minimum(np.exp(u), 100) + slope,
}


def model(number):
    return runpy.run_path(Path(__file__).parents[1] / "forms" / f"paper_test{number}.py")


def record(number, noise=0.1):
    """f and g on the sides of (−1, 1)², by explicit second-order differences."""
    sensors, normals = fem_isp.box_sensors([-1, -1], [1, 1], 67)
    h, dt = AXIS[1] - AXIS[0], TIMES[1]
    i, j = np.rint((sensors - AXIS[0]) / h).astype(int).T
    u = fem_isp.sample(model(number)["source"], (AXIS, AXIS)).values
    increment, samples = np.zeros_like(u[1:-1, 1:-1]), []
    for t in TIMES:
        u_x, u_y = np.gradient(u, h)
        samples.append([u[i, j], normals[:, 0] * u_x[i, j] + normals[:, 1] * u_y[i, j]])
        laplacian = (u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2] - 4 * u[1:-1, 1:-1]) / h**2
        force = FORCES[number](u, np.sqrt(u_x**2 + u_y**2))[1:-1, 1:-1]
        increment += (dt**2 if t else dt**2 / 2) * (laplacian + force)
        u[1:-1, 1:-1] += increment
    clean = np.moveaxis(samples, 0, -1)
    f, g = clean * (1 + noise * np.random.default_rng(number).uniform(-1, 1, clean.shape))
    return fem_isp.Recording(sensors=sensors, normals=normals, t=TIMES, pressure=f, normal_derivative=g)


def draw(path, truth, iterates, differences):
    found = iterates[-1]
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    scale = {"vmin": min(truth.min(), found.min()), "vmax": max(truth.max(), found.max())}
    difference = np.abs(found - truth) / np.abs(truth).max()
    for panel, title, values, options in (
        (panels[0], "true source", truth, scale),
        (panels[1], "first iterate, from zero", iterates[1], {}),
        (panels[2], "recovered source", found, scale),
        (panels[3], "|difference| / peak", difference, {"cmap": "magma"}),
    ):
        figure.colorbar(panel.imshow(values.T, origin="lower", extent=(-1, 1, -1, 1), **options))
        panel.set(title=title, xlabel="x", ylabel="y")
    panels[4].semilogy(range(len(differences)), differences, "o-")
    panels[4].set(title=r"$\|u_{n+1} - u_n\|_\infty$", xlabel="n", xticks=range(len(differences)))
    panels[5].remove()
    figure.savefig(path, dpi=80)


def run(number, cells, folder):
    iterates = []
    settings = fem_isp.Contraction(cells=cells, monitor=lambda n, change, p: iterates.append(p.values))
    wave = fem_isp.WaveEquation(nonlinearity=model(number)["nonlinearity"])
    result = fem_isp.reconstruct(record(number), wave, contraction=settings)
    result.save(folder)
    truth = fem_isp.sample(model(number)["source"], result.image.axes).values
    if MPI.COMM_WORLD.rank == 0:
        draw(folder / "panels.png", truth, iterates, result.report["contraction"]["sup_differences"])
        error = np.linalg.norm(result.image.values - truth) / np.linalg.norm(truth)
        print(f"Test {number}: relative L2 error {error:.1%} after {result.iterations} iterations")
        print(f"Picture: {folder / 'panels.png'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tests", type=int, nargs="*", choices=range(1, 5), help="which tests (all)")
    parser.add_argument("--out", type=Path, default=Path("out/paper"))
    parser.add_argument("--cells", type=int, help="cells across the square (from the data)")
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.ERROR, format="%(message)s")
    logging.getLogger("fem_isp").setLevel(logging.ERROR if MPI.COMM_WORLD.rank else logging.INFO)
    for number in arguments.tests or range(1, 5):
        run(number, arguments.cells, arguments.out / f"test{number}")
