"""Values that are only known to lie below a detection limit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from jaxkrige._data.coercion import as_floats
from jaxkrige._data.transforms import Transform
from jaxkrige._data.truncated import Truncated
from jaxkrige._messages import counted
from jaxkrige._records import Record

_EM_STEPS = 60
_POWERS, _USUAL_POWER = np.arange(-10, 11) / 10, 0.5
_WORTH = 1 / 3  # Of a value among neighbours like it, beside an independent one.


class NonDetects(Record):
    """The `limits` of n rows, `(n,)`, in the original units; NaN where a value was measured."""

    limits: np.ndarray

    @property
    def below(self) -> np.ndarray:
        return ~np.isnan(self.limits)

    def take(self, rows: Any) -> NonDetects | None:
        arrays = {
            name: own[rows] for name, own in vars(self).items() if isinstance(own, np.ndarray)
        }
        taken = replace(self, **arrays)
        return taken if taken.below.any() else None

    def merged(self, site: np.ndarray) -> NonDetects | None:
        """A site is a non-detect if all its rows are, and then lies below the lowest limit."""
        lowest = np.full(site.max() + 1, np.inf)
        with np.errstate(invalid="ignore"):
            np.minimum.at(lowest, site, self.limits)
        return NonDetects(lowest).take(slice(None))

    def first_guesses(self, values: np.ndarray) -> np.ndarray:
        """The values with a guess at each non-detect, to serve until there is a model.

        It is the median of the detections under its limit, or half a positive limit if lower.
        """
        detected, limits = np.sort(values[~self.below]), self.limits[self.below]
        guesses = limits / 2 if values.min() >= 0 else limits.copy()
        under = np.searchsorted(detected, limits)
        guesses[under > 0] = np.minimum(guesses[under > 0], detected[under[under > 0] // 2])
        guessed = values.copy()
        guessed[self.below] = guesses
        return guessed

    def likeliest_power(self, values: np.ndarray) -> float:
        """The Box-Cox power, 0 to 1, under which independent `values` are nearest to normal."""
        powers = _POWERS[_POWERS >= 0]
        return float(powers[np.argmax(self._likelihoods(values, powers))])

    def power_for_the_tail(self, values: np.ndarray) -> float:
        """The Box-Cox power by which to judge how far below their limits amounts lie.

        Over a steady background it is negative. Few sites cannot show a tail that lies under the
        limits, so it is drawn toward the logarithm, which suits most amounts.
        """
        powers = _POWERS[(0 if values.min() <= 1e-12 * values.max() else -np.inf) < _POWERS]
        evidence = _WORTH * self._likelihoods(values, powers) - (powers / _USUAL_POWER) ** 2 / 2
        return float(powers[np.argmax(evidence)])

    def _likelihoods(self, values: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """The largest log likelihood of a censored normal under each power, found by EM."""
        detected = values[~self.below & (values > 0)]
        limits, counts = np.unique(self.limits[self.below], return_counts=True)
        unit, powers = np.exp(np.log(detected).mean()), powers[:, None]
        # With the detections' geometric mean scaled to 1, no power has a Jacobian.
        known, ends = (special.boxcox(part / unit, powers) for part in (detected, limits))
        n, total = len(detected) + counts.sum(), known.sum(axis=1, keepdims=True)
        squares = (known**2).sum(axis=1, keepdims=True)
        mean, variance = total / len(detected), np.hstack([known, ends]).var(axis=1, keepdims=True)
        for _ in range(_EM_STEPS):
            first, spread = Truncated(mean, np.sqrt(variance), -np.inf, ends).moments()
            mean = (total + first @ counts[:, None]) / n
            variance = (squares + (spread + first**2) @ counts[:, None]) / n - mean**2
        likelihood = special.log_ndtr((ends - mean) / np.sqrt(variance)) @ counts
        return likelihood - ((known - mean) ** 2 / variance + np.log(variance)).sum(axis=1) / 2


class Inferred(NonDetects):
    """Non-detects under a model. The arrays are `(n,)`, and mean nothing at a measured row.

    Attributes:
        noise: Each row's own measurement error, without that of its stand-in.
        centre, spread, low, high: Each value is this truncated normal, on the `scale`.
        mean, variance: Of each value, as kriging its stand-in gives them.
        drawn: The centred values, with one joint draw of the non-detects.
    """

    noise: np.ndarray
    scale: Transform
    centre: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    drawn: np.ndarray

    def at_same_quantile(self, gaussian: np.ndarray) -> np.ndarray:
        """Values in the original units for Gaussian draws, `(count, c)`, of the c non-detects."""
        below = self.below
        scores = (gaussian - self.mean[below]) / np.sqrt(self.variance[below])
        law = Truncated(*(part[below] for part in (self.centre, self.spread, self.low, self.high)))
        return np.minimum(self.scale.backward(law.at_score(scores)), self.limits[below])


def as_non_detects(flags: Any, values: np.ndarray) -> NonDetects | None:
    """Check `below_limit` against the values, which hold the limits. A missing flag is False."""
    if flags is None:
        return None
    advice = "Give True where the value is a detection limit, and False where it was measured"
    try:
        numbers = np.nan_to_num(as_floats(flags, "flags"))
    except ValueError:
        raise ValueError(f"below_limit holds text. {advice}, as in qualifier == '<'.") from None
    if numbers.shape not in (values.shape, values.shape[:1]):
        raise ValueError(
            f"below_limit has shape {numbers.shape}, but the values have {values.shape}. {advice}."
        )
    if not np.isin(numbers, (0, 1)).all():
        raise ValueError(f"below_limit takes flags, and the limits go in the values. {advice}.")
    if not numbers.any():
        return None
    if values.ndim > 1:
        raise ValueError(
            "below_limit does not go with several columns or cokriging. Krige each variable "
            "alone, with values of shape (n,)."
        )
    if (lacking := np.flatnonzero((numbers == 1) & np.isnan(values))).size:
        raise ValueError(
            f"There is no limit for {counted(len(lacking), 'non-detect')}, the first in row "
            f"{lacking[0]} (counting from 0). Give each one's detection limit as its value."
        )
    return NonDetects(np.where(numbers == 1, values, np.nan))
