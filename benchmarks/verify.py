"""Regenerate docs/verification.md and its plots. Run it on one rank; it takes about 45 minutes."""

import argparse
import dataclasses
import itertools
import logging
import re
import tempfile
from pathlib import Path

import comparison
import numpy as np
import strong_family
from common import ROOT, TEST1, TEST1_FORMULA, percent, table
from matplotlib.figure import Figure

import fem_isp
from fem_isp import Contraction, WaveEquation, reconstruct

PICTURES = ROOT / "docs" / "pictures"
BUMP = "exp(-12*((x - 0.2)**2 + (y + 0.1)**2))"
MILD = WaveEquation(nonlinearity="-10*sin(u) + 0.5*grad_norm")
logging.disable(logging.WARNING)


def record(source, wave, noise=0.0):
    sensors, normals = fem_isp.box_sensors([-1, -1], [1, 1], 67)
    return fem_isp.simulate(
        source, wave, sensors=sensors, normals=normals, t=np.linspace(0, 2, 153), noise=noise
    )


def noisy(clean, level, *, additive=False, seed=0):
    traces = np.array([clean.pressure, clean.normal_derivative])
    size = np.sqrt(np.mean(traces**2, axis=(1, 2), keepdims=True)) if additive else traces
    f, g = traces + level * size * np.random.default_rng(seed).uniform(-1, 1, traces.shape)
    return dataclasses.replace(clean, pressure=f, normal_derivative=g)


def error(image, source=BUMP):
    return percent(image.values, fem_isp.sample(source, image.axes).values)


def slope(x, y):
    return np.polyfit(np.log(x), np.log(y), 1)[0]


def canvas(panels=1):
    figure = Figure(figsize=(5.2 * panels, 3.8), layout="constrained")
    return figure, *figure.subplots(1, panels, squeeze=False)[0]


def picture(figure, name):
    figure.savefig(PICTURES / f"{name}.png", dpi=80)
    return f"![{name.replace('_', ' ')}](pictures/{name}.png)"


def iterates(recording, wave, **settings):
    images = []
    contraction = Contraction(monitor=lambda number, change, p: images.append(p), **settings)
    return reconstruct(recording, wave, contraction=contraction), images


def against_iteration():
    wave = WaveEquation(nonlinearity="-25*sin(u)")
    recording, strengths, rows, worst = record(BUMP, wave), (1.5, 2, 3, 4, 6), [], []
    figure, left, right = canvas(2)
    for strength in strengths:
        result, images = iterates(recording, wave, cells=12, lambda_=strength, epsilon=1e-6, tolerance=1e-6)
        left.semilogy(
            [percent(p.values, images[-1].values) / 100 for p in images[:-1]], ".-", label=f"λ = {strength}"
        )
        squares = np.square(result.report["contraction"]["ratios"])
        worst.append(squares.max())
        rows.append(
            (
                strength,
                result.iterations,
                f"{worst[-1]:.3f}",
                f"{strength * worst[-1]:.2f}",
                f"{error(result.image):.2f}%",
            )
        )
    left.set(xlabel="iteration", ylabel="distance of p from its limit")
    left.legend()
    right.loglog(strengths, worst, "o-", label="measured")
    right.loglog(strengths, worst[0] * strengths[0] / np.array(strengths), "k:", label="1/λ")
    right.set(xlabel="λ", ylabel="largest squared ratio θ")
    right.set_xticks(strengths, map(str, strengths), minor=False)
    right.set_xticks([], minor=True)
    right.legend()
    return f"""## Error against iteration

The theorem says that each step multiplies the squared weighted H¹ error by at most θ = C/λ. Here θ is
the largest squared ratio of two consecutive steps in that norm, for F = −25 sin u on 12 cells with
ε = 1e-6 and no noise. θ is proportional to λ to the power {slope(strengths, worst):.2f}.

{picture(figure, "error_against_iteration")}

{table(("λ", "iterations to 1e-6", "θ", "λθ", "error of p"), rows)}"""


def against_noise():
    clean, levels = record(BUMP, MILD), np.array([0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64])
    errors = [error(reconstruct(noisy(clean, level, additive=True), MILD).image) for level in levels]
    floor, exponent = error(reconstruct(clean, MILD).image), slope(levels[2:], errors[2:])
    figure, panel = canvas()
    panel.loglog(levels, errors, "o-", label="measured")
    panel.axhline(floor, color="k", linestyle=":", label="without noise")
    panel.set(xlabel="noise level δ", ylabel="error of p, %")
    panel.legend()
    return f"""## Error against noise

For small, smooth noise the theorem gives an error of at most C δ^(1−γ), for any γ in (0, 1), plus a floor.
The noise here is far larger, and white. With additive noise and default settings,
the error grows as δ to the power {exponent:.2f} from δ = 4% to
64%, where it is {errors[-1]:.1f}%. The mesh's own floor is {floor:.2f}%.

{picture(figure, "error_against_noise")}"""


