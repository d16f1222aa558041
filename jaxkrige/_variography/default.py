"""The empirical variograms that fits make for themselves."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from jaxkrige._data import Data, Schedule
from jaxkrige._variography.binning import choose_bins
from jaxkrige._variography.bins import Bins, MapBins
from jaxkrige._variography.empirical import EmpiricalVariogram
from jaxkrige._variography.estimate import estimate_variogram
from jaxkrige._variography.residuals import least_squares_residuals
from jaxkrige._variography.time_lags import variogram_over_time

_STEADYING = 0.01  # Of a loading's variance. A step whose sites are all alike shows no slope.


def variogram_of(
    data: Data, *, edges: Any = None, directional: bool = False, max_pairs: float | None = None
) -> EmpiricalVariogram:
    """The variogram that fits use by default; if `directional`, in sectors 45 degrees wide."""
    return _pooled(data, default_bins(data, edges, directional), "matheron", max_pairs)


def record_variogram(data: Data, loadings: np.ndarray, max_pairs: float) -> EmpiricalVariogram:
    """The variogram that a record's fit shows: without each step's own slopes on `loadings`."""
    layout = choose_bins(data.places, bins=10, geographic=data.geographic)
    residuals = least_squares_residuals(data.values, data.drift).reshape(len(data), -1)
    means = Schedule.of(data.points).step_means
    for own, column in product(loadings.T, residuals.T):
        apart = own - means(own)
        column -= own * means(apart * column) / (means(apart**2) + _STEADYING)
    return variogram_over_time(data.points, residuals, layout.edges, max_pairs=max_pairs)


def default_bins(data: Data, edges: Any, directional: bool) -> Bins:
    """The bins of `variogram_of`."""
    directional &= data.points.shape[1] > 1
    return choose_bins(
        data.points,
        edges=edges,
        azimuths=(0, 45, 90, 135) if directional else None,
        dips=(-45, 0, 45, 90) if directional and data.points.shape[1] == 3 else None,
        geographic=data.geographic,
    )


def variogram_along(data: Data, major: np.ndarray, max_pairs: float) -> EmpiricalVariogram:
    """The variogram in the plane, along a direction and across it."""
    azimuths = (np.degrees(np.arctan2(*major)).round() + np.array([0, 90])) % 180
    bins = choose_bins(data.points, bins=10, azimuths=azimuths, tolerance=22.5)
    return _pooled(data, bins, "matheron", max_pairs)


def variogram_like(data: Data, other: EmpiricalVariogram) -> EmpiricalVariogram:
    """The variogram of other data, in the same bins and by the same estimator."""
    bins: Bins
    if other.cells is not None:
        bins = MapBins(np.diff(other.edges)[:, 0], other.edges.shape[1] // 2 - 1)
    else:
        azimuths, dips = (a if a is None else np.unique(a) for a in (other.azimuths, other.dips))
        bins = choose_bins(data.points, edges=other.edges, azimuths=azimuths, dips=dips)
    return _pooled(data, bins, other.estimator)


def _pooled(data: Data, bins: Bins, estimator: str, max_pairs: Any = None) -> EmpiricalVariogram:
    residuals = least_squares_residuals(data.values, data.drift)
    found = estimate_variogram(data.points, residuals, bins, estimator, max_pairs=max_pairs)
    if residuals.ndim == 1 or data.cokriging:
        return found
    # The columns share one variogram, so their own are pooled.
    gamma = np.diagonal(found.gamma, axis1=1, axis2=2).mean(axis=1)
    return replace(found, gamma=gamma, counts=found.counts[:, 0, 0], variable_lags=None)
