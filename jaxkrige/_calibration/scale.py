"""How large the errors are at each place, over what kriging says.

The factor is level^γ × local. The level is the height of the predicted value above the lowest
datum, or below the highest if the values are skewed that way. The local part is the mean size of
the errors nearby, shrunk toward that of a wider area, and that in turn toward the whole survey's.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import special
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from jaxkrige._calibration.errors import Errors
from jaxkrige._calibration.kernels import Kernels
from jaxkrige._data import Space, patches_of
from jaxkrige._records import Record

_RANKS = (24, 4)  # Each site's wide and narrow kernels reach to these neighbours,
_PATCH_RADII = (4.0, 1.5)  # and at least this far if errors were found by patches.
# Candidates: errors that are constant, or grow as counts do, or in proportion; and the trust in one
# neighbour's error, over that in the wider average.
_EXPONENTS, _TRUSTS = (0.0, 0.5, 1.0), (0.0, 0.1, 0.3, 1.0)
_NO_TRUST = 0.01  # Below it, the local part is not worth its time.
_LOWEST_LEVEL = 0.05  # Of the mean level. A prediction of zero can still be wrong.
_FLOOR = 0.02  # Of the overall size. So can one among neighbours that were all right.
_MOST_SCORED = 3000
_SCORES = special.ndtri((np.arange(16) + 0.5) / 16)
_GAUSSIAN_WORTH = 30  # Errors. The shape is shrunk toward the Gaussian's by this many.


class Height(Record):
    """Of a predicted value, for each of k columns: 1 on average, and level beyond the data."""

    low: np.ndarray
    high: np.ndarray
    anchor: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Height":
        low, high, mean = values.min(axis=0), values.max(axis=0), values.mean(axis=0)
        anchor = np.where(((values - mean) ** 3).sum(axis=0) >= 0, low, high)
        return cls(low, high, anchor, np.where(high > low, abs(mean - anchor), 1))

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return abs(np.clip(mean, self.low, self.high) - self.anchor) / self.unit + _LOWEST_LEVEL


class Scale(Record):
    """For k columns of values, each with its own `exponent`, `trust` and `overall` size of error.

    Attributes:
        kernels: Wide and narrow. Their columns are the sizes of the errors, and last a count.
        rescaled: Held-out errors over their spread, `(scored, k)`.
    """

    level: Height
    exponent: np.ndarray
    trust: np.ndarray
    overall: np.ndarray
    kernels: tuple[Kernels, ...]
    rescaled: np.ndarray

    @classmethod
    def of(cls, errors: Errors, bounds: Any, stretch: np.ndarray, space: Space) -> "Scale":
        """The candidates are averaged, with weights CRPS^-count."""
        trial = _Trial(errors, Height.of(errors.values), bounds, stretch, space)
        candidates = list(product(_EXPONENTS, _TRUSTS))
        sums = trial.sums(_EXPONENTS)
        losses = [trial.crps(trial.spread(sums[_EXPONENTS.index(e)], e, t)) for e, t in candidates]
        prior = np.equal(candidates, 0).sum(axis=1, keepdims=True)  # Each part must earn its place.
        weights = special.softmax(prior - errors.count * np.log(np.maximum(losses, 1e-300)), axis=0)
        exponent, trust = np.transpose(candidates) @ weights
        trust = np.where(trust < _NO_TRUST, 0, trust)
        rescaled = trial.rescaled(trial.spread(trial.sums([exponent])[0], exponent, trust))
        sizes = trial.sizes(exponent)[:, -1]
        kernels = trial.kernels(np.column_stack([sizes, np.ones(len(sizes))]))
        return cls(trial.level, exponent, trust, sizes.mean(axis=0), kernels, rescaled)

    def times(self, ratio: np.ndarray) -> "Scale":
        kernels = (replace(k, columns=k.columns * np.append(ratio, 1)) for k in self.kernels)
        return replace(self, overall=self.overall * ratio, kernels=tuple(kernels))

    def factor(self, mean: np.ndarray, sums: Iterable[np.ndarray]) -> np.ndarray:
        """At predictions `(..., k)`, given the sums of the `kernels` there."""
        local = _shrunk(self.overall, sums if self.trust.any() else (), self.trust)
        return self.level(mean) ** self.exponent * local


def shape_of(rescaled: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The quantiles of errors `(n, k)` at normal `scores`, `(scores, k)`."""
    n, ordered = len(rescaled), np.sort(rescaled, axis=0)
    seen = special.ndtri(np.arange(1, n + 1) / (n + 1))
    slope = np.sqrt(np.pi / 2) * abs(rescaled).mean(
        axis=0
    )  # A deviation that outliers move little.
    own = np.column_stack([np.interp(scores, seen, column) for column in ordered.T])
    own += np.outer(scores - np.clip(scores, seen[0], seen[-1]), slope)
    return (n * own + _GAUSSIAN_WORTH * np.outer(scores, slope)) / (n + _GAUSSIAN_WORTH)


