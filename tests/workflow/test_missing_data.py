"""What a digitiser loses or a program fills in costs the source little, and is counted."""

from dataclasses import replace

import numpy as np
import pytest
from exact import error, gaussian, gaussian_recording

import fem_isp

CENTRE, WIDTH = (0.25, -0.1), 0.2


def heard(degrees=360, count=64):
    """With additive noise of 1% of the peak."""
    layout, t = fem_isp.ring_sensors(count, degrees=degrees), np.linspace(0, 2.2, 111)
    exact = gaussian_recording(*layout, t, CENTRE, WIDTH, pressure_only=True)
    noise = 0.01 * exact.pressure.max() * np.random.default_rng(0).standard_normal(exact.pressure.shape)
    return replace(exact, pressure=exact.pressure + noise, sound_speed=1)


def codes(result):
    return [finding["code"] for finding in result.report["findings"]]


def miss(result, gain=1.0):
    return error(fem_isp.Image(result.image.axes, result.image.values / gain), gaussian(CENTRE, WIDTH))


def test_a_buffers_zeros_change_nothing():
    recording, solver = heard(), fem_isp.Solver(contraction=fem_isp.Contraction(cells=8), find_causes=False)
    padded = replace(
        recording, t=np.arange(256) * 0.02, pressure=np.pad(recording.pressure, ((0, 0), (0, 145)))
    )
    plain, result = map(solver.solve, (recording, padded))
    np.testing.assert_allclose(result.image.values, plain.image.values, atol=1e-6)
    assert (codes(plain), codes(result)) == ([], ["missing-samples"])
    assert f"{64 * 145} missing" in result.warnings[0]


def test_a_quarter_of_a_ring_filled_with_zeros_is_an_arc():
    recording = heard()
    result = fem_isp.reconstruct(
        replace(recording, pressure=recording.pressure * (np.arange(64) < 48)[:, None])
    )
    assert "16 dead channel(s)" in result.warnings[0]
    assert miss(result) < 0.1


def test_twelve_clipped_bits_on_an_offset_keep_the_sources_scale():
    recording = heard(270, 48)
    gain = 3500 / recording.pressure.max()
    counts = np.clip(np.rint(gain * recording.pressure) + 2048, 0, 4095)
    result = fem_isp.reconstruct(replace(recording, pressure=counts, raw_counts=True))
    assert f"{np.isin(counts, (0, 4095)).sum()} missing or clipped" in result.warnings[0]
    assert miss(result, gain) < 0.1


@pytest.mark.parametrize(("step", "is_warned_of"), [(1, False), (2, False), (4, True)])
def test_a_sparse_ring_is_doubted_only_when_it_does_not_focus(reference_data, step, is_warned_of):
    ring = fem_isp.read(reference_data / "scanner/sparse.mat", ring=0.04, sampling_rate=4e7)
    thinned = replace(ring, sensors=ring.sensors[::step], normals=None, pressure=ring.pressure[::step])
    result = fem_isp.reconstruct(thinned, refinement=fem_isp.Refinement(resolution=3e-4, iterations=5))
    assert bool({"sensors-too-sparse", "no-focus"} & set(codes(result))) == is_warned_of