def against_mesh():
    clean, meshes = record(BUMP, MILD), np.array([6, 8, 10, 12, 16, 20])
    settings = (Contraction(cells=int(cells), epsilon=1e-7, tolerance=1e-5) for cells in meshes)
    errors = [error(reconstruct(clean, MILD, contraction=each).image) for each in settings]
    figure, panel = canvas()
    panel.loglog(meshes, errors, "o-", label="measured")
    panel.loglog(meshes, errors[0] * (meshes[0] / meshes) ** 4, "k:", label="h⁴")
    panel.set(xlabel="cells across", ylabel="error of p, %")
    panel.set_xticks(meshes, map(str, meshes))
    panel.set_xticks([], minor=True)
    panel.legend()
    return f"""## Error against mesh size

With no noise and ε = 1e-7, the error falls from {errors[0]:.1f}% on 6 cells to {errors[-1]:.3f}%
on 20: as the cell size to the power {-slope(meshes, errors):.1f}. Cubics approximate to the power 4.

{picture(figure, "error_against_mesh")}"""


def finer_than_needed():
    wave, source = WaveEquation(nonlinearity=TEST1_FORMULA), TEST1["source"]
    cases = {
        "the bump, 10% multiplicative": (record(BUMP, MILD, 0.1), MILD, BUMP),
        "test 1, 30% additive": (noisy(record(source, wave), 0.3, additive=True), wave, source),
    }
    meshes, rows = (16, 24, 32, 48), []
    for name, (recording, equation, truth) in cases.items():
        images = (reconstruct(recording, equation, contraction=Contraction(cells=n)).image for n in meshes)
        rows.append((name, *(f"{error(image, truth):.2f}%" for image in images)))
    return f"""## Meshes finer than the data need

Both of these need 16 cells. A finer mesh would fit the noise, but by default the traces are then smoothed, or
ε is raised.

{table(("source and noise", *(f"{n} cells" for n in meshes)), rows)}"""


def random_starts():
    recording, random = record(BUMP, MILD, 0.1), np.random.default_rng(0)
    answer = reconstruct(recording, MILD, contraction=Contraction(cells=12, tolerance=1e-7)).image.values
    (figure, panel), ends, counts = canvas(), [], []
    for size in np.geomspace(1, 100, 20):
        axes = (np.linspace(-1, 1, 9),) * 2
        start = fem_isp.Image(axes, size * random.uniform(-1, 1, (9, 9)))
        result, images = iterates(recording, MILD, cells=12, start=start, tolerance=1e-6)
        distances = [percent(p.values, answer) / 100 for p in images]
        panel.semilogy(distances, color="C0", alpha=0.5)
        ends.append(distances[-1])
        counts.append(result.iterations)
    panel.set(xlabel="iteration", ylabel="distance from the zero start's answer")
    return f"""## Random starts

Twenty random fields, with peaks from 1 to 100 times the source's, were each the start on 12 cells with
10% noise. All came within {max(ends):.0e} of the zero start's answer,
in {min(counts)} to {max(counts)} iterations.

{picture(figure, "random_starts")}"""


def centre_or_outside():
    recording, rows = record(BUMP, MILD, 0.1), []
    figure, *panels = canvas(3)
    choices = [
        {"x0": (0, 0)},
        {"x0": (0, 1.25)},
        {"x0": (0, 2.5), "lambda_": 0.5},
        {"theorem": True},
        {"x0": (0, 2.5)},
    ]
    for panel, choice in zip((*panels[:2], None, panels[2], None), choices, strict=True):
        try:
            result = reconstruct(recording, MILD, contraction=Contraction(cells=12, **choice))
        except fem_isp.DivergenceError:
            rows.append((choice["x0"], 2.1, 0.5, "", "", "", "refused: it misses the data"))
            continue
        settings = result.report["settings"]
        x0, strength = "({:g}, {:g})".format(*np.round(settings["x0"], 3) + 0.0), settings["lambda"]
        failed = [name for name, met in result.report["hypotheses"].items() if not met]
        unmet = ", ".join(
            f"`{name}`" for name in failed if name not in ("noise_below_bound", "papers_functional")
        )
        bound = np.exp(-strength * np.sum((1 + np.abs(settings["x0"])) ** 2))
        outcome = unmet, result.iterations, f"{error(result.image):.1f}%"
        rows.append((x0, strength, settings["eta"], f"{100 * bound:.2g}%", *outcome))
        if panel:
            difference = result.image.values - fem_isp.sample(BUMP, result.image.axes).values
            shown = panel.imshow(
                difference.T, origin="lower", extent=(-1, 1, -1, 1), cmap="RdBu_r", vmin=-0.008, vmax=0.008
            )
            panel.set(title=f"error of p, x₀ = {x0}, λ = {strength}")
    figure.colorbar(shown, ax=panels, extend="both")
    header = ("x₀", "λ", "η", "noise allowed", "also fails", "iterations", "error of p")
    return f"""## x₀ at the centre, or outside

The theorem needs x₀ outside the domain. The weight then spans many orders of magnitude, and the data near
x₀ count for almost nothing. These runs have 12 cells and 10% noise, which is more than the theorem allows
in any of them, and no run has the proof's functional.
The fourth is `--theorem`. The theorem also needs λ above some λ₀ > 1 and η below some η₀,
and neither is known.

{table(header, rows)}

{picture(figure, "centre_or_outside")}"""


