"""Recover the source of a nonlinear wave from recordings on a boundary.

The names in ``__all__`` are the public interface. They load on first use, so that reading a file or
asking for help does not wait for DOLFINx.
"""

import contextlib
import importlib
from typing import TYPE_CHECKING, Any

# With MPI loaded, `import dolfinx` works after `import fem_isp` on any installation.
with contextlib.suppress(ImportError, RuntimeError):
    import mpi4py.MPI  # noqa: F401

if TYPE_CHECKING:
    from fem_isp.conditioning import condition
    from fem_isp.equation.wave import WaveEquation
    from fem_isp.errors import DivergenceError, FemIspError, InputError, MemoryLimitError
    from fem_isp.files.maps import read_image
    from fem_isp.files.read import read
    from fem_isp.geometry.layouts import box_sensors, ring_sensors, sphere_sensors
    from fem_isp.image import Image
    from fem_isp.reconstruction import Solver, reconstruct
    from fem_isp.recording import Recording
    from fem_isp.result import Result
    from fem_isp.settings import Contraction, Refinement
    from fem_isp.simulation import sample, simulate

__version__ = "0.1.0"

__all__ = [
    "Contraction",
    "DivergenceError",
    "FemIspError",
    "Image",
    "InputError",
    "MemoryLimitError",
    "Recording",
    "Refinement",
    "Result",
    "Solver",
    "WaveEquation",
    "box_sensors",
    "condition",
    "read",
    "read_image",
    "reconstruct",
    "ring_sensors",
    "sample",
    "simulate",
    "sphere_sensors",
]

_MODULES = {
    "conditioning": ("condition",),
    "equation.wave": ("WaveEquation",),
    "errors": ("DivergenceError", "FemIspError", "InputError", "MemoryLimitError"),
    "files.maps": ("read_image",),
    "files.read": ("read",),
    "geometry.layouts": ("box_sensors", "ring_sensors", "sphere_sensors"),
    "image": ("Image",),
    "reconstruction": ("Solver", "reconstruct"),
    "recording": ("Recording",),
    "result": ("Result",),
    "settings": ("Contraction", "Refinement"),
    "simulation": ("sample", "simulate"),
}
_NEED_DOLFINX = ("equation.wave", "reconstruction", "result", "simulation")


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            if module in _NEED_DOLFINX:
                importlib.import_module("fem_isp.backend")
            return getattr(importlib.import_module(f"fem_isp.{module}"), name)
    raise AttributeError(f"module 'fem_isp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
