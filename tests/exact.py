"""Waves known in closed form, so that tests need none of the package's own discretisations."""

import functools

import numpy as np
import scipy.special
import ufl

import fem_isp
from fem_isp.geometry.image import grid_points

_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


def gaussian(centre, width):
    return lambda x: ufl.exp(-sum((x[i] - c) ** 2 for i, c in enumerate(centre)) / (2 * width**2))


def gaussian_recording(sensors, normals, t, centre, width, *, noise=0.0, seed=0, pressure_only=False):
    """What sensors hear of a Gaussian under u_tt = Δu, in one to three dimensions."""
    offsets = sensors - centre
    r = np.linalg.norm(offsets, axis=1)[:, None]

    def bump(s):
        return np.exp(-(s**2) / (2 * width**2))

    def radial(r):
        if sensors.shape[1] == 1:
            return (bump(r - t) + bump(r + t)) / 2
        if sensors.shape[1] == 3:
            return ((r - t) * bump(r - t) + (r + t) * bump(r + t)) / (2 * r)
        k, weights = _gauss_rule(400)
        k, weights = (k + 1) * 4 / width, weights * 4 / width
        return (scipy.special.j0(k * r) * weights * width**2 * k * bump(k * width**2)) @ np.cos(
            np.outer(k, t)
        )

    slope = (radial(r + 1e-5) - radial(r - 1e-5)) / 2e-5 * np.sum(offsets * normals, axis=1)[:, None] / r
    f, g = np.array([radial(r), slope]) * (
        1 + noise * np.random.default_rng(seed).uniform(-1, 1, (2, *slope.shape))
    )
    if pressure_only:
        return fem_isp.Recording(sensors=sensors, t=t, pressure=f)
    return fem_isp.Recording(sensors=sensors, normals=normals, t=t, pressure=f, normal_derivative=g)


def ring_recording(*, count=64, samples=81, width=0.25, **options):
    """A Gaussian at (0.15, −0.1), inside the unit circle; and that Gaussian."""
    centre = (0.15, -0.1)
    t = np.linspace(0, 2, samples)
    return gaussian_recording(*fem_isp.ring_sensors(count), t, centre, width, **options), gaussian(
        centre, width
    )


class Manufactured:
    """u = a(x) (cos 2t + 0.3 sin t), for an F that uses all of its arguments, with variable c and q ≠ 0."""

    def __init__(self, dimension):
        self.k = np.array([2.0, 1.0, -1.5][:dimension])
        self.wave = fem_isp.WaveEquation(
            nonlinearity=self._nonlinearity,
            coefficient=self._c,
            initial_velocity=lambda x: 0.3 * self.source(x),
        )

    def source(self, x):
        return ufl.sin(self._phase(x))

    def values(self, points, t):
        return np.sin(points @ self.k + 0.4)[:, None] * (np.cos(2 * t) + 0.3 * np.sin(t))

    def recording(self, sensors, normals, t):
        slope = (np.cos(sensors @ self.k + 0.4) * (normals @ self.k))[:, None] * (
            np.cos(2 * t) + 0.3 * np.sin(t)
        )
        return fem_isp.Recording(
            sensors=sensors, normals=normals, t=t, pressure=self.values(sensors, t), normal_derivative=slope
        )

    def _phase(self, x):
        return sum(float(k) * x[i] for i, k in enumerate(self.k)) + 0.4

    @staticmethod
    def _c(x):
        return 1 + 0.2 * x[0] ** 2

    def _nonlinearity(self, x, t, u, u_t, grad_u):
        def nonlinear(u, u_t, u_x):
            return ufl.sin(u) - 0.5 * u_t + 0.5 * ufl.sqrt(1 + u_x**2)

        a, b = self.source(x), ufl.cos(2 * t) + 0.3 * ufl.sin(t)
        b_t, b_tt = -2 * ufl.sin(2 * t) + 0.3 * ufl.cos(t), -4 * ufl.cos(2 * t) - 0.3 * ufl.sin(t)
        a_x = float(self.k[0]) * ufl.cos(self._phase(x))
        balance = self._c(x) * a * b_tt + float(self.k @ self.k) * a * b - nonlinear(a * b, a * b_t, a_x * b)
        return nonlinear(u, u_t, grad_u[0]) + balance


def error(image, source):
    """The relative L2 error of an image, where it has values."""
    truth = (
        source.at(grid_points(image.axes))
        if isinstance(source, fem_isp.Image)
        else fem_isp.sample(source, image.axes).values
    )
    return distance(image.values, truth.reshape(image.values.shape))


def distance(found, expected):
    known = np.isfinite(found) & np.isfinite(expected)
    assert known.mean() > 0.3
    return np.linalg.norm((found - expected)[known]) / np.linalg.norm(expected[known])


def standing_waves(walls, t, centre, width, *, count=16, noise=0.0, seed=0):
    """What the walls of (−1, 1)ᵈ hear of a Gaussian, as a sum of modes; and the wall of each sensor.

    ``walls`` has "h" for hard or "s" for soft at the lower and the upper end of each axis, as in "hhsh".
    """
    dimension, x = len(centre), (np.arange(160) + 0.5) / 80
    sensors, normals = fem_isp.box_sensors([-1] * dimension, [1] * dimension, count)
    f, g, squares = np.ones((len(sensors), 1)), np.zeros((len(sensors), 1)), np.zeros(1)

    def product(a, b):
        return (a[:, :, None] * b[:, None]).reshape(len(sensors), -1)

    for axis, middle in enumerate(centre):
        ends = walls[2 * axis : 2 * axis + 2]
        k, phase = (np.arange(20) + ends.count("s") / 2) * np.pi / 2, (ends[0] == "s") * np.pi / 2
        modes, angles = np.cos(np.outer(x, k) - phase), np.outer(sensors[:, axis] + 1, k) - phase
        sizes = np.exp(-((x - 1 - middle) ** 2) / (2 * width**2)) @ modes / np.sum(modes**2, axis=0)
        value, slope = sizes * np.cos(angles), -sizes * k * np.sin(angles) * normals[:, [axis]]
        f, g = product(f, value), product(g, value) + product(f, slope)
        squares = np.add.outer(squares, k**2).ravel()
    f, g = np.array([f, g]) @ np.cos(np.outer(np.sqrt(squares), t))
    wall = 2 * np.abs(normals).argmax(axis=1) + (normals.sum(axis=1) > 0)
    is_hard, random = (np.array(list(walls))[wall] == "h")[:, None], np.random.default_rng(seed)
    f, g = (part + noise * part.std() * random.standard_normal(part.shape) for part in (f, g))
    parts = {"pressure": f * is_hard, "normal_derivative": g * ~is_hard}
    return fem_isp.Recording(sensors=sensors, normals=normals, t=t, **parts), wall
