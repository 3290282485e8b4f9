"""The explicit time step, and its exact transpose.

With a = (Δu + F) / c, a step is u⁺ − 2u + u⁻ = dt² (a + dt²/12 · Δa / c). The last term makes
the linear waves fourth-order accurate and allows a step √3 times as long as the leapfrog's.
Linear elements are second-order in space, and do without it.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from mpi4py import MPI

from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation, coefficient_at, initial_velocity_at
from fem_isp.marching.absorbing import stretched_laplacian
from fem_isp.marching.nodes import Nodes, Operator
from fem_isp.runtime.errors import InputError

# The share of the stability limit that a step takes.
_COURANT = 0.8
#: Samples are interpolated from this many steps, so no march has fewer.
STENCIL = 8
# More than this means wrong units.
_MOST_STEPS = 1_000_000
# F's terms are second-order only, so a step is at most these shares of 1/ω (a spring) and 1/γ (damping).
_SPRING, _DAMPING = 0.1, 0.03
# Those rates are taken at states that may never occur, so they shorten the step by this factor at most.
_STIFFEST = 8


class State(NamedTuple):
    """u at step n, its increment since step n − 1, u_t (if F uses it) and the absorbing layers' memory."""

    u: np.ndarray
    increment: np.ndarray
    rate: Any
    memory: np.ndarray


