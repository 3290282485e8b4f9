"""Boxes, as arrays (d, 2) of the lower and the upper bound along each axis."""

from collections.abc import Sequence

import numpy as np

from fem_isp.geometry.image import grid_points


def bounding_box(points: np.ndarray) -> np.ndarray:
    return np.stack([points.min(axis=0), points.max(axis=0)], axis=1)


def box_of(axes: Sequence[np.ndarray]) -> np.ndarray:
    """The box of a grid with these increasing axes."""
    return np.array([axis[[0, -1]] for axis in axes])


def union(*boxes: np.ndarray) -> np.ndarray:
    return bounding_box(np.hstack(boxes).T)


def clipped(box: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return np.clip(box, *limits.T[..., None])


def widened(box: np.ndarray, margin: float) -> np.ndarray:
    return box + margin * np.array([-1.0, 1.0])


def signed_distance_to(box: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each point's distance from the box in the maximum norm; negative inside."""
    return np.maximum(box[:, 0] - points, points - box[:, 1]).max(axis=1)


def gap_to_box(points: np.ndarray, box: np.ndarray) -> float:
    """How far the nearest point lies from a box; zero if one is inside."""
    return float(np.linalg.norm(points - np.clip(points, box[:, 0], box[:, 1]), axis=1).min())


def points_over(box: np.ndarray, count: int = 20_000) -> np.ndarray:
    """About ``count`` points spread over a box."""
    return grid_points(tuple(np.linspace(a, b, round(count ** (1 / len(box)))) for a, b in box))


def longest_side(box: np.ndarray) -> float:
    return float(np.ptp(box, axis=1).max())
