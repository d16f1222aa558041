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

from jaxkrige._data import Space, patches_of
from jaxkrige._records import Record
from jaxkrige._uncertainty.errors import Errors
from jaxkrige._uncertainty.kernels import Kernels

_RANKS = (24, 4)  # Each site's wide and narrow kernels reach to these neighbours,
_PATCH_RADII = (4.0, 1.5)  # and at least this far if errors were found by patches.
# Candidates: errors that are constant, or grow as counts do, or in proportion; and the trust in one
# neighbour's error, over that in the wider average.
_EXPONENTS, _TRUSTS = (0.0, 0.5, 1.0), (0.0, 0.1, 0.3, 1.0)
_NO_TRUST = 0.01  # Below it, the local part is not worth its time.
# Candidates for the level of the lowest prediction, over the mean level. It can still be wrong.
_LOWEST_LEVELS = 0.05 * 2.0 ** np.arange(6)
_FLOOR = 0.02  # Of the overall size. One among neighbours that were all right can be wrong too.
_MOST_SCORED = 3000
_OFFSETS = np.array([0, 0.25, 0.5, 1, 2, 4])  # Candidates, in typical kriging deviations.
_SCORES = special.ndtri((np.arange(16) + 0.5) / 16)
_GAUSSIAN_WORTH = 30  # Errors. The shape is shrunk toward the Gaussian's by this many.


class Height(Record):
    """The level of a predicted value, for each of k columns: about 1 on average.

    It stays as it is beyond `low` and `high`, the ends of the predictions that it was learnt from,
    and is `lowest` at the `anchor`.
    """

    low: np.ndarray
    high: np.ndarray
    anchor: np.ndarray
    unit: np.ndarray
    lowest: Any = 1.0

    @classmethod
    def of(cls, values: np.ndarray, predicted: np.ndarray) -> "Height":
        low, high, mean = values.min(axis=0), values.max(axis=0), values.mean(axis=0)
        rising = ((values - mean) ** 3).sum(axis=0) >= 0
        anchor = np.where(rising, low, high)
        unit = np.where(high > low, abs(mean - anchor), 1)
        seen = np.clip([predicted.min(axis=0), predicted.max(axis=0)], low, high)
        return cls(np.where(rising, low, seen[0]), np.where(rising, seen[1], high), anchor, unit)

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return abs(np.clip(mean, self.low, self.high) - self.anchor) / self.unit + self.lowest

    def fitted(self, predicted: np.ndarray, sizes: np.ndarray, exponent: Any) -> "Height":
        """A copy with the likeliest `lowest`, for errors of these sizes at these predictions."""
        each = [replace(self, lowest=lowest)(predicted) ** exponent for lowest in _LOWEST_LEVELS]
        return replace(
            self, lowest=_LOWEST_LEVELS[_laplace_losses(sizes, np.array(each)).argmin(axis=0)]
        )


