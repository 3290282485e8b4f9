"""Functions of position (c, q, a source), in every form in which a user may give one."""

from collections.abc import Callable
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from scipy.spatial import cKDTree

from fem_isp.equation.formula import parse_field
from fem_isp.equation.pointwise import Pointwise, placeholder_mesh
from fem_isp.equation.unknowns import Unknown
from fem_isp.geometry.image import Image
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import any_size, fingerprint, together

#: A number, a formula in x, y and z, an Image, a UFL expression or Function on any mesh, or a
#: function of x that returns UFL or, as in ``Function.interpolate``, NumPy values.
type Field = float | str | Image | ufl.core.expr.Expr | Callable[..., Any]

# Each mesh's search trees, cached since a Function of space and time is evaluated in every iteration.
_TREES: WeakKeyDictionary[mesh.Mesh, tuple[bytes, Any]] = WeakKeyDictionary()


def sample(field: Field, points: np.ndarray, name: str) -> np.ndarray:
    """The field's values at ``points`` (n, d). Collective if it holds a Function."""
    if isinstance(field, str):
        field = parse_field(field)
    if isinstance(field, Image):
        return field.at(points)
    if isinstance(field, Real):
        return np.full(len(points), float(field))
    if not isinstance(field, ufl.core.expr.Expr):
        if not callable(field):
            raise InputError(f"{name} must be a number, a formula, an Image, a function of x, or UFL")
        try:
            field = ufl.as_ufl(field(ufl.SpatialCoordinate(placeholder_mesh(points.shape[1]))))
        except InputError:
            raise
        except Exception:
            return _call_with_arrays(field, points, name)
    if field.ufl_shape != ():
        raise InputError(f"{name} must be a scalar, but has shape {field.ufl_shape}")
    (values,) = Pointwise([field], [], lambda terminal: terminal_values(terminal, points))()
    return np.broadcast_to(values, len(points)).astype(float)


def terminal_values(terminal: ufl.core.expr.Expr, points: np.ndarray) -> np.ndarray:
    """A coordinate, Constant or Function of the user's at ``points``, with its components first."""
    if isinstance(terminal, ufl.SpatialCoordinate):
        return _in_3d(points).T
    if isinstance(terminal, fem.Constant | Unknown):
        return np.array(terminal.value, dtype=float)
    if isinstance(terminal, fem.Function):
        return _evaluate(terminal, points).T.reshape(*terminal.ufl_shape, len(points))
    raise InputError(f"UFL's {type(terminal).__name__} has no value at a single point")


def _call_with_arrays(function: Any, points: np.ndarray, name: str) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(function(points.T), len(points)).astype(float)
    except Exception as error:
        if not len(points):  # A rank may have no points, which ``np.vectorize`` and ``max`` refuse.
            return np.empty(0)
        raise InputError(f"{name} works with neither UFL nor NumPy coordinates: {error}") from error


def _in_3d(points: np.ndarray) -> np.ndarray:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _search_trees(domain: mesh.Mesh) -> tuple[geometry.BoundingBoxTree, cKDTree]:
    """Search trees of this rank's cells and of their midpoints. They are cached until the mesh moves."""
    if _TREES.get(domain, [None])[0] != (key := fingerprint(domain.geometry.x)):
        tdim = domain.topology.dim
        owned = np.arange(domain.topology.index_map(tdim).size_local, dtype=np.int32)
        domain.topology.create_connectivity(tdim, tdim)
        midpoints = cKDTree(mesh.compute_midpoints(domain, tdim, owned))
        _TREES[domain] = key, (geometry.bb_tree(domain, tdim, entities=owned), midpoints)
    return _TREES[domain][1]


def _evaluate(function: fem.Function, points: np.ndarray) -> np.ndarray:
    """Values at each rank's own points. Outside its mesh, a Function takes the nearest cell's value."""
    element = function.ufl_element()
    if element.is_mixed:
        parts = [function.sub(i).collapse() for i in range(element.num_sub_elements)]
        return np.hstack([_evaluate(part, points) for part in parts])
    if element.is_quadrature or np.iscomplexobj(function.x.array):
        kind = "has values at its quadrature points only" if element.is_quadrature else "is complex"
        raise InputError(f"the Function {function.name!r} {kind}: give a real one in a Lagrange or DG space")
    domain = function.function_space.mesh
    comm, (tree, midpoints) = domain.comm, _search_trees(domain)
    size = int(np.prod(function.ufl_shape))

    def offer(asked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if midpoints.n == 0 or len(asked) == 0:
            return np.full(len(asked), np.inf), np.zeros((len(asked), size))
        asked = asked.astype(domain.geometry.x.dtype)
        distance, cells = midpoints.query(asked)
        where = midpoints.data[cells].astype(asked.dtype)
        candidates = geometry.compute_collisions_points(tree, asked)
        hits = geometry.compute_colliding_cells(domain, candidates, asked)
        inside = np.diff(hits.offsets) > 0
        cells[inside] = hits.array[hits.offsets[:-1][inside]]
        where[inside], distance[inside] = asked[inside], 0.0
        return distance, function.eval(where, cells.astype(np.int32)).reshape(len(asked), size)

    everyones = any_size(comm).allgather(_in_3d(points))
    offers = together(comm, lambda: [offer(asked) for asked in everyones])
    distances, values = zip(*any_size(comm).alltoall(offers), strict=True)
    return np.array(values, dtype=float)[np.argmin(distances, axis=0), np.arange(len(points))]
