import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fem_isp.traces.noise import bandwidth, estimate_noise


@given(st.floats(0.002, 0.3), st.booleans(), st.booleans(), st.floats(1e-9, 1e6), st.integers(0, 99))
def test_the_noise_is_measured_whatever_its_kind_units_and_sampling(level, additive, uneven, unit, seed):
    random = np.random.default_rng(seed)
    t = (np.arange(200) + uneven * random.uniform(-0.3, 0.3, 200)) / 100
    clean = np.exp(-20 * (t - random.uniform(0.5, 1.5, (100, 1))) ** 2)
    noisy = unit * (clean + level * (1 if additive else clean) * random.standard_normal(clean.shape))
    noisy[3], noisy[5, 50:60] = np.nan, np.nan
    found = estimate_noise(noisy, unit * t)
    spread = np.sqrt(np.mean((found.additive / unit) ** 2 + (found.relative * clean) ** 2))
    assert spread == pytest.approx(level * np.sqrt(np.mean(1 if additive else clean**2)), rel=0.25)


@pytest.mark.parametrize(("additive", "relative"), [(0.01, 0), (0, 0.02), (0.005, 0.02)])
def test_the_noise_of_one_short_trace_is_right_on_average(additive, relative):
    random, t = np.random.default_rng(0), np.linspace(0, 2.4, 300)
    clean = np.exp(-15 * (t[None] - 1) ** 2)
    std = np.hypot(additive, relative * clean)
    found = [estimate_noise(random.normal(clean, std), t).std(clean, t) for _ in range(60)]
    assert np.linalg.norm(found, axis=2).mean() == pytest.approx(np.linalg.norm(std), rel=0.1)


def test_silence_has_no_noise():
    found = estimate_noise(np.zeros((4, 50)), np.arange(50.0))
    assert (found.additive, found.relative) == (0, 0)


@pytest.mark.parametrize("frequency", [5e5, 2e6, 6e6])
def test_the_bandwidth_is_that_of_the_signal_not_of_the_noise(frequency):
    random, t = np.random.default_rng(0), np.arange(2000) / 4e7
    traces = np.sin(2 * np.pi * frequency * t + random.uniform(0, 7, (64, 1))) + 0.3 * random.standard_normal(
        (64, 2000)
    )
    assert frequency <= bandwidth(traces, t, 1e-2) < 1.2 * frequency
