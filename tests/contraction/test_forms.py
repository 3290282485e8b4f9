import numpy as np
import pytest
from dolfinx import fem
from dolfinx.fem import petsc
from exact import Manufactured, distance, gaussian_recording
from petsc4py import PETSc

import fem_isp
from fem_isp.contraction.discretisation import separated


@pytest.mark.parallel([1, 2])
def test_our_solution_is_the_fixed_point_of_the_exposed_problem():
    problem = Manufactured(1)
    recording = problem.recording(*fem_isp.box_sensors([1], [4], 1), np.linspace(0, 5, 81))
    settings = fem_isp.Contraction(cells=10, tolerance=1e-7)
    with fem_isp.Solver(problem.wave, contraction=settings) as solver:
        result, forms = solver.solve(recording), solver.forms
    matrix, load = petsc.assemble_matrix(fem.form(forms.a)), petsc.assemble_vector(fem.form(forms.L))
    matrix.assemble()
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    ksp, u = PETSc.KSP().create(matrix.comm), fem.Function(forms.iterate.function_space)
    ksp.setOperators(matrix + forms.data_matrix)
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.solve(load + forms.data_vector, u.x.petsc_vec)
    assert distance(forms.source(u).values, result.image.values) < 1e-6

    # c is 1.2 at its least, so a unit of time is √1.2 times the half-width.
    corner = [4.0, 1.5 * np.sqrt(1.2)]
    assert forms.to_user([1.0, 1.0]) == pytest.approx(corner)
    assert forms.to_unit([corner]) == pytest.approx(np.ones((1, 2)))


def test_a_new_number_in_a_formula_compiles_nothing(monkeypatch):
    forms, compile_form = [], separated.compile_form
    monkeypatch.setattr(separated, "compile_form", lambda form: forms.append(form) or compile_form(form))
    recording = gaussian_recording(*fem_isp.box_sensors([-1], [1], 1), np.linspace(0, 2, 41), (0.1,), 0.3)
    counts = []
    for formula in ("-0.2*sin(u)", "0.123*sin(u)"):
        settings = fem_isp.Contraction(cells=6)
        fem_isp.reconstruct(recording, fem_isp.WaveEquation(formula), contraction=settings, find_causes=False)
        counts.append(len({form.signature() for form in forms}))
    assert counts[0] == counts[1] > 0
