import gc
import os
from pathlib import Path

import numpy as np
import pytest
from commands import environment
from hypothesis import settings
from mpi4py import MPI

import fem_isp.runtime.backend

# isort: split
import dolfinx.jit

os.environ.update(environment())
# Workers share the cache of forms, and one may have to wait while another compiles.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (60, "")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The manual's examples take longest, so they go first: no worker is left with them at the end."""
    items.sort(key=lambda item: item.path.name != "test_manual.py")


def pytest_collection_finish():
    """Modules and tests live to the end, so the garbage collector need not walk them again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def reference_data():
    """The folder of recordings made by other programs. They are not part of the repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference recordings are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def reference_error(reference_data):
    """A result's relative L2 error against a reference case's truth, in percent."""

    def error(result, case):
        truth = fem_isp.read_image(reference_data / f"{case}.truth.npz", "p")
        known = np.isfinite(truth.values)
        found = np.nan_to_num(fem_isp.sample(result.image, truth.axes).values)
        return 100 * np.linalg.norm((found - truth.values)[known]) / np.linalg.norm(truth.values[known])

    return error


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)
