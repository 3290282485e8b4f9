"""Recover the source of a nonlinear wave from recordings on a boundary.

The names in ``__all__`` are the public interface. They load on first use, so that reading a file or
asking for help does not wait for DOLFINx.
"""

import contextlib
import importlib
from typing import TYPE_CHECKING, Any

from fem_isp.runtime.signals import handlers_kept as _handlers_kept

# With MPI loaded, `import dolfinx` works after `import fem_isp` on any installation.
with contextlib.suppress(ImportError, RuntimeError), _handlers_kept():
    import mpi4py.MPI

if TYPE_CHECKING:
    from fem_isp.contraction.settings import Contraction
    from fem_isp.equation.wave import WaveEquation
    from fem_isp.geometry.image import Image
    from fem_isp.geometry.sensors import box_sensors, ring_sensors, sphere_sensors
    from fem_isp.io.maps import read_image
    from fem_isp.io.recordings.read import read
    from fem_isp.refinement.settings import Refinement
    from fem_isp.runtime.errors import DivergenceError, FemIspError, InputError, MemoryLimitError
    from fem_isp.traces.conditioning import condition
    from fem_isp.traces.recording import Recording
    from fem_isp.workflow.backprojection import backproject
    from fem_isp.workflow.forward import ForwardModel
    from fem_isp.workflow.result import Result
    from fem_isp.workflow.simulation import sample, simulate
    from fem_isp.workflow.solver import Solver, reconstruct

__version__ = "0.1.0"

_MODULES = {
    "contraction.settings": ("Contraction",),
    "equation.wave": ("WaveEquation",),
    "geometry.image": ("Image",),
    "geometry.sensors": ("box_sensors", "ring_sensors", "sphere_sensors"),
    "io.maps": ("read_image",),
    "io.recordings.read": ("read",),
    "refinement.settings": ("Refinement",),
    "runtime.errors": ("DivergenceError", "FemIspError", "InputError", "MemoryLimitError"),
    "traces.conditioning": ("condition",),
    "traces.recording": ("Recording",),
    "workflow.backprojection": ("backproject",),
    "workflow.forward": ("ForwardModel",),
    "workflow.result": ("Result",),
    "workflow.simulation": ("sample", "simulate"),
    "workflow.solver": ("Solver", "reconstruct"),
}
__all__ = sorted(name for names in _MODULES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"fem_isp.{module}"), name)
    raise AttributeError(f"module 'fem_isp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
