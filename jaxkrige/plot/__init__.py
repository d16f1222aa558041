"""Plots. Each draws on the matplotlib axes `ax`, or on a new figure, and returns the axes."""

from jaxkrige.plot._checks import calibration, penalty_path, predictions
from jaxkrige.plot._derivatives import derivatives
from jaxkrige.plot._maps import exceedance, mean, quantile, std
from jaxkrige.plot._series import record
from jaxkrige.plot._totals import totals
from jaxkrige.plot._variograms import variogram, variogram_surface

__all__ = [
    "calibration",
    "derivatives",
    "exceedance",
    "mean",
    "penalty_path",
    "predictions",
    "quantile",
    "record",
    "std",
    "totals",
    "variogram",
    "variogram_surface",
]
