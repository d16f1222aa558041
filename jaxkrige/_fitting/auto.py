"""The automatic fit: a mixture of Gaussian scales, and a moving average if it earns a place."""

from __future__ import annotations

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from jaxkrige._data import Sample, Space, Spacing, near_copies
from jaxkrige._fitting.likelihood import detrended
from jaxkrige._fitting.mixture import Family, ScaleMixture
from jaxkrige._fitting.scoring import Scoring, Visit
from jaxkrige._fitting.starts import ELONGATED, MOST_ELONGATED, Scales, elongation, rounding_metric
from jaxkrige._fitting.vecchia import likelihood_blocks
from jaxkrige._fitting.waves import likeliest_heights
from jaxkrige._models import Model, with_angles
from jaxkrige._numerics import Descent

_TOL, _PLAIN_TOL = 2e-3, 0.3  # Of the log posterior.
_EVALUATIONS = 80
_FIRST_EVALUATIONS = 8  # Enough for most fits, and for the rest to show their anisotropy.
_SPENT = 4  # Degrees of freedom that estimating the variogram costs the intervals.

# A moving average maps slowly and can overfit, so it must raise the log posterior by more than
# chance does, and by enough for each value to cut the errors by about one part in a hundred.
_EVIDENCE, _GAIN_A_VALUE = 10.0, 0.01
_PROMISING = 0.25  # The share of that gain that a score test must promise. It errs low.

_RESTARTS = 3
_WORSE = 1.1  # Held-out errors this many times an exponential's are not down to chance.


class Automatic(NamedTuple):
    """A fitted `model`, its negative restricted log likelihood, and `notes` on any fallback."""

    model: Model
    converged: bool
    objective: float
    notes: tuple[str, ...]


def fit_auto(sample: Sample, isotropic: bool, waves: bool) -> Automatic:
    """Fit the default model to a NumPy sample, checking it against a plain exponential.

    A moving average is considered only with `waves`.
    """
    sample = sample.take(np.lexsort(sample.points.T))
    metrics = [np.eye(sample.points.shape[1])]
    if not isotropic and (own := rounding_metric(sample.points)) is not None:
        metrics.append(own)
    sample = _without_copies(sample, metrics)
    best = min((_Attempt(sample, metric, isotropic) for metric in metrics), key=_Attempt.merit)
    for _ in range(_RESTARTS):
        found = best.flexible.point.candidate.metric
        if found is None or elongation(found) < ELONGATED:
            break
        if elongation(metric := found @ best.metric) > MOST_ELONGATED:
            break
        if (again := _Attempt(sample, metric, isotropic)).merit() > best.merit():
            break
        best = again
    return best.checked(waves)


class _Attempt:
    """Fits whose priors, scales and neighbourhoods are those of the sites under one `metric`."""

    def __init__(self, sample: Sample, metric: np.ndarray, isotropic: bool) -> None:
        points = sample.points @ metric.T
        self.points, self.metric, self.diameter = points, metric, _diameter(points)
        self.variance = Scales.of(sample).variance
        standard = detrended(sample)._replace(points=(points - points.min(axis=0)) / self.diameter)
        standard = standard._replace(
            values=standard.values / math.sqrt(self.variance), noise=sample.noise / self.variance
        )
        self.family, self.blocks = Family.of(standard, isotropic), likelihood_blocks(standard)
        self.freedom = (self.blocks.count - sample.drift.shape[1]) * sample.values.shape[1]
        self.plain = self._search(np.array([0.0, -1.0, 0.0]), _PLAIN_TOL)
        self.flexible = self._search(
            self.family.completed(self.plain.x), _TOL, most=_FIRST_EVALUATIONS
        )

    def merit(self) -> float:
        """The cost for each value, by which attempts can be compared: lower is better."""
        return np.nan_to_num(self.flexible.point.cost / self.freedom, nan=np.inf)

    def checked(self, waves: bool) -> Automatic:
        """The flexible fit, with any moving average, unless the plain one is sounder."""
        if not self.flexible.converged:
            self.flexible = self._search(self.flexible.x, _TOL)
        best, fault = self.flexible, "did not converge"
        if best.converged:
            best = (waves and self._with_waves()) or best
            fault = _worse_than(best.point, self.plain.point)
        notes: tuple[str, ...] = ()
        if fault:
            best = self._search(self.plain.x, _PLAIN_TOL / 100)
            notes = (f"The flexible variogram {fault}, so a plain exponential shape is used.",)
        mixture: ScaleMixture = best.point.candidate.in_units(self.variance, self.diameter)
        if mixture.metric is not None:
            mixture = mixture._replace(metric=mixture.metric @ self.metric)
        objective = best.point.deviance + self.freedom * math.log(self.variance) / 2
        return Automatic(with_angles(mixture.variogram()), best.converged, objective, notes)

    def _with_waves(self) -> Descent[Visit] | None:
        """The fit with a moving average, whose boxes follow the axes, if it earns its place."""
        # Along lines or within clusters it would shape lags far shorter than those of the map.
        if elongation(self.metric) > 1 or Spacing.of(self.points, Space(0.0)).uneven:
            return None
        needed = _EVIDENCE * self.family.caution + _GAIN_A_VALUE * self.freedom
        heights, promised = likeliest_heights(self.flexible.point, self.family)
        if promised < _PROMISING * needed:
            return None
        trial = self._search(np.r_[self.flexible.x, heights], tol := needed / 200)
        if not self.flexible.point.cost - trial.point.cost > needed:
            return None
        found = self._search(trial.x, tol, _SPENT + heights.size)
        return found if found.converged else None

    def _search(
        self, start: np.ndarray, tol: float, spent: int = _SPENT, most: int = _EVALUATIONS
    ) -> Descent[Visit]:
        # This reward on the log level widens variances by a factor of 1 + spent / freedom.
        reward = spent * self.freedom / (self.freedom + spent) / 2
        search = Scoring(
            self.blocks, self.family.mixture, partial(self.family.prior, reward=reward)
        )
        return search.maximize(start, tol, most)


def _worse_than(flexible: Visit, plain: Visit) -> str:
    """How the flexible fit holds out worse than the plain one, or else nothing."""
    ratio = np.linalg.norm(flexible.held_out_errors()) / np.linalg.norm(plain.held_out_errors())
    return "" if ratio <= _WORSE else f"had held-out errors {ratio:.2g} times an exponential's"


def _without_copies(sample: Sample, metrics: list[np.ndarray]) -> Sample:
    """The rows that do not nearly repeat another under every metric, if a fit can do with them."""
    each = (near_copies(sample._replace(points=sample.points @ metric.T)) for metric in metrics)
    rest = np.delete(np.arange(len(sample.points)), reduce(np.intersect1d, each))
    return sample.take(rest) if sample.can_spare_all_but(rest) else sample


def _diameter(points: np.ndarray) -> float:
    """Nearly the longest distance between sites. Unlike a box's diagonal, it survives turning."""
    farthest = points[np.argmax(((points - points.mean(axis=0)) ** 2).sum(axis=1))]
    return math.sqrt(((points - farthest) ** 2).sum(axis=1).max())
