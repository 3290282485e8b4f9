"""Speed and memory, in the unit G measured in the same run. Name sections to run only those."""

import argparse
import json
import logging
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from common import (
    ROOT,
    TEST1_FORMULA,
    reconstruct,
    report,
    row,
    test1_error,
    test1_recording,
    timed,
    unit,
)

import fem_isp

logging.disable(logging.WARNING)
WAVE = fem_isp.WaveEquation(nonlinearity=TEST1_FORMULA)


def solve(cells, *flags, files=None, **options):
    flags = ("--nonlinearity", TEST1_FORMULA, "--cells", cells, *flags)
    return reconstruct(files or [DATA], OUT, *flags, **options)


def whole_process():
    cache = str(FOLDER / "cache")
    cold = solve(16, XDG_CACHE_HOME=cache).seconds
    warm = np.median([solve(16, XDG_CACHE_HOME=cache).seconds for _ in range(3)])
    parts = ", ".join(f"{name} {seconds / G:.2f}" for name, seconds in report(OUT)["timings"].items())
    yield "16 cells, whole process", f"{warm / G:.2f} G (inside: {parts})"
    yield "more with an empty form cache", f"{(cold - warm) / G:.2f} G"
    yield "fem-isp --help", f"{timed('fem-isp', '--help', ranks=1).seconds / G:.2f} G"


def batch():
    files = [FOLDER / f"frame{seed}.npz" for seed in range(6)]
    for seed, path in enumerate(files):
        test1_recording(seed=seed).save(path)
    one, six = solve(16).seconds, solve(16, files=files).seconds
    yield "each further recording", f"{(six - one) / 5 / G:.2f} G"


def plain():
    ours = solve(16)
    inside, found = report(OUT)["timings"]["total"], test1_error(OUT)
    theirs = json.loads(
        timed("python", ROOT / "benchmarks/plain_dolfinx.py", DATA, report(OUT)["iterations"]).output
    )
    yield (
        "plain DOLFINx",
        f"{theirs['seconds'] / G:.0f} G, {theirs['error']:.1f}% error, {theirs['unknowns']} unknowns",
    )
    yield (
        "fem_isp against it",
        (
            f"{theirs['seconds'] / inside:.0f} times faster "
            f"({theirs['seconds'] / ours.seconds:.0f} counting our start-up), "
            f"{found:.1f}% error"
        ),
    )


def samples():
    """A further recording on a coarse mesh, so that nearly all of the work is in the data."""
    costs = []
    for count in (1530, 15300):
        data, solver = test1_recording(count), fem_isp.Solver(WAVE, contraction=fem_isp.Contraction(cells=4))
        solver.solve(data)
        start = time.perf_counter()
        solver.solve(data)
        seconds = time.perf_counter() - start
        tracemalloc.start()
        solver.solve(data)
        costs.append((seconds, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    yield (
        "ten times the samples (1530 to 15300 a sensor)",
        "{:.1f} times the time, {:.1f} times the memory".format(*np.divide(*costs[::-1])),
    )


SECTIONS = {f.__name__: f for f in (whole_process, batch, samples, plain)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", choices=SECTIONS)
chosen = parser.parse_args().sections or SECTIONS

with tempfile.TemporaryDirectory() as name:
    FOLDER, G = Path(name), unit()
    DATA, OUT = FOLDER / "test1.npz", FOLDER / "out"
    test1_recording().save(DATA)
    solve(4)  # Fills the form cache.
    print(f"G = {G:.2f} s", row("measure, on 2 ranks", "result"), row("---", "---"), sep="\n")
    for section in chosen:
        for cells in SECTIONS[section]():
            print(row(*cells), flush=True)