def defaults_against_sweep():
    wave, source = WaveEquation(nonlinearity=TEST1_FORMULA), TEST1["source"]
    clean = record(source, wave)
    cases = {"none": clean}
    for additive, level in itertools.product((False, True), (0.03, 0.1, 0.3)):
        cases[f"{level:.0%} {'additive' if additive else 'multiplicative'}"] = noisy(
            clean, level, additive=additive
        )
    sweep = []
    for weight, epsilon in itertools.product((1e2, 1e3, 1e4, 1e5), (1e-6, 1e-5, 1e-4, 1e-3)):
        settings = Contraction(pressure_weight=weight, derivative_weight=weight / 10, epsilon=epsilon)
        solver = fem_isp.Solver(wave, contraction=settings)
        sweep.append([error(solver.solve(case).image, source) for case in cases.values()])
        solver.close()
    defaults = [error(reconstruct(case, wave).image, source) for case in cases.values()]
    rows = [
        (n, f"{d:.2f}%", f"{b:.2f}%", f"{d / b:.2f}")
        for n, d, b in zip(cases, defaults, np.min(sweep, 0), strict=True)
    ]
    return f"""## The defaults against a sweep

The paper's test 1, with the weights and ε that the noise estimate gives, against the best of 16
settings: the weight on f from 1e2 to 1e5, a tenth of it on g, and ε from 1e-6 to 1e-3.

{table(("noise", "default", "best of the sweep", "ratio"), rows)}"""


def error_bars():
    clean, settings, rows = record(BUMP, MILD), Contraction(cells=12), []
    for additive in (False, True):
        solver = fem_isp.Solver(MILD, contraction=settings)
        draws = [
            solver.solve(noisy(clean, 0.1, additive=additive, seed=seed)).image.values
            for seed in range(1, 51)
        ]
        spread = np.std(draws, axis=0, ddof=1)
        std = reconstruct(
            noisy(clean, 0.1, additive=additive), MILD, contraction=settings, uncertainty=True
        ).std.values
        kind = "additive" if additive else "multiplicative"
        rows.append(
            (f"10% {kind}", f"{std.mean() / spread.mean():.2f}", f"{np.mean(np.abs(std / spread - 1)):.0%}")
        )
    return f"""## Error bars

`p_std` from one recording, against the spread of p over 50 fresh draws of the noise, on 12 cells.
Sampling alone makes two such estimates differ by about 12%. This checks the spread alone: the bars leave out
the bias of the regulariser and of the mesh, so the truth can lie well outside them.

{table(("noise", "ratio of the means", "mean pointwise deviation"), rows)}"""


