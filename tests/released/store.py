"""Stores what a release offers and writes: `python store.py FOLDER`, with that release on the path."""

import inspect
import json
import re
import subprocess
import sys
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
        notes=("every field is set",),
    ).save(folder / "every_field.npz")

    force = f"--nonlinearity={FORCE}"
    simulate = f"simulate --shape interval --samples 101 --noise 0.02 --out recording.npz {force}"
    command(*simulate.split(), "--source", SOURCE, cwd=folder)
    reconstruct = f"reconstruct recording.npz --cells 8 --refine --draws 4 --no-plot --out result {force}"
    command(*reconstruct.split(), cwd=folder)
    (folder / "result/source.vti").unlink()
    fem_isp.reconstruct(
        fem_isp.read(folder / "recording.npz"),
        fem_isp.WaveEquation(nonlinearity=FORCE),
        refinement=fem_isp.Refinement(**REFINEMENT, iterations=4),
        checkpoint=folder / "unfinished",
    )


if __name__ == "__main__":
    store(Path(sys.argv[1]))
