"""The fast assembly, from space forms and time forms, against the UFL forms on the space-time mesh."""

import numpy as np
import pytest
from exact import Manufactured
from mpi4py import MPI

import fem_isp
from fem_isp.contraction.discretisation.problem import Weights
from fem_isp.contraction.unit_domain import UnitDomain
from fem_isp.geometry.boundary import infer_boundary


def systems(dimension):
    sensors, _ = fem_isp.ring_sensors(24, 0.8) if dimension == 2 else fem_isp.box_sensors([0], [3], 1)
    t = np.linspace(0, 1.5, 12)
    weights = Weights(
        strength=1.3,
        eta=0.4,
        x0=(0.2, -0.3)[:dimension],
        epsilon=0.7,
        pressure=2,
        normal_derivative=3,
        initial_velocity=5,
    )
    for assembly in ("separated", "space-time"):
        settings = fem_isp.Contraction(assembly=assembly)
        system = UnitDomain(
            infer_boundary(sensors), t, Manufactured(dimension).wave, settings, MPI.COMM_WORLD
        ).system(5)
        system.set_weights(weights, np.random.default_rng(0).random((2, len(sensors), t.size)) > 0.2)
        yield system


def vector(system, seed):
    """The same random function, however the ranks number it."""
    space, time = system.product.space, system.product.time
    shape = (np.prod(space.grid.vertex_shape), space.components, time.dofs.size)
    table = np.random.default_rng(seed).standard_normal(shape)[space.vertices]
    system.product.store(table, values := system.product.vector(), add_ghosts=False)
    return values


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dimension", [1, 2])
def test_space_and_time_forms_give_the_space_time_matrix_and_load(dimension):
    found = []
    for system in systems(dimension):
        probes = [vector(system, seed) for seed in range(4)]
        traces = np.random.default_rng(9).standard_normal(system.present.shape)
        values = [system.load(system.fixed_load(traces), probes[0]).dot(probe) for probe in probes]
        for elliptic in (False, True):
            matrix = system.matrix({}, elliptic=elliptic)
            values += [(matrix @ u).dot(v) for u in probes for v in probes]
        found.append(values)
    assert found[0] == pytest.approx(found[1], rel=1e-9)


def test_the_data_terms_are_least_squares_over_the_samples_that_exist():
    system = next(systems(2))
    u, v = vector(system, 0), vector(system, 1)
    system.product.assemble(list(system.observation.terms()), matrix := system.product.matrix("data_"))
    traces = system.observation.traces(system.product.table(u))
    traces[~system.present] = np.nan
    assert (matrix @ u).dot(v) == pytest.approx(
        np.vdot(system.observation.load(traces), system.product.table(v))
    )
