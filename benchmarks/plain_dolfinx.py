"""The contraction as one would first write it: Q3 with interior penalty, and LinearProblem each iteration.

Usage: plain_dolfinx.py TEST1.npz ITERATIONS. It gets the same weights, and MUMPS's Cholesky factor.
The time leaves out start-up and compilation.
"""

import json
import sys
import time

import numpy as np
from common import TEST1
from mpi4py import MPI
from scipy.interpolate import RegularGridInterpolator

import fem_isp

# isort: split
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

CELLS, STRENGTH, ETA, EPSILON, PENALTY = 11, 2.1, 0.5, 1e-4, 10.0
recording, comm = fem_isp.read(sys.argv[1]), MPI.COMM_WORLD
box = mesh.create_box(
    comm,
    [[-1, -1, 0], [1, 1, 2]],
    [CELLS] * 3,
    mesh.CellType.hexahedron,
    ghost_mode=mesh.GhostMode.shared_facet,
)
space = fem.functionspace(box, ("Lagrange", 3))
u, v, iterate = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
x, n, h = ufl.SpatialCoordinate(box), ufl.FacetNormal(box), 2 / CELLS
in_space = ufl.exp(2 * STRENGTH * (x[0] ** 2 + x[1] ** 2))
weight = in_space * ufl.exp(-2 * STRENGTH * ETA * x[2] ** 2)
dx, ds, dS = (measure(degree=7) for measure in (ufl.dx, ufl.ds, ufl.dS))


def on_sides(traces, axis):
    """The traces of the two sides across an axis, interpolated into a Function."""

    def values(points):
        result = np.zeros(points.shape[1])
        for side in (-1, 1):
            sensors = np.flatnonzero(recording.normals[:, axis] == side)
            sensors = sensors[np.argsort(recording.sensors[sensors, 1 - axis])]
            table = RegularGridInterpolator(
                (recording.sensors[sensors, 1 - axis], recording.t),
                traces[sensors],
                bounds_error=False,
                fill_value=None,
            )
            here = np.isclose(points[axis], side)
            result[here] = table(points[[1 - axis, 2]][:, here].T)
        return result

    function = fem.Function(space)
    function.interpolate(values)
    return function


def wave(w):
    return w.dx(2, 2) - w.dx(0, 0) - w.dx(1, 1)


def slope(w):
    return ufl.dot(ufl.grad(w), n)


at_start = ufl.conditional(n[2] < -0.5, 1, 0)
h2 = u * v + ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v)))
forcing = TEST1["nonlinearity"](
    x, x[2], iterate, iterate.dx(2), ufl.as_vector([iterate.dx(0), iterate.dx(1)])
)
a = (weight * wave(u) * wave(v) + EPSILON * in_space * h2) * dx
a += PENALTY / h * ufl.avg(weight) * ufl.jump(ufl.grad(u), n) * ufl.jump(ufl.grad(v), n) * dS
a += 1e4 * weight * at_start * u.dx(2) * v.dx(2) * ds
load = weight * forcing * wave(v) * dx
for axis in (0, 1):
    f, g = on_sides(recording.pressure, axis), on_sides(recording.normal_derivative, axis)
    a += n[axis] ** 2 * weight * (1e4 * u * v + 1e3 * slope(u) * slope(v)) * ds
    load += n[axis] ** 2 * weight * (1e4 * f * v + 1e3 * g * slope(v)) * ds

options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, load, petsc_options_prefix="plain_", petsc_options=options)
start = time.perf_counter()
for _ in range(int(sys.argv[2])):
    iterate.x.array[:] = problem.solve().x.array
seconds = time.perf_counter() - start

truth = TEST1["source"](x)
error, size = (
    comm.allreduce(fem.assemble_scalar(fem.form(at_start * w**2 * ds))) for w in (iterate - truth, truth)
)
if comm.rank == 0:
    unknowns = space.dofmap.index_map.size_global
    print(json.dumps({"seconds": seconds, "error": 100 * np.sqrt(error / size), "unknowns": unknowns}))
