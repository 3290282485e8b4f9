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
from fem_isp.scans.focusing.focus import SPEED_RANGE
from fem_isp.scans.focusing.rays import Rays, even_axes
from fem_isp.scans.focusing.view import View
from fem_isp.scans.preparation import SPACINGS_A_WAVELENGTH
from fem_isp.traces.recording import WATER

# The first band ends at this many wavelengths across the region, so that a body 4% faster than the water
# shifts a wave by under half a period. The body's outline and bumps are scaled by that wavelength too.
_WAVES = 24
# The bands, in wavelengths across the region: those that are fitted in turn, and last the one that judges.
_BANDS = _WAVES * np.array([(1 / 3, 1), (1 / 3, 2), (1 / 3, 4), (2 / 3, 3)])
# A usual size for each kind of unknown: the water's slowness, the ovalness as a share of the radius, the
# body's slowness, and a bump's.
_USUAL = {"water": 0.02, "oval": 0.005, "body": 0.06, "bump": 0.01}
_COST = 7e-4  # An unknown of its usual size costs this much agreement, and a smaller gain ends the fit.
_MOST_FITTERS = 256  # At most this many sensors fit the unknowns, since more would add only time and memory.
_LINES = 16  # The lines from this many sensors through each node suffice to precondition the fit.
# Delays must raise the agreement A of n judging sensors by this share of A + 1/√n (benchmarks/delays.py).
_LEAST_GAIN = 0.12
# The speeds' and the scale's relative error is a × the body's contrast + b: (a, b) (benchmarks/delays.py).
_DOUBT = (0.2, 0.008)
_WATER_SPEEDS = (1447, 1536)  # Water carries sound at these speeds, in m/s, at 10 °C and at 45 °C.


class Medium(NamedTuple):
    """The judges' agreement with each model; and the numbers, the delays and the map of one that was kept."""

    agreement: dict[str, float]
    numbers: dict[str, float]
    delays: Delays | None = None
    speeds: Image | None = None


def beyond_water(speed: float) -> float:
    """The share by which a speed in m/s or mm/µs exceeds the nearest that water has; 0 in other units."""
    like = [each for each in (speed, 1000 * speed) if abs(np.log(each / WATER)) < 2 * SPEED_RANGE]
    return float(like[0] / np.clip(like[0], *_WATER_SPEEDS) - 1) if like else 0.0


