"""The tensor solver's preconditioner: the matrix's diagonal, in a product of modes along every axis.

Along an axis of space, the modes are those of a beam that the data on its two faces clamp. On a box they
nearly diagonalise the functional. On any other shape the diagonal is still exact, so CG finds the same
answer, but in many more steps.

Where the mesh is finer than the rows of sensors, some functions of an axis vanish at every row. A product of
two such *unseen* functions is zero at all the sensors, whatever it does along the third axis, so nothing
clamps it. Those products get a diagonal of their own, which is added. That halves the steps.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from mpi4py import MPI
from petsc4py import PETSc

from fem_isp.contraction.discretisation.axes import box_entries, line_basis
from fem_isp.contraction.discretisation.banded import Banded, turn_all
from fem_isp.contraction.discretisation.coefficients import Integral
from fem_isp.contraction.discretisation.observation import SensorWeights
from fem_isp.contraction.discretisation.product import ProductSpace
from fem_isp.contraction.linear.time_modes import ByMode
from fem_isp.runtime.parallel import on_root

# Two Gauss points a cell leave the mass matrix singular, so this fraction of its diagonal is added. Values
# from 0.1 to 0.3 give the fewest Krylov steps.
_LUMPED = 0.15
_UNSEEN = 0.05  # A function is unseen if its mean square at the sensors is under this fraction of the usual.
_BATCH = 2**20  # Sensors are taken in batches whose products of modes hold about this many values.

#: For each axis, a matrix with one mode a column.
type Basis = Sequence[np.ndarray]
type _Rows = Iterator[tuple[np.ndarray, np.ndarray, int]]


class _LineModes(NamedTuple):
    """The modes along one axis, a column each, with the smoothest first."""

    clamped: np.ndarray
    free: np.ndarray
    unseen: np.ndarray


class _Diagonal(NamedTuple):
    """Σ S ⊗ T in a basis of space: for each product, S's diagonal, T, and the derivatives in T."""

    in_space: np.ndarray
    in_time: np.ndarray
    orders: np.ndarray


class TensorModes(ByMode):
    """It holds little more than its share of one vector. Collective."""

    def __init__(self, product: ProductSpace, integrals: Sequence[Integral], data: SensorWeights) -> None:
        space, comm = product.space, product.comm
        at_sensors = [line_basis(*pair)[:2] for pair in zip(space.grid.axes, data.points.T, strict=True)]
        parts = [_line_matrices(axis, integrals, data, basis) for axis, basis in enumerate(at_sensors)]
        matrices = [comm.allreduce(part) for part in parts]
        # Eigenvectors of equal eigenvalues may differ between processors, so one rank finds them all.
        bases = on_root(comm, lambda: _bases([_line_modes(*each) for each in matrices]))
        self._bases = [list(map(Banded, basis)) for basis in bases]

        diagonals = []
        for basis in bases:
            rows = [*_term_diagonals(integrals, basis), *_data_diagonals(data, at_sensors, basis)]
            diagonals.append(_Diagonal(*map(np.array, zip(*rows, strict=True))))
            comm.Allreduce(MPI.IN_PLACE, diagonals[-1].in_space)
        in_space, in_time, orders = diagonals[0]
        smooth = np.tensordot(in_space[orders > 0, 0], in_time[orders > 0], 1)
        rough = np.tensordot(in_space[orders == 0].mean(axis=1), in_time[orders == 0], 1)

        last = np.array(space.grid.kept.shape)
        entries = box_entries(space.grid, space.vertices[: space.vertex_map.size_local], 0 * last, last)
        super().__init__(product, smooth, rough, entries, in_space.shape[1])
        mine = self.modes[self.mine]
        self._diagonals = [np.sum((mine @ d.in_time) * mine, axis=2).T @ d.in_space for d in diagonals]

    def solve(self, number: int, right: np.ndarray) -> np.ndarray:
        solution = np.zeros_like(right)
        for basis, diagonal in zip(self._bases, self._diagonals, strict=True):
            by_mode = turn_all(right[None], [modes.transpose for modes in basis]) / diagonal[number]
            solution += turn_all(by_mode, basis)[0]
        return solution

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        counts = ", ".join(" x ".join(str(modes.matrix.shape[1]) for modes in basis) for basis in self._bases)
        viewer.printfASCII(f"the diagonal in {len(self.modes)} modes in time, and {counts} in space\n")


