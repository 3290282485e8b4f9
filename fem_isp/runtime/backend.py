"""Loads DOLFINx. Every package of fem_isp that needs it imports this module first."""

import importlib.util
import os

from fem_isp.runtime.errors import FemIspError
from fem_isp.runtime.signals import handlers_kept

_VERSION = "0.11"
_HOW_TO_INSTALL = (
    f"DOLFINx {_VERSION} is not installed. On Linux x86_64, reinstall fem_isp with its 'binary' extra "
    f"(in a clone: pip install '.[binary]'). Elsewhere install fenics-dolfinx {_VERSION} and petsc4py "
    "from conda-forge, Spack or the DOLFINx Docker image."
)


def _load() -> None:
    if importlib.util.find_spec("dolfinx") is None:
        raise FemIspError(_HOW_TO_INSTALL)
    if importlib.util.find_spec("dolfinx_solver") is not None:
        # The binary wheel must load its MPI ahead of DOLFINx and PETSc.
        importlib.import_module("dolfinx_solver")
    if importlib.util.find_spec("petsc4py") is None:
        raise FemIspError("fem_isp needs DOLFINx with petsc4py, which is not installed.")
    importlib.import_module("mpi4py.MPI")
    importlib.import_module("petsc4py.PETSc")


def _require_supported() -> None:
    import dolfinx
    import numpy as np
    from petsc4py import PETSc

    if not dolfinx.__version__.startswith(f"{_VERSION}."):
        raise FemIspError(f"fem_isp needs DOLFINx {_VERSION}, but {dolfinx.__version__} is installed.")
    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        raise FemIspError(f"fem_isp needs PETSc with real double-precision scalars, but it has {scalar}.")


def _share_cores() -> None:
    """Keep each rank to one BLAS thread, unless the user chose a number: the default is one per core."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1 and not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & os.environ.keys():
        import threadpoolctl

        threadpoolctl.threadpool_limits(1)


# PETSc takes over the signals as it starts, and would report even a polite one as a crash.
with handlers_kept():
    _load()
    _require_supported()
_share_cores()
