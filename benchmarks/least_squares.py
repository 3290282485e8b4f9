"""The conventional method, as a sceptic would write it: SciPy's L-BFGS from zero, on a record that grows."""

from dataclasses import replace

import numpy as np
import scipy.optimize
from scipy.ndimage import gaussian_filter

import fem_isp


def least_squares(
    recording, wave, resolution, *, growth=0.1, steps=15, blur=1.0, is_done=lambda image: False
):
    """The last iterate, and the steps taken. The source is known to lie within 0.95 of the origin.

    The record's end moves on by ``growth`` every ``steps`` steps, and the whole record gets 5 times as many.
    The source is a Gaussian blur of the unknowns, over ``blur`` spacings of the grid, which smooths it.
    """
    t, unknowns, taken = recording.t, None, 0
    parts = {"pressure": recording.pressure, "normal_derivative": recording.normal_derivative}
    parts = {name: part for name, part in parts.items() if part is not None}
    sizes = np.array([np.sqrt(np.mean(part**2)) for part in parts.values()])[:, None, None]
    for end in [*np.arange(2 * growth, t[-1] - growth / 2, growth), np.inf]:
        early = replace(recording, t=t[t < end], **{name: part[:, t < end] for name, part in parts.items()})
        model = fem_isp.ForwardModel(early, wave, resolution=resolution, region=(-1, 1, -1, 1))
        weights = np.clip((end - early.t) / growth, 0, 1) / sizes**2
        unknowns = np.zeros(model.inside.size) if unknowns is None else unknowns
        unknowns, image, count = _fit(
            model, weights, unknowns, blur, steps * (1 if end < np.inf else 5), is_done
        )
        taken += count
        if is_done(image):
            break
    return image, taken


def _fit(model, weights, start, blur, steps, is_done):
    disk = np.hypot(*np.meshgrid(*model.axes, indexing="ij")) < 0.95

    def image(unknowns):
        return fem_isp.Image(model.axes, gaussian_filter(unknowns.reshape(disk.shape), blur) * disk)

    def objective(unknowns):
        residual = model(p := image(unknowns).values) - model.data
        gradient = (model.linearised(p).T @ (weights * residual).ravel()).reshape(p.shape)
        return np.sum(weights * residual**2) / 2, gaussian_filter(gradient * disk, blur).ravel()

    def after_step(unknowns):
        if is_done(image(unknowns)):
            raise StopIteration

    options = {"maxiter": steps, "maxcor": 20, "ftol": 0, "gtol": 0}
    found = scipy.optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", callback=after_step, options=options
    )
    return found.x, image(found.x), found.nit
