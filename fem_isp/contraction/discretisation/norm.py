"""The norm in which the theorem contracts."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_isp.contraction.discretisation.banded import turn_all
from fem_isp.contraction.discretisation.product import ProductSpace
from fem_isp.contraction.functional import COLLOCATION_DEGREE
from fem_isp.contraction.terms.problem import Problem, blamed_on
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import together

_LARGEST_WEIGHT = 1e140  # The largest Carleman weight W, so that W² times derivatives cannot overflow.


class WeightedNorm:
    """(∫ W² (u² + u_t² + |∇u|²))^½ over the domain, by quadrature. Making it checks W. Collective.

    ``inside`` says which Gauss points lie in the domain. Beyond the sensors, little but the regulariser
    constrains u, so an iterative solve converges slowly there. The norm leaves that part out.
    """

    def __init__(self, product: ProductSpace, problem: Problem, inside: np.ndarray) -> None:
        self._product, space = product, product.space
        self._rule, points = product.time_rule(COLLOCATION_DEGREE), space.gauss_points(COLLOCATION_DEGREE)
        with blamed_on("`weight`"):
            weight = problem.symbols.tabulate(problem.weight, points, self._rule.times).T
            # The built-in weight is positive, but may underflow to zero, so it is not checked.
            if problem.has_own_weight:
                together(product.comm, lambda: _require_positive(weight, points, self._rule.times))
        if product.comm.allreduce(not (weight < _LARGEST_WEIGHT).all()):
            raise InputError("the Carleman weight overflows: lower `lambda_`, or move `x0` nearer the domain")
        self._box = box = product.box_rule(COLLOCATION_DEGREE)
        self._inside = box.embedded(inside)
        self._roots = box.embedded(weight.T * np.sqrt(np.outer(self._rule.weights, box.weights * inside)))
        count = space.grid.dimension + 1
        self._orders = [(0,) * count, *map(tuple, np.eye(count, dtype=int).tolist())]
        self._at_start = product.time_rule(None).basis[0]

    def at_start(self, vector: PETSc.Vec) -> float:
        """The plain root sum of squares of u(·, 0) over the domain."""
        values = self._values(self._product.table(vector, "F") @ self._at_start.T)
        return float(np.sqrt(self._product.comm.allreduce(np.vdot(values, values))))

    def largest(self, vector: PETSc.Vec) -> float:
        """The sup norm over the domain, at the ends of the cells in time."""
        values = self._values(self._product.table(vector, "F")[:, ::2])
        return self._product.comm.allreduce(float(np.abs(values).max(initial=0.0)), op=MPI.MAX)

    def __call__(self, vector: PETSc.Vec) -> float:
        rows, square = self._box.rows(self._product.table(vector, "F")), 0.0
        with np.errstate(all="ignore"):
            for batch, fields in self._box.derivatives(rows, self._rule, self._orders):
                square += sum(np.linalg.norm(self._roots[batch] * field) ** 2 for field in fields.values())
        return float(np.sqrt(self._product.comm.allreduce(square)))

    def _values(self, table: np.ndarray) -> np.ndarray:
        """Each column's function of space, at the Gauss points in the domain."""
        return turn_all(self._box.rows(table), [along[0] for along in self._box.banded]) * self._inside


def _require_positive(weight: np.ndarray, points: np.ndarray, times: np.ndarray) -> None:
    for i, k in np.argwhere(~(weight > 0))[:1]:
        place = ", ".join(f"{x:.3g}" for x in points[i])
        raise InputError(
            f"it must be positive, but is {weight[i, k]:.3g} at x = ({place}), t = {times[k]:.3g}"
        )
