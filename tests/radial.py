"""Nonlinear waves in 3D that need no 3D solver: with spherical symmetry, w = r u obeys w_tt = w_rr + r F."""

import math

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


def acoustic_traces(profile, medium, radii, t, step=0.005):
    """Likewise for (w − βw²/r)_tt = (w + b D^α w)_rr, with ``medium`` (β, b, α) and α < 1.

    Caputo's derivative is that of the broken line through all past steps.
    """
    (beta, b, order), every = medium, math.ceil(t[1] / (0.3 * step))
    dt, count, r = t[1] / every, every * (t.size - 1), step * np.arange(1, (radii.max() + t[-1]) / step)
    kernel = np.diff(np.arange(count + 1) ** (1 - order)) / dt**order / math.gamma(2 - order)
    u, rate, changes = [profile(r)], 0.0, np.zeros((count, r.size))
    for n in range(count):
        lossy = np.pad(r * (u[-1] + b * (kernel[:n][::-1].copy() @ changes[:n])), 1)
        rate += np.diff(lossy, 2) / r * (dt / step) ** 2 * (1 if n else 0.5)
        conserved = u[-1] - beta * u[-1] ** 2 + rate
        u.append(2 * conserved / (1 + np.sqrt(1 - 4 * beta * conserved)))
        changes[n] = u[-1] - u[-2]
    spline = CubicSpline(r, np.transpose(u[::every]))
    return spline(radii), spline(radii, 1)


def radial_recording(sensors, normals, t, centre, profile, force, noise=0.0, traces=radial_traces):
    offsets = sensors - centre
    radii = np.linalg.norm(offsets, axis=1)
    f, slope = traces(profile, force, radii, t)
    clean = np.array([f, slope * (np.sum(offsets * normals, axis=1) / radii)[:, None]])
    f, g = clean * (1 + noise * np.random.default_rng(0).uniform(-1, 1, clean.shape))
    return fem_isp.Recording(sensors=sensors, normals=normals, t=t, pressure=f, normal_derivative=g)


def radial_source(centre, profile):
    return lambda x: profile(np.linalg.norm(x.T - centre, axis=1))
