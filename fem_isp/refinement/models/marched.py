"""The traces of a source by time marching, and the exact gradient of any misfit in them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_isp.geometry.spline import along_axes
from fem_isp.marching.constants import ParametrisedStepper
from fem_isp.marching.line import Sparse
from fem_isp.marching.stepper import State, Stepper
from fem_isp.refinement.models.incoming import Incoming
from fem_isp.refinement.models.lattice import Lattice

#: What each rank may keep of the forward march at each level of checkpoints, in bytes.
TAPE_BYTES = 512 * 2**20


class MarchedModel:
    """Collective. Unknowns, traces and gradients are whole on every rank.

    The unknowns are the lattice's, then the incoming waves', then the constants of a ``ParametrisedStepper``.

    The gradient needs the march in reverse. What does not fit in ``TAPE_BYTES`` is marched again from
    checkpoints, in as many levels as it takes, so memory grows only as the logarithm of the steps.
    """

    def __init__(
        self,
        stepper: Stepper,
        lattice: Lattice,
        probe: Sparse,
        readout: Sparse | np.ndarray,
        *,
        incoming: Incoming | None = None,
    ) -> None:
        self.stepper, self._readout, self._comm = stepper, readout, stepper.nodes.comm
        self.lattice, self._incoming = lattice, incoming
        self._parametrised = stepper if isinstance(stepper, ParametrisedStepper) else None
        self._first_constant = lattice.size + (incoming.size if incoming else 0)
        self.size = self._first_constant + (len(self._parametrised.constants) if self._parametrised else 0)
        self._to_nodes = lattice.evaluation(stepper.nodes.axes)
        self._from_nodes = [matrix.T.tocsr() for matrix in self._to_nodes]
        self._heard = np.unique(probe.indices)
        self._probe = probe[:, self._heard]
        self._probe_transposed = self._probe.T.tocsr()
        largest = self._comm.allreduce(stepper.nodes.size, op=MPI.MAX)
        self._capacity = max(2, TAPE_BYTES // (8 * largest * max(3, stepper.taped_arrays)))

    def traces(self, unknowns: np.ndarray) -> np.ndarray:
        """(rows of the probe, samples). It is the point at which ``gradient`` then differentiates."""
        self._kept: list[Any] = []
        if self._incoming:
            self._incoming.set_signals(unknowns[self.lattice.size : self._first_constant])
        if self._parametrised:
            self._parametrised.set_constants(unknowns[self._first_constant :])
        start = self.stepper.start(along_axes(self._to_nodes, self.lattice.expand(unknowns)).ravel())
        states = self._march(start, 0, self.stepper.steps, self._kept)
        traces = np.stack([self._probe @ state.u[self._heard] for state in states], axis=1)
        self._comm.Allreduce(MPI.IN_PLACE, traces)
        with np.errstate(all="ignore"):
            return traces @ self._readout

    def gradient(self, sensitivity: np.ndarray) -> np.ndarray:
        """∂J/∂(unknowns), given ∂J/∂(traces)."""
        stepper = self.stepper
        drive = np.ascontiguousarray((sensitivity @ self._readout.T).T)
        dual = stepper.at_rest()
        dual.u[self._heard] = self._probe_transposed @ drive[-1]
        for n, entry in self._backwards(0, stepper.steps, self._kept):
            if self._incoming:
                self._incoming.pull(n, dual)
            dual = stepper.step_back(n, entry, dual)
            dual.u[self._heard] += self._probe_transposed @ drive[n]
        local = dual.u.reshape([axis.size for axis in stepper.nodes.axes])
        gradient = along_axes(self._from_nodes, local)[self.lattice.free]
        if self._incoming:
            gradient = np.append(gradient, self._incoming.gradient())
        if self._parametrised:
            gradient = np.append(gradient, self._parametrised.constants_gradient(dual))
        self._comm.Allreduce(MPI.IN_PLACE, gradient)
        return gradient

    def _stride(self, first: int, last: int) -> int:
        """The steps between checkpoints; 1 if the whole stretch fits on the tape."""
        stride = 1
        while stride * self._capacity < last - first:
            stride *= self._capacity
        return stride

    def _march(self, state: State, first: int, last: int, kept: list[Any]) -> Iterator[State]:
        """March a stretch, keeping either F's arguments at each step or a checkpoint every so often."""
        stride, needs_states = self._stride(first, last), self.stepper.taped_arrays > 0
        yield state
        for n in range(first, last):
            if needs_states and stride > 1 and (n - first) % stride == 0:
                kept.append(state)
            state = self.stepper.step(n, state, kept if needs_states and stride == 1 else None)
            if self._incoming:
                self._incoming.push(n, state)
            yield state

    def _backwards(self, first: int, last: int, kept: list[Any]) -> Iterator[tuple[int, list[Any]]]:
        stride = self._stride(first, last)
        if not self.stepper.taped_arrays:
            yield from ((n, [None] * len(self.stepper.forcing.uses)) for n in reversed(range(first, last)))
            return
        for start, entry in reversed(list(zip(range(first, last, stride), kept, strict=True))):
            if stride == 1:
                yield start, entry
                continue
            stop = min(start + stride, last)
            inner: list[Any] = []
            for _ in self._march(entry, start, stop, inner):
                pass
            yield from self._backwards(start, stop, inner)
