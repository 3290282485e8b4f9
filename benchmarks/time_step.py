"""The time step's rate, and the share of the memory bandwidth that it reaches. Run under mpiexec."""

import json
import time

import numpy as np
from mpi4py import MPI

import fem_isp.runtime.backend
from fem_isp.marching import nodes
from fem_isp.marching.line import Line
from fem_isp.marching.stepper import Stepper

comm = MPI.COMM_WORLD


def seconds(task, repeats):
    task()
    comm.Barrier()
    start = time.perf_counter()
    for _ in range(repeats):
        task()
    comm.Barrier()
    return (time.perf_counter() - start) / repeats


def measure(cells, formula):
    grid = nodes.Nodes([Line(-1, 2 / cells, cells, 4)] * 2, comm)
    stepper = Stepper(grid, fem_isp.WaveEquation(nonlinearity=formula), 1.0, 1.0)
    state = stepper.start(np.random.default_rng(0).random(grid.size))
    operators = [stepper._wave, stepper._wave, *filter(None, stepper._gradient)]
    # The least that a step must move: each matrix (value, column, row start) and its two vectors.
    traffic = sum(
        12 * operator.matrix.getInfo()["nz_used"] + 20 * np.prod(grid.shape) for operator in operators
    )
    repeats = max(20, 400_000 // cells**2 * 4)
    step = seconds(lambda: stepper.step(1, state), repeats)
    products = seconds(lambda: [operator(state.u) for operator in operators], repeats)
    return (
        f"{np.prod(grid.shape) / step / 1e6:.0f} million node-steps a second; "
        f"{products / step:.0%} of it in PETSc's "
        f"products; {traffic / step / bandwidth:.0%} of the bandwidth"
    )


a, b = np.ones((2, 40_000_000))
bandwidth = comm.size * 3 * a.nbytes / seconds(lambda: np.add(a, b, out=a), 10)
results = {"memory bandwidth (a += b on 640 MB a rank)": f"{bandwidth / 1e9:.0f} GB/s"}
for cells in (60, 300):
    for formula in (None, "min(exp(u), 100) + grad_norm"):
        results[f"time step, {4 * cells + 1}² nodes, F = {formula or 0}"] = measure(cells, formula)
if comm.rank == 0:
    print(json.dumps(results))
