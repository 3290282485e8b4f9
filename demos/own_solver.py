"""The contraction written with DOLFINx and a KSP of your own, on the space-time mesh. Run it with mpirun."""

import fem_isp  # Before DOLFINx, which some installations need.

# isort: split
import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

wave = fem_isp.WaveEquation(nonlinearity="-5*sin(u)")
sensors, _ = fem_isp.ring_sensors(64)
t = np.linspace(0, 2, 61)
recording = fem_isp.simulate("exp(-8*((x - 0.2)**2 + y**2))", wave, sensors=sensors, t=t, resolution=0.05)

with fem_isp.Solver(wave, contraction=fem_isp.Contraction(cells=6, tolerance=1e-7)) as solver:
    ours = solver.solve(recording).image.values
    forms = solver.forms

u, load = forms.iterate, fem.form(forms.L)
matrix = assemble_matrix(fem.form(forms.a))
matrix.assemble()
ksp = PETSc.KSP().create(matrix.comm)
ksp.setOperators(matrix + forms.data_matrix)
ksp.setType("preonly")
ksp.getPC().setType("cholesky")
ksp.getPC().setFactorSolverType("mumps")

u.x.array[:] = 0.0
for _ in range(15):
    right = assemble_vector(load)
    right.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    ksp.solve(right + forms.data_vector, u.x.petsc_vec)
    u.x.scatter_forward()

difference = np.nanmax(np.abs(forms.source(u).values - ours)) / np.nanmax(np.abs(ours))
PETSc.Sys.Print(f"p differs from fem_isp's own by {difference:.1e}")
