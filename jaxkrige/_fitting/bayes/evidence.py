"""A density's integral from its own draws, by Meng and Wong's (1996) bridge sampling."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from jaxkrige._fitting.bayes.diagnostics import effective_size, pooled_covariance


def log_integral(
    log_density: Callable[[np.ndarray], np.ndarray],
    positions: np.ndarray,
    values: np.ndarray,
    mirror: tuple[int, ...],
    random: np.random.Generator,
) -> tuple[float, float]:
    """The logarithm of the integral, and its Monte Carlo standard error.

    The first half of each chain shapes a Gaussian, and the second half is bridged to it.

    Args:
        positions: `(chains, draws, size)`, at which `log_density` has `values`.
        mirror: A permutation that leaves the density as it is. The Gaussian gets the same
            symmetry, so chains that stayed on one side of it still give the whole integral.
    """
    from scipy.optimize import brentq

    half, size = positions.shape[1] // 2, positions.shape[2]
    early = positions[:, :half].reshape(-1, size)
    early = np.vstack([early, early[:, mirror]])
    centre = early.mean(axis=0)
    root = np.linalg.cholesky(pooled_covariance(early[None]))

    def log_gaussian(xs: np.ndarray) -> np.ndarray:
        squares = (((xs - centre) @ np.linalg.inv(root).T) ** 2).sum(axis=-1)
        return -(squares + size * math.log(2 * math.pi)) / 2 - np.log(np.diag(root)).sum()

    own = values[:, half:] - log_gaussian(positions[:, half:])
    proposals = centre + random.standard_normal((values.size, size)) @ root.T
    proposed = log_density(proposals) - log_gaussian(proposals)
    # The best bridge counts correlated draws at their effective number.
    odds = math.log(min(effective_size(own[..., None])[0], own.size) / proposed.size)

    def sides(guess: float) -> tuple[np.ndarray, np.ndarray]:
        """Their means agree at the answer."""
        return expit(proposed - guess + odds), math.exp(odds) * expit(guess - own - odds)

    def imbalance(guess: float) -> float:
        first, second = sides(guess)
        return first.mean() - second.mean()

    lowest = np.min(proposed, where=np.isfinite(proposed), initial=own.min())
    answer = brentq(imbalance, lowest - 50, max(own.max(), proposed.max()) + 50)
    first, second = (side / max(side.mean(), 1e-300) for side in sides(answer))
    variance = first.var() / first.size + second.var() / effective_size(second[..., None])[0]
    return float(answer), math.sqrt(variance)
