"""The misfit of each guess of the search, against each unknown constant."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from fem_isp.equation.unknowns import with_error
from fem_isp.io.pictures.panels import label, literal, new_figure, save


def draw_unknowns(path: Path, unknowns: dict[str, Any], search: dict[str, Any]) -> None:
    """``unknowns`` and ``search`` are the report's entries of those names."""
    columns = len(unknowns) if len(unknowns) < 4 else -(-len(unknowns) // 2)
    rows = -(-len(unknowns) // columns)
    title = "Misfit of a fresh march, for each guess" + (" (all constants vary)" if len(unknowns) > 1 else "")
    figure = new_figure(max(6.0, 3.8 * columns), 0.9 + 3.2 * rows, title)
    misfits = 100 * np.array([guess["misfit"] for guess in search["guesses"]], float)
    # A march that blew up would squeeze all the others into a line.
    diverged, top = ~(misfits < 1e3), 1.5 * misfits[misfits < 1e3].max(initial=10.0)
    for k, (name, entry) in enumerate(unknowns.items()):
        panel = figure.add_subplot(rows, columns, k + 1, yscale="log")
        values = np.array([guess["values"][name] for guess in search["guesses"]])
        order = [j for j in np.argsort(values) if not diverged[j]]
        style = "o-" if len(unknowns) == 1 else "o"
        panel.plot(values[order], misfits[order], style, ms=3.5, label="guesses")
        if diverged.any():
            panel.plot(values[diverged], np.full(diverged.sum(), top), "x", color="0.4", label="diverged")
        panel.axvline(entry["value"], color="C3", linewidth=1, label=f"from the {entry['from']}")
        margin = 0.03 * np.ptp(entry["range"])
        panel.set_xlim(entry["range"][0] - margin, entry["range"][1] + margin)
        panel.set_title(literal(f"{name} = {with_error(entry['value'], entry['standard_error'])}"))
        label(panel.xaxis, name)
        panel.set_ylabel("misfit")
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
        panel.yaxis.set_minor_formatter(NullFormatter())
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=3, frameon=False)
    save(figure, path)
