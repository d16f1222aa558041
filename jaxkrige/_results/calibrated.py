"""A distribution of any shape around the kriging mean, held within bounds."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from jaxkrige._numerics import CORES
from jaxkrige._records import Record
from jaxkrige._results.centring import Atoms, by_quadrature, tilted_to_zero
from jaxkrige._results.predictive import Predictive, normal_rule, within_bounds
from jaxkrige._results.scores import standardized

KNOTS = np.linspace(-4, 4, 65)  # Normal scores. A shape is linear between them, and beyond.
_RANGES = 2.0  # The largest error, in ranges of the data.
_TILTS = 3  # Each leaves a little of the mean, as it is put back on the knots.
_TARGETS_AT_ONCE = 2**15
_NO_SPREAD = 1e-9  # Of the level. Less than this is rounding.


class Tails(Record, eq=True):
    """What holds the ends of one column's learnt distribution.

    Attributes:
        span: The range of the data, in the original units. No error is much larger.
        deviation: The kriging deviation beyond which that no longer holds, as under a trend.
        clearance: The least distance from the distribution's mean to a bound, in spreads. A map
            that is at a bound can still be wrong.
    """

    span: float
    deviation: float
    clearance: float

    def reach(self, variance: np.ndarray) -> np.ndarray:
        """The `span`, widened where kriging with this variance extrapolates."""
        return self.span * np.maximum(np.sqrt(variance) / self.deviation, 1)


class _Placed(NamedTuple):
    centre: np.ndarray
    spread: np.ndarray
    variance: np.ndarray


class Calibrated(Predictive):
    """A distribution whose transformed quantiles are a centre plus `spread` × those of a shape.

    Attributes:
        kinds: Each target's row of `shapes`. Columns and folds have their own.
        shapes: Quantiles at `KNOTS`.
        smoothed: How far each target's shape has moved toward a Gaussian's, from 0 for a point to 1
            for a block that averages many errors.
        bounds: In the original units; infinite at an open end.
        tails: One for each shape. A shape that has them is centred so that the distribution's mean
            is the map. With None, the centre is the kriging mean.
    """

    spread: np.ndarray
    kinds: np.ndarray
    smoothed: np.ndarray
    shapes: list[np.ndarray]
    bounds: tuple[float, float]
    tails: Any = None

    _PER_TARGET = (*Predictive._PER_TARGET, "spread", "kinds", "smoothed")

    def put(self, where: Any, part: Self) -> None:
        super().put(where, part)
        count = len(part.shapes)
        if (
            not np.array_equal(self.shapes[-count:], part.shapes)
            or self.tails[-count:] != part.tails
        ):
            self.shapes.extend(part.shapes)
            self.tails.extend(part.tails)
        self.kinds[where] += len(self.shapes) - count

    @cached_property
    def mean(self) -> np.ndarray:
        return np.clip(self._moments[0], *self.bounds)

    @cached_property
    def variance(self) -> np.ndarray:
        return self._placed.variance

    @property
    def latent_std(self) -> np.ndarray:
        """The standard deviation on the transformed scale, before any bounds."""
        return self.spread * self._deviations[self._kinds]

    def rescale(self, covariance: np.ndarray) -> np.ndarray:
        """Kriging's covariance, `(m, m)`, with this variance's column mean as its diagonal."""
        variance = self.latent_std**2 if self.transform else self.variance
        wanted, own = variance.reshape(len(covariance), -1).mean(axis=1), covariance.diagonal()
        ratio = np.sqrt(wanted / np.where(own > 0, own, np.inf))
        return ratio[:, None] * covariance * ratio

    def at_score(self, score: Any) -> np.ndarray:
        latent = self._placed.centre + self._placed.spread * _interpolated(self._knot, score)
        return np.clip(self.transform.backward(latent), *self._limits).astype(self.spread.dtype)

    def standardized(self, observed: Any) -> np.ndarray:
        error = standardized(
            self.transform.forward(observed) - self._placed.centre, self._placed.spread
        )
        below, step = np.zeros(error.shape, int), len(KNOTS) - 1
        while step := step // 2:
            below += step * (self._knot(below + step) <= error)
        low, high = self._knot(below), self._knot(below + 1)
        return KNOTS[below] + (KNOTS[1] - KNOTS[0]) * (error - low) / (high - low)

    def _exceedance(self, threshold: Any) -> np.ndarray:
        chance = np.where(
            self.spread == 0, self.mean > threshold, special.ndtr(-self.standardized(threshold))
        )
        chance = within_bounds(chance, threshold, self._limits)
        return np.where(np.isnan(self.spread + threshold), np.nan, chance)

    @cached_property
    def _limits(self) -> tuple[Any, Any]:
        """The least and the most that each target's value can be."""
        return self._limits_at(..., self._reach())

    def _reach(self) -> np.ndarray:
        reach = np.full(self.spread.shape, np.inf)
        for own, _, tails in self._groups():
            if tails:
                reach[own] = tails.reach(self.latent_variance[own])
        return reach

    def _limits_at(self, own: Any, reach: Any) -> tuple[Any, Any]:
        with np.errstate(invalid="ignore"):
            low, high = self.mean[own] - _RANGES * reach, self.mean[own] + _RANGES * reach
        return np.fmax(low, self.bounds[0]), np.fmin(high, self.bounds[1])

    def _groups(self) -> list[tuple[Any, int, Tails | None]]:
        """The targets of each kind, with its number and its tails."""
        each = self.tails or [None] * len(self.shapes)
        return [(self.kinds == k if each[1:] else ..., k, tails) for k, tails in enumerate(each)]

    @cached_property
    def _placed(self) -> _Placed:
        """Worked out in pieces, which stay in the cache and fill the cores."""
        if self.spread.size <= 2 * _TARGETS_AT_ONCE:
            return self._placed_at_once()
        flat = self.map(lambda array: array.reshape(-1))
        placed = _Placed(*(np.empty(self.spread.shape, self.spread.dtype) for _ in range(3)))

        def place(start: int) -> None:
            rows = slice(start, start + _TARGETS_AT_ONCE)
            for whole, part in zip(placed, flat.map(lambda array: array[rows])._placed_at_once()):
                whole.reshape(-1)[rows] = part

        # A pool of its own, since a result may be read in a forked process, where JAX's fails.
        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(place, range(0, self.spread.size, _TARGETS_AT_ONCE)))
        return placed

    def _placed_at_once(self) -> _Placed:
        ends = self.transform.forward(np.array(self.bounds)).tolist()
        placed = _Placed(np.clip(self.latent_mean, *ends), self.spread.copy(), 0 * self.spread)
        for own, kind, tails in self._groups():
            level, spread = placed.centre[own], self.spread[own]
            reach: Any = np.inf
            if tails:
                reach = tails.reach(self.latent_variance[own])
                margin = np.minimum(tails.clearance * spread, (ends[1] - ends[0]) / 2)
                level = self.transform.forward(self.mean[own])
                level = np.clip(level, ends[0] + margin, ends[1] - margin)
            uncertain = spread > _NO_SPREAD * abs(level) if self.transform else spread > 0
            targets = [part[uncertain] for part in (level, spread, *self._limits_at(own, reach))]
            smoothed = None if self._gaussian_part is None else self.smoothed[own][uncertain]
            shift, stretch, variance = 0 * spread, np.ones_like(spread), 0 * spread
            found = self._centred(kind, targets, smoothed, bool(tails))
            shift[uncertain], stretch[uncertain], variance[uncertain] = found
            for whole, part in zip(placed, (level + spread * shift, spread * stretch, variance)):
                whole[own] = part
        return placed

    def _centred(
        self, kind: int, targets: list, smoothed: np.ndarray | None, matched: bool
    ) -> tuple[Any, ...]:
        """Centre targets of one kind, giving each one's shift in spreads, stretch and variance."""
        level, spread, low, high = targets
        if not self.transform and smoothed is None:
            limits = (low - level) / spread, (high - level) / spread
            atoms = self._atoms[kind]
            *moves, variance = (
                atoms.centred(*limits) if matched else (0, 1, atoms.clipped(*limits)[-1])
            )
            return *moves, spread**2 * variance
        scores, weights = normal_rule(97 if matched else 49)
        shape = _interpolated(self.shapes[kind].take, scores)

        def shapes(rows: np.ndarray) -> np.ndarray:
            if smoothed is None:
                return np.broadcast_to(shape, (len(rows), len(shape)))
            return shape + smoothed[rows, None] * (self._deviations[kind] * scores - shape)

        shift, variance = by_quadrature(
            shapes, weights, self.transform, np.array(targets, float), matched
        )
        return shift, 1, variance

    @cached_property
    def _kinds(self) -> Any:
        return self.kinds if len(self.shapes) > 1 else 0

    @cached_property
    def _atoms(self) -> list[Atoms]:
        scores, weights = normal_rule(769)
        return [Atoms(_interpolated(shape.take, scores), weights) for shape in self.shapes]

    @cached_property
    def _deviations(self) -> np.ndarray:
        return np.sqrt([atoms.variance for atoms in self._atoms])

    @cached_property
    def _gaussian_part(self) -> np.ndarray | None:
        smoothed = (self.smoothed > 0).any()
        return self.smoothed * self._deviations[self._kinds] if smoothed else None

    def _knot(self, index: np.ndarray) -> np.ndarray:
        own = np.asarray(self.shapes)[self._kinds, index]
        if self._gaussian_part is None:
            return own
        return (1 - self.smoothed) * own + self._gaussian_part * KNOTS[index]


def with_mean_zero(shape: np.ndarray) -> np.ndarray:
    """The nearest shape whose mean is zero, by tilting its probabilities by exp(λ x).

    That shifts a Gaussian. Where a few large errors decide the mean, it changes their share alone.
    """
    scores, weights = normal_rule(769)
    for _ in range(_TILTS):
        values = _interpolated(shape.take, scores)
        tilted = tilted_to_zero(values, weights)
        below, above = (np.cumsum(part) - part / 2 for part in (tilted, tilted[::-1]))
        reached = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above[::-1]))
        shape = np.interp(KNOTS, np.clip(reached, -9, 9), values) + 1e-9 * np.ptp(shape) * KNOTS
    return shape


def _interpolated(knot: Callable[[np.ndarray], np.ndarray], score: Any) -> np.ndarray:
    place = (np.asarray(score) - KNOTS[0]) / (KNOTS[1] - KNOTS[0])
    below = np.clip(np.nan_to_num(place), 0, len(KNOTS) - 2).astype(int)
    return knot(below) + (place - below) * (knot(below + 1) - knot(below))
