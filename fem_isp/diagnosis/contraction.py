"""Whether the contraction's source can be trusted.

The functional holds the data so firmly that a wrong equation hardly shows in them. It shows in the
equation's residual; and if that is large, a fresh march tells a wrong equation from a coarse mesh.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.iteration import TIGHT_REDUCTION
from fem_isp.contraction.misfits import BLURRED_REPLAY, NOISY_REPLAY, Replay, equation_misfit
from fem_isp.contraction.planning import tuning
from fem_isp.contraction.stage import Contracted
from fem_isp.diagnosis.causes import Cause, Refit
from fem_isp.diagnosis.finding import MESH_ERROR, Finding, is_above, is_far_above
from fem_isp.diagnosis.misfit import Symptom
from fem_isp.planning.survey import Survey
from fem_isp.runtime.errors import DivergenceError, InputError, MemoryLimitError

# The mesh alone may leave a residual in the equation of this share of u.
_IN_EQUATION = 0.2
# The mesh alone may leave this share of f unexplained.
_IN_F = 0.03
# The mesh alone may leave this share of g unexplained.
_IN_G = 0.25
# A fresh march from the exact source may miss the smoothed f by this share, since its grid is coarse.
_EXACT_REPLAY = 0.04
# A mesh blurs the data if it has fewer cells than this to their wavelength, which makes three unknowns.
_FEWEST_CELLS_PER_WAVELENGTH = 1.5
# Smoothing over a cell divides the variance of white noise by about this many times the cell's samples.
_SMOOTHING = 3.5
# Solving again for corrected traces takes half as many iterations as the first solve, within these bounds.
_REFIT_ITERATIONS = (3, 12)


def symptom(contracted: Contracted, survey: Survey, *, is_modelled: bool) -> tuple[Symptom, dict[str, float]]:
    """Whether the misfits point to a wrong model, and the further ones that were measured. Collective.

    ``is_modelled`` says whether it models the sensors. If not, refits would only blame the timing.
    """
    misfit, is_blurred = contracted.misfits, _is_blurred(contracted)
    is_rough = is_above(misfit.pressure, misfit.pressure_noise, _IN_F)
    if misfit.equation < MESH_ERROR or not contracted.history.converged:
        return Symptom(misfit=None, is_large=False, is_rough=is_rough), {}
    measured = {"equation_noise": (floor := _equation_noise(contracted))}
    is_odd, replay, replayed = is_above(misfit.equation, floor, MESH_ERROR), None, None
    residual = np.array([misfit.equation])
    if is_odd and survey.can_march:
        # Do without the march if it does not fit in memory, or if c is undefined outside the sensors.
        with suppress(InputError, MemoryLimitError):
            replay = Replay(contracted.plan, contracted.source)
    if replay is None:
        is_large = is_above(misfit.equation, floor, _IN_EQUATION)
        is_odd = is_large or (is_odd and not is_blurred)
    else:
        residual = replay.residual(contracted.source, contracted.plan.data.traces[0])
        replayed = measured["replayed"] = float(np.linalg.norm(residual))
        floor = misfit.pressure_noise / np.sqrt(1 + _SMOOTHING * replay.blur)
        is_sure = is_far_above(replayed, floor, BLURRED_REPLAY if is_blurred else NOISY_REPLAY)
        stands_out = is_far_above(replayed, misfit.pressure_noise)
        is_large = is_sure or (stands_out and not is_blurred)
        is_odd = is_sure or (is_far_above(replayed, floor, _EXACT_REPLAY) and (stands_out or not is_blurred))
    # A free velocity fits traces that are shifted, stretched or reversed as well as any.
    is_refitted = is_odd and is_modelled and not (_ignores_band(survey) or survey.lacks_velocity)
    refit = partial(_refit, contracted, floor, replay, residual) if is_refitted else None
    # A g that was computed assumes free space. In 1D any f suits hard walls as well, until the first echo.
    is_assumed = survey.recording.normal_derivative is None and not contracted.plan.layout.enclosure
    may_be_walls = is_assumed and is_modelled and survey.recording.dimension > 1
    # The weight fades before most echoes arrive, so walls may leave no more misfit than a coarse mesh.
    may_be_walls &= is_large or (replayed or 0) > NOISY_REPLAY
    walls = partial(_hard_walls, contracted, measured["equation_noise"]) if may_be_walls else None
    of = " of a fresh march from the contraction's source"
    found = Symptom(misfit=replayed, is_large=is_large, is_rough=is_rough, refit=refit, walls=walls, of=of)
    return found, measured


def holds_equation(contracted: Contracted) -> bool:
    """Whether its wave has the f and g that were recorded and obeys the equation, whatever lies outside."""
    is_sharp = contracted.history.converged and not _is_blurred(contracted)
    return is_sharp and not is_above(contracted.misfits.equation, _equation_noise(contracted), _IN_EQUATION)


def unused_options(contracted: Contracted) -> Iterator[Finding]:
    assert contracted.system.solver is not None
    for name in sorted(contracted.system.solver.unused):
        evidence = f"PETSc did not use the option -{name}"
        yield Finding("petsc-option-unused", evidence, "check its spelling in `petsc_options`.")


def vanishing_terms(contracted: Contracted) -> Iterator[Finding]:
    system = contracted.system
    for name in dict.fromkeys([*system.problem.empty, *system.separated.vanishing]):
        yield Finding(
            "term-vanishes",
            f"{name} is zero at every quadrature point, so it does nothing.",
            "Check its units: on.x is on the unit domain, and on.user_x in yours. On a thin strip, "
            "add points with on.dx(degree=...).",
        )


def blurred_source(contracted: Contracted, survey: Survey) -> Iterator[Finding]:
    """These matter only if its source is the answer, and no fault explains the misfit."""
    plan = contracted.plan
    if _is_blurred(contracted):
        remedy = "raise `cells`, or use `refinement`."
        if given := [f"`{n}`" for n in ("x0", "eta", "lambda_") if getattr(plan.settings, n) is not None]:
            remedy += f" Or the weight, with this {' and '.join(given)}, ignores some of the data."
        yield Finding(
            "mesh-too-coarse",
            f"The mesh of {plan.cells} cells cannot resolve the data, so the contraction's source is blurred",
            remedy,
        )
    if (apart := plan.layout.sensor_spacing * plan.cells / 2) > tuning.CELLS_BETWEEN_SENSORS * (1 + 1e-9):
        evidence = f"The sensors are {apart:.1f} cells apart, too sparse for the contraction"
        yield Finding("sensors-cells-apart", evidence, "use `refinement`.")
    if _ignores_band(survey):
        evidence = "The contraction does not allow for the band filter, which distorts its source"
        yield Finding("band-not-modelled", evidence, "add `refinement`.")


def _ignores_band(survey: Survey) -> bool:
    return survey.is_high_passed or bool(survey.recording.band and not survey.forcing.is_linear)


def _is_blurred(contracted: Contracted) -> bool:
    plan, data = contracted.plan, contracted.plan.data
    is_coarse = plan.cells < _FEWEST_CELLS_PER_WAVELENGTH * plan.needed / tuning.CELLS_PER_WAVELENGTH
    # A larger λ lets go of late samples sooner, by design. Missing those is no sign of a coarse mesh.
    steepness = np.clip(contracted.system.problem.weights.strength, tuning.STRENGTH, tuning.START_BOUNDS[0])
    relative = partial(data.relative, steepness=steepness / tuning.STRENGTH)
    leading = tuning.leading_part(data.traces)
    in_f, in_g = (relative(part, k) for k, part in enumerate(contracted.fitted - data.traces))
    return (
        (is_coarse and plan.needed > tuning.CELLS[plan.layout.dimension][0])
        or is_above(in_f, relative(data.std[leading], leading), _IN_F)
        or (data.has_derivative and is_above(in_g, relative(data.std[1], 1), _IN_G))
    )


def _equation_noise(contracted: Contracted) -> float:
    """The residual that noise causes: what a second draw of it adds."""
    system, data, noisier = contracted.system, contracted.plan.data, contracted.u.copy()
    traces = data.traces + data.std * np.random.default_rng(0).standard_normal(data.traces.shape)
    system.solve(system.load(system.fixed_load(traces), contracted.u), noisier, TIGHT_REDUCTION)
    return float(np.sqrt(abs(equation_misfit(system, noisier) ** 2 - contracted.misfits.equation**2)))


def _hard_walls(contracted: Contracted, noise: float) -> Cause:
    """How much of the equation's residual goes, if g = 0 stands in for the g of free space."""
    before, f = contracted.misfits.equation, contracted.plan.data.traces[0]
    (after,) = _residual(contracted, None, np.array([f, np.zeros_like(f)]))
    explains = (before**2 - after**2) / max(before**2 - noise**2, 1e-300)
    return Cause("walls", 0.0, float(explains), not is_above(after, noise, _IN_EQUATION))


