"""The time step by sparse matrices and NumPy, on one rank: the oracle for the compiled one."""

import functools

import numpy as np
import scipy.sparse
from mpi4py import MPI

from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import coefficient_at, initial_velocity_at, medium_at
from fem_isp.geometry.image import grid_points
from fem_isp.marching.absorbing import stretched_second


class SparseStep:
    """A state is (u, its increment, u_t, the layers' memory, the last change). D^α sums over the past."""

    def __init__(self, lines, wave, dt, relaxation):
        self.lines, self.dt, self.relaxation = lines, dt, relaxation
        points = grid_points(tuple(line.nodes for line in lines))
        self.size, self.forcing = len(points), NodalForcing(wave, points)
        self.velocity = initial_velocity_at(wave, points, MPI.COMM_SELF)
        self.gain = dt**2 / coefficient_at(wave, points, MPI.COMM_SELF)
        self.beta, self.b = (medium_at(wave, part, points, MPI.COMM_SELF) for part in ("westervelt", "loss"))
        self.laplacian = sum(self.along(axis, line.second) for axis, line in enumerate(lines))
        self.gradient = [self.along(axis, line.first) for axis, line in enumerate(lines)]
        self.correction = 1 / 12 if lines[0].degree > 1 else 0
        blocks = [[None] * (len(lines) + 1) for _ in range(len(lines) + 1)]
        blocks[0][0] = 0 * self.laplacian
        for k, line in enumerate(lines, start=1):
            matrix, n = stretched_second(line, np.sqrt(self.gain.max()) / dt, dt)[0], line.nodes.size
            blocks[0][0] += self.along(k - 1, matrix[:n, :n])
            blocks[0][k], blocks[k][0], blocks[k][k] = (
                self.along(k - 1, part) for part in (matrix[:n, n:], matrix[n:, :n], matrix[n:, n:])
            )
        self.stretched = scipy.sparse.block_array(blocks, format="csr")

    def along(self, axis, matrix):
        factors = [scipy.sparse.eye_array(line.nodes.size) for line in self.lines]
        factors[axis] = matrix
        return functools.reduce(lambda a, b: scipy.sparse.kron(a, b, format="csr"), factors)

    def march(self, source, steps):
        """u after so many steps."""
        increment = self.dt * self.velocity
        increment += self.gain * (self.laplacian @ increment) / 6
        state = source, increment, self.velocity, np.zeros(self.stretched.shape[0] - self.size), 0.0
        decays, weights = self.relaxation
        kernel, past = decays ** np.arange(steps)[:, None] @ weights, np.zeros((steps, self.size))
        for n in range(steps):
            state = self.step(n, *state, kernel[:n][::-1] @ past[:n])
            past[n] = state[1]
        return state[0]

    def step(self, n, u, increment, rate, memory, change, fractional):
        bend, memory = np.split(self.stretched @ np.append(u + self.b * fractional, memory), [self.size])
        force = self.forcing.value(n * self.dt, [u, rate, *(matrix @ u for matrix in self.gradient)])
        push = self.gain * (bend + force)
        push += self.correction * self.gain * (self.laplacian @ push)
        part, inertia = 1 if n else 0.5, 1 - 2 * self.beta * u
        push += self.beta * change**2
        new = (inertia * increment + part * push) / (inertia - 2 * part * self.beta * increment)
        rate = (1.5 * new - 0.5 * increment if n else 2 * new - increment) / self.dt
        return u + new, new, rate, memory, (new - increment) / part
