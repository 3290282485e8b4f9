"""A seeded family of strong waves: thin, broad and mixed sources under F = −a sin u, in the unit circle."""

import numpy as np
import scipy.fft
from scipy.ndimage import map_coordinates

import fem_isp

KINDS, STRENGTHS, NOISE = ("thin", "broad", "mixed"), (60, 150, 300), 0.02
T = np.linspace(0, 2.5, 126)
# The box is periodic, and so wide that no wave comes round within the record.
AXIS = np.linspace(-2.4, 2.4, 384, endpoint=False)
INNER = slice(112, 273)


def ridge(random):
    """A Gaussian section of height 1, along a random parabola."""
    width, angles = (
        random.uniform(0.03, 0.05),
        random.uniform(0, 2 * np.pi) + random.uniform(1, 2.5, 3).cumsum(),
    )
    start, bend, end = random.uniform(0.4, 0.7, (3, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    s = np.linspace(0, 1, 120)[:, None]
    along = (1 - s) ** 2 * start + 2 * s * (1 - s) * bend + s**2 * end
    along_x, along_y = (np.exp(-0.5 * ((AXIS[:, None] - centres) / width) ** 2) for centres in along.T)
    values = along_x @ along_y.T
    return values / values.max()


def dome(random):
    """A smooth bump of height 1, on an ellipse that fills much of the circle."""
    centre, sides = random.uniform(-0.1, 0.1, 2), random.uniform(0.55, 0.8, 2)
    x, y = ((AXIS - middle) / side for middle, side in zip(centre, sides, strict=True))
    return np.clip(1 - x[:, None] ** 2 - y**2, 0, None) ** 3


def source(kind, seed):
    """Its values on ``AXIS``."""
    random = np.random.default_rng([KINDS.index(kind), seed])
    thin = np.max([random.uniform(4, 8) * ridge(random) for _ in range(2)], axis=0)
    broad = random.uniform(3.5, 6.5) * dome(random)
    return {"thin": thin, "broad": broad, "mixed": broad + 0.7 * thin}[kind]


def traces(p, strength, sensors):
    """f and g, by Fourier series in space and Gautschi's rule in time. No method under test uses either."""
    spacing, every, found = AXIS[1] - AXIS[0], 5, []
    dt, k = T[1] / every, 2 * np.pi * scipy.fft.fftfreq(AXIS.size, spacing)
    turn = dt * np.hypot(k[:, None], k[: AXIS.size // 2 + 1])
    places = (np.concatenate([r * sensors for r in (1, 1 + 1e-3, 1 - 1e-3)]).T - AXIS[0]) / spacing
    u, now, change = p, scipy.fft.rfft2(p), 0
    spring, gain = 2 * np.cos(turn) - 2, -strength * dt**2 * np.sinc(turn / (2 * np.pi)) ** 2
    for step in range(every * (T.size - 1) + 1):
        if step % every == 0:
            on, outside, inside = np.split(map_coordinates(u, places, order=5), 3)
            found.append([on, (outside - inside) / 2e-3])
        change = change + (spring * now + gain * scipy.fft.rfft2(np.sin(u))) * (1 if step else 0.5)
        u = scipy.fft.irfft2(now := now + change)
    return np.moveaxis(found, 0, -1)


def case(kind, strength, seed):
    """The recording of f and g on a ring of 192 sensors, the equation, and the true source.

    As in the paper, each sample is multiplied by its noise.
    """
    p, sensors = source(kind, seed), fem_isp.ring_sensors(192)[0]
    clean = traces(p, strength, sensors)
    f, g = clean * (1 + NOISE * np.random.default_rng(seed).uniform(-1, 1, clean.shape))
    recording = fem_isp.Recording(sensors=sensors, normals=sensors, t=T, pressure=f, normal_derivative=g)
    axis = AXIS[INNER]
    truth = fem_isp.Image(
        (axis, axis), np.where(np.hypot(axis[:, None], axis) < 0.95, p[INNER, INNER], np.nan)
    )
    return recording, fem_isp.WaveEquation(f"-{strength}*sin(u)"), truth