class _Views:
    """The picture B of some sensors in one band, and how well its opposite views agree: |ΣwB²| / Σw|B|²."""

    def __init__(self, view: View, chosen: np.ndarray, waves: np.ndarray, rays: Rays) -> None:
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
    """Collective. The unknowns, each in its usual size, are the water's, the ring's two, and the body's."""

    def __init__(self, view: View) -> None:
        self._view, self._comm = view, view.sinogram.comm
        self.rays = rays = Rays(view.region, view.region, fineness=16)
        self._nodes, self._middle = rays.nodes @ [1, 1j], view.region.mean(axis=1) @ [1, 1j]
        sensors = view.sinogram.sensors
        order = np.argsort(np.angle(sensors @ [1, 1j] - self._middle), kind="stable")
        step = 1 + (len(order) - 1) // (2 * _MOST_FITTERS)
        fitters, self.judges = order[:: 2 * step], order[step :: 2 * step]
        self._bands = [_Views(view, fitters, waves, rays) for waves in _BANDS[:-1]]
        self._rings = np.reshape([*map(self.ring, self._bands[0].sensors)], (-1, len(self._nodes), 3))
        self._paths = [(path, path.T) for path in map(rays.integrals, self._bands[0].sensors)]
        # A sample of the lines through each node that have a sensor at both ends.
        headings = np.sign((sensors @ [1, 1j])[:, None] - self._nodes)
        some = order[:: 1 + len(order) // _LINES]
        facing = np.array([np.abs(headings + headings[sensor]).argmin(axis=0) for sensor in some])
        self._lines = list(zip(sensors[some], sensors[facing], strict=True))
        self._is_line = np.abs(headings[some] + np.take_along_axis(headings, facing, 0)) < np.pi / len(some)

    def ring(self, ends: np.ndarray) -> np.ndarray:
        """The detours from the nodes to their ``ends``, for a unit of the water's or the ring's unknowns."""
        way = ends @ [1, 1j] - self._nodes
        oval = _USUAL["oval"] * self._view.distance * np.sign(ends @ [1, 1j] - self._middle) ** 2 + 0 * way
        return np.column_stack([_USUAL["water"] * np.abs(way), oval.real, oval.imag]).astype(np.float32)

    def body(self, ring: np.ndarray) -> np.ndarray:
        """The slowness at the rays' points for each unit of the body's unknowns.

        The body is the convex hull of the places at which opposite views agree, as they do not on an echo.
        """
        views, region, points = self._bands[1], self._view.region, self.rays.points
        wave = longest_side(region) / _WAVES
        squares = views.picture(self._rings @ ring) ** 2
        agreed = np.abs(gaussian_filter(squares, max(squares.shape) / _WAVES / 3))
        rim, peak = np.median([*agreed[[0, -1]].flat, *agreed[:, [0, -1]].flat]), np.quantile(agreed, 0.99)
        bright = grid_points(views.axes)[agreed.ravel() >= min(np.sqrt(rim * peak), peak)]
        faces = np.exp(2j * np.pi * np.arange(64) / 64).view(float).reshape(-1, 2).T
        hull, spots = np.max(bright @ faces, axis=0), grid_points(even_axes(region, (1 + _WAVES // 2) ** 2))
        inside = expit(np.min(hull + wave / 2 - points @ faces, axis=1, keepdims=True) / (wave / 4))
        spots = spots[np.min(hull - spots @ faces, axis=1) > -2 * wave]
        bumps = _USUAL["bump"] * np.exp(cdist(points, spots, "sqeuclidean").astype("f4") / -((2 * wave) ** 2))
        return np.insert(bumps, 0, _USUAL["body"], axis=1) * inside.astype("f4")

    def fitted(self, fields: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """``fields`` has the slowness at the rays' points for each of the body's unknowns, if any."""

        def terms(ends: np.ndarray) -> np.ndarray:
            return np.hstack([self.ring(ends), self.rays.integrals(ends) @ fields])

        lines = np.concatenate([terms(one) + terms(other) for one, other in self._lines], dtype=float)
        for views in self._bands:
            unknowns = self._improved(views, fields, lines, unknowns)
        return unknowns

    def _detours(self, fields: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        detours, slowness = self._rings @ unknowns[:3], fields @ unknowns[3:].astype(np.float32)
        for row, (path, _) in zip(detours, self._paths, strict=True) if fields.size else ():
            row += path @ slowness
        return detours

    def _slope(self, fields: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """The transpose of ``_detours``, summed over the ranks."""
        pulls, at_points = pulls.reshape(-1, len(self._nodes)), np.zeros(len(fields))
        for (_, back), pull in zip(self._paths, pulls, strict=True) if fields.size else ():
            at_points += back @ pull
        # The sums are in double precision, so that the number of ranks does not change their rounding.
        of_ring = np.einsum("sn,snk->k", pulls, self._rings, dtype=float)
        sums = self._comm.allreduce(np.append(of_ring, at_points))
        return np.append(sums[:3], sums[3:].astype(np.float32) @ fields)

    def _improved(
        self, views: _Views, fields: np.ndarray, lines: np.ndarray, start: np.ndarray
    ) -> np.ndarray:
        agreement, weights, power = views.weighed(views.picture(self._detours(fields, start)))
        # Opposite views part by the detours along the whole line, which gives the Gauss–Newton Hessian.
        shares = (Image(views.axes, weights * power).at(self.rays.nodes) * self._is_line).reshape(-1, 1)
        shares *= max(agreement, _LEAST_GAIN) * views.wavenumber**2 / shares.sum()
        hessian = (shares * lines).T @ lines + 2 * _COST * np.eye(start.size)
        # L-BFGS first tries a step of length 1, which this makes a fraction of a radian.
        stride = np.linalg.inv(np.linalg.cholesky(hessian)).T / 5

        def cost(step: np.ndarray) -> tuple[float, np.ndarray]:
            unknowns = start + stride @ step
            value, pulls = views.agreement(self._detours(fields, unknowns), weights)
            slope = 2 * _COST * unknowns - self._slope(fields, pulls)
            return self._comm.bcast((_COST * unknowns @ unknowns - value, slope @ stride))

        # The Hessian brings nearly all of the gain within a few steps.
        options = {"maxfun": 10, "maxls": 4, "ftol": _COST}
        return start + stride @ minimize(cost, 0 * start, jac=True, method="L-BFGS-B", options=options).x


def find_medium(view: View) -> Medium:
    """The simplest of one speed, an oval ring, and a body in it, that no other clearly beats. Collective."""
    search = _Search(view)
    rays, ring = search.rays, search.fitted(np.empty((len(search.rays.points), 0), np.float32), np.zeros(3))
    fields = search.body(ring)
    body = search.fitted(fields, np.pad(ring, (0, fields.shape[1])))
    slowness = fields @ body[3:]
    models = [
        lambda sensor: np.zeros(len(rays.nodes)),
        lambda sensor: search.ring(sensor) @ ring,
        lambda sensor: search.ring(sensor) @ body[:3] + rays.integrals(sensor) @ slowness,
    ]
    judges = _Views(view, search.judges, _BANDS[-1], rays)
    pictures = [judges.picture(np.array([*map(model, judges.sensors)])) for model in models]
    scores, chance = np.array([judges.weighed(each)[0] for each in pictures]), len(search.judges) ** -0.5
    # Delays can also make a few discs agree, with each other or with their echoes, but that sharpens nothing.
    peaks = np.array([np.sum(abs(picture) ** 4) / np.sum(abs(picture) ** 2) ** 2 for picture in pictures])
    gains = (scores[:, None] - scores) / (_LEAST_GAIN * (scores + chance))
    beats = (gains > 1) & (peaks[:, None] > peaks * (1 + chance / 2))
    # A body must not take the credit for an ovalness that was too slight to be kept: half must be its own.
    kept = int(beats[1, 0])
    kept = view.sinogram.comm.bcast(2 if beats[2, kept] and gains[2, 1] > 0.5 else kept)
    agreement = dict(zip(("one_speed", "ring", "body"), scores.round(3).tolist(), strict=True))
    if not kept:
        return Medium(agreement, {})
    water, *shape = (ring, body)[kept - 1][:3]
    speeds = view.speed / (1 + _USUAL["water"] * water + np.append(0, slowness))
    oval = complex(*shape) * _USUAL["oval"] * view.distance
    numbers = {"water_speed": speeds[0], "ovalness": abs(oval), "widest_at": np.angle(oval, deg=True) / 2}
    image = Image(rays.axes, speeds[1:].reshape(len(rays.axes[0]), -1)) if kept == 2 else None
    if image:
        numbers["tissue_speed"] = speeds[1:][fields[:, 0] > _USUAL["body"] / 2].mean()
    numbers["uncertainty"] = np.polyval(_DOUBT, abs(numbers.get("tissue_speed", speeds[0]) / speeds[0] - 1))
    numbers["beyond_water"] = beyond_water(speeds[0])
    numbers = {name: float(f"{value:.{4 if 'speed' in name else 2}g}") for name, value in numbers.items()}
    return Medium(agreement, numbers, rays.delays(view.sinogram.sensors, view.speed, models[kept]), image)
