"""Barry and Ver Hoef's own optimiser, Nelder and Mead's simplex, for transects."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

import jaxkrige as jk


def simplex_fit(
    lags: np.ndarray,
    gamma: np.ndarray,
    counts: np.ndarray,
    pieces: int,
    extent: float,
    nugget: float = 0,
) -> tuple[jk.MovingAverage, bool]:
    """With Cressie's weights, and whether it settled within SciPy's default number of steps.

    It starts from equal heights with a sill of 1, so `gamma` should be of standardised values.
    """
    knots = np.linspace(0, extent, pieces + 1)

    def misfit(heights: np.ndarray) -> float:
        overlaps = np.append(np.correlate(heights, heights, "full")[pieces - 1 :], 0)
        fitted = nugget + extent / pieces * np.interp(lags, knots, overlaps[0] - overlaps)
        return counts @ (gamma / fitted - 1) ** 2

    found = minimize(misfit, np.full(pieces, extent**-0.5), method="Nelder-Mead")
    return jk.MovingAverage(found.x, extent), found.success
