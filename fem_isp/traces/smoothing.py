"""Traces without the frequencies that hold only noise."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csr_array

from fem_isp.geometry.vectors import equal_rows

DEGREE = 5  #: The degree of the smoothing splines. A higher one cuts off high frequencies more sharply.


def smoothed(traces: np.ndarray, t: np.ndarray, count: int) -> np.ndarray:
    """The least-squares spline through each trace (..., times), on ``count`` equal pieces.

    Unlike a filter, it assumes nothing at the record's ends or in its gaps, which stay gaps.
    """
    basis, rows = _basis(t, count), traces.reshape(-1, t.size)
    fitted = np.full(rows.shape, np.nan)
    for group in equal_rows(np.isfinite(rows)):
        present = np.flatnonzero(np.isfinite(rows[group[0]]))
        part, index = basis[present], np.ix_(group, present)
        fitted[index] = (part @ np.linalg.lstsq((part.T @ part).toarray(), part.T @ rows[index].T)[0]).T
    return fitted.reshape(traces.shape)


def leverage(t: np.ndarray, count: int) -> np.ndarray:
    """At each time, the share of white noise's variance that such a spline takes up."""
    basis = _basis(t, count)
    return (basis * (basis @ np.linalg.pinv((basis.T @ basis).toarray()))).sum(axis=1)


def _basis(t: np.ndarray, count: int) -> csr_array:
    return BSpline.design_matrix(t, np.pad(np.linspace(t[0], t[-1], count + 1), DEGREE, "edge"), DEGREE)
