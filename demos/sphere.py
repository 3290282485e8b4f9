"""Three dimensions: a source with a nonlinear F, inside a sphere of sensors."""

import argparse
import logging
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fem_isp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/sphere"))
parser.add_argument("--cells", type=int, default=6)
arguments = parser.parse_args()
is_root = MPI.COMM_WORLD.rank == 0
logging.basicConfig(level=logging.ERROR, format="%(message)s")
logging.getLogger("fem_isp").setLevel(logging.INFO if is_root else logging.ERROR)

wave = fem_isp.WaveEquation(nonlinearity="-3*sin(u) - 0.3*u_t")
source = "2*exp(-7*((x - 0.2)**2 + y**2 + z**2)) + exp(-9*((x + 0.3)**2 + (y - 0.2)**2 + z**2))"
sensors, normals = fem_isp.sphere_sensors(800)
recording = fem_isp.simulate(
    source,
    wave,
    sensors=sensors,
    normals=normals,
    t=np.linspace(0, 1.8, 46),
    noise=0.05,
    resolution=0.45 / arguments.cells,
)
result = fem_isp.reconstruct(recording, wave, contraction=fem_isp.Contraction(cells=arguments.cells))
result.save(arguments.out)

inside = np.isfinite(result.image.values)
truth = fem_isp.sample(source, result.image.axes).values[inside]
if is_root:
    error = np.linalg.norm(result.image.values[inside] - truth) / np.linalg.norm(truth)
    print(f"Relative L2 error {error:.1%} after {result.iterations} iterations; pictures in {arguments.out}")
