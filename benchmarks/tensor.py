"""The tensor solver away from full rows of sensors: its CG steps, and what capping its solves costs."""

import dataclasses
import logging
import runpy

import numpy as np
from common import ROOT, percent, row

import fem_isp

EXACT = runpy.run_path(ROOT / "tests" / "exact.py")
CENTRE, WIDTH, T = (0.1, -0.05, 0.08), 0.3, np.linspace(0, 2, 41)


def recorded(sensors, normals):
    return EXACT["gaussian_recording"](sensors, normals, T, CENTRE, WIDTH, noise=0.02)


def cube(across, *, is_scattered=False):
    sensors, normals = fem_isp.box_sensors([-1] * 3, [1] * 3, across)
    if is_scattered:
        sensors = np.where(normals == 0, np.random.default_rng(0).uniform(-1, 1, sensors.shape), sensors)
    return recorded(sensors, normals)


def without(recording, is_missing):
    f, g = np.where(is_missing, np.nan, [recording.pressure, recording.normal_derivative])
    return dataclasses.replace(recording, pressure=f, normal_derivative=g)


def first_steps(recording, wave=None, **settings):
    options = {"cells": 5, "epsilon": 1e-4, "petsc_options": {"ksp_rtol": 1e-4}, "tolerance": 10} | settings
    contraction = fem_isp.Contraction(linear_solver="tensor", **options)
    result = fem_isp.reconstruct(recording, wave, contraction=contraction, find_causes=False)
    return result.report["contraction"]["linear_iterations"][0]


def steps():
    full, random = cube(16), np.random.default_rng(0)
    count = len(full.sensors)
    cases = {
        "a cube": (full, {}),
        "a box of unequal sides": (recorded(*fem_isp.box_sensors([-1, -0.8, -0.6], [1, 0.8, 0.6], 16)), {}),
        "c varying by a factor of 2": (full, {"wave": fem_isp.WaveEquation(coefficient="1 + exp(-3*x**2)")}),
        "a fifth of the samples missing at random": (without(full, random.random((count, T.size)) < 0.2), {}),
        "a tenth of the sensors dead": (without(full, random.random((count, 1)) < 0.1), {}),
        "sensors at random places on the faces": (cube(16, is_scattered=True), {}),
        "λ = 5.4": (full, {"lambda_": 5.4}),
        "one face without data": (without(full, full.normals[:, 2:] > 0.5), {}),
        "a sphere of 1,000 sensors, on 4 cells": (recorded(*fem_isp.sphere_sensors(1000)), {"cells": 4}),
    }
    print(row("case", "steps"), row("---", "---"), sep="\n")
    for name, (recording, settings) in cases.items():
        print(row(name, first_steps(recording, **settings)), flush=True)


def capped():
    print(row("sensors", "difference between the two", "tensor's error", "modal's error"))
    print(row(*["---"] * 4))
    for name, recording in {"in rows": cube(10), "at random places": cube(10, is_scattered=True)}.items():
        tensor, modal = (
            fem_isp.reconstruct(
                recording, contraction=fem_isp.Contraction(cells=6, linear_solver=solver), find_causes=False
            ).image
            for solver in ("tensor", "modal")
        )
        truth = fem_isp.sample(EXACT["gaussian"](CENTRE, WIDTH), modal.axes).values
        pairs = (tensor.values, modal.values), (tensor.values, truth), (modal.values, truth)
        print(row(name, *(f"{percent(*pair):.2f}%" for pair in pairs)), flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    steps()
    print()
    capped()
