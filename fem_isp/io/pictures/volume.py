"""A 3D view of a source. It is rendered in a child process, since VTK crashes where OpenGL is missing."""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fem_isp.geometry.image import Image
from fem_isp.io.pictures.colours import choose_scale, half_heights
from fem_isp.io.pictures.panels import OUTLINE_COLOUR, SENSOR_COLOUR
from fem_isp.io.pictures.source import WELL_SEEN, peak_index

# Environment variables hidden from the child, which would otherwise try to join its parent's MPI job.
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "HYDI_", "I_MPI_", "MPI_", "MPIR_")
_TIME_LIMIT_SECONDS = 120  # A renderer that takes longer is given up, and the 3D view is left out.

_log = logging.getLogger(__name__)


def draw_volume(
    path: Path, image: Image, *, sensors: np.ndarray, axis_names: Sequence[str], seen: Image | None = None
) -> bool:
    """Draw slices and an isosurface as a PNG file. Where nothing can render, write nothing and return False.

    ``seen`` is the share of edges' directions that is heard.
    With no display, VTK needs EGL (Debian: libegl1, libegl-mesa0 and libgl1-mesa-dri) or OSMesa.
    The cause of a failure goes to this module's logger, at the level DEBUG.
    """
    scale = choose_scale(image.values)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            scene := Path(folder, "scene.npz"),
            x=image.axes[0],
            y=image.axes[1],
            z=image.axes[2],
            values=image.values,
            peak=peak_index(image.values),
            sensors=sensors,
            axis_names=list(axis_names),
            colour_map=scale.colour_map,
            limits=[scale.low, scale.high],
            levels=half_heights(image.values, scale),
            unseen=WELL_SEEN - seen.values if seen else np.zeros(1),
            colours=[SENSOR_COLOUR, OUTLINE_COLOUR],
        )
        if is_drawn := _render(scene, picture := Path(folder, "volume.png")):
            path.write_bytes(picture.read_bytes())
    return is_drawn


def _render(scene: Path, picture: Path) -> bool:
    script = Path(__file__).with_name("volume_scene.py")
    environment = {name: text for name, text in os.environ.items() if not name.startswith(_LAUNCHER_PREFIXES)}
    try:
        child = subprocess.run(
            [sys.executable, "-P", script, scene, picture],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_TIME_LIMIT_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        _log.debug("the renderer did not finish: %s", error)
        return False
    complaints = child.stderr.decode(errors="replace")
    _log.debug("the renderer ended with status %d: %s", child.returncode, complaints)
    return child.returncode == 0 and picture.exists()
