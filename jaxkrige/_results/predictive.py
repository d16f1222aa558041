"""The distribution of the truth at each target, and the face that results give it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from jaxkrige._data import Transform
from jaxkrige._numerics import require_probability
from jaxkrige._records import Record
from jaxkrige._results.scores import Scores, gaussian_crps, standardized


class Predictive(Record):
    """Gaussian on the scale of a `transform`, and reported in the original units."""

    latent_mean: np.ndarray
    latent_variance: np.ndarray
    transform: Transform

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> Predictive:
        """At the targets that `change` picks from each array."""
        return Predictive(change(self.latent_mean), change(self.latent_variance), self.transform)

    def put(self, where: Any, part: Predictive) -> None:
        self.latent_mean[where] = part.latent_mean
        self.latent_variance[where] = part.latent_variance

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.transform.moments(self.latent_mean, self.latent_variance)

    def bands(self) -> dict[str, np.ndarray]:
        """What is written to a file."""
        return {"mean": self.moments[0], "std": np.sqrt(self.moments[1])}

    def quantile(self, probability: float) -> np.ndarray:
        spread = special.ndtri(probability) * np.sqrt(self.latent_variance)
        return self.transform.backward(self.latent_mean + spread)

    def exceedance(self, threshold: Any) -> np.ndarray:
        score = self.standardized(threshold)
        return np.where((score == 0) & (self.latent_variance == 0), 0, special.ndtr(-score))

    def standardized(self, observed: Any) -> np.ndarray:
        """Standard normal, if the distribution is right."""
        residuals = self.transform.forward(observed) - self.latent_mean
        return standardized(residuals, np.sqrt(self.latent_variance))

    def crps(self, observed: np.ndarray) -> np.ndarray:
        if not self.transform:
            return gaussian_crps(observed - self.latent_mean, np.sqrt(self.latent_variance))
        # The score is twice the mean quantile loss; integrate over the normal score.
        scores = np.linspace(-6, 6, 241)
        weights = np.exp(-(scores**2) / 2)
        total = np.zeros_like(self.latent_mean)
        for level, weight in zip(special.ndtr(scores), weights / weights.sum()):
            excess = self.quantile(level) - observed
            total += 2 * weight * excess * ((excess > 0) - level)
        return total

    def scores(self, observed: np.ndarray) -> Scores:
        """Over the entries that were predicted."""
        errors = np.abs(observed - self.moments[0])
        scored = ~np.isnan(errors)
        if not scored.any():
            raise ValueError("No site has enough neighbours to be predicted. Widen the search.")
        inside = np.abs(self.standardized(observed)) <= special.ndtri(0.975)
        means = [float(a[scored].mean()) for a in (errors**2, errors, self.crps(observed), inside)]
        return Scores(means[0] ** 0.5, *means[1:])


class Predictions(Record):
    """What a `Result` and a `Validation` share."""

    _predictive: Predictive

    @property
    def mean(self) -> np.ndarray:
        """The expected value; under a log transform that is exp(m + s² / 2), not exp(m)."""
        return self._predictive.moments[0]

    @property
    def variance(self) -> np.ndarray:
        return self._predictive.moments[1]

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.variance)

    def quantile(self, probability: float) -> np.ndarray:
        """The value that the truth falls below with this probability."""
        require_probability("probability", probability)
        return self._predictive.quantile(probability)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of the central interval with probability `level`."""
        require_probability("level", level)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def exceedance(self, threshold: Any) -> np.ndarray:
        """The probability that the truth is above `threshold`, in the original units."""
        return self._predictive.exceedance(threshold)
