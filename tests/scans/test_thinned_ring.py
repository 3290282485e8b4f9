"""A scanner's ring, made by another program, with fewer sensors and with faults that users meet."""

import dataclasses

import numpy as np
import pytest

import fem_isp
from fem_isp.cli import main
from fem_isp.traces.conditioning import condition, screen


@pytest.fixture
def thinned(reference_data):
    ring = fem_isp.read(reference_data / "scanner/ring.mat", ring=0.04, sampling_rate=40e6)
    return dataclasses.replace(ring, sensors=ring.sensors[::4], normals=None, pressure=ring.pressure[::4])


def inspected(recording, folder, capsys, *flags):
    recording.save(folder / "scan.npz")
    assert main(["inspect", str(folder / "scan.npz"), "--no-plot", "--no-delays", *flags]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("channels", [list(range(20, 28)), [3, 20, 37, 50]])
def test_channels_of_loud_noise_are_dead(thinned, channels):
    thinned.pressure[channels] = np.random.default_rng(0).normal(0, 2000, (len(channels), thinned.t.size))
    assert np.flatnonzero(np.isnan(screen(condition(thinned)).pressure).all(axis=1)).tolist() == channels


@pytest.mark.parametrize("flags", [(), ("--band", "1e5", "8e6")])
def test_sound_channels_are_not_called_miswired(thinned, tmp_path, capsys, flags):
    assert "warning" not in inspected(thinned, tmp_path, capsys, *flags)


def test_a_spike_that_is_kept_is_warned_of(thinned, tmp_path, capsys):
    assert "like a laser's spike" in inspected(thinned, tmp_path, capsys, "--mute", "0")


def test_the_region_holds_the_vessels_that_few_sensors_see(thinned):
    x, y = fem_isp.backproject(thinned, delays=False).axes
    assert max(x[0], y[0]) < -6.25e-3 and min(x[-1], y[-1]) > 6.25e-3


def test_a_region_in_millimetres_is_refused(thinned):
    with pytest.raises(fem_isp.InputError, match=r"`region` spans 20.*metre"):
        fem_isp.reconstruct(thinned, refinement=fem_isp.Refinement(region=(-10, 10, -10, 10)))
