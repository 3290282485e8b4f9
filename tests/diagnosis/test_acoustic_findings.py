"""Seeded families of plane waves, for which the time of the shock and the source's spectrum are known."""

from dataclasses import replace

import numpy as np
import pytest

import fem_isp
from fem_isp.diagnosis.diagnose import before_solving
from fem_isp.planning.survey import trace_facts
from fem_isp.workflow.solver import planned

ENDS, TIMES = np.array([[-1.0], [1.0]]), np.linspace(0, 2.5, 301)


def codes(recording, wave):
    return {
        finding.code for finding in before_solving(planned(fem_isp.Solver(wave), trace_facts(recording))[1])
    }


def simple_wave(beta, width, noise, random):
    """A pulse of height 1 from the centre, whose levels each have their own speed. The first arrival wins."""
    start = np.linspace(5, -5, 4000) * width
    levels = np.exp(-((start / width) ** 2))
    arrivals = (1 - start) * np.sqrt(1 - 2 * beta * levels)
    trace = np.interp(TIMES, np.minimum.accumulate(arrivals[::-1])[::-1], levels)
    return fem_isp.Recording(
        sensors=ENDS, t=TIMES, pressure=trace + noise * random.normal(size=(2, TIMES.size))
    )


def test_a_shock_is_told_from_a_gentle_or_a_sharp_wave():
    random = np.random.default_rng(0)
    for share in (*random.uniform(0.02, 0.4, 15), *random.uniform(1, 2, 15)):
        width, sign, noise = random.uniform(0.03, 0.15), random.choice([-1, 1]), random.uniform(0, 0.03)
        # The way to the sensors is this share of the distance in which a shock forms.
        beta = sign * share * width / np.sqrt(2 / np.e)
        found = codes(simple_wave(beta, width, noise, random), fem_isp.WaveEquation(westervelt=beta))
        assert ("shock" in found) == (share >= 1), (share, width, beta, noise)


def test_a_shock_shows_beside_a_taller_pulse_and_under_either_sign_of_beta():
    random = np.random.default_rng(1)
    for beta in (0.15, -0.15):
        small = simple_wave(beta, 0.08, 0.005, random)
        both = replace(small, pressure=small.pressure - 8 * np.sign(beta) * np.exp(-((TIMES - 2) ** 2) / 0.1))
        assert "shock" in codes(both, fem_isp.WaveEquation(westervelt=beta))
        assert "shock" in codes(small, fem_isp.WaveEquation(westervelt=f"{beta}*(1 - 2.1*(x > 0.9))"))


def test_a_focus_that_is_over_in_an_instant_is_seen():
    """Two pulses meet between two looks at the march, and add up to 1 − 2βu = 0.04."""
    wave, source = fem_isp.WaveEquation(westervelt="0.48*exp(-(x/0.03)**2)"), "exp(-((abs(x) - 0.7)/0.08)**2)"
    with pytest.raises(fem_isp.DivergenceError, match="1 − 2βu falls"):
        fem_isp.simulate(source, wave, sensors=ENDS, t=4 * TIMES, resolution=0.01)
    model = fem_isp.ForwardModel(simple_wave(0.0, 0.1, 0.0, np.random.default_rng(0)), wave, resolution=0.02)
    values = fem_isp.sample(source, model.axes).values
    assert np.isfinite(model(0.6 * values)).all()
    with pytest.raises(fem_isp.DivergenceError, match="1 − 2βu falls"):
        model(values)


def test_a_simulation_refuses_a_shock_unless_a_loss_spreads_it():
    def simulate(**terms):
        wave = fem_isp.WaveEquation(**terms)
        return fem_isp.simulate("exp(-200*x**2)", wave, sensors=ENDS, t=TIMES, resolution=0.004)

    with pytest.raises(fem_isp.DivergenceError, match="shock"):
        simulate(westervelt=0.3)
    assert np.isfinite(simulate(westervelt=0.3, loss=0.003).pressure).all()
    with pytest.raises(fem_isp.DivergenceError, match=r"1 − 2βu falls to 0\.06"):
        simulate(westervelt=0.47)


def test_a_result_in_which_the_equation_breaks_down_is_not_good(monkeypatch):
    """β is strong only at the centre, so the sensors cannot show it."""
    wave = fem_isp.WaveEquation(westervelt="0.5*exp(-3*x**2)")
    for least in (0.25, 0.07):
        with monkeypatch.context() as patch:
            for module in ("equation.acoustics", "marching.timing"):
                patch.setattr(f"fem_isp.{module}.LEAST_INERTIA", 0.01)
            source = f"{1 - least}*exp(-10*x**2)"
            recording = fem_isp.simulate(source, wave, sensors=ENDS, t=TIMES, resolution=0.02)
        settings = fem_isp.Contraction(cells=8)
        result = fem_isp.reconstruct(recording, wave, contraction=settings, find_causes=False)
        assert any("In the result, 1 − 2βu" in warning for warning in result.warnings) == (least < 0.1)
    assert "equation-degenerate" in codes(recording, fem_isp.WaveEquation(westervelt=2))


@pytest.mark.parametrize(("beta", "refinement"), [(3, False), (-100, None)])
def test_pressure_alone_is_refused_under_a_beta_that_is_far_too_large(beta, refinement):
    """The wave outside blows up, so there is no g; and so does the fit that may take over."""
    recording = simple_wave(0.0, 0.2, 0.01, np.random.default_rng(0))
    with pytest.raises(fem_isp.DivergenceError, match="`westervelt`"):
        fem_isp.reconstruct(recording, fem_isp.WaveEquation(westervelt=beta), refinement=refinement)


def test_lost_detail_is_reported_where_the_source_had_some():
    random = np.random.default_rng(0)
    for is_sharp in (False, True) * 5:
        order, faded = random.uniform(0.3, 1), random.uniform(25, 50)
        # Waves of this wavenumber fade by 4 nepers, which is about the noise.
        wave = fem_isp.WaveEquation(
            loss=8 / faded ** (1 + order) / np.sin(np.pi * order / 2), loss_order=order
        )
        # The source's spectrum there is over 40% of its peak, or else under 0.01%.
        width = (random.uniform(1, 1.8) if is_sharp else random.uniform(6.1, 8)) / faded
        source, seed = f"exp(-(x/{width})**2)", int(random.integers(99))
        recording = fem_isp.simulate(
            source, wave, sensors=ENDS, t=TIMES, noise=0.03, seed=seed, resolution=0.015
        )
        assert ("detail-lost" in codes(recording, wave)) == is_sharp, (order, faded, width)
