import dolfinx
import numpy as np
import pytest
from petsc4py import PETSc

from fem_isp import FemIspError
from fem_isp.runtime import backend


@pytest.mark.parametrize(
    ("module", "name", "value", "cause"),
    [
        (dolfinx, "__version__", "0.9.0", "needs DOLFINx 0.11, but 0.9.0"),
        (dolfinx, "__version__", "0.110.0", "needs DOLFINx 0.11, but 0.110.0"),
        (PETSc, "ScalarType", np.complex128, "real double-precision scalars, but it has complex128"),
        (PETSc, "ScalarType", np.float32, "has float32"),
    ],
)
def test_an_unsupported_installation_is_refused(monkeypatch, module, name, value, cause):
    backend._require_supported()
    monkeypatch.setattr(module, name, value)
    with pytest.raises(FemIspError, match=cause):
        backend._require_supported()