def _refit(contracted: Contracted, noise: float, replay: Replay | None, as_given: np.ndarray) -> Refit:
    layout, data = contracted.plan.layout, contracted.plan.data
    t, residual = layout.times * layout.scaling.duration, partial(_residual, contracted, replay)
    return Refit(data.traces, t, residual, noise, data.has_derivative, as_given)


def _residual(contracted: Contracted, replay: Replay | None, mended: np.ndarray) -> np.ndarray:
    """That of the march, or else of the equation, for the ``mended`` traces."""
    if (u := solved_again(contracted, mended)) is None:
        return np.full(mended[0].shape if replay else 1, np.inf)
    system = contracted.system
    return replay.residual(system.source(u), mended[0]) if replay else np.array([equation_misfit(system, u)])


def solved_again(contracted: Contracted, traces: np.ndarray) -> PETSc.Vec | None:
    """Its solution after a few more iterations on other traces, unless they diverge. Collective."""
    system, u, fixed = contracted.system, contracted.u.copy(), contracted.system.fixed_load(traces)
    count = int(np.clip(len(contracted.history.steps) / 2, *_REFIT_ITERATIONS))
    with suppress(DivergenceError):
        for _ in range(count if system.problem.depends_on_iterate else 1):
            if not (right := system.load(fixed, u)).norm() < np.inf:
                return None
            system.solve(right, u, TIGHT_REDUCTION)
        return u
    return None
