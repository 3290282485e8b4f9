"""The explicit time step, its tangent and its exact transpose. step.c does the work.

With a = (Δu + F) / c, a step is u⁺ − 2u + u⁻ = dt² (a + dt²/12 · Δa / c). The last term makes
the linear waves fourth-order accurate and allows a step √3 times as long as the leapfrog's.
Linear elements are second-order in space, and do without it.

A loss puts Δ(u + b D^α u) in a. Westervelt's term turns the left side into the second difference of u − βu²,
which is (1 − 2βu) e − 2β (u⁺ − u)(u − u⁻) − βe² for e = u⁺ − 2u + u⁻. Taking e² from the step before
makes the step linear in u⁺, yet conserves its sum over time. Both terms are second-order.
"""

import ctypes
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from mpi4py import MPI

from fem_isp.equation.compiled import compiled
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation, coefficient_at, initial_velocity_at, medium_at
from fem_isp.marching.line import Sparse
from fem_isp.marching.nodes import Nodes
from fem_isp.marching.rows import Rows, aligned_zeros, sparse_struct
from fem_isp.marching.timing import Amplitude, steps_needed
from fem_isp.runtime.native import Struct, load_together

# Python sees a signal only between calls of C, so a call takes at most this many node-steps, or one step.
_WORK_OF_A_CALL = 20_000_000

_CODE = Path(__file__).with_name("step.c").read_text(encoding="utf-8")


class Signals(NamedTuple):
    """Sensors or emitters: a matrix on the flattened state, and the ``values`` (step, row of the matrix)."""

    matrix: Sparse
    values: np.ndarray


class Tape(NamedTuple):
    """What the tangent and the transpose need of each step from ``first`` on."""

    entries: np.ndarray
    first: int


