"""Values on a rectilinear grid: a speed map, or a source sampled for display."""

from dataclasses import dataclass

import numpy as np

from fem_isp.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Image:
    """``values[i, j, k]`` at ``(axes[0][i], axes[1][j], axes[2][k])``, in one to three dimensions.

    It keeps copies of the arrays. Not collective: each rank holds all of it.

    Attributes:
        axes: An increasing vector of positions for each dimension, in the recording's unit of length.
        values: The values, with NaN where there is none.

    Raises:
        InputError: An axis does not increase, or does not fit the values.
    """

    axes: tuple[np.ndarray, ...]
    values: np.ndarray

    def __post_init__(self) -> None:
        axes = tuple(np.array(axis, dtype=float) for axis in self.axes)
        values = np.array(self.values, dtype=float)
        if any(axis.ndim != 1 or axis.size < 2 or not (np.diff(axis) > 0).all() for axis in axes):
            raise InputError("each axis of an image must be an increasing vector of at least two positions")
        lengths = tuple(axis.size for axis in axes)
        if values.shape != lengths:
            raise InputError(f"the image has shape {values.shape}, but its axes have lengths {lengths}")
        object.__setattr__(self, "axes", axes)
        object.__setattr__(self, "values", values)

    def __repr__(self) -> str:
        spans = " by ".join(f"{axis[0]:.4g} to {axis[-1]:.4g}" for axis in self.axes)
        low, high = (extreme.reduce(self.values, axis=None) for extreme in (np.fmin, np.fmax))
        shape = " × ".join(map(str, self.values.shape))
        return f"<Image: {shape} points over {spans}, with values from {low:.4g} to {high:.4g}>"

    def at(self, points: np.ndarray) -> np.ndarray:
        """Interpolate linearly. Beyond the grid, the edge values continue. Not collective.

        Args:
            points: Positions (n, d), in the unit of the axes.

        Returns:
            The values (n,).

        Raises:
            InputError: The points have another dimension than the image.
        """
        from scipy.ndimage import map_coordinates

        if points.shape[1] != len(self.axes):
            raise InputError(f"the image is {len(self.axes)}D, but the sensors are {points.shape[1]}D")
        indices = [np.interp(x, a, np.arange(a.size)) for x, a in zip(points.T, self.axes, strict=True)]
        return map_coordinates(self.values, indices, order=1, mode="nearest")


def filled(image: Image) -> Image:
    """The image with the nearest value in place of each NaN, as a medium goes on beyond its map."""
    return Image(image.axes, image.values[nearest_present(np.isnan(image.values))])


def padded(image: Image) -> Image:
    """The image with zero for NaN and in a border around it, as a source ends where its map does."""
    axes = tuple(np.concatenate([[2 * a[0] - a[1]], a, [2 * a[-1] - a[-2]]]) for a in image.axes)
    return Image(axes, np.pad(np.nan_to_num(image.values), 1))


def nearest_present(missing: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each entry, the index of the nearest one that is not missing."""
    from scipy.ndimage import distance_transform_edt

    return tuple(distance_transform_edt(missing, return_distances=False, return_indices=True))


def grid_points(axes: tuple[np.ndarray, ...]) -> np.ndarray:
    """All points (n, d) of the grid with these axes, the last axis running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
