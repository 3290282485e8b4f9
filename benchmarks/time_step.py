"""The time step beside Devito's, on one core: node-steps a second, and the time to reach an error.

Devito is optional: `pip install '.[devito]'`. Under mpiexec, only our own rates are measured.
"""

import argparse
import functools
import importlib.util
import itertools
import time

import numpy as np
import scipy.fft
import scipy.integrate
from common import table
from mpi4py import MPI

import fem_isp.runtime.backend
from fem_isp.marching.line import Line
from fem_isp.marching.nodes import Nodes
from fem_isp.marching.rows import aligned_zeros
from fem_isp.marching.stepper import Signals, Stepper, Tape

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", choices=("rates", "errors"))
ONLY = parser.parse_args().only

COMM = MPI.COMM_WORLD
HAS_DEVITO = COMM.size == 1 and importlib.util.find_spec("devito") is not None
# No echo from the ends of (−2, 2)² is back in time. The sensor is a node of every grid, so none interpolates.
DURATION, SENSOR = 2.0, 1.0
ERRORS = (1e-2, 1e-3, 1e-4)


def source(squared_radius):
    return 7 * np.exp(-squared_radius / 0.04)


class Ours:
    """u_tt = Δu − stiffness · sin u, on a grid of this many intervals across."""

    def __init__(self, intervals, stiffness, dimension=2, layer=0):
        self.nodes = Nodes([Line(-2, 16 / intervals, intervals // 4, 4, layer)] * dimension, COMM)
        self.wave = fem_isp.WaveEquation(f"-{stiffness}*sin(u)" if stiffness else None)
        self.fewest_steps = Stepper(self.nodes, self.wave, DURATION, 7.0).steps

    def march(self, steps, taken=None, *, transposed=False):
        """A function that marches, and gives its seconds and the trace."""
        nodes, taken = self.nodes, taken or steps
        stepper = Stepper(nodes, self.wave, DURATION, 7.0, multiple_of=steps)
        probe = stepper.on_state(nodes.probe(SENSOR * np.eye(len(nodes.lines))[:1]))
        sensors, start = Signals(probe, np.zeros((taken + 1, 1))), source(np.sum(nodes.points**2, axis=1))
        if transposed:
            tape = Tape(aligned_zeros(taken, stepper.taped_arrays, stepper.rows.nodes_size), 0)
            stepper.advance(stepper.start(start), 0, taken, tape=tape)
        state, first = stepper.state(), stepper.start(start)

        def run():
            state[:] = first
            COMM.Barrier()
            clock = time.perf_counter()
            if transposed:
                stepper.retreat(state, 0, taken, sensors, None, tape)
            else:
                stepper.advance(state, 0, taken, sensors=sensors)
            return COMM.allreduce(time.perf_counter() - clock, op=MPI.MAX), sensors.values[:, 0]

        return run


class Devito:
    """Eighth-order differences, and the leapfrog; or, if ``corrected``, our fourth-order term in time too."""

    def __init__(self, intervals, stiffness, dimension=2, *, corrected=False):
        import devito

        devito.configuration["log-level"] = "ERROR"
        shape, extent, origin = ((each,) * dimension for each in (intervals + 1, 4, -2))
        grid = devito.Grid(shape=shape, extent=extent, origin=origin, dtype=np.float64)
        self.u = u = devito.TimeFunction(name="u", grid=grid, space_order=8, time_order=2)
        dt, push, equations = grid.time_dim.spacing, u.laplace - stiffness * devito.sin(u), []
        if corrected:
            held = devito.Function(name="push", grid=grid, space_order=8)
            equations, push = [devito.Eq(held, push)], held + dt**2 / 12 * held.laplace
        self.trace = devito.TimeFunction(
            name="trace", dimensions=(grid.time_dim,), shape=(2**15,), dtype=np.float64
        )
        heard = u[
            (grid.stepping_dim, round(intervals * (SENSOR + 2) / 4), *[intervals // 2] * (dimension - 1))
        ]
        equations += [devito.Eq(u.forward, 2 * u - u.backward + dt**2 * push), devito.Eq(self.trace, heard)]
        self.operator = devito.Operator(equations)
        self.start = source(
            functools.reduce(np.add.outer, [np.linspace(-2, 2, intervals + 1) ** 2] * dimension)
        )
        # The stencil's largest eigenvalue is 6.51/h² along each axis. This is 0.98 of the stability limit.
        longest = 0.98 * 4 / intervals * np.sqrt((12 if corrected else 4) / (6.51 * dimension))
        self.fewest_steps = int(np.ceil(DURATION / longest))

    def march(self, steps, taken=None):
        u, dt, taken = self.u, DURATION / steps, taken or steps
        # A step from two equal levels adds dt² u_tt, and a start from rest needs half of that before it.
        u.data[:] = self.start
        self.operator(time_m=0, time_M=0, dt=dt)
        before = (np.array(u.data[1]) + self.start) / 2

        def run():
            u.data[0], u.data[2] = self.start, before
            # Devito's own timers leave out its Python.
            timers = self.operator(time_m=0, time_M=taken, dt=dt).values()
            return sum(each.time for each in timers) * taken / (taken + 1), np.array(
                self.trace.data[: taken + 1]
            )

        return run


def least_seconds(runs, repeats):
    """In turns, so that a busy spell of the machine slows all alike."""
    return np.min([[run()[0] for run in runs] for _ in range(repeats)], axis=0)


def rates():
    cases = [(240, 2, 0, 0), (240, 2, 0, 60), (240, 2, 3, 60), (1000, 2, 0, 0), (1000, 2, 0, 60)]
    for intervals, dimension, layer, stiffness in [*cases, (96, 3, 0, 60), (96, 3, 2, 60)]:
        ours, size = Ours(intervals, stiffness, dimension, layer), (intervals + 1) ** dimension
        taken = 10_000_000 // size
        runs = [ours.march(ours.fewest_steps, taken, transposed=each) for each in (False, True)]
        if HAS_DEVITO and not layer:
            rival = Devito(intervals, stiffness, dimension)
            runs.append(rival.march(rival.fewest_steps, taken))
        forward, back, *theirs = size * taken / least_seconds(runs, 9) / 1e6
        grid = f"{intervals + 1}{'²³'[dimension - 2]}{', with layers' if layer else ''}"
        compared = (
            (f"{theirs[0]:.0f}", f"{forward / theirs[0]:.2f}, {back / theirs[0]:.2f}") if theirs else ("", "")
        )
        yield grid, f"−{stiffness} sin u" if stiffness else "0", f"{forward:.0f}", f"{back:.0f}", *compared


def exact_trace(stiffness):
    """At the sensor, as a function of t: from the radial equation, by a Fourier series and Runge–Kutta."""
    r, k = (np.arange(-512, 512) + 0.5) / 128, 2 * np.pi * scipy.fft.rfftfreq(1024, 1 / 128)
    k[-1] = 0

    def slope(_, state):
        u, rate = np.split(state, 2)
        first, second = scipy.fft.irfft([1j * k, -(k**2)] * scipy.fft.rfft(u))
        push = second + first / r - stiffness * np.sin(u)
        return np.append(rate, (push + push[::-1]) / 2)

    start, to_sensor = (
        np.append(source(r**2), 0 * r),
        np.sinc(128 * (r - SENSOR)) * np.exp(-40 * (r - SENSOR) ** 2),
    )
    wave = scipy.integrate.solve_ivp(
        slope, (0, DURATION), start, "DOP853", dense_output=True, rtol=1e-9, atol=1e-9
    )
    return lambda t: to_sensor @ wave.sol(t)[:1024]


def quickest(scheme, stiffness, exact):
    """For each of ERRORS, the run that reaches it in the fewest node-steps, and its grid and steps."""
    best = dict.fromkeys(ERRORS, (np.inf, None, ""))
    for intervals in (32, 48, 64, 80, 96, 112, 128, 160, 192, 256):
        model, last = scheme(intervals, stiffness), np.inf
        for power in itertools.count():
            steps = round(model.fewest_steps * 1.3**power)
            if (work := steps * (intervals + 1) ** 2) > best[ERRORS[-1]][0]:
                break
            run, expected = model.march(steps), exact(np.linspace(0, DURATION, steps + 1))
            error = np.linalg.norm(run()[1] - expected) / np.linalg.norm(expected)
            for goal in (goal for goal in ERRORS if error < goal and work < best[goal][0]):
                best[goal] = work, run, f"{intervals + 1}², {steps} steps"
            if 0.95 * last < error < 1:
                break
            last = error
    return best


def races():
    schemes = Ours, Devito, functools.partial(Devito, corrected=True)
    for stiffness in (0, 60):
        exact = exact_trace(stiffness)
        found = [quickest(scheme, stiffness, exact) for scheme in schemes]
        for goal in ERRORS:
            reached = [each[goal] for each in found]
            seconds = iter(least_seconds([run for _, run, _ in reached if run], 9))
            cells = [
                f"{1e3 * next(seconds):.1f} ms ({how})" if run else "not reached" for _, run, how in reached
            ]
            yield f"−{stiffness} sin u" if stiffness else "0", f"{goal:.2%}", *cells


if ONLY != "errors":
    text = table(("nodes", "F", "step", "transpose", "Devito's step", "ours over Devito's"), list(rates()))
    if COMM.rank == 0:
        print(f"Million node-steps a second, on {COMM.size} rank(s)", text, sep="\n", flush=True)
if ONLY != "rates" and HAS_DEVITO:
    print(table(("F", "error", "ours", "Devito, leapfrog", "Devito, with our correction"), list(races())))
