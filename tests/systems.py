"""The contraction's linear problem, built without the stage around it."""

import numpy as np

import fem_isp
from fem_isp.contraction.planning.unit_domain import UnitDomain
from fem_isp.contraction.terms.problem import Problem
from fem_isp.geometry.boundary import infer_boundary


def system_for(sensors, normals, t, wave, cells, comm, **settings):
    settings = fem_isp.Contraction(**settings)
    domain = UnitDomain(infer_boundary(sensors, normals), t, wave, settings, comm)
    system = domain.system(cells)

    def define(weights, present, *, elliptic=False):
        problem = Problem(wave, domain.scaling, weights, settings, domain.box, comm, elliptic=elliptic)
        system.define(problem, present, lambda traces: traces, on_mesh=settings.assembly == "space-time")

    return system, domain, define


def random_vector(system, seed):
    """The same random function, however the ranks number it."""
    space, time = system.product.space, system.product.time
    shape = (np.prod(space.grid.vertex_shape), space.components, time.dofs.size)
    table = np.random.default_rng(seed).standard_normal(shape)[space.vertices]
    system.product.store(table, values := system.product.vector(), add_ghosts=False)
    return values
