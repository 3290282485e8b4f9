"""The simplest conventional method: SciPy's L-BFGS on the misfit of the whole record, from zero."""

import numpy as np
import scipy.optimize
from scipy.ndimage import laplace

import fem_isp

# The weight of Σ (Δp)², as a share of the misfit's mean curvature. It only damps the grid's own scale.
SMOOTHING = 1e-3


def least_squares(model, steps, is_done=lambda image: False):
    """The last iterate, and the steps taken. The source is known to lie within 0.95 of the origin."""
    disk = np.hypot(*np.meshgrid(*model.axes, indexing="ij")) < 0.95
    scale = np.sqrt(np.mean(model.data**2, axis=(1, 2), keepdims=True))
    white = np.random.default_rng(0).standard_normal(model.data.shape)
    curvature = np.mean((model.linearised().T @ (white / scale).ravel())[disk.ravel()] ** 2)

    def image(unknowns):
        values = np.zeros(disk.shape)
        values[disk] = unknowns
        return fem_isp.Image(model.axes, values)

    def objective(unknowns):
        p = image(unknowns).values
        residual, bend = (model(p) - model.data) / scale, laplace(p, mode="constant")
        value = np.sum(residual**2) / curvature + SMOOTHING * np.sum(bend**2)
        gradient = (model.linearised(p).T @ (residual / scale).ravel()).reshape(p.shape) / curvature
        return value / 2, (gradient + SMOOTHING * laplace(bend, mode="constant"))[disk]

    def after_step(unknowns):
        if is_done(image(unknowns)):
            raise StopIteration

    options = {"maxiter": steps, "maxcor": 20}
    found = scipy.optimize.minimize(
        objective, np.zeros(disk.sum()), jac=True, method="L-BFGS-B", callback=after_step, options=options
    )
    return image(found.x), found.nit