def _line_matrices(
    axis: int, integrals: Sequence[Integral], data: SensorWeights, at_sensors: np.ndarray
) -> np.ndarray:
    """This rank's part of four matrices, for functions of one axis.

    The stiffness is that of J's integrals, where nothing varies along the other axes. The mass is theirs
    where a function is rough along another. Then come the data terms of the sensors that face along this
    axis, and those in f of the sensors that stand in rows across it.
    """
    stiffness, mass, ends, rows = matrices = np.zeros((4, *at_sensors.shape[2:] * 2))
    for rule, _, coefficients in integrals:
        basis, block = rule.bases[axis], (rule.functions[axis],) * 2
        others = tuple(other for other in range(len(rule.shape)) if other != axis)
        for trial, test, in_space, in_time in coefficients:
            j, k = trial[1 + axis], test[1 + axis]
            matrix = basis[k].T * (in_space.reshape(rule.shape).sum(axis=others) * in_time.sum()) @ basis[j]
            if (sum(trial), sum(test)) == (j, k):
                stiffness[block] += matrix
            elif trial == test and (j, sum(trial)) == (0, 2):
                mass[block] += matrix
    facing, (value, slope) = data.normals[:, axis] ** 2, at_sensors
    ends += value.T * (data.weights[0] * facing) @ value + slope.T * (data.weights[1] * facing**2) @ slope
    rows += value.T * (data.weights[0] * (1 - facing)) @ value
    return matrices


def _line_modes(stiffness: np.ndarray, mass: np.ndarray, ends: np.ndarray, rows: np.ndarray) -> _LineModes:
    mass = mass + _LUMPED * np.diag(mass.diagonal())
    seen, functions = scipy.linalg.eigh(rows, mass)
    unseen = functions[:, seen < _UNSEEN * seen.mean()]
    return _LineModes(
        clamped=scipy.linalg.eigh(stiffness + ends, mass)[1],
        free=scipy.linalg.eigh(stiffness, mass)[1],
        unseen=unseen @ np.linalg.eigh(unseen.T @ stiffness @ unseen)[1],
    )


def _bases(lines: Sequence[_LineModes]) -> list[Basis]:
    """The clamped modes; then, for each axis, its free modes times the unseen ones of the others."""
    unseen = [[line.free if line is free else line.unseen for line in lines] for free in lines]
    unseen = [basis for basis in unseen if len(basis) > 1 and all(modes.size for modes in basis)]
    return [[line.clamped for line in lines], *unseen]


def _term_diagonals(integrals: Sequence[Integral], basis: Basis) -> _Rows:
    """This rank's part of each row of a ``_Diagonal``, for J's integrals."""
    for integral in integrals:
        rule = integral.rule
        by_axis = zip(rule.bases, basis, rule.functions, strict=True)
        at_points = [functions @ modes[part] for functions, modes, part in by_axis]
        for orders in sorted({(each.trial[0], each.test[0]) for each in integral.coefficients}):
            alike = [each for each in integral.coefficients if (each.trial[0], each.test[0]) == orders]
            diagonals = []
            for trial, test, in_space, _ in alike:
                along = zip(at_points, trial[1:], test[1:], strict=True)
                squares = [Banded((modes[j] * modes[k]).T) for modes, j, k in along]
                diagonals.append(turn_all(in_space[None], squares)[0])
            yield np.sum(diagonals, axis=0), integral.in_time(alike[0]), sum(k % 3 for k in orders)


def _data_diagonals(data: SensorWeights, at_sensors: Sequence[np.ndarray], basis: Basis) -> _Rows:
    """The rows of a ``_Diagonal`` for the data terms in f and in g, wherever the sensors stand."""
    tables = [values @ modes for values, modes in zip(at_sensors, basis, strict=True)]

    def diagonal(weights: np.ndarray, one: int | None = None, other: int | None = None) -> np.ndarray:
        """Σ over sensors, of a mode's derivative along one axis times that along another."""
        first, *rest = (table[int(k == one)] * table[int(k == other)] for k, table in enumerate(tables))
        total = np.zeros((first.shape[1], int(np.prod([part.shape[1] for part in rest]))))
        sensors, step = np.flatnonzero(weights), max(1, _BATCH // total.shape[1])
        for batch in (sensors[start : start + step] for start in range(0, sensors.size, step)):
            products = weights[batch, None]
            for part in rest:
                products = (products[:, :, None] * part[batch, None]).reshape(batch.size, -1)
            total += first[batch].T @ products
        return total.ravel()

    yield diagonal(data.weights[0]), data.in_time[0], 0
    pairs = itertools.product(enumerate(data.normals.T), repeat=2)
    in_g = [diagonal(data.weights[1] * m * n, j, k) for (j, m), (k, n) in pairs]
    yield np.sum(in_g, axis=0), data.in_time[1], 0
