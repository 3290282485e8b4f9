import dolfinx
import numpy as np
import pytest
import threadpoolctl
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


@pytest.mark.parallel(2)
def test_ranks_take_one_blas_thread_each_unless_the_user_chose(monkeypatch):
    def threads_after_sharing():
        with threadpoolctl.threadpool_limits(2):
            backend._share_cores()
            return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    assert threads_after_sharing() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert threads_after_sharing() == 2
