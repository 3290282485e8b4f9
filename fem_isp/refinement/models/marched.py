"""The traces of a source by time marching, and the exact gradient of any misfit in them."""

import itertools
from collections.abc import Iterator
from typing import Self

import numpy as np
from mpi4py import MPI

from fem_isp.geometry.spline import along_axes
from fem_isp.marching.constants import ParametrisedStepper
from fem_isp.marching.line import Sparse
from fem_isp.marching.rows import aligned_zeros
from fem_isp.marching.stepper import Signals, Stepper, Tape
from fem_isp.refinement.models.incoming import Incoming
from fem_isp.refinement.models.lattice import Lattice

#: What each rank may keep of the forward march at each level of checkpoints, in bytes.
TAPE_BYTES = 512 * 2**20
# A filter spreads each step over all samples. Steps that weigh less than this share of the heaviest in the
# samples in use are not marched.
_FAINT = 1e-4

#: The first and last step of a stretch, and the state at the first.
type _Checkpoint = tuple[int, int, np.ndarray]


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
        self.stepper, self._whole_readout, self._comm = stepper, readout, stepper.nodes.comm
        self.lattice, self._incoming = lattice, incoming
        self._parametrised = stepper if isinstance(stepper, ParametrisedStepper) else None
        self._first_constant = lattice.size + (incoming.size if incoming else 0)
        self.size = self._first_constant + (len(self._parametrised.constants) if self._parametrised else 0)
        self._to_nodes = lattice.evaluation(stepper.nodes.axes)
        self._from_nodes = [matrix.T.tocsr() for matrix in self._to_nodes]
        self._probe = stepper.on_state(probe)
        entry, state = (
            self._comm.allreduce(size, op=MPI.MAX)
            for size in (8 * stepper.taped_arrays * stepper.rows.nodes_size, stepper.state().nbytes)
        )
        self._tape_steps = min(max(1, TAPE_BYTES // max(1, entry)), stepper.steps) if entry else stepper.steps
        self._checkpoints = max(2, TAPE_BYTES // state)
        self._entries: np.ndarray | None = None
        self.use_samples(None)

    def __copy__(self) -> Self:
        """A copy has a tape of its own, so that it can go on differentiating at its own point."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _entries=None, _taped=None)
        return twin

    def use_samples(self, count: int | None) -> None:
        """March only as far as the first ``count`` samples need, or with None as far as all do.

        Later samples are zero in ``traces``, and ignored by ``gradient``. Call ``traces`` anew after this.
        """
        self._readout = self._whole_readout
        if count is not None and count < self._readout.shape[1]:
            weights = abs(self._readout[:, :count]) @ np.ones(count)
            least = _FAINT * weights.max() if isinstance(self._readout, np.ndarray) else 0.0
            self._readout = self._readout[: np.flatnonzero(weights > least).max(initial=1) + 1, :count]
        self._last_step = self._readout.shape[0] - 1

    def traces(self, unknowns: np.ndarray) -> np.ndarray:
        """(rows of the probe, samples). It is the point at which the other methods then differentiate."""
        self._emitters = None
        if self._incoming:
            self._emitters = self._incoming.emitters(unknowns[self.lattice.size : self._first_constant])
        if self._parametrised:
            self._parametrised.set_constants(unknowns[self._first_constant :])
        sensors, self._taped = self._sensors(), (0, 0)
        self._kept = self._march(self.stepper.start(self._at_nodes(unknowns)), 0, self._last_step, sensors)
        return self._samples(sensors)

    def tangent(self, change: np.ndarray) -> np.ndarray:
        """The change in the traces, to first order, from a change in the lattice's unknowns."""
        sensors, state = self._sensors(), self.stepper.state(self._at_nodes(change))
        for tape, last in self._tapes(self._kept, 1):
            self.stepper.advance(state, tape.first, last, sensors=sensors, tape=tape, is_tangent=True)
        return self._samples(sensors)

    def gradient(self, sensitivity: np.ndarray) -> np.ndarray:
        """∂J/∂(unknowns), given ∂J/∂(traces)."""
        stepper, drive = self.stepper, self._readout @ sensitivity[:, : self._readout.shape[1]].T
        sensors, dual = Signals(self._probe, np.ascontiguousarray(drive)), stepper.state()
        emitters = self._emitters and self._emitters._replace(values=np.zeros(self._emitters.values.shape))
        if self._parametrised:
            self._parametrised.clear_gradient()
        dual.ravel()[:] = drive[-1] @ self._probe
        for tape, last in self._tapes(self._kept, -1):
            stepper.retreat(dual, tape.first, last, sensors, emitters, tape)
        local = stepper.u(dual).reshape([axis.size for axis in stepper.nodes.axes])
        gradient = along_axes(self._from_nodes, local)[self.lattice.free]
        if self._incoming and emitters:
            gradient = np.append(gradient, self._incoming.gradient(emitters.values))
        if self._parametrised:
            gradient = np.append(gradient, self._parametrised.constants_gradient(dual))
        self._comm.Allreduce(MPI.IN_PLACE, gradient)
        return gradient

    def _at_nodes(self, unknowns: np.ndarray) -> np.ndarray:
        return along_axes(self._to_nodes, self.lattice.expand(unknowns)).ravel()

    def _sensors(self) -> Signals:
        return Signals(self._probe, np.zeros((self._last_step + 1, self._probe.shape[0])))

    def _samples(self, sensors: Signals) -> np.ndarray:
        self._comm.Allreduce(MPI.IN_PLACE, sensors.values)
        samples = np.zeros((self._probe.shape[0], self._whole_readout.shape[1]))
        with np.errstate(all="ignore"):
            samples[:, : self._readout.shape[1]] = sensors.values.T @ self._readout
        return samples

    def _tape(self, first: int) -> Tape:
        if self._entries is None:
            self._entries = aligned_zeros(
                self._tape_steps, self.stepper.taped_arrays, self.stepper.rows.nodes_size
            )
        return Tape(self._entries, first)

    def _march(
        self, state: np.ndarray, first: int, last: int, sensors: Signals | None = None
    ) -> list[_Checkpoint]:
        """March a stretch in parts, each from a checkpoint. The last part is taped, if the tape holds it."""
        stride, kept = self._tape_steps, []
        while stride * self._checkpoints < last - first:
            stride *= self._checkpoints
        for start, stop in itertools.pairwise([first, *reversed(range(last, first, -stride))]):
            kept.append((start, stop, state.copy()))
            tape = None
            if stop == last and stop - start <= self._tape_steps:
                tape, self._taped = self._tape(start), (start, stop)
            self.stepper.advance(state, start, stop, sensors=sensors, emitters=self._emitters, tape=tape)
        return kept

    def _tapes(self, kept: list[_Checkpoint], direction: int) -> Iterator[tuple[Tape, int]]:
        """The tapes of these stretches in turn, forwards (1) or backwards (−1), each with its last step."""
        for first, last, checkpoint in kept[::direction]:
            if self._taped == (first, last):
                yield self._tape(first), last
            else:
                state = self.stepper.state()
                state[:] = checkpoint
                yield from self._tapes(self._march(state, first, last), direction)