class Stepper:
    """Marches one equation on one grid of nodes. Every method is collective.

    Args:
        duration: The time to cover.
        amplitude: The size of u to expect, which bounds the step where F is stiff.
        multiple_of: What the number of steps must be a multiple of.

    Attributes:
        taped_arrays: How many arrays of each step ``step_back`` needs.
    """

    def __init__(
        self, nodes: Nodes, wave: WaveEquation, duration: float, amplitude: float, *, multiple_of: int = 1
    ) -> None:
        self.nodes, comm = nodes, nodes.comm
        self._fourth_order = nodes.lines[0].degree > 1
        self.forcing = NodalForcing(wave, nodes.points)
        self.taped_arrays = 0 if self.forcing.is_linear else sum(self.forcing.uses)
        self._speed_squared = 1 / coefficient_at(wave, nodes.points, comm)
        self._top_speed = np.sqrt(comm.allreduce(self._speed_squared.max(initial=0.0), op=MPI.MAX))
        self._velocity = initial_velocity_at(wave, nodes.points, comm)
        self.steps = max(STENCIL, math.ceil(duration / self._longest_step(duration, amplitude) - 1e-6))
        self.steps += -self.steps % multiple_of
        if self.steps > _MOST_STEPS:
            raise InputError(f"the march needs {self.steps:.3g} steps: check the units of time and speed")
        self.dt = dt = duration / self.steps
        self.times = dt * np.arange(self.steps + 1)

        # Operators carry their factors of dt and c, to spare passes over the arrays.
        self._gain = dt**2 * self._speed_squared
        self._wave = Operator(_scaled(self._gain, nodes.summed([line.second for line in nodes.lines])), comm)
        self._gradient = [
            Operator(nodes.along(axis, line.first), comm) if used else None
            for (axis, line), used in zip(enumerate(nodes.lines), self.forcing.uses[2:], strict=True)
        ]
        self._stretched, self._memory_size = self._wave, 0
        if nodes.lines[0].absorbing:
            rows = stretched_laplacian(nodes, self._top_speed, dt)
            self._memory_size = rows.shape[0] - nodes.size
            self._stretched = Operator(_scaled(np.append(self._gain, np.ones(self._memory_size)), rows), comm)

    def start(self, source: np.ndarray) -> State:
        increment = self.dt * self._velocity
        rate = self._velocity if self.forcing.uses[1] else None
        return State(source, increment + self._wave(increment) / 6, rate, np.zeros(self._memory_size))

    def at_rest(self) -> State:
        size = self.nodes.size
        rate = np.zeros(size) if self.forcing.uses[1] else None
        return State(np.zeros(size), np.zeros(size), rate, np.zeros(self._memory_size))

    def march(self, source: np.ndarray) -> Iterator[State]:
        """The states at all of ``times``."""
        yield (state := self.start(source))
        for n in range(self.steps):
            yield (state := self.step(n, state))

    def step(self, n: int, state: State, tape: list[Any] | None = None) -> State:
        """From step n to n + 1. All that ``step_back`` needs is appended to ``tape``."""
        with np.errstate(all="ignore"):
            push, memory = _with_memory(self._stretched, state.u, state.memory)
            arguments = [state.u, state.rate, *(g(state.u) if g else None for g in self._gradient)]
            if not self.forcing.is_zero:
                push += self._gain * self._force(n, arguments)
            increment = self._corrected(push, self._wave)
            if tape is not None:
                tape.append(self._tape_entry(arguments, push, increment))
            if n == 0:
                increment *= 0.5
            increment += state.increment
            rate = None
            if state.rate is not None:
                new, old = self._rate_weights(n)
                rate = new * increment + old * state.increment
            return State(state.u + increment, increment, rate, memory)

    def step_back(self, n: int, entry: list[Any], dual: State) -> State:
        """The transpose of step n's derivative: from ∂J/∂(state n + 1) to ∂J/∂(state n)."""
        with np.errstate(all="ignore"):
            total = dual.increment + dual.u
            if dual.rate is not None:
                total += self._rate_weights(n)[0] * dual.rate
            increment = total if dual.rate is None else total + self._rate_weights(n)[1] * dual.rate
            push = self._corrected(total, self._wave.transposed)
            if n == 0:
                push *= 0.5
            self._add_to_gradient(n, entry, total, push)
            u, memory = _with_memory(self._stretched.transposed, push, dual.memory)
            u += dual.u
            uses, rate = self.forcing.uses, None
            if any(uses):
                push *= self._gain
                slopes = self.forcing.slopes(self.times[n], entry[: len(uses)])
                if uses[0]:
                    u += slopes[0] * push
                if uses[1]:
                    rate = slopes[1] * push
                for gradient, slope in zip(self._gradient, slopes[2:], strict=True):
                    if gradient is not None:
                        u += gradient.transposed(slope * push)
            return State(u, increment, rate, memory)

    def _force(self, n: int, arguments: list[Any]) -> Any:
        return self.forcing.value(self.times[n], arguments)

    def _tape_entry(self, arguments: list[Any], push: np.ndarray, corrected: np.ndarray) -> list[Any]:
        return arguments

    def _add_to_gradient(
        self, n: int, entry: list[Any], by_corrected: np.ndarray, by_push: np.ndarray
    ) -> None:
        """A step's part of the gradient with respect to constants of the equation, if any are unknown."""

    def _corrected(self, push: np.ndarray, wave: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        if not self._fourth_order:
            return push.copy()
        corrected = wave(push)
        corrected *= 1 / 12
        corrected += push
        return corrected

    def _rate_weights(self, n: int) -> tuple[float, float]:
        """u_t from the last two increments, to second order."""
        return (2 / self.dt, -1 / self.dt) if n == 0 else (1.5 / self.dt, -0.5 / self.dt)

    def _longest_step(self, duration: float, amplitude: float) -> float:
        comm, lines = self.nodes.comm, self.nodes.lines
        highest = sum(line.highest_eigenvalue for line in lines) * self._top_speed**2
        steps = [_COURANT * np.sqrt((12 if self._fourth_order else 4) / highest)]
        rate = amplitude * np.sqrt(highest) / 10
        for fraction in np.linspace(-1, 1, 7) if any(self.forcing.uses[:2]) else ():
            state = [fraction * amplitude, fraction * rate, *[0.0] * len(lines)]
            by_u, by_rate = (
                np.max(np.abs(slope) * self._speed_squared, initial=1e-300)
                for slope in self.forcing.slopes(duration / 2, state)[:2]
            )
            steps += [_SPRING / np.sqrt(by_u), _DAMPING / by_rate]
        return comm.allreduce(max(min(steps), steps[0] / _STIFFEST), op=MPI.MIN)


class Tangent(Stepper):
    """Marches the change in a wave that a small change in its ``source`` causes, beside that wave."""

    def __init__(self, stepper: Stepper, source: np.ndarray) -> None:
        vars(self).update(vars(stepper))
        self._stepper, self._source, self._velocity = stepper, source, np.zeros_like(source)

    def start(self, source: np.ndarray) -> State:
        self._state = self._stepper.start(self._source)
        return super().start(source)

    def step(self, n: int, state: State, tape: list[Any] | None = None) -> State:
        about: list[Any] = []
        if not self.forcing.is_linear:
            self._state = self._stepper.step(n, self._state, about)
        self._about = about[0] if about else [None] * len(self.forcing.uses)
        return super().step(n, state)

    def _force(self, n: int, arguments: list[Any]) -> Any:
        terms = zip(
            self.forcing.slopes(self.times[n], self._about), arguments, self.forcing.uses, strict=True
        )
        return sum(slope * change for slope, change, used in terms if used)


def _with_memory(apply: Callable[..., np.ndarray], u: np.ndarray, memory: np.ndarray) -> tuple[Any, Any]:
    both = apply(np.concatenate([u, memory]) if memory.size else u)
    return both[: u.size], both[u.size :]


def _scaled(factors: np.ndarray, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    return (scipy.sparse.diags_array(factors) @ rows).tocsr()
