"""Speed and memory, in the unit G measured in the same run. Name sections to run only those."""

import argparse
import json
import logging
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from common import ROOT, TEST1, TEST1_FORMULA, percent, reconstruct, report, row, timed, unit

import fem_isp

SCHWARZ = (
    "-mat_type aij -pc_type asm -pc_asm_type basic -sub_pc_type cholesky "
    "-sub_pc_factor_mat_solver_type mumps -ksp_rtol 1e-8 -ksp_max_it 500"
)
logging.disable(logging.WARNING)
WAVE = fem_isp.WaveEquation(nonlinearity=TEST1_FORMULA)


def recording(samples=153, seed=0):
    sensors, normals = fem_isp.box_sensors([-1, -1], [1, 1], 67)
    t = np.linspace(0, 2, samples)
    return fem_isp.simulate(
        TEST1["source"], WAVE, sensors=sensors, normals=normals, t=t, noise=0.1, seed=seed
    )


def solve(cells, *flags, files=None, **options):
    flags = ("--nonlinearity", TEST1_FORMULA, "--cells", cells, *flags)
    return reconstruct(files or [DATA], OUT, *flags, **options)


def error():
    image = fem_isp.read_image(OUT / "source.npz", "p")
    return percent(image.values, fem_isp.sample(TEST1["source"], image.axes).values)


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
        recording(seed=seed).save(path)
    one, six = solve(16).seconds, solve(16, files=files).seconds
    yield "each further recording", f"{(six - one) / 5 / G:.2f} G"


def plain():
    ours = solve(16)
    inside, found = report(OUT)["timings"]["total"], error()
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


def scaling():
    one, two = (solve(24, ranks=ranks) for ranks in (1, 2))
    yield (
        "24 cells",
        f"{two.seconds / G:.1f} G, {two.gibibytes:.1f} GiB; "
        f"{one.seconds / two.seconds:.2f} times 1 rank's speed",
    )


def large():
    run = solve(32)
    yield (
        f"32 cells ({report(OUT)['contraction']['unknowns']} unknowns)",
        f"{run.seconds / G:.1f} G, {run.gibibytes:.1f} GiB",
    )


def samples():
    """A further recording on a coarse mesh, so that nearly all of the work is in the data."""
    costs = []
    for count in (1530, 15300):
        data, solver = recording(count), fem_isp.Solver(WAVE, contraction=fem_isp.Contraction(cells=4))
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


def schwarz():
    for cells, blocks, overlap in ((12, 2, 1), (12, 2, 2), (12, 4, 1), (12, 8, 1), (16, 2, 1), (16, 4, 1)):
        run = solve(cells, "--petsc", f"{SCHWARZ} -pc_asm_blocks {blocks} -pc_asm_overlap {overlap}")
        counts = report(OUT)["contraction"]["linear_iterations"]
        yield (
            f"Schwarz: {cells} cells, {blocks} subdomains, overlap {overlap}",
            f"CG steps {counts}, {run.seconds / G:.1f} G, {error():.2f}% error",
        )


def time_step():
    yield from json.loads(timed("python", ROOT / "benchmarks/time_step.py").output).items()


SECTIONS = {f.__name__: f for f in (whole_process, batch, scaling, large, samples, time_step, schwarz, plain)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", choices=SECTIONS)
chosen = parser.parse_args().sections or SECTIONS

with tempfile.TemporaryDirectory() as name:
    FOLDER, G = Path(name), unit()
    DATA, OUT = FOLDER / "test1.npz", FOLDER / "out"
    recording().save(DATA)
    solve(4)  # Fills the form cache.
    print(f"G = {G:.2f} s", row("measure, on 2 ranks", "result"), row("---", "---"), sep="\n")
    for section in chosen:
        for cells in SECTIONS[section]():
            print(row(*cells), flush=True)
