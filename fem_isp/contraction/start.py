"""The iteration's starting guess."""

import inspect
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_isp.contraction.system import System
from fem_isp.equation.wave import finite_sample
from fem_isp.geometry.image import Image, padded


def interpolate_guess(system: System, guess: Any, u: PETSc.Vec) -> None:
    """Set ``u`` to a field of x, a function of (x, t) or a space-time Function. Collective."""
    product, scaling = system.product, system.scaling
    dimension, axis = scaling.centre.size, product.time.grid.axes[0]
    times = np.linspace(0, axis[-1], 3 * axis.size - 2)
    if isinstance(guess, Image):
        # An earlier result is NaN outside its domain.
        guess = padded(guess)
    function = fem.Function(product.space.function_space)

    def values(t: float, x: np.ndarray) -> np.ndarray:
        field, points = guess, scaling.to_user(x[:dimension].T)
        if isinstance(guess, fem.Function) and guess.function_space.mesh.topology.dim > dimension:
            points = np.pad(points, ((0, 0), (0, 1)), constant_values=t)
        elif inspect.isfunction(guess) and len(inspect.signature(guess).parameters) == 2:
            field = partial(lambda t, x: guess(x, t), t)
        return finite_sample(field, points, "the starting guess", product.comm)

    slices = []
    for t in times:
        function.interpolate(partial(values, float(scaling.duration * t)))
        slices.append(function.x.array[product.space.dofs.ravel()])
    in_time = np.linalg.pinv(product.time.tabulate(times[:, None]).toarray())
    product.store((in_time @ np.array(slices)).T, u, add_ghosts=False)
