"""The distribution of the truth at each target, and the face that results give it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from jaxkrige._data import Transform, as_floats
from jaxkrige._numerics import require_probability
from jaxkrige._records import Record
from jaxkrige._results.scores import Scores, gaussian_crps, standardized

_ROUNDING = 1e-10  # Of the largest mean: how far kriging may miss a datum at its own site.


class Predictive(Record):
    """Gaussian on the scale of a `transform`, and reported in the original units."""

    latent_mean: np.ndarray
    latent_variance: np.ndarray
    transform: Transform

    _PER_TARGET: ClassVar[tuple[str, ...]] = "latent_mean", "latent_variance"

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """The distribution at the targets that `change` picks from each array."""
        arrays: dict[str, Any] = {name: change(getattr(self, name)) for name in self._PER_TARGET}
        return replace(self, **arrays)

    def put(self, where: Any, part: Self) -> None:
        for name in self._PER_TARGET:
            getattr(self, name)[where] = getattr(part, name)

    @cached_property
    def mean(self) -> np.ndarray:
        return self._moments[0]

    @cached_property
    def variance(self) -> np.ndarray:
        return self._moments[1]

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.transform.moments(self.latent_mean, self.latent_variance)

    def bands(self, quantiles: Any = (), exceed: Any = ()) -> dict[str, np.ndarray]:
        """What is written to a file, under the names that `band_names` gives."""
        more = *map(self.quantile, np.ravel(quantiles)), *map(self.exceedance, np.ravel(exceed))
        return dict(zip(band_names(quantiles, exceed), (self.mean, np.sqrt(self.variance), *more)))

    def at_score(self, score: Any) -> np.ndarray:
        """The quantile at a standard normal score."""
        return self.transform.backward(self.latent_mean + score * np.sqrt(self.latent_variance))

    def standardized(self, observed: Any) -> np.ndarray:
        """The inverse of `at_score`. It is standard normal, if the distribution is right."""
        residuals = self.transform.forward(observed) - self.latent_mean
        return standardized(residuals, np.sqrt(self.latent_variance))

    def quantile(self, probability: float) -> np.ndarray:
        return self.at_score(float(special.ndtri(probability)))

    def exceedance(self, threshold: Any) -> np.ndarray:
        """The chance of a value above `threshold`. A datum never exceeds itself by rounding."""
        chance = self._exceedance(threshold)
        scale = np.nanmax(abs(self.latent_mean), initial=0)
        close = _ROUNDING * scale
        known = self.latent_variance <= close * scale
        if known.any():
            known = known & (abs(self.latent_mean - self.transform.forward(threshold)) <= close)
        return np.where(known, 0, chance)

    def _exceedance(self, threshold: Any) -> np.ndarray:
        score = self.standardized(threshold)
        return np.where((score == 0) & (self.latent_variance == 0), 0, special.ndtr(-score))

    def covers(self, observed: np.ndarray, level: float = 0.95) -> np.ndarray:
        """Whether the central interval does."""
        low, high = self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)
        rounding = 1e-12 * np.nanmax(np.abs(observed))
        return (low - rounding <= observed) & (observed <= high + rounding)

    def share_inside(self, observed: np.ndarray, below: Any, level: float = 0.95) -> np.ndarray:
        """`covers`; or, of a value that lies `below` what was observed, the chance that it does."""
        if not np.any(below):
            return self.covers(observed, level)
        chance = np.maximum(special.ndtr(self.standardized(observed)), 1e-300)
        inside = np.clip(chance - (1 - level) / 2, 0, level) / chance
        return np.where(below, inside, self.covers(observed, level))

    def residuals(self, observed: np.ndarray, below: Any) -> np.ndarray:
        """Observed less predicted. A prediction under a limit is not known to be wrong."""
        residuals = observed - self.mean
        return np.where(below, np.minimum(residuals, 0), residuals) if np.any(below) else residuals

    def crps(self, observed: np.ndarray, below: Any = False) -> np.ndarray:
        """Where a value lies `below` what was observed, only the part above that is scored."""
        if type(self) is Predictive and not self.transform and not np.any(below):
            return gaussian_crps(observed - self.latent_mean, np.sqrt(self.latent_variance))
        total = np.zeros_like(self.latent_mean)
        for score, weight in zip(*normal_rule(241)):  # It is twice the mean quantile loss.
            excess = self.at_score(score) - observed
            excess = np.where(below, np.maximum(excess, 0), excess) if np.any(below) else excess
            total += 2 * weight * excess * ((excess > 0) - special.ndtr(score))
        return total

    def scores(self, observed: np.ndarray, below: Any = False) -> Scores:
        """The scores over the entries that were predicted. Those `below` are detection limits."""
        errors = np.abs(self.residuals(observed, below))
        scored = ~np.isnan(errors)
        if not scored.any():
            raise ValueError("No site has enough neighbours to be predicted. Widen the search.")
        each = errors**2, errors, self.crps(observed, below), self.share_inside(observed, below)
        means = [float(part[scored].mean()) for part in each]
        return Scores(means[0] ** 0.5, *means[1:])


def within_bounds(chance: np.ndarray, threshold: Any, bounds: tuple[float, float]) -> np.ndarray:
    """The chance of exceeding a threshold, once values are clipped."""
    certain = np.less(threshold, bounds[0]) & ~np.isnan(chance)
    return np.where(certain, 1, np.less(threshold, bounds[1]) * chance)


def normal_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Scores and weights for a mean over the standard normal. Even steps cope with kinks."""
    scores = np.linspace(-6, 6, count)
    return scores, special.softmax(-(scores**2) / 2)


def band_names(quantiles: Any = (), exceed: Any = ()) -> list[str]:
    """`mean`, `std`, then `q05` for a quantile of 0.05 and `exceed_500` for a limit of 500."""
    for probability in np.ravel(quantiles):
        require_probability("probability of a quantile", float(probability))
    if not np.isfinite(as_floats(exceed, "limits to exceed")).all():
        raise ValueError(f"The limits to exceed must be numbers, not {exceed!r}.")
    names = [f"q{'0' * (p < 0.1)}{100 * p:.10g}" for p in np.ravel(quantiles).tolist()]
    names += [f"exceed_{limit:.12g}" for limit in np.ravel(exceed)]
    if len(set(names)) < len(names):
        raise ValueError("A quantile, or a limit to exceed, is given twice. Give each once.")
    return ["mean", "std", *(name.translate(str.maketrans(".-", "pm", "+")) for name in names)]


class Predictions(Record):
    """What a `Result` and a `Validation` share."""

    _predictive: Predictive

    @property
    def mean(self) -> np.ndarray:
        """The expected value; under a log transform that is exp(m + s² / 2), not exp(m)."""
        return self._predictive.mean

    @property
    def variance(self) -> np.ndarray:
        return self._predictive.variance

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