class Stepper:
    """Marches one equation on one grid of nodes. Every method is collective.

    A state is an array (row, which array, place in the row), which steps change in place. Its arrays are u
    with the layers' memory, the increment of u since the last step, u_t if F uses it, and last those
    that β and b need.

    Args:
        duration: The time to cover.
        amplitude: Bounds the step under F and β. A number is the source's peak, which a focus may double.
        multiple_of: What the number of steps must be a multiple of.
        constants: Terminals of F, by which the transpose differentiates too.

    Attributes:
        places: Where u, its increment and u_t have this rank's nodes in a flattened state, one row for each.
        taped_arrays: How many arrays of each step a tape holds.
    """

    def __init__(
        self,
        nodes: Nodes,
        wave: WaveEquation,
        duration: float,
        amplitude: float | Amplitude,
        *,
        multiple_of: int = 1,
        constants: Sequence[Any] = (),
    ) -> None:
        self.nodes, self.wave, comm = nodes, wave, nodes.comm
        self._correction = 1 / 12 if nodes.lines[0].degree > 1 else 0.0
        self._library = load_together("step", _CODE, comm, ("-ffp-contract=fast",))
        self.rows = rows = Rows(nodes)
        self.forcing = NodalForcing(wave, rows.points, constants)
        arrays, is_taped = 2 + self.forcing.uses[1], bool(constants) or not self.forcing.is_linear
        self.taped_arrays = is_taped * (arrays - 1 + 3 * (wave.westervelt is not None))

        self._speed_squared = speed_squared = 1 / coefficient_at(wave, rows.points, comm)
        top_speed = np.sqrt(comm.allreduce(speed_squared.max(initial=0.0), op=MPI.MAX))
        amplitude = amplitude if isinstance(amplitude, Amplitude) else Amplitude(amplitude, 2 * amplitude)
        self.steps, self.relaxation = steps_needed(
            wave, self.forcing, speed_squared, nodes.lines, duration, amplitude, comm, multiple_of
        )
        self.dt = dt = float(duration / self.steps)
        self.times = dt * np.arange(self.steps + 1)
        self._arrays = arrays + (wave.westervelt is not None) + self.relaxation.decays.size
        self.places = rows.places(self._arrays)[rows.own] + rows.width * np.arange(arrays)[:, None]

        self._lay_out_terms()
        velocity = initial_velocity_at(wave, rows.points, comm)
        self._velocity, self._velocity_laplacian = velocity[rows.own], rows.laplacian(velocity)
        self._grid = rows.struct(self._arrays), *rows.operators(top_speed, dt)
        rings, scratch = (ctypes.c_int.in_dll(self._library, n).value for n in ("ring_count", "scratch_rows"))
        self._rings = aligned_zeros(rings, rows.ring_size)
        self._scratch = aligned_zeros(scratch + len(constants), rows.width)
        self._by_constants = np.zeros(len(constants))
        # The transpose's sums at each node: the gradient in log(gain), in β and in b.
        self._by_fields: list[np.ndarray | None] = [None] * 3

    def state(self, u: np.ndarray | None = None) -> np.ndarray:
        """Zero, but for u at this rank's nodes. A tangent starts so."""
        state = aligned_zeros(*self.rows.state_shape(self._arrays))
        if u is not None:
            state.ravel()[self.places[0]] = u
        return state

    def start(self, source: np.ndarray) -> np.ndarray:
        """The state at t = 0."""
        state, self._scratch[0] = self.state(source), 1.0
        if self._velocity.any() or self._velocity_laplacian.any():
            state.ravel()[self.places[1]] = self.dt * self._velocity + self._first_correction()
            state.ravel()[self.places[2:]] = self._velocity
        return state

    def least_inertia(self) -> float:
        """The least value of 1 − 2βu at any node and step since the last ``start``."""
        return self.nodes.comm.allreduce(float(self._scratch[0].min()), op=MPI.MIN)

    def u(self, state: np.ndarray) -> np.ndarray:
        """At this rank's nodes."""
        return state.ravel()[self.places[0]]

    def on_state(self, matrix: Sparse, array: int = 0) -> Sparse:
        """A matrix on this rank's nodes, as one on an array of the flattened state."""
        shape = matrix.shape[0], math.prod(self.rows.state_shape(self._arrays))
        return scipy.sparse.csr_array((matrix.data, self.places[array][matrix.indices], matrix.indptr), shape)

    def advance(
        self,
        state: np.ndarray,
        first: int,
        last: int,
        *,
        sensors: Signals | None = None,
        emitters: Signals | None = None,
        tape: Tape | None = None,
        is_tangent: bool = False,
    ) -> None:
        """From step ``first`` to ``last``.

        Args:
            sensors: Their values are written, from step ``first`` to ``last``. Each rank has its share.
            emitters: Their values at step n are added to that step's outcome.
            tape: Is written; or, if the state ``is_tangent``, is read as the wave to linearise about.
        """
        if sensors:
            sensors.values[first] = sensors.matrix @ state.ravel()
        list(self._run("advance", state, self._calls(first, last), sensors, emitters, tape, is_tangent))

    def each_step(self, state: np.ndarray) -> Iterator[int]:
        """The whole march, for a caller who changes the state on the way. It yields each step's number."""
        return self._run("advance", state, [(n, n + 1) for n in range(self.steps)], None, None, None, False)

    def retreat(
        self, dual: np.ndarray, first: int, last: int, sensors: Signals, emitters: Signals | None, tape: Tape
    ) -> None:
        """The transpose of the tangent: from ∂J/∂(the state at ``last``) to ∂J/∂(the state at ``first``).

        The sensors' values before ``last`` are read as ∂J/∂(traces), and the emitters' are written likewise.
        """
        list(self._run("retreat", dual, self._calls(first, last)[::-1], sensors, emitters, tape, False))

    def _calls(self, first: int, last: int) -> list[tuple[int, int]]:
        """The stretches that C takes in one go. Ranks that share edges exchange them before each step."""
        steps = 1 if self.rows.has_neighbours else max(1, _WORK_OF_A_CALL // math.prod(self.nodes.shape))
        return [(n, min(n + steps, last)) for n in range(first, last, steps)]

    def _run(
        self,
        task: str,
        state: np.ndarray,
        calls: list[tuple[int, int]],
        sensors: Signals | None,
        emitters: Signals | None,
        tape: Tape | None,
        is_tangent: bool,
    ) -> Iterator[int]:
        march = Struct(
            *(*self._grid, *self._terms, *self.relaxation, self.relaxation.decays.size),
            *(self._rings, self._scratch, state),
            *(tape if tape and self.taped_arrays else (None, 0)),
            *(self.taped_arrays, is_tangent),
            *(each and sparse_struct(each.matrix) for each in (sensors, emitters)),
            *(each and each.values for each in (sensors, emitters)),
            *(self._by_constants, *self._by_fields),
        )
        function, exchanges = getattr(self._library, task), self.rows.exchanges(state)
        for first, last in calls:
            MPI.Prequest.Startall(exchanges)
            MPI.Request.Waitall(exchanges)
            function(march.pointer, ctypes.c_ssize_t(first), ctypes.c_ssize_t(last))
            yield last
        for request in exchanges:
            request.Free()

    def _lay_out_terms(self) -> None:
        """The members of ``struct march`` from ``forcing`` to ``loss``: F, the step, dt²/c, β and b."""
        rows, wave, comm, gain = self.rows, self.wave, self.nodes.comm, self.dt**2 * self._speed_squared
        self._terms: list[Any] = [compiled(self.forcing, rows.padded, comm), self.dt, self._correction]
        self._terms += [rows.padded(gain), bool((gain == gain[:1]).all())]
        for part in ("westervelt", "loss"):
            is_given = getattr(wave, part) is not None
            self._terms.append(rows.padded(medium_at(wave, part, rows.points, comm)) if is_given else None)

    def _first_correction(self) -> np.ndarray:
        """What fourth order adds to the increment dt·q at t = 0."""
        return self.dt**3 / 6 * self._speed_squared[self.rows.own] * self._velocity_laplacian
