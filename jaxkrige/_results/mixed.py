"""The posterior predictive distribution: an equal mixture of one Gaussian for each draw."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from jaxkrige._data import Transform
from jaxkrige._results.predictive import Predictive, normal_rule, within_bounds
from jaxkrige._results.scores import standardized

_TARGETS_AT_ONCE = 2**11
_MOST_STEPS, _SETTLED = 60, 1e-9


class Mixed(Predictive):
    """The latent mean and variance are the mixture's own.

    Attributes:
        components: For each target, one record of every draw's `shift` from that mean, and `std`.
        bounds: In the original units; infinite at an open end.
    """

    components: np.ndarray
    bounds: tuple[float, float]
    _PER_TARGET = (*Predictive._PER_TARGET, "components")

    @classmethod
    def of(
        cls, means: np.ndarray, variances: np.ndarray, transform: Transform, bounds: Any
    ) -> "Mixed":
        """The mixture of means and variances `(..., draws, k)`."""
        mean, variance = pooled(means, variances)
        each = np.float32, means.shape[-2:-1]
        components = np.empty(mean.shape, [("shift", *each), ("std", *each)])
        np.subtract(means.swapaxes(-1, -2), mean[..., None], out=components["shift"])
        np.sqrt(variances.swapaxes(-1, -2), out=components["std"])
        return cls(mean, variance, transform, components, bounds)

    def at_score(self, score: Any) -> np.ndarray:
        flat = self.components.ravel()
        scores = np.broadcast_to(score, self.components.shape).ravel()
        shifts = np.empty(flat.shape)
        for start in range(0, len(flat), _TARGETS_AT_ONCE):
            rows = slice(start, start + _TARGETS_AT_ONCE)
            shifts[rows] = _root(flat[rows], scores[rows])
        latent = self.latent_mean + shifts.reshape(self.components.shape)
        return np.clip(self.transform.backward(latent), *self.bounds).astype(self.latent_mean.dtype)

    def standardized(self, observed: Any) -> np.ndarray:
        latent, below, above = self.transform.forward(observed), 0, 0
        for mean, std in self._each():
            score = standardized(latent - mean, std)
            below, above = below + special.ndtr(score), above + special.ndtr(-score)
        count = self.components["std"].shape[-1]
        return np.where(below < above, special.ndtri(below / count), -special.ndtri(above / count))

    def _exceedance(self, threshold: Any) -> np.ndarray:
        return within_bounds(super()._exceedance(threshold), threshold, self.bounds)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        bounded, count = np.isfinite(self.bounds).any(), self.components["std"].shape[-1]
        if not (self.transform or bounded):
            return self.latent_mean, self.latent_variance
        centre = np.clip(self.transform.backward(self.latent_mean), *self.bounds)
        expected, first, second = np.zeros((3, *centre.shape), centre.dtype)
        for mean, std in self._each():
            own, variance = self.transform.moments(mean, std**2)
            expected += own / count
            if not bounded:
                first += (own - centre) / count
                second += (variance + (own - centre) ** 2) / count
            for score, weight in zip(*normal_rule(49)) if bounded else ():
                value = np.clip(self.transform.backward(mean + score * std), *self.bounds)
                first += weight * (value - centre) / count
                second += weight * (value - centre) ** 2 / count
        return np.clip(expected, *self.bounds), np.maximum(second - first**2, 0)

    def _each(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for shift, std in zip(
            *(np.moveaxis(self.components[name], -1, 0) for name in ("shift", "std"))
        ):
            yield self.latent_mean + shift, std.astype(self.latent_mean.dtype)


def pooled(means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mixture's mean and variance, from those of its parts along the last axis but one."""
    return means.mean(axis=-2), variances.mean(axis=-2) + means.var(axis=-2)


def _root(components: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The mixture's quantile, by Newton's method, kept between the components' own quantiles."""
    side = np.where(score > 0, -1.0, 1.0)  # A lower tail keeps its digits.
    shift, score = side[:, None] * components["shift"], -abs(score)
    std = np.maximum(components["std"].astype(float), 1e-300)
    own = shift + std * score[:, None]
    low, high, found = own.min(axis=1), own.max(axis=1), own.mean(axis=1)
    rows = np.flatnonzero(high - low > 1e-290)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            z = (found[rows, None] - shift[rows]) / std[rows]
            reached = special.ndtri(special.ndtr(z).mean(axis=1))
            slope = (np.exp((reached[:, None] ** 2 - z**2) / 2) / std[rows]).mean(axis=1)
            miss = reached - score[rows]
            low[rows[miss < 0]], high[rows[miss > 0]] = found[rows[miss < 0]], found[rows[miss > 0]]
            step = found[rows] - miss / slope
            inside = (low[rows] <= step) & (step <= high[rows])
            found[rows] = np.where(inside, step, (low[rows] + high[rows]) / 2)
            if not len(rows := rows[miss**2 > _SETTLED]):
                break
    return side * found
