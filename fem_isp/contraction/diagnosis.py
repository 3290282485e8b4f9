"""How well the contraction's answer explains the data, and warnings where it cannot be trusted."""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fem_isp.contraction import tuning
from fem_isp.contraction.stage import Contracted, ContractionStage
from fem_isp.marching.free_space import bounding_box, free_space_nodes
from fem_isp.marching.sampling import record, resampling
from fem_isp.marching.stepper import Stepper
from fem_isp.noise import rms

# Signs of a wrong equation: a residual this many times the noise's own, and this large beside u.
_RESIDUAL_OVER_NOISE, _RESIDUAL_OVER_SOLUTION = 1.6, 0.2
# A fresh march from a correct source misses the smoothed data by less than this, and one from
# a blurred source by less than twice this.
_REPLAY_MISFIT = 0.1


def diagnose(
    stage: ContractionStage, outcome: Contracted, *, reaches_boundary: bool
) -> tuple[dict[str, Any], list[str]]:
    """The misfits, relative and weighted in time as in the functional, and any warnings. Collective.

    The functional holds the data so firmly that a wrong equation hardly shows in them. It shows in the
    equation's residual; and if that is large, a fresh march tells a wrong equation from a coarse mesh.
    """
    layout, system, traces = stage.layout, stage.system, outcome.traces
    t, weight = layout.times, np.exp(-tuning.STRENGTH * tuning.ETA * (layout.times / layout.slowness) ** 2)

    def relative(part: np.ndarray, whole: np.ndarray) -> float:
        return rms(part * weight) / max(rms(whole * weight), 1e-300)

    fitted, std = outcome.fitted, outcome.noise
    size = max(system.separated.norm(outcome.u), 1e-300)
    residual = system.separated.equation_residual(outcome.u) / size
    misfit: dict[str, Any] = {
        "pressure": relative(fitted[0] - traces[0], traces[0]),
        "normal_derivative": relative(fitted[1] - traces[1], traces[1]),
        "pressure_noise": relative(std[0], traces[0]),
        "equation": residual,
    }
    warnings = []
    needed = tuning.cells_to_resolve(traces[0], t, layout.slowness, 1e-2)
    is_recorded = outcome.report["normal_derivative"] == "recorded"
    unresolved = (
        needed > 1.5 * stage.cells
        or misfit["pressure"] > max(0.03, 1.25 * misfit["pressure_noise"])
        or (is_recorded and misfit["normal_derivative"] > max(0.25, 2 * relative(std[1], traces[1])))
    )
    if unresolved:
        warnings.append(
            f"The mesh of {stage.cells} cells cannot resolve the data, so the source is blurred: "
            "add --refine, or raise --cells."
        )
    if residual < _RESIDUAL_OVER_SOLUTION or not outcome.history.converged:
        return misfit, warnings

    noisier = outcome.u.copy()
    more_noise = traces + std * np.random.default_rng(0).standard_normal(traces.shape)
    system.solve(system.load(system.fixed_load(more_noise), outcome.u), noisier)
    misfit["equation_noise"] = float(
        np.sqrt(abs((system.separated.equation_residual(noisier) / size) ** 2 - residual**2))
    )
    is_wrong = residual > _RESIDUAL_OVER_NOISE * misfit["equation_noise"]
    if is_wrong and not reaches_boundary:
        difference = np.nan_to_num(_replay(stage, outcome) - traces[0])
        blur = 2 * layout.slowness / stage.cells / np.median(np.diff(t))
        smoothed = [gaussian_filter1d(part, blur) for part in (difference, np.nan_to_num(traces[0]))]
        misfit["replayed"] = relative(*smoothed)
        is_wrong = misfit["replayed"] > max(
            _REPLAY_MISFIT * (2 if unresolved else 1), 3 * misfit["pressure_noise"] / np.sqrt(1 + 3.5 * blur)
        )
    if is_wrong:
        warnings.append("The misfit is far above the noise: F or the sound speed may be wrong.")
    return misfit, warnings


def _replay(stage: ContractionStage, outcome: Contracted) -> np.ndarray:
    """f from a coarse march in free space, starting from the recovered source."""
    layout, scaling, sensors = stage.layout, stage.layout.scaling, stage.layout.boundary.points
    t, source = layout.times * scaling.duration, stage.system.source(outcome.u)
    spacing = 2 * scaling.length / stage.cells / 3
    nodes = free_space_nodes(layout.wave, sensors, bounding_box(sensors), t[-1], spacing, layout.comm)
    stepper = Stepper(nodes, layout.wave, t[-1], float(np.abs(source.coefficients).max()))
    initial = source.on_axes(nodes.axes).ravel() * (
        layout.boundary.signed_distance(nodes.points) < 1e-6 * spacing
    )
    traces = record(stepper.march(initial), nodes.probe(sensors), layout.comm)
    limit = 1e6 * np.nanmax(np.abs(outcome.traces[0]))
    return np.clip(np.nan_to_num(traces, nan=limit), -limit, limit) @ resampling(stepper.times, t).T
