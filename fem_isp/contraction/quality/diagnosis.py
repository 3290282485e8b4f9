"""How well the contraction's answer explains the data, and warnings where it cannot be trusted."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy.ndimage import uniform_filter1d

from fem_isp.contraction import tuning
from fem_isp.contraction.linear.modal import StallError
from fem_isp.contraction.stage import Contracted, ContractionStage
from fem_isp.geometry.box import bounding_box
from fem_isp.marching.free_space import free_space_nodes
from fem_isp.marching.sampling import record, resampling
from fem_isp.marching.stepper import Stepper
from fem_isp.runtime.errors import DivergenceError, InputError, MemoryLimitError
from fem_isp.traces.causes import Doubt, Trial, is_far_above
from fem_isp.traces.noise import rms

# Signs of a wrong equation: a residual this many times the noise's own, and this large beside u.
_RESIDUAL_OVER_NOISE, _RESIDUAL_TO_REPLAY, _RESIDUAL_IF_NO_REPLAY = 1.6, 0.05, 0.2
# A misfit well above that of u = 0.
_HOPELESS = 1.5
# A fresh march from a correct source misses the smoothed data by less than the first share, in spite of noise
# by less than the second, and from a blurred source by less than the third.
_REPLAY_EXACT, _REPLAY_NOISY, _REPLAY_BLURRED = 0.04, 0.1, 0.2
# Signs of a coarse mesh: the data need this many times its cells; or the misfit in f or in g is above both
# a share of the signal and a multiple of the noise.
_TOO_COARSE, _BLURRED_F, _BLURRED_G = 1.875, (0.03, 1.25), (0.25, 2.0)
# The noise's own residual is wanted only roughly.
_REDUCTION = 0.03
# A refit starts close to its answer, so this share of the iterations does, within these bounds.
_REFIT_SHARE, _REFIT_BOUNDS = 0.5, (3, 12)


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
    """The misfits, and any warnings about the mesh. Collective.

    The functional holds the data so firmly that a wrong equation hardly shows in them. It shows in the
    equation's residual; and if that is large, a fresh march tells a wrong equation from a coarse mesh.
    """
    system, traces, relative = stage.system, stage.data.traces, partial(_relative, stage)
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
    warnings = _mesh_warnings(stage, misfit)
    if residual < _RESIDUAL_TO_REPLAY or not outcome.history.converged:
        return misfit, warnings

    noisier = outcome.u.copy()
    more_noise = traces + std * np.random.default_rng(0).standard_normal(traces.shape)
    system.solve(system.load(system.fixed_load(more_noise), outcome.u), noisier, _REDUCTION)
    noisier_residual = system.separated.equation_residual(noisier) / size
    misfit.equation_noise = float(np.sqrt(abs(noisier_residual**2 - residual**2)))
    if residual > _RESIDUAL_OVER_NOISE * misfit.equation_noise and not reaches_boundary:
        # c may be undefined outside the sensors, where the contraction has no need of it.
        with suppress(InputError, MemoryLimitError):
            misfit.replayed = _replay_misfit(stage, outcome.u, traces[0])
    return misfit, warnings


def doubt(stage: ContractionStage, outcome: Contracted, misfit: Misfits) -> Doubt:
    """Whether the misfits point to a wrong model."""
    noise, replayed, is_blurred = misfit.pressure_noise, misfit.replayed, _is_blurred(stage, misfit)
    if replayed is None:
        floor = np.inf if misfit.equation_noise is None else misfit.equation_noise
        is_odd = misfit.equation > _RESIDUAL_OVER_NOISE * floor
        is_large = is_odd and misfit.equation > _RESIDUAL_IF_NO_REPLAY
        is_odd &= is_large or not is_blurred
    else:
        floor = noise / np.sqrt(1 + 3.5 * _blur(stage))
        beyond_doubt = replayed > max(_REPLAY_BLURRED if is_blurred else _REPLAY_NOISY, 3 * floor)
        stands_out = is_far_above(replayed, noise)
        is_large = beyond_doubt or (stands_out and not is_blurred)
        is_odd = replayed > max(_REPLAY_EXACT, 3 * floor) and (stands_out or not is_blurred)
        is_odd = beyond_doubt or (is_odd and stage.system.product.size < tuning.COSTLY)
    trial = partial(_trial, stage, outcome, floor, replays=replayed is not None) if is_odd else None
    return Doubt(misfit=replayed, is_large=bool(is_large), is_rough=_misses_f(misfit), trial=trial)


def _trial(stage: ContractionStage, outcome: Contracted, noise: float, *, replays: bool) -> Trial:
    """A few more iterations, with the factors in hand."""
    layout, system, data, u = stage.layout, stage.system, stage.data, outcome.u.copy()
    count = int(np.clip(_REFIT_SHARE * len(outcome.history.steps), *_REFIT_BOUNDS))

    def misfit(mended: np.ndarray) -> float:
        assert system.solver is not None
        outcome.u.copy(u)
        try:
            fixed = system.fixed_load(mended)
            for _ in range(count if system.problem.depends_on_iterate else 1):
                if not (right := system.load(fixed, u)).norm() < np.inf:
                    return np.inf
                system.solve(right, u, _REDUCTION)
        except (DivergenceError, StallError):
            return np.inf
        finally:
            system.solver.iterations = []
        if replays:
            return _replay_misfit(stage, u, mended[0])
        return system.separated.equation_residual(u) / max(system.norm(u), 1e-300)

    return Trial(data.traces, layout.times * layout.scaling.duration, misfit, noise, data.has_derivative)


def _relative(stage: ContractionStage, part: np.ndarray, whole: np.ndarray) -> float:
    weight = tuning.fading(stage.layout.times / stage.layout.slowness)
    return rms(part * weight) / max(rms(whole * weight), 1e-300)


def _misses_f(misfit: Misfits) -> bool:
    return misfit.pressure > max(_BLURRED_F[0], _BLURRED_F[1] * misfit.pressure_noise)


def _is_blurred(stage: ContractionStage, misfit: Misfits) -> bool:
    data = stage.data
    most_in_g = max(_BLURRED_G[0], _BLURRED_G[1] * _relative(stage, data.std[1], data.traces[1]))
    return (
        stage.needed > max(_TOO_COARSE * stage.cells, tuning.CELLS[stage.layout.dimension][0])
        or _misses_f(misfit)
        or (data.has_derivative and misfit.normal_derivative > most_in_g)
    )


def _mesh_warnings(stage: ContractionStage, misfit: Misfits) -> list[str]:
    layout, warnings = stage.layout, []
    if _is_blurred(stage, misfit):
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


def _blur(stage: ContractionStage) -> float:
    """A cell, in samples."""
    return float(2 * stage.layout.slowness / stage.cells / np.median(np.diff(stage.layout.times)))


def _replay_misfit(stage: ContractionStage, u: PETSc.Vec, pressure: np.ndarray) -> float:
    """Without the detail that is finer than the mesh."""
    smoothed = np.nan_to_num([_replay(stage, u) - pressure, pressure])
    for _ in range(3):  # Close to a Gaussian, at a cost that does not grow with its width.
        smoothed = uniform_filter1d(smoothed, 2 * round(_blur(stage)) + 1)
    return _relative(stage, *smoothed)


def _replay(stage: ContractionStage, u: PETSc.Vec) -> np.ndarray:
    """f from a coarse march in free space, starting from the recovered source."""
    layout, scaling, sensors = stage.layout, stage.layout.scaling, stage.layout.boundary.points
    t, source = layout.times * scaling.duration, stage.system.source(u)
    spacing = 2 * scaling.length / stage.cells / 3
    nodes = free_space_nodes(layout.wave, sensors, bounding_box(sensors), t[-1], spacing, layout.comm)
    stepper = Stepper(nodes, layout.wave, t[-1], float(np.abs(source.coefficients).max()))
    initial = source.on_axes(nodes.axes).ravel() * (
        layout.boundary.signed_distance(nodes.points) < 1e-6 * spacing
    )
    traces = record(stepper.march(initial), nodes.probe(sensors), layout.comm)
    limit = 1e6 * np.nanmax(np.abs(stage.data.traces[0]))
    return np.clip(np.nan_to_num(traces, nan=limit), -limit, limit) @ resampling(stepper.times, t).T
