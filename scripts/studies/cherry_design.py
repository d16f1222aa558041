"""Cherry's (1994) simulations: Gaussian transects of 50 unit-spaced sites, at 20 lags."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

SITES = 50
LAGS = np.arange(1.0, 21.0)
NODES = np.concatenate([np.linspace(0.04, 4, 100), np.linspace(4.16, 20, 100)])
PENALTIES = np.logspace(-9, 2, 45)

Variogram = Callable[[np.ndarray], np.ndarray]


def exponential(sill: float = 10.0, range: float = 10.0) -> Variogram:
    return lambda h: sill * (1 - np.exp(-3 * h / range))


def hole_mixture(h: np.ndarray) -> np.ndarray:
    """A hole effect plus a rational quadratic, with sill 14."""
    return 10 * (1 - np.sinc(h / np.pi)) + 2 * h**2 / (1 + h**2 / 2)


def sample_variograms(variogram: Variogram, count: int, seed: int = 0) -> np.ndarray:
    """Matheron's estimates at `LAGS` for `count` transects, of shape (count, 20)."""
    gamma = variogram(np.abs(np.subtract.outer(np.arange(SITES), np.arange(SITES))))
    # Differences from the first site have this covariance, and only differences are needed.
    covariance = gamma[:, :1] + gamma[:1] - gamma
    rng = np.random.default_rng(seed)
    values = rng.multivariate_normal(np.zeros(SITES), covariance, count, method="eigh")
    halves = [np.mean((values[:, k:] - values[:, :-k]) ** 2, axis=1) / 2 for k in LAGS.astype(int)]
    return np.stack(halves, axis=1)


def design_matrix(penalty: float | None = None) -> np.ndarray:
    """The basis 1 - sin(ht) / ht, of shape (20, 200). A penalty λ adds a last row of √λ."""
    basis = 1 - np.sinc(np.outer(LAGS, NODES) / np.pi)
    return basis if penalty is None else np.vstack([basis, np.full(len(NODES), np.sqrt(penalty))])