def against_least_squares():
    with tempfile.TemporaryDirectory() as folder:
        runs = comparison.outcomes(arguments.comparison or Path(folder) / "outcomes.json", arguments.seeds)
    runs = [run for run in runs if run["seed"] < arguments.seeds]
    kinds, strengths = strong_family.KINDS, strong_family.STRENGTHS

    def succeeds(run):
        return run["error"] is not None and run["error"] < comparison.TARGET

    figure, rows = Figure(figsize=(12, 2 + 1.3 * arguments.seeds), layout="constrained"), []
    for method, panel in zip(comparison.METHODS, figure.subplots(1, 3, sharey=True), strict=True):
        own, height = [run for run in runs if run["method"] == method], 0.92 / arguments.seeds
        for run in own:
            x, found = strengths.index(run["strength"]), run["error"]
            y = kinds.index(run["kind"]) - 0.46 + height * run["seed"]
            panel.fill_between(
                [x - 0.48, x + 0.48], y, y + height, color="#b8dcf2" if succeeds(run) else "#f4a582"
            )
            text = "none" if found is None else f"{found:.{0 if found > 10 else 1}f}%"
            panel.text(x, y + height / 2, f"{text}, {run['seconds']:.0f} s", ha="center", va="center")
        panel.set_xticks(range(len(strengths)), strengths)
        panel.set_yticks(range(len(kinds)), kinds)
        panel.set(title=method, xlabel="a, in F = −a sin u")
        panel.margins(0.01)
        counts = [sum(succeeds(run) for run in own if run["kind"] == kind) for kind in kinds]
        rows.append((method, *(f"{count} of {len(own) // len(kinds)}" for count in counts)))
    return f"""## Against conventional least squares

`benchmarks/strong_family.py` makes {len(runs) // 3} seeded cases, on which no method was tuned. A *thin*
source is two ridges, 4 to 8 tall, with Gaussian sections of σ = 0.03 to 0.05. A *broad* one is a dome, 3.5
to 6.5 tall, and a *mixed* one has both. 192 sensors on the unit circle record f and g up to t = 2.5, with 2%
noise. The data come from a Fourier method, which none of the three methods uses.

The rival is `benchmarks/least_squares.py`: SciPy's L-BFGS from zero, on our own compiled model with its exact
gradients. Its record grows by 0.1 every 15 steps, and the whole record gets 75 more. Its source is a Gaussian
blur of its unknowns. It has three advantages that no user would have. It is told the kind of source, for its
grid and its blur; it keeps the better of two blurs for a broad one; and it is stopped as soon as it is within
2% of the truth. Our two methods are given only F. The contraction alone is stopped after
{comparison.PATIENCE} seconds.

Each cell gives the error of p, blue within 2%, and the processor time on one rank of a busy machine.
"None" means no answer.

{picture(figure, "against_least_squares")}

{table(("within 2%", *kinds), rows)}

**For thin or mild sources the contraction is not needed.** Under −60 sin u the rival gets there on every
kind, at a like cost. It misses stiffer thin sources, but our own fit, with its preconditioner and weights,
finds [vessels under −300 sin u](performance.md#reference-recordings) from zero. `--refine-start zero` runs
that fit.

**For a broad source under a stiff F, it is.** Such a source hardly radiates, and the rival ends far from it.
A coarse contraction finds it quickly, where the contraction on its full mesh gives no answer in time.
Our default misses twice: narrowly on one thin source, and with a warning on the stiffest mixed one.

These are single draws, so they show the kinds of case, and no rate of success. A slower growth and a wider
blur did not help the rival on a dome. Restarts, and continuation in F, were not tried."""


INTRODUCTION = f"""# Verification

`make verify` writes this page; edit `benchmarks/verify.py`, not the page. The recordings come from the
time-marching simulator, which shares no discretisation with the contraction: 268 sensors round
(−1, 1)², and 153 samples up to t = 2. Unless a section says otherwise, p = `{BUMP}` and
F = `{MILD.nonlinearity}`. Errors are relative, in L². Multiplicative noise of level δ scales each
sample by 1 + δU, with U uniform on [−1, 1]; additive noise adds δU times the traces' root mean square.

No run here is known to meet [the theorem's hypotheses](method.md#the-theorem). Except where x₀ is moved,
it is at the centre, and the theorem needs it outside. The theorem also needs a noise level below
exp(−λP²), where P is the greatest distance from x₀ in the domain: about 0.1% at `--theorem`'s settings.
And it needs a very smooth wave, and noise that is the trace of a smooth function, which white noise is
not. So these runs show how the method behaves beyond what is proved."""

STUDIES = (
    against_iteration,
    against_noise,
    against_mesh,
    finer_than_needed,
    random_starts,
    centre_or_outside,
    defaults_against_sweep,
    error_bars,
    against_least_squares,
)
names = [study.__name__ for study in STUDIES]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", nargs="*", choices=names, default=names, help="keep the other sections")
parser.add_argument("--comparison", type=Path, help="a file in which comparison.py has kept its outcomes")
parser.add_argument("--seeds", type=int, default=1, help="the sources of each kind in that comparison")
arguments = parser.parse_args()
chosen, page = arguments.only, ROOT / "docs" / "verification.md"
sections = re.split(r"\n\n(?=## )", page.read_text(encoding="utf-8").rstrip())[1:]
for number, study in enumerate(STUDIES):
    if study.__name__ in chosen:
        sections[number : number + 1] = [study()]
        print(sections[number], end="\n\n", flush=True)
page.write_text("\n\n".join([INTRODUCTION, *sections]) + "\n", encoding="utf-8")
