"""Where to centre a clipped or transformed distribution, so that it has a given mean."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from jaxkrige._data import Transform

_SETTLED = 1e-7  # Spreads.
_MOST_STEPS = 60
_STEEPEST_TILT = 10.0  # Over the largest value. It moves a Gaussian by more than a deviation.
_FAR = 1e4  # Spreads, beyond any shift that a stretch can need.
_ENTRIES_AT_ONCE = 2**16

# From some rows and their centres to how far each mean is too high, its slope, and the variance.
Misfit = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class Atoms:
    """A shape X as `weights` on ascending `values`.

    Running sums give the moments of X between any limits, where a quadrature would be slow.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        self.values = values
        powers = weights * values ** np.arange(3)[:, None]
        self._sums = np.pad(np.cumsum(powers, axis=1), ((0, 0), (1, 0)))
        self.mean, square = self._sums[1:, -1]
        self.variance = max(square - self.mean**2, 0)

    def clipped(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        """E clip(X), P(inside), E[X; inside] and the variance of clip(X), between those limits."""
        first, second = np.full(low.shape, self.mean), np.full(low.shape, self._sums[2, -1])
        inside, within = np.ones(low.shape), first.copy()
        sides = (low, low > self.values[0], self._sums), (high, high < self.values[-1], self._above)
        for limits, binding, tails in sides:
            limit = limits[rows := np.flatnonzero(binding)]
            mass, total, squares = tails.take(np.searchsorted(self.values, limit), axis=1)
            first[rows] += mass * limit - total
            second[rows] += mass * limit**2 - squares
            inside[rows] -= mass
            within[rows] -= total
        return first, inside, within, np.maximum(second - first**2, 0)

    def centred(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        """δ and r that give clip(δ + r X, low, high) a mean of zero, and then its variance.

        The shape is shifted, except where a limit cuts off its long tail. A shift would then carry
        the short side's interval away from the values that it is known to hold, so that end stays
        and the shape is stretched.
        """
        x = self.values
        shift, variance = np.full(low.shape, -self.mean), np.full(low.shape, self.variance)
        rows = np.flatnonzero((low > x[0] - self.mean) | (high < x[-1] - self.mean))
        low, high = low[rows], high[rows]
        # With the nearer limit alone, the mean is linear in δ between atoms.
        over = self._above[1, 1:] - x * self._above[0, 1:]
        under = x * self._sums[0, :-1] - self._sums[1, :-1]
        start, lower = np.empty(len(rows)), -low < high
        start[lower] = low[lower] - np.interp(-low[lower], over[::-1], x[::-1])
        start[~lower] = high[~lower] - np.interp(high[~lower], under, x)

        def misfit(own: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            stretch = self._stretch(shift)
            ends = (low[own] - shift) / stretch, (high[own] - shift) / stretch
            mean, inside, within, variance = self.clipped(*ends)
            slope = inside - (stretch > 1) * within / self._pivot
            return shift + stretch * mean, slope, stretch**2 * variance

        shift[rows], variance[rows] = _solve(misfit, start, -x[-1] - _FAR, -x[0] + _FAR)
        return shift, self._stretch(shift), variance

    def _stretch(self, shift: np.ndarray) -> np.ndarray:
        return np.maximum(1 - (shift + self.mean) / self._pivot, 1)

    @cached_property
    def _pivot(self) -> float:
        """The end of the 95% interval on the shape's short side."""
        ends = self.values[np.searchsorted(self._sums[0, 1:], [0.025, 0.975])]
        side = -1 if self.values[-1] > -self.values[0] else 1
        return side * max(side * ends[(side + 1) // 2], 1e-3 * math.sqrt(self.variance))

    @cached_property
    def _above(self) -> np.ndarray:
        return self._sums[:, -1:] - self._sums


def tilted_to_zero(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weights in proportion to `weights` × exp(λ `values`), under which the mean is zero."""
    x = values / abs(values).max()

    def tilted(rate: np.ndarray) -> np.ndarray:
        return special.softmax(np.log(weights) + rate * x)

    def misfit(_: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, square = x ** np.array([[1], [2]]) @ tilted(rate)[:, None]
        return mean, square - mean**2, mean

    return tilted(_solve(misfit, np.zeros(1), -_STEEPEST_TILT, _STEEPEST_TILT)[0])


def by_quadrature(
    shapes: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray,
    transform: Transform,
    targets: np.ndarray,
    matched: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The shift δ and the variance of clip(backward(level + spread (δ + X)), low, high).

    Args:
        shapes: From some rows to their ascending values of X, `(rows, nodes)`.
        targets: The level, spread, low and high of each, `(4, m)`.
        matched: Whether δ is to make the mean backward(level). Otherwise it is zero.
    """
    found, step = np.zeros((2, targets.shape[1])), _ENTRIES_AT_ONCE // len(weights)
    for rows in np.split(np.arange(targets.shape[1]), range(step, targets.shape[1], step)):
        found[:, rows] = _integrated(shapes(rows), weights, transform, targets[:, rows], matched)
    return found[0], found[1]


def _integrated(
    x: np.ndarray, weights: np.ndarray, transform: Transform, targets: np.ndarray, matched: bool
) -> tuple[np.ndarray, np.ndarray]:
    def misfit(rows: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        level, spread, low, high = targets[:, rows, None]
        free = transform.backward(level + spread * (shift[:, None] + x[rows]))
        values = np.clip(free, low, high)
        mean = values @ weights
        # On the transformed scale the mean is nearly linear in δ, so few steps are needed.
        slope = (
            np.where(values == free, transform.slope(values), 0) @ weights / transform.slope(mean)
        )
        excess = (transform.forward(mean) - level[:, 0]) / spread[:, 0]
        return excess * matched, slope, (values - mean[:, None]) ** 2 @ weights

    with np.errstate(all="ignore"):
        return _solve(misfit, -(x @ weights) * matched, -x[:, -1], -x[:, 0])


def _solve(misfit: Misfit, start: np.ndarray, low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
    """The roots and their variances, by Newton's method kept within brackets that it narrows."""
    roots, variances, rows = start.copy(), np.empty(len(start)), np.arange(len(start))
    low, high = (np.broadcast_to(end, len(start)) for end in (low, high))
    for _ in range(_MOST_STEPS):
        excess, slope, variances[rows] = misfit(rows, roots[rows])
        left = np.flatnonzero((abs(excess) > _SETTLED) & (high - low > _SETTLED))
        if not len(left):
            break
        rows, excess, slope = rows[left], excess[left], slope[left]
        low = np.where(excess < 0, roots[rows], low[left])
        high = np.where(excess > 0, roots[rows], high[left])
        newton = roots[rows] - excess / np.maximum(slope, 1e-12)
        roots[rows] = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
    return roots, variances
