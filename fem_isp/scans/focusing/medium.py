"""Travel times found from the scan: the ring's shape and the body's speeds at which opposite views agree.

The detours are linear in the water's slowness, the ring's ovalness, the body's slowness, and smooth bumps in
the body. Every other sensor fits those unknowns, in ever wider bands, and the sensors between them judge.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import expit

from fem_isp.geometry.box import longest_side
from fem_isp.geometry.distance_sums import Delays, DistanceSums
from fem_isp.geometry.image import Image, grid_points
from fem_isp.scans.focusing.rays import Field, Rays, even_axes
from fem_isp.scans.focusing.view import View
from fem_isp.scans.preparation import SPACINGS_A_WAVELENGTH

# The first band ends at this many wavelengths across the region, so that a body 4% faster than the water
# shifts a wave by under half a period. Two more bands follow, each twice as wide. Bumps stand two of those
# first wavelengths apart, and the body's outline is blurred by a third of one.
_WAVES = 24
# A usual size for each kind of unknown: the water's slowness, the ovalness as a share of the radius, the
# body's slowness, and a bump's. An unknown of that size costs the fit the last number, in agreement.
_USUAL = {"water": 0.02, "oval": 0.005, "body": 0.06, "bump": 0.01, "cost": 7e-4}
# Delays must raise the agreement A of n judging sensors by this share of A + 1/√n (benchmarks/delays.py).
_LEAST_GAIN = 0.12
# The relative error of the speeds and the scale, as a polynomial in the contrast (benchmarks/delays.py).
_DOUBT = (0.2, 0.008)


class Medium(NamedTuple):
    """The judges' agreement with each model; and the delays, the numbers and the map of one that was kept."""

    agreement: dict[str, float]
    delays: Delays | None = None
    numbers: dict[str, float] | None = None
    speeds: Image | None = None


