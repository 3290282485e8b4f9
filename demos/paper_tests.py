"""The paper's four tests: simulate, reconstruct, print the error and draw its five panels."""

import argparse
import logging
import runpy
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import fem_isp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tests", type=int, nargs="*", choices=range(1, 5), help="which tests (all)")
parser.add_argument("--out", type=Path, default=Path("out/paper"))
parser.add_argument("--cells", type=int, default=16)
arguments = parser.parse_args()
is_root = MPI.COMM_WORLD.rank == 0
logging.basicConfig(level=logging.ERROR, format="%(message)s")
logging.getLogger("fem_isp").setLevel(logging.INFO if is_root else logging.ERROR)


def draw(path, truth, start, result):
    found = result.image.values
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    scale = {"vmin": min(truth.min(), found.min()), "vmax": max(truth.max(), found.max())}
    difference = np.abs(found - truth) / np.abs(truth).max()
    for panel, title, values, options in (
        (panels[0], "true source", truth, scale),
        (panels[1], "starting guess", start, {}),
        (panels[2], "recovered source", found, scale),
        (panels[3], "|difference| / peak", difference, {"cmap": "magma"}),
    ):
        figure.colorbar(panel.imshow(values.T, origin="lower", extent=(-1, 1, -1, 1), **options))
        panel.set(title=title, xlabel="x", ylabel="y")
    changes = result.report["contraction"]["changes"]
    panels[4].semilogy(range(1, len(changes) + 1), changes, "o-")
    panels[4].set(title="consecutive change", xlabel="iteration", xticks=range(1, len(changes) + 1))
    panels[5].remove()
    figure.savefig(path, dpi=80)


def run(number):
    model = runpy.run_path(Path(__file__).parents[1] / "forms" / f"paper_test{number}.py")
    wave = fem_isp.WaveEquation(nonlinearity=model["nonlinearity"])
    sensors, normals = fem_isp.box_sensors([-1, -1], [1, 1], 67)
    recording = fem_isp.simulate(
        model["source"],
        wave,
        sensors=sensors,
        normals=normals,
        t=np.linspace(0, 2, 153),
        noise=0.1,
        resolution=0.3 / arguments.cells,
    )
    iterates = []
    settings = fem_isp.Contraction(
        cells=arguments.cells, start="paper", monitor=lambda number, change, p: iterates.append(p.values)
    )
    result = fem_isp.reconstruct(recording, wave, contraction=settings)
    result.save(folder := arguments.out / f"test{number}")
    truth = fem_isp.sample(model["source"], result.image.axes).values
    if is_root:
        draw(folder / "panels.png", truth, iterates[0], result)
        error = np.linalg.norm(result.image.values - truth) / np.linalg.norm(truth)
        print(f"Test {number}: relative L2 error {error:.1%} after {result.iterations} iterations")
        print(f"Picture: {folder / 'panels.png'}")


for number in arguments.tests or range(1, 5):
    run(number)
