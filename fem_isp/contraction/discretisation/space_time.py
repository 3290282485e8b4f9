"""The functional as UFL forms on a mesh of space and time (1D + t and 2D + t)."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la, mesh
from petsc4py import PETSc

from fem_isp.contraction import functional
from fem_isp.contraction.discretisation.problem import ScaledProblem, Weights
from fem_isp.contraction.discretisation.product import ProductSpace
from fem_isp.contraction.discretisation.scaling import Scaling
from fem_isp.contraction.discretisation.space import HermiteSpace
from fem_isp.contraction.functional import COLLOCATION_DEGREE, EXACT_DEGREE, Jet
from fem_isp.equation.wave import WaveEquation
from fem_isp.runtime.compiling import compile_form
from fem_isp.runtime.errors import InputError


@dataclass(frozen=True)
class Forms:
    """The functional's normal equations a(u, v) = L(v) on the unit domain, without the data terms.

    Attributes:
        a: The residual, the regulariser and the initial velocity.
        L: The terms in F(u_n) and q.
        iterate: u_n.
    """

    a: ufl.Form
    L: ufl.Form
    iterate: fem.Function


class SpaceTimeMesh:
    """The mesh with time as its last axis, and the numbering that ties it to a product space. Collective."""

    def __init__(self, product: ProductSpace) -> None:
        if product.space.grid.dimension == 3:
            raise InputError("DOLFINx has no 4D cell, so there is no space-time mesh for a 3D problem")
        times = product.time.grid.axes[0]
        self.space = HermiteSpace(product.space.grid.extruded(times), product.comm)
        self._product = product
        self._positions = product.positions(*np.divmod(self.space.vertices, times.size)).astype(PETSc.IntType)

    def read(self, vector: PETSc.Vec, function: fem.Function) -> None:
        """Copy a vector of the product space into a Function on this mesh."""
        local = PETSc.Vec().createSeq(self._positions.size, comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(self._positions.ravel(), comm=PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(vector, wanted, local, None)
        scatter.scatter(vector, local)
        function.x.array[self.space.dofs.ravel()] = local.array_r
        scatter.destroy()

    def add_vector(self, local: la.Vector, vector: PETSc.Vec) -> None:
        """Add this rank's contribution to a vector of the product space."""
        vector.setValues(self._positions.ravel(), local.array[self.space.dofs.ravel()], addv=True)
        vector.assemble()

    def add_matrix(self, form: fem.Form, matrix: PETSc.Mat) -> None:
        """Add a bilinear form to a matrix of the product space."""
        size = self._product.block_size
        blocks = scipy.sparse.bsr_array(self.space.matrix(form), blocksize=(size, size))
        numbers = self._positions[:, 0] // size
        for row, (first, last) in enumerate(zip(blocks.indptr, blocks.indptr[1:], strict=False)):
            values = blocks.data[first:last].transpose(1, 0, 2).ravel()
            matrix.setValuesBlocked(numbers[row], numbers[blocks.indices[first:last]], values, addv=True)
        matrix.assemble()


class SpaceTimeForms:
    """The forms, and their assembly by DOLFINx into a product space's vectors and matrices. Collective."""

    def __init__(self, product: ProductSpace, wave: WaveEquation, scaling: Scaling) -> None:
        self.mesh = SpaceTimeMesh(product)
        space, dimension = self.mesh.space, scaling.centre.size
        self._problem = problem = ScaledProblem(space, wave, scaling)
        iterate = fem.Function(space.function_space, name="u")
        self._u, self._v, u_n = (
            Jet.in_space_time(f, dimension)
            for f in (
                ufl.TrialFunction(space.function_space),
                ufl.TestFunction(space.function_space),
                iterate,
            )
        )
        t = ufl.SpatialCoordinate(space.mesh)[dimension]
        self._weight = problem.space_weight * functional.time_weight(t, problem.eta, problem.strength)
        start = mesh.locate_entities_boundary(space.mesh, dimension, lambda x: np.isclose(x[dimension], 0))
        tags = mesh.meshtags(space.mesh, dimension, start, 1)
        self._at_start = ufl.ds(
            1, domain=space.mesh, subdomain_data=tags, metadata={"quadrature_degree": EXACT_DEGREE}
        )

        forcing = problem.forcing(t, u_n.value, u_n.t, u_n.grad)
        linear = self._weight * functional.load(forcing, self._v, problem.c) * space.dx(COLLOCATION_DEGREE)
        linear += self._initial_velocity(problem.q)
        self.forms = Forms(self._bilinear(problem.c), linear, iterate)
        self._load: fem.Form | None = None

    def set_weights(self, weights: Weights) -> None:
        self._problem.set_weights(weights)

    def add_matrix(self, matrix: PETSc.Mat, *, elliptic: bool = False) -> None:
        self.mesh.add_matrix(compile_form(self._bilinear(0.0) if elliptic else self.forms.a), matrix)

    def add_load(self, iterate: PETSc.Vec, vector: PETSc.Vec) -> None:
        self._load = self._load or compile_form(self.forms.L)
        self.mesh.read(iterate, self.forms.iterate)
        self.mesh.add_vector(fem.assemble_vector(self._load), vector)

    def _bilinear(self, c: object) -> ufl.Form:
        u, v, problem, dx = self._u, self._v, self._problem, self.mesh.space.dx
        return (
            self._weight * functional.residual(u, v, c) * dx(COLLOCATION_DEGREE)
            + problem.epsilon * problem.space_weight * functional.regulariser(u, v) * dx(EXACT_DEGREE)
            + self._initial_velocity(u.t)
        )

    def _initial_velocity(self, velocity: ufl.core.expr.Expr) -> ufl.Form:
        term = functional.initial_velocity(velocity, self._v)
        return self._problem.velocity_weight * self._weight * term * self._at_start
