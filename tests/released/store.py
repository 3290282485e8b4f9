"""Stores what a release offers and writes: `python store.py FOLDER`, with that release on the path."""

import inspect
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import fem_isp

SOURCE, FORCE = "exp(-15*(x - 0.1)**2)", "-sin(u)"
REFINEMENT = {"start": "zero", "resolution": 0.05}


def command(*words, cwd=None):
    words = [sys.executable, "-m", "fem_isp", *words]
    return subprocess.run(words, check=True, capture_output=True, text=True, cwd=cwd).stdout


def signatures():
    """Each public callable's parameters, as [name, whether it may be given by position, whether optional]."""
    found = {}
    for name in fem_isp.__all__:
        thing = getattr(fem_isp, name)
        members = {f"{name}.{key}": value for key, value in vars(thing).items() if key[0] != "_"}
        for path, member in {name: thing, **members}.items():
            is_called = inspect.isfunction(member) or inspect.isfunction(getattr(member, "__init__", None))
            parameters = (
                inspect.signature(member).parameters.values() if callable(member) and is_called else ()
            )
            found[path] = [[p.name, p.kind != p.KEYWORD_ONLY, p.default is not p.empty] for p in parameters]
    # Users receive a Result, and never make one.
    return found | {"Result": []}


def flags_in(text):
    return sorted(set(re.findall(r"(?<![\w-])--[a-z][\w-]*", text)))


def scan():
    """A scanner's counts of one small ball: 3D waves at a ring, on an offset."""
    sensors, t = fem_isp.ring_sensors(32, radius=0.006)[0], np.arange(80) / 1e7
    ahead = (np.linalg.norm(sensors - (0.001, 0), axis=1, keepdims=True) - 1500 * t) / 5e-4
    counts = (
        2000 + 1000 * ahead * np.exp(-(ahead**2) / 2) + np.random.default_rng(0).normal(0, 5, ahead.shape)
    )
    return fem_isp.Recording(sensors=sensors, t=t, pressure=counts.round(), sound_speed=1500, raw_counts=True)


def store(folder):
    folder.mkdir()
    flags = {name: flags_in(command(name, "--help")) for name in ("reconstruct", "simulate", "inspect")}
    for name, table in {"signatures": signatures(), "flags": flags}.items():
        rows = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        (folder / f"{name}.json").write_text("{\n" + rows + "\n}\n")

    sensors, normals = fem_isp.ring_sensors(6, radius=0.01)
    f, g = np.random.default_rng(0).normal(size=(2, 6, 9))
    f[2, 3] = np.nan
    fem_isp.Recording(
        sensors=sensors,
        t=np.arange(9) / 2e6,
        pressure=f,
        normal_derivative=g,
        normals=normals,
        sound_speed=1500,
        field_of_view=[[-0.005, 0.005], [-0.004, 0.004]],
        band=(1e4, 5e5),
        axis_names=("x", "z"),
        raw_counts=True,
        impulse_response=[0.2, 1.0, -0.4],
        spike_time=1e-6,
        conditioned=("mute",),
        notes=("every field is set",),
    ).save(folder / "every_field.npz")

    force = f"--nonlinearity={FORCE}"
    simulate = f"simulate --shape interval --samples 101 --noise 0.02 --out recording.npz {force}"
    command(*simulate.split(), "--source", SOURCE, cwd=folder)
    reconstruct = f"reconstruct recording.npz --cells 8 --refine --draws 4 --no-plot --out result {force}"
    command(*reconstruct.split(), cwd=folder)
    fem_isp.reconstruct(
        fem_isp.read(folder / "recording.npz"),
        fem_isp.WaveEquation(nonlinearity=FORCE),
        refinement=fem_isp.Refinement(**REFINEMENT, iterations=4),
        checkpoint=folder / "unfinished",
    )
    scan().save(folder / "scan.npz")
    with tempfile.TemporaryDirectory() as out:
        command("reconstruct", "scan.npz", "--no-plot", "--out", out, cwd=folder)
        shutil.copy(Path(out, "report.json"), folder / "scan_report.json")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
