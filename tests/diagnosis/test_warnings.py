"""Bad data get a warning that names the fault and its size. Clean data get none."""

import re
from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem, mesh
from exact import error, gaussian_recording, ring_recording
from mpi4py import MPI

import fem_isp
from fem_isp import Contraction, Refinement, WaveEquation, reconstruct

CONTRACTION = {"contraction": Contraction(cells=7)}
ENDS = np.array([[-1.0], [1.0]])


def line(width=0.15, **options):
    return gaussian_recording(ENDS, ENDS, np.linspace(0, 2, 201), (0.15,), width, **options)


def ring(**options):
    return ring_recording(**{"noise": 0.02} | options)[0]


def arc(**options):
    sensors, t = fem_isp.ring_sensors(48, degrees=270), np.linspace(0, 2, 101)
    return gaussian_recording(*sensors, t, (0.3, -0.1), 0.13, pressure_only=True, **options)


def with_channels(recording, change):
    parts = {name: getattr(recording, name) for name in ("pressure", "normal_derivative")}
    return replace(recording, **{name: change(part) for name, part in parts.items() if part is not None})


def size_of(result, kind):
    return {cause["kind"]: cause["size"] for cause in result.report["likely_causes"]}[kind]


PATHS = {
    "contraction": (line, {}),
    "contraction, pressure alone": (lambda **o: line(pressure_only=True, **o), {}),
    "both stages": (line, {"refinement": Refinement()}),
    "marching": (line, {"refinement": Refinement(start="zero")}),
    "scan": (arc, {}),
}


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("path", PATHS)
def test_clean_recordings_get_no_warning(monkeypatch, path, noise):
    make, settings = PATHS[path]
    if noise and path == "contraction":
        monkeypatch.undo()  # The default mesh, which is fine enough to fit some of the noise.
    result = reconstruct(make(noise=noise), **settings)
    assert not result.warnings and not result.report["likely_causes"]


@pytest.mark.parametrize("path", PATHS)
def test_a_wrong_speed_is_measured(path):
    make, settings = PATHS[path]
    result = reconstruct(make(noise=0.02), WaveEquation(sound_speed=1 / 1.03), **settings)
    assert size_of(result, "speed") == pytest.approx(0.03, rel=0.15)
    assert "higher than given (try `sound_speed=" in result.warnings[0]


@pytest.mark.parametrize(
    ("path", "delay"),
    [("contraction", 0.03), ("contraction, pressure alone", -0.1), ("marching", -0.03), ("scan", 0.03)],
)
def test_a_delay_is_measured(path, delay):
    make, settings = PATHS[path]
    result = reconstruct(fem_isp.condition(make(noise=0.02), time_offset=delay), **settings)
    assert size_of(result, "delay") == pytest.approx(delay, rel=0.15)
    assert f"add {-size_of(result, 'delay'):.2g} to `time_offset`" in result.warnings[0]


def test_a_source_that_reaches_the_sensors_is_judged_without_a_march():
    recording = line(0.5, noise=0.002)
    assert not reconstruct(recording).warnings
    result = reconstruct(recording, WaveEquation(sound_speed=1.1))
    assert "replayed" not in result.report["contraction"]["misfit"]
    assert size_of(result, "speed") == pytest.approx(1 / 1.1 - 1, rel=0.2)


@pytest.mark.parametrize(("factor", "words"), [(-1, "wrong in sign"), (2, "multiply it by about 0.5")])
def test_a_wrong_normal_derivative_is_named(factor, words):
    recording = ring()
    result = reconstruct(
        replace(recording, normal_derivative=factor * recording.normal_derivative), **CONTRACTION
    )
    assert size_of(result, "derivative") == pytest.approx(1 / factor - 1, abs=0.05)
    assert len(result.warnings) == 1 and words in result.warnings[0]


def test_zeros_for_a_stretch_of_g_are_named_and_its_scale_is_not_blamed():
    recording = ring()
    recording.normal_derivative[:24] = 0
    (warning,) = reconstruct(recording, **CONTRACTION).warnings
    assert "noise. Zeros in f or g" in warning and "scale" not in warning


def test_a_sparse_g_does_not_spoil_the_source():
    recording, source = ring_recording(noise=0.02)
    recording.normal_derivative[10:] = np.nan
    result = reconstruct(recording, **CONTRACTION)
    assert error(result.image, source) < 0.035 and len(result.warnings) == 1
    assert result.report["plan"]["normal_derivative"]["value"] == "computed"