def _shrunk(overall: np.ndarray, sums: Iterable[np.ndarray], trust: Any) -> np.ndarray:
    local = overall
    for found in sums:
        local = (local + trust * found[..., :-1]) / (1 + trust * found[..., -1:])
    return local + _FLOOR * overall


class _Trial:
    """Judges a scale at the sites of each fold, by the errors of the sites outside it."""

    def __init__(
        self, errors: Errors, level: Height, bounds: Any, stretch: np.ndarray, space: Space
    ) -> None:
        self.errors, self.level, self.bounds, self.place = errors, level, bounds, (stretch, space)
        scored = np.flatnonzero(errors.folds >= 0)
        self.scored = scored[:: math.ceil(len(scored) / _MOST_SCORED)]
        self.mean = np.clip(errors.mean, *bounds)
        self.centre, self.std = self.mean[self.scored, -1], errors.std[self.scored, -1:]
        points = errors.points * stretch
        ranks = np.minimum(_RANKS, len(points) - 1) + 1
        distances = KDTree(points, balanced_tree=False).query(points, ranks)[0]
        self.radii = np.maximum(distances, errors.patch * np.array(_PATCH_RADII)).T
        # Kernels that span thousands of sites are slow to sum, and close ones are nearly the same.
        self.merged = np.arange(len(points))
        if errors.patch and len(points) > _MOST_SCORED:
            self.merged = patches_of(points, errors.patch * min(_PATCH_RADII) / 4)

    def kernels(self, columns: np.ndarray) -> tuple[Kernels, ...]:
        total = coo_array((np.ones(len(columns)), (self.merged, np.arange(len(columns))))).tocsr()
        counts = np.bincount(self.merged)
        points, columns = total @ self.errors.points / counts[:, None], columns * self.errors.worth
        return tuple(
            Kernels(points, total @ radii / counts, total @ columns, *self.place)
            for radii in self.radii
        )

    def sizes(self, exponent: Any) -> np.ndarray:
        """`(n, f, k)`."""
        expected = self.errors.std[..., None] * self.level(self.mean) ** exponent
        return abs(self.errors.values[:, None] - self.mean) / expected

    def sums(self, exponents: Iterable[Any]) -> np.ndarray:
        """For each exponent, `(3, scored, k + 1)`: over the whole survey, and by each kernel."""
        errors, folds = self.errors, self.errors.folds[self.scored]
        counted = (errors.folds[:, None] != np.arange(errors.std.shape[1])) & ~np.isnan(errors.std)
        sizes = np.stack([self.sizes(exponent) for exponent in exponents], axis=2)
        columns = np.where(counted[..., None, None], np.insert(sizes, sizes.shape[-1], 1, -1), 0)
        found = [columns.sum(axis=0)[folds]]
        for kernel in self.kernels(columns.reshape(len(columns), -1)):
            each = kernel.at(errors.points[self.scored]).reshape(-1, *columns.shape[1:])
            found.append(each[np.arange(len(folds)), folds])
        return np.moveaxis(np.array(found), 2, 0)

    def spread(self, sums: np.ndarray, exponent: Any, trust: Any) -> np.ndarray:
        local = _shrunk(sums[0, :, :-1] / np.maximum(sums[0, :, -1:], 1), sums[1:], trust)
        return self.std * self.level(self.centre) ** exponent * local

    def rescaled(self, spread: np.ndarray) -> np.ndarray:
        return (self.errors.values[self.scored] - self.centre) / np.where(
            spread > 0, spread, np.inf
        )

    def crps(self, spread: np.ndarray) -> np.ndarray:
        shape = shape_of(self.rescaled(spread), _SCORES)[:, None]
        excess = (
            np.clip(self.centre + spread * shape, *self.bounds) - self.errors.values[self.scored]
        )
        return (excess * ((excess > 0) - special.ndtr(_SCORES)[:, None, None])).mean(axis=(0, 1))
