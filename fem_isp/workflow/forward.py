"""The refinement's model of the traces, for those who bring an optimiser or a prior of their own."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from fem_isp.equation.acoustics import degeneracy, shock
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.geometry.box import box_of
from fem_isp.marching.stepper import Stepper
from fem_isp.planning import checks
from fem_isp.refinement.models.marched import MarchedModel
from fem_isp.refinement.optimiser.objective import Model
from fem_isp.refinement.problem import FitProblem
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.communicators import make_room
from fem_isp.runtime.errors import DivergenceError, InputError
from fem_isp.runtime.parallel import require_same
from fem_isp.runtime.validation import check_kind, or_default
from fem_isp.traces.recording import Recording, real_array
from fem_isp.workflow.copies import SharesInternals
from fem_isp.workflow.simulation import require_same_equation

logger = logging.getLogger(__name__)


class ForwardModel(SharesInternals):
    """The map from a source, as values on a grid, to the traces that it causes in free space.

    Cubic splines join the values. All is in the recording's units. Making a model and every method are
    collective: each rank passes the same whole arrays, and gets the same whole arrays back. A pickled model
    is built again from its arguments, for the one process that unpickles it.

    Args:
        recording: Gives the sensors, the times, which traces there are, and the band filter. Its traces set
            the default ``resolution``, and the size of u for which the time step is chosen.
        wave: The equation; u_tt = Δu at the recording's sound speed by default. Its Constants and Functions
            are read now.
        resolution: The grid's spacing; by default a third of the shortest wavelength in the traces.
        region: Where the source lies: (xmin, xmax, ymin, ymax, ...). By default, as for ``Refinement``.
        spreading: ``"3d"`` for the waves of a thin slab, as a scanner hears them.
        comm: The ranks that share the work.

    Attributes:
        axes: The grid, for ``Image(model.axes, p)`` and ``sample(field, model.axes)``.
        inside: Where on the grid the source may lie: in the region, and within sensors that close. Values
            elsewhere are ignored. Its shape is that of a source.
        data: The recording's traces, shaped (1 or 2, sensors, times): f, and g if it was recorded. Missing
            samples are NaN.

    Raises:
        InputError: If an argument cannot be used, or differs between ranks.
        MemoryLimitError: If the grid would not fit.
    """

    def __init__(
        self,
        recording: Recording,
        wave: WaveEquation | None = None,
        *,
        resolution: float | None = None,
        region: Sequence[float] | None = None,
        spreading: str | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        given = {"resolution": resolution, "region": region, "spreading": spreading}
        require_same(
            comm, {"the recording": recording, "`wave`": wave} | {f"`{k}`": v for k, v in given.items()}
        )
        check_kind("the recording", recording, Recording)
        wave, self._comm = or_default("wave", wave, WaveEquation), comm
        require_same_equation(wave, recording.sensors, comm)
        make_room(comm)
        self._arguments = replace(recording), replace(wave), Refinement(**given)  # type: ignore[arg-type]
        self._model = _model(*self._arguments, comm)
        lattice = self._model.lattice
        self._core = tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(lattice.free))
        self.axes: tuple[np.ndarray, ...] = tuple(
            a[c].copy() for a, c in zip(lattice.axes, self._core, strict=True)
        )
        self._inside = lattice.free[self._core]
        self.inside: np.ndarray = self._inside.copy()
        traces = (recording.pressure, recording.normal_derivative)
        self.data: np.ndarray = np.array([each for each in traces if each is not None])
        self._last: tuple[np.ndarray, Model] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": None, "_last": None, "_comm": MPI.COMM_SELF}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._model = _model(*self._arguments, self._comm)

    def __call__(self, source: ArrayLike) -> np.ndarray:
        """The traces of a source. Collective.

        Args:
            source: p on the grid, in the recording's units: shaped like ``inside``, or flat.

        Returns:
            The traces, shaped like ``data``.

        Raises:
            InputError: If the source has another shape, is not finite, or differs between ranks.
            DivergenceError: If its wave blows up, or 1 − 2βu nears zero.
        """
        coefficients = self._coefficients(source, "the source")
        # The copy keeps its own record of the march, so a linearisation outlives later calls.
        model = copy.copy(self._model)
        traces = model.traces(coefficients)
        if isinstance(model, MarchedModel):
            self._check_acoustics(model.stepper, traces[: self.data.shape[1]])
        _finite(traces)
        self._last = coefficients, model
        return traces.reshape(self.data.shape)

    def linearised(self, source: ArrayLike | None = None) -> LinearOperator:
        """The derivative of the traces with respect to the source. Collective, as are its products.

        ``J @ dp`` is the change in the traces, and ``J.T @ r`` applies the exact transpose. So the gradient
        of ½‖r‖², where r is ``model(p) - model.data``, is ``model.linearised(p).T @ r.ravel()``.

        Args:
            source: Where to linearise, in the recording's units; zero by default. If it is the source of the
                last call, that march is used again.

        Returns:
            J, which maps flat sources to flat traces. If F, β and q are 0, it is the model itself.

        Raises:
            InputError: If the source, or a vector given to J, has another shape, is not finite, or differs
                between ranks.
            DivergenceError: If the wave blows up.
        """
        source = np.zeros(self._inside.shape) if source is None else source
        coefficients = self._coefficients(source, "the source")
        if self._last is None or not np.array_equal(self._last[0], coefficients):
            self(source)
        assert self._last is not None
        model = self._last[1]
        tangent = model.tangent if isinstance(model, MarchedModel) else model.traces

        def forwards(change: np.ndarray) -> np.ndarray:
            return _finite(tangent(self._coefficients(change, "the change in the source"))).ravel()

        def backwards(traces: np.ndarray) -> np.ndarray:
            traces = self._checked(traces, self.data.shape, "the array of traces")
            gradient = _finite(model.gradient(traces.reshape(-1, traces.shape[-1])))
            return (self._sharpened(model.lattice.expand(gradient)[self._core]) * self._inside).ravel()

        return LinearOperator((self.data.size, self._inside.size), forwards, backwards, dtype=float)

    def _check_acoustics(self, stepper: Stepper, f: np.ndarray) -> None:
        if words := degeneracy(stepper.least_inertia()):
            raise DivergenceError(f"in this source's wave, {words}")
        t, spacing = self._arguments[0].t, stepper.nodes.lines[0].width / 4
        if words := shock(stepper.wave, box_of(self.axes), f, t, spacing, self._comm):
            logger.warning("The traces are not to be trusted: %s, which the grid cannot hold", words)

    def _coefficients(self, source: ArrayLike, name: str) -> np.ndarray:
        values = self._checked(source, self._inside.shape, name, self._inside)
        return self._sharpened(values)[self._inside]

    def _checked(
        self, given: ArrayLike, shape: tuple[int, ...], name: str, used: ArrayLike = True
    ) -> np.ndarray:
        require_same(self._comm, {name: given})
        values, size = real_array(name, given), int(np.prod(shape))
        if values.shape not in (shape, (size,), (size, 1)):
            raise InputError(f"{name} has shape {values.shape}, but must have {shape} or ({size},)")
        values = np.where(used, values.reshape(shape), 0.0)
        if not np.isfinite(values).all():
            raise InputError(f"{name} is not finite; where a sample is missing, put a zero")
        return values

    @staticmethod
    def _sharpened(values: np.ndarray) -> np.ndarray:
        """The coefficients of the cubic B-splines through these values. The map is its own transpose."""
        for size in values.shape:
            bands = np.outer([1 / 6, 4 / 6, 1 / 6], np.ones(size))
            solved = scipy.linalg.solve_banded((1, 1), bands, values.reshape(size, -1))
            values = np.moveaxis(solved.reshape(values.shape), 0, -1)
        return values


def _model(recording: Recording, wave: WaveEquation, settings: Refinement, comm: MPI.Comm) -> Model:
    wave = checks.with_recorded_speed(wave, recording)
    checks.plausible_speed(recording, wave, comm)
    problem = FitProblem.of(
        recording, infer_boundary(recording.sensors, recording.normals), wave, settings, comm
    )
    return problem.model()


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise DivergenceError("the wave blew up: weaken the source, set `cutoff`, or lower `resolution`")
    return values
