"""An intense pulse in absorbing tissue, in SI units: what it costs to take it for a linear, lossless wave."""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fem_isp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/acoustics"))
parser.add_argument("--cells", type=int, default=16)
arguments = parser.parse_args()

SPEED, DENSITY, B_OVER_A = 1540.0, 1050.0, 7.0  # m/s, kg/m³
DECIBELS, POWER = 3.0, 1.5  # dB/(MHz^y cm), and y
RADIUS, PEAK = 2e-3, 50e6  # m, Pa

nepers = DECIBELS * 100 * np.log(10) / 20 / (2e6 * np.pi) ** POWER
tissue = fem_isp.WaveEquation(
    sound_speed=SPEED,
    westervelt=(1 + B_OVER_A / 2) / (DENSITY * SPEED**2),
    loss=2 * nepers * SPEED / np.sin(np.pi * (POWER - 1) / 2),
    loss_order=POWER - 1,
)


def source(x):
    near, far = (np.sum((x.T / RADIUS - centre) ** 2, axis=1) for centre in ([0.3, 0.1], [-0.3, -0.2]))
    return PEAK * (np.exp(-20 * near) + 0.7 * np.exp(-25 * far))


sensors, t = RADIUS * fem_isp.ring_sensors(96)[0], np.linspace(0, 2.5 * RADIUS / SPEED, 101)
recording = fem_isp.simulate(source, tissue, sensors=sensors, t=t, noise=0.02, resolution=RADIUS / 24)
settings = fem_isp.Contraction(cells=arguments.cells)
for name, wave in (("lossless", fem_isp.WaveEquation(sound_speed=SPEED)), ("tissue", tissue)):
    result = fem_isp.reconstruct(recording, wave, contraction=settings, find_causes=False)
    found, truth = result.image.values, fem_isp.sample(source, result.image.axes).values
    if MPI.COMM_WORLD.rank == 0:
        print(f"{name}: error {np.sqrt(np.nansum((found - truth) ** 2) / np.sum(truth**2)):.1%}")
result.save(arguments.out)
