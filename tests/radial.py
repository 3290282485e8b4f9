"""Nonlinear waves in 3D that need no 3D solver: with spherical symmetry, w = r u obeys w_tt = w_rr + r F."""

import numpy as np
from scipy.interpolate import CubicSpline

import fem_isp


def radial_traces(profile, force, radii, t, steps=2000):
    """u and ∂u/∂r at these radii, for u(·, 0) = profile(r) and F = force(u). ``t`` runs evenly from 0.

    With equal steps in r and t, the scheme is exact but for F, where it is of second order.
    """
    every = -(-steps // (t.size - 1))
    step = t[1] / every
    r = step * np.arange(1, (radii.max() + t[-1]) / step + 10)

    def twice_ahead(w):
        padded = np.pad(w, 1)
        return padded[2:] + padded[:-2] + step**2 * r * force(w / r)

    w = r * profile(r)
    before, kept = twice_ahead(w) / 2, [w]
    for n in range(1, every * (t.size - 1) + 1):
        before, w = w, twice_ahead(w) - before
        if n % every == 0:
            kept.append(w)
    u = CubicSpline(r, np.transpose(kept) / r[:, None])
    return u(radii), u(radii, 1)


def radial_recording(sensors, normals, t, centre, profile, force, noise=0.0):
    offsets = sensors - centre
    radii = np.linalg.norm(offsets, axis=1)
    f, slope = radial_traces(profile, force, radii, t)
    traces = np.array([f, slope * (np.sum(offsets * normals, axis=1) / radii)[:, None]])
    f, g = traces * (1 + noise * np.random.default_rng(0).uniform(-1, 1, traces.shape))
    return fem_isp.Recording(sensors=sensors, normals=normals, t=t, pressure=f, normal_derivative=g)


def radial_source(centre, profile):
    return lambda x: profile(np.linalg.norm(x.T - centre, axis=1))
