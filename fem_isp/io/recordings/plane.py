"""Sensors along a curve in one plane make a 2D problem, and sensors that cover an area a 3D one."""

import itertools
from dataclasses import replace

import numpy as np

from fem_isp.io.recordings.contents import Contents

_ROUNDING = 1e-3  # A thickness under this fraction of the array's width is the rounding of its positions.
_THIN = 0.03  # An array thinner than this fraction of its width is planar: it cannot resolve a third axis.
_NEIGHBOURS = 7  # A sensor and its nearest neighbours, this many in all, show whether it lies in an area.
_LEAST_ASPECT = 0.5  # Within an area of sensors, a neighbourhood's width / length is at least this.
_INNER_SHARE = 0.6  # Sensors cover an area if this fraction have neighbours all round; the rest are its rim.
_FEWEST_IN_AN_AREA = 16  # Fewer sensors than this are never taken to cover an area.
_LARGEST_HOLE = (
    0.1  # Sensors fill an area if all points among them are within this share of its width of one.
)
_HOLLOW = 0.4  # An array is hollow if no sensor is within this fraction of its radius from its middle.
_ASKEW = 0.1  # A direction leaves a plane or a line when the sine of its angle to it exceeds this.


def settle_plane(contents: Contents) -> None:
    """Project planar sensors, their normals and the field of view onto their plane."""
    _lift_planar_array(contents)
    positions = contents.positions
    sensors, normals = positions.coordinates, positions.normals
    if sensors.shape[1] != 3 or len(sensors) < 2 or not np.isfinite(np.ptp(sensors, axis=0) ** 2).all():
        return
    if normals is not None and (normals.shape != sensors.shape or not np.isfinite(normals).all()):
        return
    centred = sensors - sensors.mean(axis=0)
    directions = np.linalg.svd(np.linalg.qr(centred / (np.abs(centred).max() or 1), mode="r"))[2]
    widths = np.ptp(centred @ directions.T, axis=0)
    local = centred @ directions.T / widths[0]
    # The fit of a plane hides some of the scatter, and all of it for three sensors.
    is_thin = widths[2] <= _THIN * (1 - 3 / len(sensors)) * widths[0]
    if widths[0] == 0 or (widths[2] > _ROUNDING * widths[0] and (not is_thin or _is_layered(local))):
        return
    is_line = widths[1] <= _ROUNDING * widths[0]
    # Two rows are a probe's two steps if they stand close, and no normals say that they face each other.
    is_pair = normals is None and widths[1] < _HOLLOW * widths[0]
    if not is_line and _covers_an_area(local, fewest_rows=2 if is_pair else 3):
        contents.notes.append("the sensors cover a flat area, so they are taken as a planar array in 3D")
        return
    is_line = is_line or (widths[1] <= _THIN * widths[0] and _is_scatter(local[:, 0], local[:, 1]))
    # The scatter of the positions tilts the best line or plane by up to about this angle.
    tilt = _ROUNDING + 2 * (widths[1] / widths[0] if is_line else widths[2] / widths[1])
    across = _across_line_array(directions[0], tilt, contents) if is_line else directions[2]
    if normals is not None and (np.abs(normals @ across) > _ASKEW * np.linalg.norm(normals, axis=1)).any():
        contents.notes.append("the sensors lie in a plane, but their normals leave it, so they stay in 3D")
        return
    _project(contents, across, tilt)
    if (departure := np.abs(centred @ across).max()) > _ROUNDING * widths[0] / 2:
        contents.notes.append(f"they lie up to {departure:.2g} off that plane, which is neglected")


def _lift_planar_array(contents: Contents) -> None:
    """Give a third coordinate to sensors that fill an area: a 2D problem has them on its boundary."""
    positions = contents.positions
    sensors = positions.coordinates
    is_bare = sensors.shape[1] == 2 and positions.normals is None and contents.normal_derivative is None
    if not is_bare or not np.isfinite(sensors**2).all() or not _covers_an_area(sensors, fewest_rows=3):
        return
    # Concentric rings are as dense, but leave the middle free for the source.
    radii = np.linalg.norm(sensors - sensors.mean(axis=0), axis=1)
    if radii.min() < _HOLLOW * radii.max():
        names = positions.axis_names if len(positions.axis_names) == 2 else ("x", "y")
        depth = next(name for name in "zyx" if name not in names)
        lifted = np.pad(sensors, ((0, 0), (0, 1)))
        contents.positions = replace(positions, coordinates=lifted, axis_names=(*names, depth))
        contents.notes.append(f"the sensors have no third coordinate, and are put at {depth} = 0")


def _is_layered(points: np.ndarray) -> bool:
    """Whether sensors stand above one another, as in stacked rings: flattened, they come much closer."""
    from scipy.spatial import KDTree

    flat, full = (np.median(KDTree(cloud).query(cloud, 2)[0][:, 1]) for cloud in (points[:, :2], points))
    return bool(flat < full / 2)


