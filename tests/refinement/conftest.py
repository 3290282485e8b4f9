import pytest

from fem_isp.marching import free_space


@pytest.fixture(autouse=True)
def small_grids(monkeypatch):
    """A small problem marches on a finer grid than it needs, which these tests can do without."""
    monkeypatch.setattr(free_space, "_SMALL_GRID", {1: 200, 2: 3000, 3: 15_000})