class _Views:
    """The picture B of some sensors in one band, and how well its opposite views agree: |ΣwB²| / Σw|B|²."""

    def __init__(self, view: View, chosen: np.ndarray, waves: tuple[float, float], rays: Rays) -> None:
        sinogram, lowest = view.sinogram.of_sensors(chosen), view.speed / longest_side(view.region)
        top = min(waves[1] * lowest, max(view.spectra.highest(np.inf), view.band[1]))
        signals = replace(view, sinogram=sinogram).signals(view.spectra.equalising, top, waves[0] * lowest)
        counts = np.ptp(view.region, axis=1) * SPACINGS_A_WAVELENGTH[0] * top / view.speed
        self.axes = tuple(map(np.linspace, view.region[:, 0], view.region[:, 1], 2 + counts.astype(int)))
        self.sensors, self.wavenumber = sinogram.sensors[sinogram.mine], np.pi * top / view.speed
        radii, self._comm, self._shape = view.speed * signals.times, sinogram.comm, (-1, *rays.shape)
        self._rows, self._slopes = signals.values, np.gradient(signals.values, radii[1] - radii[0], axis=1)
        self._facing = (sinogram.normals * sinogram.shares[:, None] / view.distance)[sinogram.mine]
        blank = Delays(view.speed, view.region, np.zeros((len(self.sensors), *rays.shape)))
        self._sums = DistanceSums(grid_points(self.axes), self.sensors, radii, blank)

    def picture(self, detours: np.ndarray) -> np.ndarray:
        self._sums.set_detours(np.reshape(detours, self._shape))
        picture = self._sums.backproject(self._rows, self._facing)
        self._comm.Allreduce(MPI.IN_PLACE, picture)
        return picture.reshape([axis.size for axis in self.axes])

    def weighed(self, picture: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The agreement, with weights that make faint parts count too; the weights; and the local power."""
        power = gaussian_filter(np.abs(picture) ** 2, max(picture.shape) / _WAVES)
        weights = (power + power.mean() + 1e-300) ** -0.5
        return abs(np.sum(weights * picture**2)) / np.sum(weights * abs(picture) ** 2), weights, power

    def agreement(self, detours: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient in this rank's detours."""
        picture = self.picture(detours)
        both, energy = np.sum(weights * picture**2), np.sum(weights * abs(picture) ** 2)
        change = picture * np.exp(-1j * np.angle(both)) - abs(both) / energy * picture.conj()
        return abs(both) / energy, self._sums.pull(self._slopes, self._facing, 2 * weights * change / energy)


class _Search:
    """Collective. Each unknown is in the unit of its usual size."""

    def __init__(self, view: View) -> None:
        self._view, self._comm, self.rays = view, view.sinogram.comm, Rays(view.region, view.region, 16)
        self._nodes, self._middle = self.rays.nodes @ [1, 1j], view.region.mean(axis=1) @ [1, 1j]
        sensors = view.sinogram.sensors
        order = np.argsort(np.angle(sensors @ [1, 1j] - self._middle), kind="stable")
        # More than a few hundred fitting sensors would add only to the memory.
        step = 1 + (len(order) - 1) // 512
        fitters, self.judges = order[:: 2 * step], order[step :: 2 * step]
        self.bands = [_Views(view, fitters, (_WAVES / 3, k * _WAVES), self.rays) for k in (1, 2, 4)]
        # A sample of the lines through each node that have a sensor at both ends.
        headings, some = np.sign((sensors @ [1, 1j])[:, None] - self._nodes), order[:: 1 + len(order) // 16]
        bends = np.array([np.abs(headings + headings[sensor]) for sensor in some], np.float32)
        self._lines = list(zip(sensors[some], sensors[bends.argmin(axis=1)], strict=True))
        self._is_line = bends.min(axis=1) < np.pi / len(some)

    def ring(self, ends: np.ndarray) -> np.ndarray:
        """The detours from the nodes to their ``ends``, for a unit of the water's or the ring's unknowns."""
        way = ends @ [1, 1j] - self._nodes
        oval = _USUAL["oval"] * self._view.distance * np.sign(ends @ [1, 1j] - self._middle) ** 2 + 0 * way
        return np.column_stack([_USUAL["water"] * np.abs(way), oval.real, oval.imag]).astype(np.float32)

    def body(self, ring: np.ndarray) -> np.ndarray:
        """The slowness at the rays' points for each unit of the body's unknowns.

        The body is the convex hull of the places at which opposite views agree, as they do not on an echo.
        """
        views, region, points = self.bands[1], self._view.region, self.rays.points
        wave = longest_side(region) / _WAVES
        squares = views.picture(np.array([self.ring(sensor) @ ring for sensor in views.sensors])) ** 2
        agreed = np.abs(gaussian_filter(squares, max(squares.shape) / _WAVES / 3))
        rim, peak = np.median([*agreed[[0, -1]].flat, *agreed[:, [0, -1]].flat]), np.quantile(agreed, 0.99)
        bright = grid_points(views.axes)[agreed.ravel() >= min(np.sqrt(rim * peak), peak)]
        faces = np.exp(2j * np.pi * np.arange(64) / 64).view(float).reshape(-1, 2).T
        hull, spots = np.max(bright @ faces, axis=0), grid_points(even_axes(region, (1 + _WAVES // 2) ** 2))
        inside = expit(np.min(hull + wave / 2 - points @ faces, axis=1, keepdims=True) / (wave / 4))
        spots = spots[np.min(hull - spots @ faces, axis=1) > -2 * wave]
        bumps = _USUAL["bump"] * np.exp(-cdist(points, spots, "sqeuclidean") / (2 * wave) ** 2)
        return (inside * np.column_stack([np.full(len(points), _USUAL["body"]), bumps])).astype(np.float32)

    def fitted(self, terms_to: Field, unknowns: np.ndarray) -> np.ndarray:
        """``terms_to`` gives each unknown's detours from the nodes to their ends."""
        terms = np.array([terms_to(sensor) for sensor in self.bands[0].sensors], np.float32)
        terms = terms.reshape(-1, len(self._nodes), unknowns.size)
        lines = np.concatenate([terms_to(one) + terms_to(other) for one, other in self._lines], dtype=float)
        for views in self.bands:
            unknowns = self._improved(views, terms, lines, unknowns)
        return unknowns

    def _improved(self, views: _Views, terms: np.ndarray, lines: np.ndarray, start: np.ndarray) -> np.ndarray:
        agreement, weights, power = views.weighed(views.picture(terms @ start.astype(np.float32)))
        # Opposite views part by the detours along the whole line, which gives the Gauss–Newton Hessian.
        shares = (Image(views.axes, weights * power).at(self.rays.nodes) * self._is_line).reshape(-1, 1)
        shares *= max(agreement, _LEAST_GAIN) * views.wavenumber**2 / shares.sum()
        hessian = (shares * lines).T @ lines + 2 * _USUAL["cost"] * np.eye(start.size)
        # L-BFGS first tries a step of length 1, which this makes a fraction of a radian.
        stride = np.linalg.inv(np.linalg.cholesky(hessian)).T / 5

        def cost(step: np.ndarray) -> tuple[float, np.ndarray]:
            unknowns = start + stride @ step
            value, pulls = views.agreement(terms @ unknowns.astype(np.float32), weights)
            slope = (pulls.reshape(-1, 1, terms.shape[1]) @ terms).sum(axis=(0, 1), dtype=float)
            slope = 2 * _USUAL["cost"] * unknowns - self._comm.allreduce(slope)
            return self._comm.bcast((_USUAL["cost"] * unknowns @ unknowns - value, slope @ stride))

        options = {"maxfun": 10, "maxls": 4, "ftol": _USUAL["cost"]}
        return start + stride @ minimize(cost, 0 * start, jac=True, method="L-BFGS-B", options=options).x


def find_medium(view: View) -> Medium:
    """The simplest of one speed, an oval ring, and a body in it, that no other clearly beats. Collective."""
    search = _Search(view)
    rays, ring = search.rays, search.fitted(search.ring, np.zeros(3))
    fields = search.body(ring)
    start = np.pad(ring, (0, fields.shape[1]))
    body = search.fitted(lambda ends: np.hstack([search.ring(ends), rays.integrals(fields, ends)]), start)
    slowness = fields @ body[3:]
    models: list[Field] = [
        lambda sensor: np.zeros(len(rays.nodes)),
        lambda sensor: search.ring(sensor) @ ring,
        lambda sensor: search.ring(sensor) @ body[:3] + rays.integrals(slowness, sensor),
    ]
    judges = _Views(view, search.judges, (_WAVES * 2 / 3, 3 * _WAVES), rays)
    pictures = [judges.picture(np.array([*map(model, judges.sensors)])) for model in models]
    scores, chance = np.array([judges.weighed(each)[0] for each in pictures]), len(search.judges) ** -0.5
    # Delays can also make a few discs agree, with each other or with their echoes, but that sharpens nothing.
    peaks = np.array([np.sum(abs(picture) ** 4) / np.sum(abs(picture) ** 2) ** 2 for picture in pictures])
    gains = (scores[:, None] - scores) / (_LEAST_GAIN * (scores + chance))
    beats = (gains > 1) & (peaks[:, None] > peaks * (1 + chance / 2))
    # A body must not take the credit for an ovalness that was too slight to be kept by itself.
    kept = int(beats[1, 0])
    kept = view.sinogram.comm.bcast(2 if beats[2, kept] and gains[2, 1] > 0.5 else kept)
    agreement = dict(zip(("one_speed", "ring", "body"), scores.round(3).tolist(), strict=True))
    if not kept:
        return Medium(agreement)
    water, *shape = (ring, body)[kept - 1][:3]
    speeds = view.speed / (1 + _USUAL["water"] * water + np.append(0, slowness))
    oval = complex(*shape) * _USUAL["oval"] * view.distance
    numbers = {"water_speed": speeds[0], "ovalness": abs(oval), "widest_at": np.angle(oval, deg=True) / 2}
    image = Image(rays.axes, speeds[1:].reshape(len(rays.axes[0]), -1)) if kept == 2 else None
    if image:
        tissue = speeds[1:][fields[:, 0] > _USUAL["body"] / 2].mean()
        numbers |= {"tissue_speed": tissue, "uncertainty": np.polyval(_DOUBT, abs(tissue / speeds[0] - 1))}
    numbers = {name: float(f"{value:.{4 if 'speed' in name else 2}g}") for name, value in numbers.items()}
    return Medium(agreement, rays.delays(view.sinogram, view.speed, models[kept]), numbers, image)
