"""How well the contraction's answer explains the data, and warnings where it cannot be trusted."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from fem_isp.contraction import tuning
from fem_isp.contraction.stage import Contracted, ContractionStage
from fem_isp.marching.free_space import bounding_box, free_space_nodes
from fem_isp.marching.sampling import record, resampling
from fem_isp.marching.stepper import Stepper
from fem_isp.runtime.errors import DivergenceError
from fem_isp.traces.noise import rms

# Signs of a wrong equation: a residual this many times the noise's own, and this large beside u.
_RESIDUAL_OVER_NOISE, _RESIDUAL_TO_REPLAY, _RESIDUAL_IF_NO_REPLAY = 1.6, 0.05, 0.2
# A misfit well above that of u = 0.
_HOPELESS = 1.5
# A fresh march from a correct source misses the smoothed data by less than this, and one from
# a blurred source by less than twice this.
_REPLAY_MISFIT = 0.1
# Signs of a coarse mesh: the data need this many times its cells; or the misfit in f or in g is above both
# a share of the signal and a multiple of the noise.
_TOO_COARSE, _BLURRED_F, _BLURRED_G = 1.875, (0.03, 1.25), (0.25, 2.0)
# The noise's own residual is wanted only roughly.
_REDUCTION = 0.03


@dataclass
class Misfits:
    """Relative, and weighted in time as in the functional. The last two are found only if in doubt."""

    pressure: float
    normal_derivative: float
    pressure_noise: float
    equation: float
    equation_noise: float | None = None
    replayed: float | None = None


def diagnose(
    stage: ContractionStage, outcome: Contracted, *, reaches_boundary: bool
) -> tuple[Misfits, list[str]]:
    """The misfits, and any warnings. Collective.

    The functional holds the data so firmly that a wrong equation hardly shows in them. It shows in the
    equation's residual; and if that is large, a fresh march tells a wrong equation from a coarse mesh.
    """
    layout, system, traces = stage.layout, stage.system, stage.data.traces
    t, weight = layout.times, tuning.fading(layout.times / layout.slowness)

    def relative(part: np.ndarray, whole: np.ndarray) -> float:
        return rms(part * weight) / max(rms(whole * weight), 1e-300)

    fitted, std = outcome.fitted, stage.data.std
    size = max(system.norm(outcome.u), 1e-300)
    residual = system.separated.equation_residual(outcome.u) / size
    misfit = Misfits(
        pressure=relative(fitted[0] - traces[0], traces[0]),
        normal_derivative=relative(fitted[1] - traces[1], traces[1]),
        pressure_noise=relative(std[0], traces[0]),
        equation=residual,
    )
    if misfit.pressure > _HOPELESS:
        raise DivergenceError(
            f"the solution misses the data by {misfit.pressure:.2g} times their size, because the weight "
            "ignores most of them: lower `lambda_` or `eta`, or move `x0` nearer the centre"
        )
    warnings = _mesh_warnings(stage, outcome, misfit, relative(std[1], traces[1]))
    least = _RESIDUAL_IF_NO_REPLAY if reaches_boundary else _RESIDUAL_TO_REPLAY
    if residual < least or not outcome.history.converged:
        return misfit, warnings

    noisier = outcome.u.copy()
    more_noise = traces + std * np.random.default_rng(0).standard_normal(traces.shape)
    system.solve(system.load(system.fixed_load(more_noise), outcome.u), noisier, _REDUCTION)
    noisier_residual = system.separated.equation_residual(noisier) / size
    misfit.equation_noise = float(np.sqrt(abs(noisier_residual**2 - residual**2)))
    is_wrong = residual > _RESIDUAL_OVER_NOISE * misfit.equation_noise
    if is_wrong and not reaches_boundary:
        difference = np.nan_to_num(_replay(stage, outcome) - traces[0])
        blur = 2 * layout.slowness / stage.cells / np.median(np.diff(t))
        smoothed = np.array([difference, np.nan_to_num(traces[0])])
        for _ in range(3):  # Close to a Gaussian, at a cost that does not grow with its width.
            smoothed = uniform_filter1d(smoothed, 2 * round(blur) + 1)
        misfit.replayed = relative(*smoothed)
        smoothed_noise = misfit.pressure_noise / np.sqrt(1 + 3.5 * blur)
        is_wrong = misfit.replayed > max(_REPLAY_MISFIT * (2 if warnings else 1), 3 * smoothed_noise)
    if is_wrong:
        suspects = (
            "F, the sound speed or the normal derivative"
            if stage.data.has_derivative
            else "F or the sound speed"
        )
        warnings.append(f"The misfit is far above the noise: {suspects} may be wrong.")
    return misfit, warnings


def _mesh_warnings(
    stage: ContractionStage, outcome: Contracted, misfit: Misfits, noise_in_g: float
) -> list[str]:
    layout, warnings = stage.layout, []
    if (
        stage.needed > max(_TOO_COARSE * stage.cells, tuning.CELLS[layout.dimension][0])
        or misfit.pressure > max(_BLURRED_F[0], _BLURRED_F[1] * misfit.pressure_noise)
        or (
            stage.data.has_derivative
            and misfit.normal_derivative > max(_BLURRED_G[0], _BLURRED_G[1] * noise_in_g)
        )
    ):
        chosen = [
            f"`{name}`" for name in ("x0", "eta", "lambda_") if getattr(stage.settings, name) is not None
        ]
        weight = f" Or the weight, with this {' and '.join(chosen)}, ignores some of the data." * bool(chosen)
        warnings.append(
            f"The mesh of {stage.cells} cells cannot resolve the data, so the contraction's source is "
            f"blurred: raise `cells`, or use `refinement`.{weight}"
        )
    if (apart := layout.sensor_spacing * stage.cells / 2) > tuning.CELLS_BETWEEN_SENSORS * (1 + 1e-9):
        warnings.append(
            f"The sensors are {apart:.1f} cells apart, too sparse for the contraction: use `refinement`."
        )
    return warnings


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
    limit = 1e6 * np.nanmax(np.abs(stage.data.traces[0]))
    return np.clip(np.nan_to_num(traces, nan=limit), -limit, limit) @ resampling(stepper.times, t).T
