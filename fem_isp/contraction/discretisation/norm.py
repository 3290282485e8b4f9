"""The norm in which the theorem contracts."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_isp.contraction.discretisation.product import ProductSpace
from fem_isp.contraction.functional import COLLOCATION_DEGREE
from fem_isp.contraction.terms.problem import Problem, blamed_on
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import together

# W² must leave room for the derivatives and the sums that multiply it.
_LARGEST_WEIGHT = 1e140


class WeightedNorm:
    """(∫ W² (u² + u_t² + |∇u|²))^½ over the domain, by quadrature. Making it checks W. Collective.

    ``inside`` says which Gauss points lie in the domain. Beyond the sensors, little but the regulariser
    holds u, so an iterative solve is slow to settle there; and it has no need to.
    """

    def __init__(self, product: ProductSpace, problem: Problem, inside: np.ndarray) -> None:
        self._product, space = product, product.space
        self._rule, points = product.time_rule(COLLOCATION_DEGREE), space.gauss_points(COLLOCATION_DEGREE)
        with blamed_on("`weight`"):
            weight = problem.symbols.tabulate(problem.weight, points, self._rule.times).T
            # Ours is positive, but may underflow.
            if problem.has_own_weight:
                together(product.comm, lambda: _require_positive(weight, points, self._rule.times))
        if product.comm.allreduce(not (weight < _LARGEST_WEIGHT).all()):
            raise InputError("the Carleman weight overflows: lower `lambda_`, or move `x0` nearer the domain")
        # Two Gauss points share a cell's side equally.
        self._roots = weight[inside] * np.sqrt(np.prod(space.spacing / 2) * self._rule.weights)
        orders = np.vstack([np.zeros(space.grid.dimension), np.eye(space.grid.dimension)]).astype(int)
        self._value, *self._slopes = (
            space.tabulate(points[inside], derivative=tuple(order)) for order in orders
        )

        self._at_start = product.time_rule(None).basis[0][0]

    def at_start(self, vector: PETSc.Vec) -> float:
        """The plain root sum of squares of u(·, 0) over the domain."""
        values = self._value @ (self._product.table(vector) @ self._at_start)
        return float(np.sqrt(self._product.comm.allreduce(values @ values)))

    def largest(self, vector: PETSc.Vec) -> float:
        """The sup norm over the domain, at the ends of the cells in time."""
        values = self._value @ self._product.table(vector)[:, ::2]
        return self._product.comm.allreduce(float(np.abs(values).max(initial=0.0)), op=MPI.MAX)

    def __call__(self, vector: PETSc.Vec) -> float:
        table = self._product.table(vector)
        u, u_t = (table @ basis.T for basis in self._rule.basis[:2])
        pairs = [(self._value, u), (self._value, u_t), *((slope, u) for slope in self._slopes)]
        with np.errstate(all="ignore"):
            square = sum(np.linalg.norm(self._roots * (matrix @ part)) ** 2 for matrix, part in pairs)
        return float(np.sqrt(self._product.comm.allreduce(square)))


def _require_positive(weight: np.ndarray, points: np.ndarray, times: np.ndarray) -> None:
    for i, k in np.argwhere(~(weight > 0))[:1]:
        place = ", ".join(f"{x:.3g}" for x in points[i])
        raise InputError(
            f"it must be positive, but is {weight[i, k]:.3g} at x = ({place}), t = {times[k]:.3g}"
        )