def _is_scatter(along: np.ndarray, across: np.ndarray) -> bool:
    """Whether the offsets from a line are mostly random, and not the bend of a shallow arc."""
    powers = np.vander(along, 3)
    return bool(np.std(across - powers @ np.linalg.lstsq(powers, across)[0]) > np.std(across) / 2)


def _across_line_array(line: np.ndarray, tilt: float, contents: Contents) -> np.ndarray:
    """The normal of the plane that a line array images."""
    bounds = contents.field_of_view
    if bounds is not None and bounds.shape == (3, 2):
        widths = np.abs(bounds[:, 1] - bounds[:, 0])
        flat = np.flatnonzero(widths <= _ROUNDING * widths.max())
        if flat.size == 1 and abs(line[flat[0]]) <= tilt:
            return np.eye(3)[flat[0]]
    for vectors in (contents.positions.normals, contents.facing):
        if vectors is not None:
            across = np.cross(line, vectors.mean(axis=0))
            if np.linalg.norm(across) > _ASKEW * np.linalg.norm(vectors, axis=1).mean():
                return across / np.linalg.norm(across)
    depth = 2 if abs(line[2]) < 0.9 else 0
    contents.notes.append(f"nothing says where the line array looks, so {'xyz'[depth]} is taken as depth")
    across = np.cross(line, np.eye(3)[depth])
    return across / np.linalg.norm(across)


def _covers_an_area(points: np.ndarray, fewest_rows: int) -> bool:
    """Whether the sensors leave no hole, stand in rows as a swept probe's do, or have neighbours all round.

    On a curve, a sensor's neighbours line up.
    """
    if len(points) < _FEWEST_IN_AN_AREA:
        return False
    from scipy.spatial import KDTree

    tree, centred = KDTree(points), points - points.mean(axis=0)
    across, along = (centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]).T
    pairs = np.random.default_rng(0).choice(points, (2, 4096))
    has_hole = tree.query(pairs.mean(axis=0))[0].max() >= _LARGEST_HOLE * np.ptp(across)
    if not has_hole or max(_count_rows(along, across), _count_rows(across, along)) >= fewest_rows:
        return True
    patches = points[tree.query(points, _NEIGHBOURS)[1]]
    spreads = np.linalg.svd(patches - patches.mean(axis=1, keepdims=True), compute_uv=False)
    return bool(np.mean(spreads[:, 1] > _LEAST_ASPECT * spreads[:, 0]) > _INNER_SHARE)


def _count_rows(along: np.ndarray, across: np.ndarray) -> int:
    """The number of straight rows, side by side and over a pitch apart, that hold all the sensors; or 0."""
    order = np.argsort(across)
    gaps = np.diff(across[order])
    rows = np.split(order, 1 + np.flatnonzero(gaps > gaps.max() / 2))
    lengths, widths = np.transpose([(np.ptp(along[row]), np.ptp(across[row])) for row in rows])
    # Each row is held to its own pitch: two sensors on opposite sides of a box are no row.
    is_apart = (lengths < gaps.max() * np.array([len(row) - 1 for row in rows])).all()
    return len(rows) * bool(is_apart and widths.max() < gaps.max() / 2 and lengths.min() > np.ptp(along) / 2)


def _project(contents: Contents, across: np.ndarray, tilt: float) -> None:
    dropped = np.argmax(np.abs(across))
    kept = [axis for axis in range(3) if axis != dropped]
    names = tuple("xyz"[axis] for axis in kept)
    basis = np.eye(3)[kept]
    if np.abs(across[kept]).max() <= min(tilt, _THIN):
        contents.notes.append(f"the sensors lie in the {'-'.join(names)} plane, so the problem is 2D")
    else:
        # Stay as near to the user's axes as the tilt allows, so that the picture keeps its orientation.
        frame, signs = np.linalg.qr(np.vstack([across, basis]).T)
        basis = (frame * np.sign(np.diag(signs))).T[1:]
        first, second = (tuple(row) for row in (basis.round(4) + 0.0).tolist())
        contents.notes.append(
            f"the sensors lie in a tilted plane and are projected onto it: {names[0]} runs along {first} "
            f"and {names[1]} along {second}"
        )
    positions = contents.positions
    normals = None if positions.normals is None else positions.normals @ basis.T
    flat = positions.coordinates @ basis.T
    contents.positions = replace(positions, coordinates=flat, normals=normals, axis_names=names)
    if contents.field_of_view is not None and contents.field_of_view.shape == (3, 2):
        corners = np.array(list(itertools.product(*contents.field_of_view))) @ basis.T
        contents.field_of_view = np.column_stack([corners.min(axis=0), corners.max(axis=0)])
