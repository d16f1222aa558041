"""A distribution of any shape around the kriging mean, held within bounds."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from jaxkrige._results.predictive import Predictive, normal_rule, within_bounds
from jaxkrige._results.scores import standardized

KNOTS = np.linspace(-4, 4, 65)  # Normal scores. A shape is linear between them, and beyond.


class Calibrated(Predictive):
    """On the transformed scale, a quantile is the mean plus `spread` × a shape's quantile.

    Attributes:
        kinds: Each target's row of `shapes`. Columns and folds have their own.
        shapes: Quantiles at `KNOTS`.
        smoothed: How far each target's shape has moved toward a Gaussian's, from 0 for a point to 1
            for a block that averages many errors.
        bounds: In the original units; infinite at an open end.
    """

    spread: np.ndarray
    kinds: np.ndarray
    smoothed: np.ndarray
    shapes: list[np.ndarray]
    bounds: tuple[float, float]

    _PER_TARGET = (*Predictive._PER_TARGET, "spread", "kinds", "smoothed")

    def put(self, where: Any, part: Self) -> None:
        super().put(where, part)
        if not np.array_equal(self.shapes[-len(part.shapes) :], part.shapes):
            self.shapes.extend(part.shapes)
        self.kinds[where] += len(self.shapes) - len(part.shapes)

    @cached_property
    def mean(self) -> np.ndarray:
        return np.clip(self._moments[0], *self.bounds)

    @cached_property
    def variance(self) -> np.ndarray:
        if not (self.transform or self.smoothed.any()):
            return self._clipped_variance().astype(self.spread.dtype, copy=False)
        median, (first, second) = self.at_score(0.0), np.zeros((2, *self.spread.shape))
        for score, weight in zip(*normal_rule(49)):
            departure = self.at_score(score) - median
            first += weight * departure
            second += weight * departure**2
        return np.maximum(second - first**2, 0).astype(self.spread.dtype, copy=False)

    @property
    def latent_std(self) -> np.ndarray:
        """On the transformed scale, before any bounds."""
        return self.spread * self._deviations[self._kinds]

    def rescale(self, covariance: np.ndarray) -> np.ndarray:
        """Kriging's own, `(m, m)`, with this variance on its diagonal: the mean over
        any columns.
        """
        variance = self.latent_std**2 if self.transform else self.variance
        wanted, own = variance.reshape(len(covariance), -1).mean(axis=1), covariance.diagonal()
        ratio = np.sqrt(wanted / np.where(own > 0, own, np.inf))
        return ratio[:, None] * covariance * ratio

    def at_score(self, score: Any) -> np.ndarray:
        latent = self._centre + self.spread * _interpolated(self._knot, score)
        return np.clip(self.transform.backward(latent), *self.bounds).astype(self.spread.dtype)

    def standardized(self, observed: Any) -> np.ndarray:
        error = standardized(self.transform.forward(observed) - self._centre, self.spread)
        below, step = np.zeros(error.shape, int), len(KNOTS) - 1
        while step := step // 2:
            below += step * (self._knot(below + step) <= error)
        low, high = self._knot(below), self._knot(below + 1)
        return KNOTS[below] + (KNOTS[1] - KNOTS[0]) * (error - low) / (high - low)

    def exceedance(self, threshold: Any) -> np.ndarray:
        chance = np.where(
            self.spread == 0, self.mean > threshold, special.ndtr(-self.standardized(threshold))
        )
        chance = within_bounds(chance, threshold, self.bounds)
        return np.where(np.isnan(self.spread + threshold), np.nan, chance)

    @cached_property
    def _centre(self) -> np.ndarray:
        low, high = self.transform.forward(np.array(self.bounds)).tolist()
        return np.clip(self.latent_mean, low, high)

    @cached_property
    def _kinds(self) -> Any:
        return self.kinds if len(self.shapes) > 1 else 0

    @cached_property
    def _atoms(self) -> tuple[np.ndarray, np.ndarray]:
        """Each shape as weights on many values."""
        scores, weights = normal_rule(769)
        return _interpolated(lambda index: np.asarray(self.shapes)[:, index], scores), weights

    @cached_property
    def _deviations(self) -> np.ndarray:
        values, weights = self._atoms
        return np.sqrt(values**2 @ weights - (values @ weights) ** 2)

    @cached_property
    def _gaussian_part(self) -> np.ndarray | None:
        return self.smoothed * self._deviations[self._kinds] if self.smoothed.any() else None

    def _knot(self, index: np.ndarray) -> np.ndarray:
        own = np.asarray(self.shapes)[self._kinds, index]
        if self._gaussian_part is None:
            return own
        return (1 - self.smoothed) * own + self._gaussian_part * KNOTS[index]

    def _clipped_variance(self) -> np.ndarray:
        """From running sums over the atoms, since on a large map a quadrature is slow."""
        variance, weights = self.latent_std**2, self._atoms[1]
        for kind, values in enumerate(self._atoms[0] if np.isfinite(self.bounds).any() else ()):
            own = (self.spread > 0) & (self._kinds == kind)
            centre, spread = self._centre[own], self.spread[own]
            sums = np.pad(
                np.cumsum(weights * values ** np.arange(3)[:, None], axis=1), ((0, 0), (1, 0))
            )
            first, second = sums[1:, -1]
            for bound, tails in zip(self.bounds, (sums, sums[:, -1:] - sums)):
                if np.isfinite(bound):  # The atoms beyond it move to it.
                    limit = (bound - centre) / spread
                    mass, total, squares = tails.take(np.searchsorted(values, limit), axis=1)
                    first, second = first + mass * limit - total, second + mass * limit**2 - squares
            variance[own] = spread**2 * np.maximum(second - first**2, 0)
        return variance


def _interpolated(knot: Callable[[np.ndarray], np.ndarray], score: Any) -> np.ndarray:
    place = (np.asarray(score) - KNOTS[0]) / (KNOTS[1] - KNOTS[0])
    below = np.clip(np.nan_to_num(place), 0, len(KNOTS) - 2).astype(int)
    return knot(below) + (place - below) * (knot(below + 1) - knot(below))
