import numpy as np
import pytest

from fem_isp.contraction.planning.tuning import useful_cells
from fem_isp.traces.smoothing import leverage, smoothed

T = np.linspace(0, 2, 301)
NOISE = np.random.default_rng(0).standard_normal((200, T.size))


def test_a_smooth_trace_is_kept_up_to_its_ends_and_gaps():
    t = np.sort(np.random.default_rng(1).uniform(0, 2, 200))
    traces = np.array([np.sin(3 * t + 1), t**5, t * np.nan])
    traces[0, 50:90] = traces[1, :30] = np.nan
    assert smoothed(traces, t, 16) == pytest.approx(traces, abs=1e-5, nan_ok=True)


def test_white_noise_keeps_its_share_of_the_degrees_of_freedom():
    assert leverage(T, 25).sum() == pytest.approx(30)
    assert np.var(smoothed(NOISE, T, 25), axis=0) == pytest.approx(leverage(T, 25), rel=0.35)


@pytest.mark.parametrize(
    ("cycles", "noise", "least", "most"),
    [(2, 0.1, 16, 16), (8, 0.1, 32, 64), (2, 0, 80, 80), (18, 0.1, 80, 80)],
)
def test_the_useful_cells_carry_the_signal_and_no_more(cycles, noise, least, most):
    traces = np.cos(2 * np.pi * cycles * T) + noise * NOISE
    assert least <= useful_cells(traces, T, 1.0, 80, 16) <= most
