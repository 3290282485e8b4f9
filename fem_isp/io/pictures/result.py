"""The pictures in a result's folder."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_isp.geometry.image import Image
from fem_isp.io.pictures.source import draw_source
from fem_isp.io.pictures.units import Units
from fem_isp.io.pictures.unknowns import draw_unknowns
from fem_isp.io.pictures.volume import draw_volume

logger = logging.getLogger(__name__)


def draw_result(
    folder: Path | None,
    stages: Mapping[str, Image],
    companions: Mapping[str, Image],
    report: dict[str, Any],
    sensors: np.ndarray,
    axis_names: Sequence[str],
) -> Figure:
    """``source.png``; and where they apply, ``source_std.png``, ``unknowns.png`` and ``source_3d.png``.

    It returns the first, and without a ``folder`` draws no other.
    """
    source, scan, refinement = report["source"], report.get("scan") or {}, report["refinement"] or {}
    # The settings hold no number for a map or a coefficient, and the first releases' reports hold no plan.
    speed = report["plan"]["sound_speed"]["value"] if "plan" in report else report["settings"]["sound_speed"]
    units = Units.at_speed(scan.get("sound_speed") or speed)
    images = {name: units.image(image) for name, image in {**stages, **companions}.items()}
    image, sensors, names = images.pop(source), units.lengths(sensors), units.names(axis_names)
    title = f"Source, from the {source}" + ("" if report["converged"] else " (not converged)")
    if source == "backprojection":
        title = "Backprojection only: the fit failed"
    in_3d = len(image.axes) == 2 and (refinement or scan).get("spreading") == "3d"
    misfit = "misfit" if scan.get("calibrated") else "held-out misfit"
    changes = (report["contraction"] or {}).get("changes", [])
    if in_3d:
        title += "\nThe waves spread in 3D, so p is integrated through the slab's thickness"
    figure = draw_source(
        folder and folder / "source.png",
        image,
        sensors=sensors,
        axis_names=names,
        histories={
            "relative change (contraction)": changes if len(changes) > 1 else [],
            f"{misfit} (refinement)\n(residual / noise)²": refinement.get("history", [])[1:],
        },
        title=title,
        quantity=units.quantity(in_3d=in_3d),
        backprojection=images.get("backprojection"),
        scan=scan,
        visibility=(seen := images.get("visibility")),
        speeds=images.get("sound_speed"),
    )
    if folder is None:
        return figure
    if report.get("search"):
        draw_unknowns(folder / "unknowns.png", report["unknowns"], report["search"])
    if std := images.get("p_std"):
        path, title = folder / "source_std.png", "Standard deviation that noise causes in the contraction's p"
        draw_source(path, std, sensors=sensors, axis_names=names, title=title, quantity="")
    # A scanner's sensors stand so far off that the volume would be a speck among them.
    near, path = sensors[:0] if scan.get("calibrated") else sensors, folder / "source_3d.png"
    if len(image.axes) == 3 and not draw_volume(path, image, sensors=near, axis_names=names, seen=seen):
        logger.warning(
            "Nothing here can render in 3D, so source_3d.png is left out; source.png has flat views."
        )
    return figure
