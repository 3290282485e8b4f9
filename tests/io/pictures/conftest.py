import functools

import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread


@pytest.fixture
def figures(monkeypatch):
    """The figures that have been saved, in order."""
    saved = []
    savefig = Figure.savefig

    def remember(figure, *args, **options):
        savefig(figure, *args, **options)
        saved.append(figure)

    monkeypatch.setattr(Figure, "savefig", remember)
    return saved


@pytest.fixture
def colour_at():
    """The colour (red, green, blue) of the saved pixel at a point in a panel's own coordinates."""
    pixels = functools.cache(imread)

    def look(path, panel, point):
        column, row = panel.transData.transform(point).astype(int)
        return tuple(pixels(path)[-1 - row, column, :3])

    return look
