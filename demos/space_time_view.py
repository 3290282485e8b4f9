"""The whole recovered wave u(x, y, t), drawn by PyVista with time running upwards."""

import argparse
from pathlib import Path

import numpy as np
import pyvista
from mpi4py import MPI

import fem_isp

# isort: split
from dolfinx import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/space_time"))
parser.add_argument("--cells", type=int, default=14)
parser.add_argument("--no-plot", action="store_true", help="write only the ParaView file")
arguments = parser.parse_args()

wave = fem_isp.WaveEquation(nonlinearity="-10*sin(u)")
sensors, t = fem_isp.ring_sensors(128)[0], np.linspace(0, 1.6, 81)
recording = fem_isp.simulate("exp(-15*((x - 0.2)**2 + y**2))", wave, sensors=sensors, t=t, resolution=0.03)
u = fem_isp.reconstruct(
    recording, wave, contraction=fem_isp.Contraction(cells=arguments.cells)
).nodal_solution

nodes = MPI.COMM_WORLD.gather((*plot.vtk_mesh(u.function_space), u.x.array))
if MPI.COMM_WORLD.rank == 0:
    pieces = []
    for *arrays, values in nodes:
        pieces.append(pyvista.UnstructuredGrid(*arrays))
        pieces[-1]["u"] = values
    grid = pyvista.merge(pieces)
    arguments.out.mkdir(parents=True, exist_ok=True)
    grid.save(arguments.out / "solution.vtu")
    print(f"Peak of u: {grid['u'].max():.2f}")
    if not arguments.no_plot:
        plotter = pyvista.Plotter(off_screen=True, window_size=(900, 800))
        colours = {"cmap": "RdBu_r", "clim": (-0.5, 0.5), "lighting": False}
        plotter.add_mesh(grid.slice_orthogonal(x=0.2, y=1e-3, z=1e-3), **colours)
        plotter.add_mesh(grid.outline(), color="grey")
        plotter.add_axes(zlabel="t", xlabel="x", ylabel="y")
        plotter.camera.azimuth = 15
        plotter.screenshot(arguments.out / "solution.png")
