"""An initial velocity that was forgotten is a suspect, and one that is unknown hides more edges."""

from dataclasses import replace

import numpy as np
import pytest
from exact import gaussian_recording
from scipy.integrate import cumulative_trapezoid

import fem_isp
from fem_isp import Contraction, reconstruct
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.geometry.visibility import heard_share, visibility

ENDS, T = np.array([[-1.0], [1.0]]), np.linspace(0, 2.4, 121)


def kicked(layout, centre, kick):
    """A Gaussian, whose velocity is ``kick`` times itself. The wave of q is that of p, integrated in time."""
    still, random = gaussian_recording(*layout, T, centre, 0.2), np.random.default_rng(0)
    parts = {name: getattr(still, name) for name in ("pressure", "normal_derivative")}
    parts = {name: part + kick * cumulative_trapezoid(part, T, initial=0) for name, part in parts.items()}
    return replace(still, **{name: random.normal(part, 0.02 * part.std()) for name, part in parts.items()})


@pytest.mark.parametrize("seed", range(4))
def test_a_forgotten_velocity_is_named_and_no_delay_is_advised(seed):
    random = np.random.default_rng(seed)
    recording = kicked((ENDS, ENDS), random.uniform(-0.3, 0.3, 1), (-1) ** seed * random.uniform(2, 5))
    (warning,) = reconstruct(recording).warnings
    assert "`initial_velocity_weight=0`" in warning and "time_offset" not in warning


@pytest.mark.parametrize(("degrees", "codes"), [(360, []), (270, ["velocity-unknown"])])
def test_an_unknown_velocity_needs_sensors_all_round(degrees, codes):
    recording = kicked(fem_isp.ring_sensors(48, degrees=degrees), (0.1, -0.1), 3)
    result = reconstruct(recording, contraction=Contraction(cells=8, initial_velocity_weight=0))
    assert [finding["code"] for finding in result.report["findings"]] == codes
    if codes:
        assert result.visibility.at(np.zeros((1, 2))) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(("degrees", "one_way", "both_ways"), [(120, 2 / 3, 0), (240, 1, 1 / 3)])
def test_the_share_of_edges_heard_from_the_centre_of_an_arc(monkeypatch, degrees, one_way, both_ways):
    monkeypatch.setattr("fem_isp.geometry.visibility._POINTS", {2: 3})
    arc, live = infer_boundary(*fem_isp.ring_sensors(300, degrees=degrees)), np.ones(300, bool)
    for is_both, share in ((False, one_way), (True, both_ways)):
        by_rays = heard_share(arc, live, ~live, 2.0, np.zeros((500, 2)), both_ways=is_both)
        on_grid = visibility(arc, live, 2.0, (np.linspace(-0.1, 0.1, 3),) * 2, both_ways=is_both)[1, 1]
        assert [by_rays, on_grid] == pytest.approx([share] * 2, abs=0.06)
