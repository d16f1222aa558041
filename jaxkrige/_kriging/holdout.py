"""Holding data out twice over, as calibration does to judge itself.

The variances include the data's own noise.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from jaxkrige._data import Sample
from jaxkrige._kriging.kriger import Kriger, Moments, needed_by_trend
from jaxkrige._records import Record


class Holdout(Record):
    """Holds data out by kriging again, with the kriger that `build` makes for a sample."""

    sample: Sample
    build: Callable[[Sample], Kriger]

    def unknown(self, count: int) -> Moments:
        return np.full((count, self.sample.values.shape[1]), np.nan), np.full(count, np.nan)

    def of_values(self, values: np.ndarray) -> "Holdout":
        """The same sites and model, with other values."""
        raise NotImplementedError

    def dropping(self, held: np.ndarray) -> "Holdout":
        return replace(self, sample=self.sample.take(self._rest(held)))

    def without(self, held: np.ndarray, rows: np.ndarray) -> Moments:
        """Each of `rows`, from the data that are neither `held` out nor that row; or else NaN."""
        rest, inside = self._rest(held), np.isin(rows, held)
        (mean, variance), targets = self.unknown(len(rows)), self.sample.take(rows[inside])
        if not self.sample.determines_trend(rest):
            return mean, variance
        kriger = self.build(self.sample.take(rest))
        if inside.any():
            mean[inside], variance[inside] = kriger.for_scoring(targets.points, targets.drift)
            variance[inside] += targets.noise
        if not inside.all():
            others = np.searchsorted(rest, rows[~inside])
            mean[~inside], variance[~inside] = kriger.hold_out(others)
        return mean, variance

    def _rest(self, held: np.ndarray) -> np.ndarray:
        return np.delete(np.arange(len(self.sample.points)), held)


class LocalHoldout(Holdout):
    """Its krigers share the trend of all the values, so `builder` makes a `build` for others."""

    builder: Callable[[Sample], Callable[[Sample], Kriger]]

    def of_values(self, values: np.ndarray) -> Holdout:
        sample = self.sample._replace(values=values)
        return LocalHoldout(sample, self.builder(sample), self.builder)


class GlobalHoldout(Holdout):
    """Holds data out in closed form, from P, the data's block of the inverse kriging matrix.

    With α = P z, the errors of a group h are P_hh⁻¹ α_h, and their covariance is P_hh⁻¹. The rest
    of the data then have P - P_h P_hh⁻¹ P_hᵀ.
    """

    precision: np.ndarray
    alpha: np.ndarray

    def of_values(self, values: np.ndarray) -> Holdout:
        sample = self.sample._replace(values=values)
        return GlobalHoldout(sample, self.build, self.precision, self.precision @ values)

    def dropping(self, held: np.ndarray) -> Holdout:
        rest, root = self._rest(held), self._sound_root(held)
        link = root @ self.precision[np.ix_(held, rest)]
        precision = self.precision[np.ix_(rest, rest)] - link.T @ link
        alpha = self.alpha[rest] - link.T @ (root @ self.alpha[held])
        return GlobalHoldout(self.sample.take(rest), self.build, precision, alpha)

    def without(self, held: np.ndarray, rows: np.ndarray) -> Moments:
        root = self._sound_root(held)
        link, whitened = root @ self.precision[held], root @ self.alpha[held]
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = 1 / (self.precision.diagonal() - (link**2).sum(axis=0))
            errors = (self.alpha - link.T @ whitened) * variance[:, None]
        errors[held], variance[held] = group_errors(root, self.alpha[held])
        rest = self._rest(held)
        variance[rest[needed_by_trend(self.sample.drift[rest])]] = np.nan
        return self.sample.values[rows] - errors[rows], variance[rows]

    def _sound_root(self, held: np.ndarray) -> np.ndarray:
        """Rounding can hide that P_hh is singular."""
        sound = self.sample.determines_trend(self._rest(held))
        return inverse_root(self.precision, held) * (1 if sound else np.nan)


def inverse_root(precision: np.ndarray, held: np.ndarray) -> np.ndarray:
    """R with RᵀR = P_hh⁻¹; NaN if the rest of the data cannot estimate the trend."""
    if not len(held):
        return np.empty((0, 0))
    factor, failed = lapack.dpotrf(precision[np.ix_(held, held)], lower=True)
    return np.full(factor.shape, np.nan) if failed else lapack.dtrtri(factor, lower=True)[0]


def group_errors(root: np.ndarray, alpha: np.ndarray) -> Moments:
    """A held-out group's errors P_hh⁻¹ α_h and their variances, from its `inverse_root`."""
    return root.T @ (root @ alpha), (root**2).sum(axis=0)
