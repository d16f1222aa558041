"""What is left of the values once a trend is taken out."""

import numpy as np

from jaxkrige._data import find_lattice

_SWEEPS = 50
# Residuals below this share of the values are rounding error, and would pass for structure.
_ROUNDING = 1e-12


def least_squares_residuals(values: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Residuals of `values`, `(n,)` or `(n, k)` with NaN for gaps, on `drift`, `(n, p)`."""
    residuals = np.array(values, dtype=float)
    for column in residuals.reshape(len(values), -1).T:
        measured = ~np.isnan(column)
        terms, observed = drift[measured], column[measured]
        if measured.any() and np.ptp(terms, axis=0).any():  # A constant cancels in differences.
            left = observed - terms @ np.linalg.lstsq(terms, observed)[0]
            column[measured] = _without_rounding(left, observed)
    return residuals


def median_polish_residuals(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Residuals of Tukey's median polish: one effect for each level of x, of y and of z.

    Medians are swept out along the axes in that order, until the sum of absolute residuals
    stops falling.
    """
    lattice = find_lattice(points)
    # With one site to a level, its effect would absorb the datum whole.
    if lattice is None or any(2 * len(np.unique(axis)) > len(axis) for axis in lattice.nodes.T):
        raise ValueError(
            "Median polish needs sites on a 2-D or 3-D lattice, with several in each row and "
            'column. For other data, use trend="linear" or "quadratic".'
        )
    residuals = np.array(values, dtype=float)
    for column in residuals.reshape(len(values), -1).T:
        if (measured := ~np.isnan(column)).any():
            column[measured] = _polish(lattice.nodes[measured], column[measured])
    return residuals


def _polish(nodes: np.ndarray, observed: np.ndarray) -> np.ndarray:
    from scipy import ndimage  # Slow to import, and seldom needed.

    levels = [np.unique(axis, return_inverse=True)[1] for axis in nodes.T]
    left, previous = observed, np.inf
    for _ in range(_SWEEPS):
        for level in levels:
            left = left - ndimage.median(left, level, np.arange(level.max() + 1))[level]
        total = np.abs(left).sum()
        if previous - total <= 1e-6 * total:
            break
        previous = total
    return _without_rounding(left, observed)


def _without_rounding(left: np.ndarray, observed: np.ndarray) -> np.ndarray:
    return left * (np.abs(left).max() > _ROUNDING * np.abs(observed).max())