def _laplace_losses(sizes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The negative log likelihood an error, `(c, k)`, of `scales`, `(c, n, k)`, up to a factor."""
    overall = np.maximum((sizes / scales).mean(axis=1), 1e-300)
    return np.log(overall) + np.log(scales).mean(axis=1)


class Checks(Record):
    """Some `rows` of the data, with their `values`, held-out `mean`, and kriging `std`.

    The spread is `std` × `factor`. All but the rows are `(scored, k)`, or broadcast to it.
    """

    rows: np.ndarray
    values: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    factor: np.ndarray

    @property
    def spread(self) -> np.ndarray:
        return self.std * self.factor

    @property
    def rescaled(self) -> np.ndarray:
        """The errors over their spread."""
        return (self.values - self.mean) / np.where(self.spread > 0, self.spread, np.inf)


class Scale(Record):
    """The size of errors in k columns, each with its own `exponent`, `trust` and `overall` size.

    Attributes:
        kernels: Wide and narrow. Their columns are the sizes of the errors, and last a count.
        checks: Held-out predictions, each with a spread that its own fold had no say in.
    """

    level: Height
    exponent: np.ndarray
    trust: np.ndarray
    overall: np.ndarray
    kernels: tuple[Kernels, ...]
    checks: Checks

    @classmethod
    def of(cls, errors: Errors, bounds: Any, stretch: np.ndarray, space: Space) -> "Scale":
        """The candidates are averaged, with weights CRPS^-count."""
        trial = _Trial(errors, bounds, stretch, space)
        candidates = list(product(_EXPONENTS, _TRUSTS))
        sums = trial.sums(_EXPONENTS)
        losses = [trial.crps(trial.checks(sums[_EXPONENTS.index(e)], e, t)) for e, t in candidates]
        prior = np.equal(candidates, 0).sum(axis=1, keepdims=True)  # Each part must earn its place.
        weights = special.softmax(prior - errors.count * np.log(np.maximum(losses, 1e-300)), axis=0)
        exponent, trust = np.transpose(candidates) @ weights
        trust = np.where(trust < _NO_TRUST, 0, trust)
        checks = trial.checks(trial.sums([exponent])[0], exponent, trust)
        sizes = trial.sizes(exponent)[:, -1]
        kernels = trial.kernels(np.column_stack([sizes, np.ones(len(sizes))]))
        return cls(trial.level(exponent), exponent, trust, sizes.mean(axis=0), kernels, checks)

    def times(self, ratio: np.ndarray) -> "Scale":
        kernels = (replace(k, columns=k.columns * np.append(ratio, 1)) for k in self.kernels)
        return replace(self, overall=self.overall * ratio, kernels=tuple(kernels))

    def factor(self, mean: np.ndarray, sums: Iterable[np.ndarray]) -> np.ndarray:
        """The scale at predictions `(..., k)`, given the sums of the `kernels` there."""
        local = _shrunk(self.overall, sums if self.trust.any() else (), self.trust)
        return self.level(mean) ** self.exponent * local


def likeliest_offset(errors: Errors) -> float:
    """The deviation to add to kriging's own, in quadrature, that best explains the errors' sizes.

    Where a whole line can be off, errors stay large even right beside another line.
    """
    std, sizes = errors.std[:, -1:], abs(errors.values - errors.mean[:, -1])
    offsets = _OFFSETS * np.median(std)
    losses = _laplace_losses(sizes, np.hypot(std, offsets[:, None, None])).mean(axis=1)
    # Averaged, since lines that are evenly spaced cannot tell the candidates apart.
    evidence = errors.lines or errors.worth * len(std)  # A line has one offset, however long.
    return float(offsets @ special.softmax((offsets == 0) - evidence * losses))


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

    def __init__(self, errors: Errors, bounds: Any, stretch: np.ndarray, space: Space) -> None:
        self.errors, self.bounds, self.place = errors, bounds, (stretch, space)
        scored = np.flatnonzero(errors.folds >= 0)
        self.scored = scored[:: math.ceil(len(scored) / _MOST_SCORED)]
        self.mean = np.clip(errors.mean, *bounds)
        self.centre, self.std = self.mean[self.scored, -1], errors.std[self.scored, -1:]
        self._height = Height.of(errors.values, self.mean[:, -1])
        self._levels: dict[bytes, Height] = {}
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

    def level(self, exponent: Any) -> Height:
        if (key := np.asarray(exponent).tobytes()) not in self._levels:
            sizes = abs(self.errors.values - self.mean[:, -1]) / self.errors.std[:, -1:]
            self._levels[key] = self._height.fitted(self.mean[:, -1], sizes, exponent)
        return self._levels[key]

    def sizes(self, exponent: Any) -> np.ndarray:
        """The errors' sizes, `(n, f, k)`."""
        expected = self.errors.std[..., None] * self.level(exponent)(self.mean) ** exponent
        return abs(self.errors.values[:, None] - self.mean) / expected

    def sums(self, exponents: Iterable[Any]) -> np.ndarray:
        """Sums `(3, scored, k + 1)` for each exponent: over the survey, and by each kernel."""
        errors, folds = self.errors, self.errors.folds[self.scored]
        counted = (errors.folds[:, None] != np.arange(errors.std.shape[1])) & ~np.isnan(errors.std)
        sizes = np.stack([self.sizes(exponent) for exponent in exponents], axis=2)
        columns = np.where(counted[..., None, None], np.insert(sizes, sizes.shape[-1], 1, -1), 0)
        whole = np.insert(sizes[:, -1], sizes.shape[-1], 1, -1).sum(axis=0)
        found = [np.broadcast_to(whole, (len(folds), *whole.shape))]
        for kernel in self.kernels(columns.reshape(len(columns), -1)):
            each = kernel.at(errors.points[self.scored]).reshape(-1, *columns.shape[1:])
            found.append(each[np.arange(len(folds)), folds])
        return np.moveaxis(np.array(found), 2, 0)

    def checks(self, sums: np.ndarray, exponent: Any, trust: Any) -> Checks:
        # The overall size is that of every fold. Without the one fold that holds the only large
        # errors, as on a dry day, it would be rounding, and the rescaled errors boundless.
        local = _shrunk(sums[0, :1, :-1] / sums[0, :1, -1:], sums[1:], trust)
        factor, errors = self.level(exponent)(self.centre) ** exponent * local, self.errors
        return Checks(
            errors.rows[self.scored], errors.values[self.scored], self.centre, self.std, factor
        )

    def crps(self, checks: Checks) -> np.ndarray:
        shape = shape_of(checks.rescaled, _SCORES)[:, None]
        excess = np.clip(checks.mean + checks.spread * shape, *self.bounds) - checks.values
        return (excess * ((excess > 0) - special.ndtr(_SCORES)[:, None, None])).mean(axis=(0, 1))
