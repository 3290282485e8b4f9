from dataclasses import replace

import numpy as np
import pytest
from exact import distance, error, gaussian, gaussian_recording
from mpi4py import MPI
from scan_family import judged

import fem_isp
from fem_isp import Refinement, WaveEquation
from fem_isp.scans import summary
from fem_isp.scans.sensors import Sensors
from fem_isp.scans.spectra import holds_signal
from fem_isp.traces.filters import filtered
from fem_isp.workflow.backprojection import backproject


def survey(*arguments, **settings):
    return judged(*arguments, **settings)[0]


def blob(count=64, degrees=360, **options):
    layout, t = fem_isp.ring_sensors(count, degrees=degrees), np.linspace(0, 2, 161)
    return gaussian_recording(*layout, t, (0.2, -0.1), 0.08, pressure_only=True, **{"noise": 0.05} | options)


@pytest.mark.parametrize(
    ("sensors", "speed", "rate", "phase", "clutter", "spike"),
    [
        (32, 1482, 2e7, -90, 0.75, True),
        (45, 1560, 5e7, 90, 0.3, False),
        (128, 1410, 1.5e7, 50, 0.75, True),
        (64, 1700, 2e7, 180, 0.0, True),
    ],
)
def test_a_ring_gives_up_its_speed_phase_and_region(scan, sensors, speed, rate, phase, clutter, spike):
    found, codes = judged(scan(sensors, speed=speed, rate=rate, phase=phase, clutter=clutter, spike=spike))
    assert found.speed == pytest.approx(speed, abs=5)
    assert abs((found.sensors.phase - phase + 180) % 360 - 180) < 15
    assert found.sensors.in_3d and codes == (["unusual-speed"] if speed == 1700 else [])
    reach = found.region * [-1, 1]
    # A sparse array's region is widened on purpose.
    assert (reach > 2.4e-3).all() and (reach < (11e-3 if sensors <= 32 else 10e-3)).all()


def test_a_probe_is_focused_from_one_side(scan):
    probe = np.column_stack([np.linspace(-0.012, 0.012, 96), np.full(96, -0.007)])
    found = survey(scan(probe, speed=1540, phase=180))
    assert found.speed == pytest.approx(1540, rel=0.02)
    assert found.sensors.phase == 180


def test_a_given_speed_is_kept_and_a_better_one_is_named(scan):
    recording = replace(scan(phase=-90), sound_speed=1500)
    (kept, codes), (_, none), (sought, _) = (judged(recording, speed) for speed in (None, 1480, "auto"))
    assert kept.speed == 1500 and kept.better_speed == pytest.approx(1480, abs=2)
    assert codes == ["better-speed"] and not none
    assert sought.speed == pytest.approx(1480, abs=2)


def test_an_impulse_response_is_undone(scan, likeness):
    """This one has a strong echo, which no single phase can stand for."""
    plain, response = scan(spike=False), np.zeros(41)
    response[[20, 36]] = -1, 0.85
    echoed = np.array([np.convolve(row - np.median(row), response, "same") for row in plain.pressure])
    aware, unaware = (
        backproject(replace(plain, pressure=echoed, impulse_response=given), sound_speed=1480, delays=False)
        for given in (response, None)
    )
    assert 1 - likeness(aware) < 0.7 * (1 - likeness(unaware))
    # The echo makes a false speed focus best, whose phase the given speed must not inherit.
    assert likeness(unaware) > 0.9


def test_a_resonant_response_does_not_change_the_scale(scan):
    """Its gain peaks far above the signal's band, where it is six times what it is within."""
    plain, response = scan(spike=False), np.zeros(41)
    response[19:22] = -1.25, 3.5, -1.25
    rung = np.array([np.convolve(row - np.median(row), response, "same") for row in plain.pressure])
    aware, unaware = (
        backproject(replace(plain, pressure=rung, impulse_response=given), sound_speed=1480, delays=False)
        for given in (response, None)
    )
    assert np.nanmax(aware.values) == pytest.approx(np.nanmax(unaware.values), rel=0.15)


@pytest.mark.parametrize(("size", "peak", "zero"), [(2030, 1014, 1015), (2030, 40, 40), (41, 18, 18)])
def test_a_centred_response_has_no_delay_at_its_middle_and_any_other_at_its_peak(size, peak, zero):
    sensors = Sensors(impulse=(1.0 * (np.arange(size) == peak), 1.0))
    assert np.angle(sensors.gain(np.array([0.1]))) == pytest.approx(0.2 * np.pi * (zero - peak), abs=1e-3)


@pytest.mark.parametrize("degrees", [360, 270, 120])
def test_offsets_and_clipping_do_not_make_a_simulation_a_scanners(degrees):
    recording = blob(degrees=degrees, noise=0.01)
    counts = np.rint(3000 * recording.pressure / recording.pressure.max() + 2048).clip(0, 4095)
    found = survey(replace(recording, pressure=counts, raw_counts=True))
    assert not found.sensors.in_3d and found.sensors.phase == 0


