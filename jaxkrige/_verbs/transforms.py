"""Box-Cox transforms of the values: y = (v^λ - 1) / λ, which is log v for λ = 0."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from scipy import special

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


def transform_power(transform: Any, values: np.ndarray) -> float | None:
    """λ for the `transform` option, having checked that the values suit it."""
    if transform is None:
        return None
    named = isinstance(transform, str) and transform in ("log", "box-cox")
    numeric = isinstance(transform, Real) and not isinstance(transform, bool)
    if not (named or (numeric and 0 <= transform <= 2)):
        raise ValueError(
            f"Unknown transform {transform!r}. Use 'log', 'box-cox' to have the power estimated, "
            "or a Box-Cox power from 0 to 2."
        )
    measured = values[~np.isnan(values)]
    if outside := int((measured <= 0).sum()):
        raise ValueError(
            f"The {transform!r} transform needs positive values, but {outside} are zero or "
            f"negative (the least is {measured.min():g}). Add a constant, or use no transform."
        )
    if transform == "box-cox":
        return _likeliest_power(measured)
    return 0.0 if transform == "log" else float(transform)


def forward(values: Any, power: float | None) -> Any:
    """Values at or below zero go to the bottom of the transformed scale."""
    if power is None:
        return values
    return np.where(np.less(values, 0), -np.inf, special.boxcox(np.maximum(values, 0), power))


def backward(latent: Any, power: float | None) -> Any:
    """The Gaussian tail that falls below the transform's range goes to zero."""
    if power is None:
        return latent
    return np.exp(latent) if power == 0 else np.maximum(1 + power * latent, 0) ** (1 / power)


def moments(mean: np.ndarray, variance: np.ndarray, power: float | None) -> tuple:
    """The mean and variance, in the original units, of a Gaussian on the transformed scale."""
    if power is None:
        return mean, variance
    if power == 0:
        expected = np.exp(mean + variance / 2)
        return expected, expected**2 * np.expm1(variance)
    median, spread = backward(mean, power), np.sqrt(variance)
    first, second = np.zeros_like(mean), np.zeros_like(mean)
    for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum()):
        departure = backward(mean + node * spread, power) - median
        first += weight * departure
        second += weight * departure**2
    return median + first, np.maximum(second - first**2, 0)


def _likeliest_power(values: np.ndarray) -> float:
    """From 0 to 1, treating the values as independent. Below 0 the mean would be infinite."""
    logs = np.log(values) - np.log(values).mean()
    powers = np.arange(21) / 20
    # With the geometric mean scaled to 1, the likelihood falls with the variance alone.
    return float(powers[np.argmin([special.boxcox(np.exp(logs), p).var() for p in powers])])
