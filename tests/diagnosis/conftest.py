import pytest

from fem_isp.contraction.planning import tuning


@pytest.fixture(autouse=True)
def few_cells(monkeypatch):
    """In 1D a default mesh has many more cells than these broad sources need, and takes that much longer."""
    monkeypatch.setitem(tuning.CELLS, 1, (16, tuning.CELLS[1][1]))