@pytest.mark.parametrize("options", [{}, {"count": 16}, {"degrees": 150}, {"noise": 0.5}])
def test_plain_pressure_is_left_alone(options):
    recording = blob(**options)
    for sign in (1, -1):
        found, codes = judged(replace(recording, pressure=sign * recording.pressure))
        assert not found.is_measured and not found.sensors.in_3d
        assert not summary.choices(found) and not codes


def test_plain_pressure_may_still_have_a_wrong_speed_or_sign():
    recording = blob()
    assert survey(recording, "auto").speed == pytest.approx(1, abs=0.003)
    wrong = survey(recording, 1.03)
    assert not wrong.is_measured and wrong.better_speed == pytest.approx(1, abs=0.003)
    assert survey(replace(recording, pressure=-recording.pressure), nonnegative=True).sensors.phase == 180


@pytest.mark.parametrize("phase", [-60, 100])
def test_the_phase_is_counted_from_that_of_waves_in_the_plane(phase):
    recording = blob(noise=0.01)
    turned = filtered(recording.pressure, recording.t, lambda f: np.exp(1j * np.radians(phase)))
    found = survey(replace(recording, pressure=turned), spreading="2d")
    assert found.is_measured and found.sensors.phase == pytest.approx(phase, abs=8)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_spreading_is_decided_with_a_speed_map_too(dimension):
    """A ball's waves are a thin slab's. The map's mean is 3% off, as it is where a small part is fast."""
    ring, t = np.pad(fem_isp.ring_sensors(48)[0], ((0, 0), (0, dimension - 2))), np.linspace(0, 2, 121)
    heard = gaussian_recording(ring, ring, t, (0.2, -0.1, 0)[:dimension], 0.12, pressure_only=True)
    speeds = fem_isp.Image((np.array([-1.0, 1.0]),) * 2, [[0.98, 1], [1, 1.08]])
    found = survey(fem_isp.Recording(sensors=ring[:, :2], t=t, pressure=heard.pressure), speeds)
    assert found.sensors.in_3d == (dimension == 3) and not found.is_measured


@pytest.mark.parametrize(
    ("sensors", "share"),
    [
        (fem_isp.ring_sensors(128)[0], 1),
        (fem_isp.ring_sensors(96, degrees=270)[0], 1),
        (fem_isp.ring_sensors(64, degrees=120)[0], 2 / 3),
        (np.column_stack([np.linspace(-1, 1, 96), np.full(96, -0.5)]), 2 * np.arctan(2) / np.pi),
    ],
)
def test_a_peak_is_backprojected_to_the_share_of_its_edges_that_is_heard(sensors, share):
    recording = gaussian_recording(sensors, sensors, np.linspace(0, 2, 321), (0, 0), 0.03, pressure_only=True)
    image = backproject(recording, region=(-0.2, 0.2, -0.2, 0.2))
    # The end of the band takes 3% off the peak.
    assert image.at(np.zeros((1, 2))) == pytest.approx(0.97 * share, rel=0.04)


def test_the_backprojection_is_in_the_units_of_p(scan, truth):
    assert error(backproject(blob(noise=0)), gaussian((0.2, -0.1), 0.08)) < 0.1
    image = backproject(scan(128, noise=0.001), sound_speed=1480, delays=False)
    assert np.nanmax(image.values) - np.nanmin(image.values) == pytest.approx(
        truth(image.axes).max(), rel=0.25
    )


@pytest.mark.parametrize("sensors", [16, 128])
def test_pure_noise_is_refused(scan, sensors):
    with pytest.raises(fem_isp.DivergenceError, match="only noise"):
        fem_isp.reconstruct(scan(sensors, size=0))


def test_a_broad_wave_in_coarse_counts_is_not_taken_for_noise():
    line = np.column_stack([np.linspace(-1, 1, 13), np.full(13, -0.7)])
    broad = gaussian_recording(line, line, np.linspace(0, 2, 400), (0.1, 0.1), 0.4)
    assert holds_signal(np.rint(20 * broad.pressure / broad.pressure.max()), line)


def test_a_backprojection_beyond_the_memory_is_refused():
    with pytest.raises(fem_isp.FemIspError, match="raise `resolution`"):
        backproject(blob(count=16), resolution=1e-6)


def test_what_is_no_scan_is_refused():
    with pytest.raises(fem_isp.InputError, match="8 or more sensors"):
        backproject(blob(count=4))
    with pytest.raises(fem_isp.InputError, match="sound_speed='auto'"):
        fem_isp.reconstruct(blob(), WaveEquation(nonlinearity="-sin(u)", sound_speed="auto"))


@pytest.mark.parallel(2)
def test_ranks_agree(scan):
    recording, settings = scan(24, phase=-90), Refinement(iterations=5, resolution=2e-4)
    serial, parallel = (
        fem_isp.reconstruct(recording, refinement=settings, comm=c) for c in (MPI.COMM_SELF, MPI.COMM_WORLD)
    )
    assert parallel.report["scan"] == serial.report["scan"]
    for name, image in serial.stages.items():
        assert distance(parallel.stages[name].values, image.values) < 1e-5
