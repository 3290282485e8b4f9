"""The contraction's linear problem, built without the stage around it."""

import fem_isp
from fem_isp.contraction.unit_domain import UnitDomain
from fem_isp.geometry.boundary import infer_boundary


def system_for(sensors, normals, t, wave, cells, comm, **settings):
    domain = UnitDomain(infer_boundary(sensors, normals), t, wave, fem_isp.Contraction(**settings), comm)
    return domain.system(cells), domain
