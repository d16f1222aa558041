"""Scores of Gaussian predictions against values that were held out."""

import math

import numpy as np
from scipy import special

from jaxkrige._records import Record


class Scores(Record, eq=True):
    """`rmse`, `mae` and `crps` in the values' units, and the `coverage` of the 95% interval."""

    rmse: float
    mae: float
    crps: float
    coverage: float

    def __str__(self) -> str:
        return (
            f"RMSE {self.rmse:.4g}, MAE {self.mae:.4g}, CRPS {self.crps:.4g}, "
            f"95% interval covers {self.coverage:.1%}"
        )


def gaussian_crps(residuals: np.ndarray, std: np.ndarray) -> np.ndarray:
    """σ (z (2Φ(z) - 1) + 2φ(z) - 1/√π) for z = residual / σ; the absolute error where σ = 0."""
    z = standardized(residuals, std)
    density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    return residuals * (2 * special.ndtr(z) - 1) + std * (2 * density - 1 / math.sqrt(math.pi))


def standardized(residuals: np.ndarray, std: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(residuals == 0, 0, residuals / std)
