"""The functional as UFL forms on a mesh of space and time (1D + t and 2D + t)."""

import functools

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from fem_isp.contraction.discretisation.binding import Binding
from fem_isp.contraction.discretisation.product import ProductSpace
from fem_isp.contraction.discretisation.space import HermiteSpace
from fem_isp.contraction.functional import Jet
from fem_isp.contraction.terms.problem import Problem
from fem_isp.runtime.compiling import compile_form
from fem_isp.runtime.errors import InputError


class SpaceTimeMesh:
    """The mesh with time as its last axis, and the numbering that ties it to a product space. Collective."""

    def __init__(self, product: ProductSpace) -> None:
        times = product.time.grid.axes[0]
        self.space = HermiteSpace(product.space.grid.extruded(times), product.comm)
        self._product = product
        self._blocks = product.positions(*np.divmod(self.space.vertices, times.size)).astype(PETSc.IntType)
        #: Where each of DOLFINx's local degrees of freedom stands in a vector of the product space.
        self.positions = self._blocks.ravel()[np.argsort(self.space.dofs.ravel())]

    def read(self, vector: PETSc.Vec, function: fem.Function) -> None:
        """Copy a vector of the product space into a Function on this mesh."""
        local = PETSc.Vec().createSeq(self.positions.size, comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(self.positions, comm=PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(vector, wanted, local, None)
        scatter.scatter(vector, local)
        function.x.array[:] = local.array_r
        scatter.destroy()

    def add_values(self, local: np.ndarray, vector: PETSc.Vec) -> None:
        """Add values at the first of this rank's degrees of freedom to a vector of the product space."""
        vector.setValues(self.positions[: local.size], local, addv=True)
        vector.assemble()

    def add_matrix(self, form: ufl.Form, matrix: PETSc.Mat) -> None:
        """Add a bilinear form to a matrix of the product space."""
        size = self._product.block_size
        blocks = scipy.sparse.bsr_array(self.space.matrix(compile_form(form)), blocksize=(size, size))
        numbers = self._blocks[:, 0] // size
        for row, (first, last) in enumerate(zip(blocks.indptr, blocks.indptr[1:], strict=False)):
            values = blocks.data[first:last].transpose(1, 0, 2).ravel()
            matrix.setValuesBlocked(numbers[row], numbers[blocks.indices[first:last]], values, addv=True)
        matrix.assemble()


class SpaceTimeForms:
    """a(u, v) = L(v) without the data terms, and its assembly into a product space. Collective."""

    def __init__(self, space_time: SpaceTimeMesh, problem: Problem) -> None:
        self.mesh, space, dimension = space_time, space_time.space, problem.symbols.dimension
        if (problem.loss_order or 1) < 1:
            raise InputError("a `loss` of an order below 1 recalls the past, which no space-time form can")
        self.iterate = fem.Function(space.function_space, name="u")
        trial, test = ufl.TrialFunction(space.function_space), ufl.TestFunction(space.function_space)
        pairs = ((f, f.dx(dimension)) for f in (trial, test, self.iterate))
        u, v, previous = ([Jet.in_space_time(f, dimension) for f in pair] for pair in pairs)
        start = mesh.locate_entities_boundary(space.mesh, dimension, lambda x: np.isclose(x[dimension], 0))
        ds = ufl.ds(1, domain=space.mesh, subdomain_data=mesh.meshtags(space.mesh, dimension, start, 1))
        binding = Binding(space, problem.symbols)

        # Without the zero term, L would have no test function where F and q are zero.
        self.a, self.L = 0, fem.Constant(space.mesh, 0.0) * test * space.dx(1)
        for term in problem.terms:
            measure = ds(1, degree=term.degree) if term.at_start else space.dx(term.degree)
            bilinear = term.bilinear + term.varying
            self.a += binding.bind(bilinear, term.degree, u=u, v=v, previous=previous) * measure
            self.L += binding.bind(term.linear, term.degree, v=v, previous=previous) * measure

    def add_load(self, iterate: PETSc.Vec, vector: PETSc.Vec) -> None:
        self.mesh.read(iterate, self.iterate)
        self.mesh.add_values(fem.assemble_vector(self._load).array, vector)

    @functools.cached_property
    def _load(self) -> fem.Form:
        return compile_form(self.L)
