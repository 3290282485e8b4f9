"""A seeded family of scanners and subjects, with known speeds and phases, and the mistakes that users make.

Every subject is a sum of solid balls, whose waves are known in closed form. In a body they arrive by rays
that bend. No code of fem_isp makes them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft
from mpi4py import MPI
from scipy.ndimage import gaussian_filter
from scipy.special import expit

import fem_isp
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.planning.checks import with_recorded_speed
from fem_isp.scans.findings import of_focus
from fem_isp.scans.route import examine
from fem_isp.traces.conditioning import condition, screen

LAYOUTS = ("ring", "wide arc", "narrow arc", "line")
SUBJECTS = ("points", "vessels", "discs", "body")
MEDIA = ("water", "oval", "body", "oval and body")
MISTAKES = ("arc", "order", "rate", "radius", "trigger")


@dataclass(frozen=True)
class Case:
    recording: fem_isp.Recording
    layout: str
    subject: str
    speed: float
    phase: float
    radius: float


def _sensors(layout, count, radius, degrees=None):
    if layout == "line":
        return np.column_stack([np.linspace(-0.8, 0.8, count), np.full(count, -0.6)]) * radius
    degrees = degrees or {"ring": 360, "wide arc": 270, "narrow arc": 130}[layout]
    return fem_isp.ring_sensors(count, radius, degrees=degrees)[0]


def _balls(subject, reach, random):
    """Rows of (x, y, radius, height), within ``reach`` of the origin."""

    def scattered(count, radii, heights, within=reach):
        places = within * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
        sizes = [random.uniform(*radii, count), random.uniform(*heights, count)]
        return np.column_stack([places.real, places.imag, *sizes])

    if subject == "points":
        return scattered(random.integers(2, 12), (1e-4, 2.5e-4), (0.5, 1))
    if subject == "discs":
        balls = scattered(random.integers(1, 4), (0, 0), (0.7, 1), 0.8 * reach)
        balls[:, 2] = random.uniform(0.1, 0.25) * reach
        return balls
    if subject == "body":
        # Broad, bright organs rule the traces. The vessels in the skin and within are far fainter.
        skin = 0.9 * reach * np.exp(2j * np.pi * random.random(25))
        vessels = scattered(50, (1e-4, 2.5e-4), (1, 3), 0.85 * reach)
        vessels[:25, :2] = np.column_stack([skin.real, skin.imag])
        organs = scattered(6, (0.15 * reach, 0.45 * reach), (0.1, 0.4), 0.5 * reach)
        return np.vstack([vessels, organs, [0, 0, 0.95 * reach, 0.1]])
    chains = []
    for x, y, radius, height in scattered(random.integers(3, 7), (1e-4, 2.5e-4), (0.5, 1), 0.6 * reach):
        headings = random.uniform(0, 2 * np.pi) + random.normal(0, 0.08) * np.arange(40)
        path = x + 1j * y + np.cumsum(0.6 * radius * np.exp(1j * headings))
        chains += [(z.real, z.imag, radius, height) for z in path if abs(z) < reach]
    return np.array(chains)


def _waves(sensors, balls, frequencies, speed, detours):
    """Their spectra. A ball sends out (r − ct)/2r, while |r − ct| is below its radius."""
    k, total = (2 * np.pi * frequencies / speed).astype("f4"), 0
    for radius in np.unique(balls[:, 2]):
        alike = balls[balls[:, 2] == radius]
        r = np.linalg.norm(sensors[:, None] - alike[:, :2], axis=2) + detours[:, balls[:, 2] == radius]
        angles, heights = r.astype("f4")[..., None] * k, (alike[:, 3] / r).astype("f4")[:, None]
        # Light fades within a body, so that its far edge is the fainter.
        s = k.astype(float) * radius - 0.3j * (radius > 3e-4)
        shape = 1j * (np.sin(s) - s * np.cos(s)) * (radius / s) ** 2
        total = total + shape * (heights @ np.cos(angles) - 1j * (heights @ np.sin(angles)))[:, 0]
    return total


def _counts(sensors, balls, detours, radius, speed, top, phase, random):
    rate, count = 5 * top, len(sensors)
    t = np.arange(round(1.9 * radius / 1500 * rate)) / rate
    f = scipy.fft.rfftfreq(2 * t.size, 1 / rate)[1:]
    jitter = random.normal(0, random.uniform(0, 2.5e-5), (count, 1))
    direct = _waves(sensors, balls, f, speed, detours + jitter)
    detours = random.uniform(0.05, 0.2) * radius * (1 + 0.5 * np.sin(9 * sensors[:, 0] / radius))
    echo = np.exp(-2j * np.pi * np.outer(detours / speed, f)) * random.uniform(0, 0.6)
    knee = top * (0.03 + 0.3 * abs(np.sin(np.radians(phase))))
    response = np.exp(1j * np.radians(phase) - (f / top) ** 2) * f / np.hypot(f, knee)
    traces = scipy.fft.irfft(np.pad(direct * (1 + echo) * response, ((0, 0), (1, 0))))[:, : t.size]
    traces *= random.normal(1, 0.08, (count, 1)) / np.abs(traces).max()
    traces += np.exp(random.uniform(np.log(0.005), np.log(0.08))) * random.standard_normal(traces.shape)
    traces += random.normal(4, 0.1, (count, 1)) + 5 * np.sin(rate * t) * np.exp(-t * rate / 2)
    return fem_isp.Recording(sensors=sensors, t=t, pressure=np.rint(1000 * traces), raw_counts=True)


def good_scan(seed, layout=None, subject=None, count=None):
    """Counts with gains, offsets, noise, echoes, a spike, and small errors in each channel's timing."""
    random = np.random.default_rng(seed)
    layout, subject = layout or LAYOUTS[seed % 4], subject or SUBJECTS[seed // 4 % 4]
    count = count or int(random.choice([32, 64, 128] if layout in LAYOUTS[:2] else [64, 128]))
    radius, speed, top = random.uniform(0.015, 0.03), random.uniform(1430, 1570), random.uniform(2e6, 4e6)
    phase = random.choice([0, 180, 90, -90, random.uniform(-180, 180)])
    sensors, balls = _sensors(layout, count, radius), _balls(subject, 0.3 * radius, random)
    recording = _counts(sensors, balls, np.zeros((count, len(balls))), radius, speed, top, phase, random)
    return Case(recording, layout, subject, speed, phase, radius)


@dataclass(frozen=True)
class Body:
    """``tissue`` is the mean speed within the skin, and ``ovalness`` the ring's largest departure."""

    recording: fem_isp.Recording
    balls: np.ndarray
    speeds: fem_isp.Image
    water: float
    tissue: float
    ovalness: float

    @cached_property
    def _truth(self):
        axes, truth = self.speeds.axes, 0
        for x, y, radius, height in self.balls:
            squares = np.add.outer((axes[0] - x) ** 2, (axes[1] - y) ** 2)
            truth = truth + height * np.sqrt(np.maximum(radius**2 - squares, 0))
        return truth

    def likeness(self, image):
        """The correlation of a picture's detail with that of the balls, seen through their thickness."""
        both = np.nan_to_num(fem_isp.sample(image, self.speeds.axes).values), self._truth
        return np.corrcoef([(p - gaussian_filter(p, 0.03 * len(p))).ravel() for p in both])[0, 1]


def _first_arrivals(speeds, water, starts, sensors):
    """Rays from each start bend through the map, and Huygens' principle carries them on through the water."""
    axis = speeds.axes[0]
    slowness, spacing = 1 / speeds.values, axis[1] - axis[0]
    bend = np.tensordot([1, 1j], np.gradient(np.log(slowness), spacing), 1)
    heading = np.tile(np.exp(2j * np.pi * np.arange(160) / 160), (len(starts), 1))
    place, time = (starts @ [1, 1j])[:, None] + 0 * heading, 0
    while (step := 4 * spacing * (np.abs(place) < axis[-1] - 4 * spacing)).any():
        middle = place + heading * step / 2
        cell = tuple(np.rint((x - axis[0]) / spacing).astype(int) for x in (middle.real, middle.imag))
        heading = heading * np.exp(1j * step * (bend[cell] * heading.conj()).imag)
        place, time = middle + heading * step / 2, time + step * slowness[cell]
    return np.array([np.min(time + np.abs(place - sensor) / water, axis=1) for sensor in sensors @ [1, 1j]])


def body_scan(seed, medium=None, count=None):
    """Vessels in and under a skin, in a ring or on a wide arc. The seed's remainder by 4 picks the medium."""
    random, medium = np.random.default_rng([seed, 1]), medium or MEDIA[seed % 4]
    count, degrees = count or int(random.choice([32, 64, 128, 256, 256])), random.choice([360, 270])
    radius, water, top = random.uniform(0.018, 0.03), random.uniform(1470, 1525), random.uniform(2.5e6, 4e6)
    size, (tilt, lobe, long) = random.uniform(0.22, 0.36) * radius, random.uniform(0, 2 * np.pi, 3)
    centre, (flat, bumpy) = random.normal(0, 0.025 * radius, 2) @ [1, 1j], random.uniform(0, (0.2, 0.05))

    def skin(angles):
        return size * (1 + flat * np.cos(2 * angles + tilt) + bumpy * np.cos(3 * angles + lobe))

    # A faint skin or none, vessels that cross the plane just under it and deeper, and some within the plane.
    around, spots = np.linspace(0, 2 * np.pi, 200, endpoint=False), random.uniform(0, 2 * np.pi, 50)
    depths = np.append(random.uniform(0.88, 0.97, 20), 0.85 * np.sqrt(random.random(30)))
    places = np.append(skin(around) * np.exp(1j * around), depths * skin(spots) * np.exp(1j * spots))
    radii = np.append(np.full(200, 1.5e-4), random.choice([1.2e-4, 1.8e-4, 2.5e-4], 50))
    heights = np.append(np.full(200, random.choice([0, 0.15, 0.3])), depths * random.uniform(0.5, 2, 50))
    balls = np.column_stack([places.real, places.imag, radii, heights])[heights > 0]
    balls = np.vstack([balls, _balls("vessels", 0.7 * size, random)[:80] * [1, 1, 1, 0.3]])
    balls[:, :2] += centre.real, centre.imag

    axis = np.linspace(-0.55, 0.55, 280) * radius
    z = np.add.outer(axis, 1j * axis) - centre
    inside = expit((skin(np.angle(z)) + 1e-4 - np.abs(z)) / 1e-4)
    # A layer of fat or muscle, and an organ.
    layer = expit((np.abs(z) - 0.8 * skin(np.angle(z))) / 2e-4) * random.uniform(-0.025, 0.01)
    organ = expit((0.35 * size - np.abs(z - 0.4 * size * np.exp(1j * long))) / 3e-4) * random.uniform(0, 0.03)
    speeds = water * (1 + ("body" in medium) * inside * (random.uniform(0.015, 0.06) + layer + organ))
    speeds, tissue = fem_isp.Image((axis, axis), speeds), np.average(speeds, weights=inside > 0.5)

    stated, ovalness = (
        _sensors("ring", count, radius, degrees),
        ("oval" in medium) * random.uniform(5e-5, 2e-4),
    )
    angles = np.arctan2(stated[:, 1:], stated[:, :1])
    sensors = stated * (1 + ovalness / radius * np.cos(2 * angles + random.uniform(0, 2 * np.pi)))
    paths = water * _first_arrivals(speeds, water, balls[:, :2], sensors)
    detours = paths - np.linalg.norm(stated[:, None] - balls[:, :2], axis=2)
    recording = _counts(stated, balls, detours, radius, water, top, random.choice([0, 180, 90, -90]), random)
    return Body(recording, balls, speeds, water, tissue, ovalness)


def with_mistake(case, mistake, seed):
    """The same traces, wrongly described."""
    random, recording = np.random.default_rng(seed), case.recording
    count, factor = len(recording.sensors), random.choice([0.5, 0.75, 1.3, 2])
    if mistake == "arc" and case.layout == "line":
        return replace(recording, sensors=recording.sensors * [random.choice([0.6, 1.5]), 1])
    if mistake == "arc":
        wrong = {"ring": (270, 300), "wide arc": (360, 230), "narrow arc": (180, 90)}[case.layout]
        return replace(recording, sensors=_sensors(case.layout, count, case.radius, random.choice(wrong)))
    if mistake == "order":
        return replace(recording, pressure=recording.pressure[random.permutation(count)])
    if mistake == "rate":
        return replace(recording, t=recording.t / factor)
    if mistake == "radius":
        return replace(recording, sensors=recording.sensors * factor)
    # The record starts late, after the spike, and is taken to start at the pulse.
    lost = round(random.uniform(0.2, 0.35) * case.radius / 1500 / recording.t[1])
    return replace(recording, t=recording.t[:-lost], pressure=recording.pressure[:, lost:])


def judged(recording, sound_speed=None, **settings):
    """What the survey makes of a recording, and its findings' codes. It seeks delays only if asked to."""
    settings.setdefault("delays", False)
    recording = screen(condition(recording))
    wave = with_recorded_speed(fem_isp.WaveEquation(sound_speed=sound_speed), recording)
    boundary = infer_boundary(recording.sensors, recording.normals)
    scan = examine(recording, boundary, wave, fem_isp.Refinement(**settings), MPI.COMM_SELF)
    return scan, [finding.code for finding in of_focus(scan, is_explained=False)] if scan else []