@pytest.mark.parametrize(
    ("coefficient", "settings"), [("where(x**2 + y**2 < 3, 1, -1)", {}), (None, {"derivative_weight": 10})]
)
def test_a_sparse_g_is_kept_where_it_cannot_be_computed_or_is_given_a_weight(coefficient, settings):
    recording = ring_recording()[0]
    recording.normal_derivative[10:] = np.nan
    wave, settings = WaveEquation(coefficient=coefficient), Contraction(cells=5, **settings)
    assert "normal_derivative" not in reconstruct(recording, wave, contraction=settings).report["plan"]


def test_a_speed_that_is_wrong_in_a_part_is_named_beside_the_delay_that_it_imitates():
    wave = WaveEquation(coefficient="1 + 0.5*exp(-30*(abs(x) - 0.7)**2)")
    recording = fem_isp.simulate("exp(-20*x**2)", wave, sensors=ENDS, t=line().t, resolution=0.03)
    (warning,) = reconstruct(recording).warnings
    assert "a delay" in warning and "wrong in only a part of the domain" in warning


def test_a_wrong_coefficient_is_mended_by_its_own_keyword():
    (warning,) = reconstruct(line(noise=0.02), WaveEquation(coefficient=1.1)).warnings
    assert float(re.search(r"divide `coefficient` by ([\d.]+)", warning)[1]) == pytest.approx(1.1, abs=0.015)


def test_a_wrong_equation_is_not_blamed_on_the_timing():
    warning, *_ = reconstruct(ring(), WaveEquation(nonlinearity="-8*u"), **CONTRACTION).warnings
    assert "far above the noise. F," in warning


def test_reversed_channels_are_named_where_the_array_is_not_symmetric():
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    angles += 0.5 * np.cos(angles)
    sensors = np.c_[np.cos(angles), np.sin(angles)]
    recording = gaussian_recording(sensors, sensors, np.linspace(0, 2, 81), (0.1, 0.4), 0.2, noise=0.02)
    result = reconstruct(with_channels(recording, np.flipud), **CONTRACTION)
    assert "reverse order" in result.warnings[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda part: np.random.default_rng(0).permutation(part), "another order"),
        (lambda part: part * np.where(np.arange(64) == 5, -1, 1)[:, None], "(counting from 0): 5."),
        (lambda part: part * np.random.default_rng(0).normal(1, 0.15, (64, 1)), "gains seem to differ"),
    ],
)
def test_faulty_channels_are_named_and_the_mesh_is_not_blamed(change, words):
    (warning,) = reconstruct(with_channels(ring(), change), **CONTRACTION).warnings
    assert words in warning


@pytest.mark.parametrize("count", [5, 10])
def test_too_few_sensors_are_named(count):
    recording = gaussian_recording(
        *fem_isp.ring_sensors(count), np.linspace(0, 2, 101), (0.4, 0), 0.1, noise=0.02, pressure_only=True
    )
    warnings = reconstruct(recording, refinement=Refinement(iterations=2)).warnings
    assert any("too few sensors" in warning for warning in warnings)


def test_clipped_samples_of_f_and_g_are_left_out_and_counted():
    recording, source = ring_recording(noise=0.02)
    clipped = with_channels(recording, lambda part: np.minimum(part, 0.7 * part.max()))
    changed = (clipped.pressure != recording.pressure) | (
        clipped.normal_derivative != recording.normal_derivative
    )
    result = reconstruct(clipped, **CONTRACTION)
    assert result.warnings == [f"{changed.sum()} missing or clipped sample(s) left out."]
    assert error(result.image, source) < 0.02


@pytest.mark.parametrize(("start", "is_short"), [(-0.99, False), (0.0, True)])
def test_a_speed_map_that_misses_the_sensors_is_named(start, is_short):
    function = fem.Function(fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 8, [start, 1]), ("P", 1)))
    function.x.array[:] = 1.0
    for speed in (fem_isp.Image((np.linspace(start, 1, 9),), np.ones(9)), function):
        warnings = reconstruct(line(), WaveEquation(sound_speed=speed)).warnings
        assert ["map covers 0 to 1, but not all of the sensors" in w for w in warnings] == [True] * is_short


def test_settings_of_a_contraction_that_did_not_run_are_named():
    (warning,) = reconstruct(arc(noise=0.02), contraction=Contraction(cells=8, theorem=True)).warnings
    assert "did not use" in warning and "`cells`" in warning and "`theorem`" in warning


@pytest.mark.parallel(2)
def test_the_causes_do_not_depend_on_the_ranks():
    for recording, settings in ((line(noise=0.02), {}), (arc(noise=0.02), {})):
        serial, parallel = (
            reconstruct(recording, WaveEquation(sound_speed=1.04), comm=comm, **settings)
            for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
        )
        assert size_of(parallel, "speed") == pytest.approx(size_of(serial, "speed"), rel=0.01)
        assert len(parallel.warnings) == len(serial.warnings) == 1
