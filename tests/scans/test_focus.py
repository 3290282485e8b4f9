"""The focus, on a slice of the family that benchmarks/focus.py runs in full."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scan_family import MISTAKES, good_scan, judged, with_mistake

import fem_isp
from fem_isp.scans import summary
from fem_isp.scans.findings import large_misfit
from fem_isp.scans.focusing.focus import _Rings


@pytest.mark.parametrize("seed", [0, 3, 5, 8, 13, 14])
def test_a_good_scan_gives_its_speed_and_polarity_and_no_warning(seed):
    case = good_scan(seed, count=64)
    scan, codes = judged(case.recording)
    assert not codes and scan.found.focus.is_opposed == (case.layout in ("ring", "wide arc"))
    assert scan.speed == pytest.approx(case.speed, rel=0.003 if scan.found.focus.is_opposed else 0.01)
    assert np.cos(np.radians(scan.sensors.turn - case.phase)) > 0.7 and scan.sensors.is_polarity_sure
    assert large_misfit(scan, 0.5, "").code == "scan-misfit-usual"


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_warned_of_and_its_misfit_is_not_called_usual(mistake):
    scan, codes = judged(with_mistake(good_scan(1, "ring", "points", 48), mistake, 1))
    assert codes == ["unusual-speed" if mistake in ("rate", "radius") else "no-focus"]
    assert large_misfit(scan, 0.5, "").code == "scan-misfit"


def test_chance_gives_each_ring_a_variance_of_one():
    """So the score, and its thresholds, are in standard deviations."""
    axis, random = np.arange(64) / 64, np.random.default_rng(0)
    rings = _Rings(
        SimpleNamespace(axes=(axis, axis), region=np.array([[0, 1]] * 2), spacing=1 / 64, band=(1, 28))
    )
    pictures = random.standard_normal((40, 64, 64, 2)) @ [1, 1j]
    scores = [rings.against_chance(rings.opposite_products(picture)) for picture in pictures]
    # A picture fades at its border, which ties neighbouring wavenumbers together and adds a little.
    assert 0.9 < np.mean(np.abs(scores) ** 2) < 1.3


def test_a_discs_near_edges_do_not_set_the_speed():
    """They agree with each other, 7% too fast, nearly as well as with the far edges at the true speed."""
    case = good_scan(4, "ring", "discs", 32)
    focus = judged(case.recording)[0].found.focus
    assert focus.heights[focus.speeds > 1.04 * case.speed].max() > 0.7 * focus.height
    assert focus.speed == pytest.approx(case.speed, abs=3)


def test_the_resolution_is_that_which_errors_in_timing_leave():
    """Opposite views part once they differ by about a third of a wavelength."""
    recording = fem_isp.condition(good_scan(0, "ring", "points", 64).recording, mute=2e-6)
    spectra, t = np.fft.rfft(np.nan_to_num(recording.pressure)), recording.t
    errors = np.random.default_rng(0).standard_normal((64, 1)) / 1500
    resolutions = []
    for scatter in (0, 1e-4, 2e-4):
        late = spectra * np.exp(2j * np.pi * np.fft.rfftfreq(t.size, t[1]) * scatter * errors)
        scan = judged(replace(recording, pressure=np.fft.irfft(late, t.size)))[0]
        resolutions.append(summary.scan_report(scan)["focus"]["resolution"])
    assert resolutions[0] < 4.5e-4 < resolutions[1] < 9e-4 < resolutions[2] < 1.8e-3


@pytest.mark.parametrize("fires_then", [True, False])
def test_a_late_spike_is_the_time_of_firing_if_the_scan_then_focuses(scan, fires_then):
    recording, early = scan(48, phase=90), 40
    quiet = np.tile(recording.pressure[:, 60:80], 2)
    if fires_then:
        pressure = np.hstack([quiet, recording.pressure])
    else:
        pressure = np.hstack([quiet, recording.pressure[:, :early], recording.pressure[:, 2 * early :]])
    found, codes = judged(replace(recording, t=np.arange(pressure.shape[1]) / 2e7, pressure=pressure))
    assert found.found.reading.delay == pytest.approx(early / 2e7 if fires_then else 0, abs=6e-8)
    assert found.speed == pytest.approx(1480, abs=10) and not codes
    assert ("time of firing" in summary.choices(found)) == fires_then


def test_a_region_too_small_to_focus_on_does_not_change_the_calibration(scan):
    found, codes = judged(scan(48, phase=90), region=(-1.6e-3, -1.4e-3, 0.9e-3, 1.1e-3), resolution=2e-5)
    assert found.speed == pytest.approx(1480, abs=3) and found.sensors.phase == pytest.approx(90, abs=15)
    assert not codes


def test_millimetres_and_megahertz_get_the_speed_of_water(scan):
    recording = scan(48)
    found, codes = judged(replace(recording, sensors=1e3 * recording.sensors, t=1e6 * recording.t))
    assert found.speed == pytest.approx(1.48, abs=0.003) and not codes
    assert "millimetres" in summary.choices(found)["sound speed"].reason


def test_a_polarity_that_nothing_decides_is_called_unsure():
    """As many dark points as bright ones."""
    case = good_scan(0, "ring", "points", 64)
    recording = fem_isp.condition(case.recording)
    scan = judged(replace(recording, pressure=recording.pressure - np.roll(recording.pressure, 32, axis=0)))[
        0
    ]
    assert scan.found.focus.is_clear and "unsure" in summary.choices(scan)["phase"].reason


def test_a_real_mouse_among_echoes_is_focused_on_its_vessels(reference_data):
    path = reference_data / "measured/abdomen.npy"
    scan, codes = judged(fem_isp.read(path, ring=(0.0405, 270), sampling_rate=4e7))
    assert scan.speed == pytest.approx(1535, abs=8) and abs(scan.sensors.phase) < 45 and not codes
    assert np.abs(scan.region).max() < 0.016 and scan.band[1] > scan.speed / scan.found.focus.resolution
