"""Kriging from shared neighbourhoods around one global trend, blended where they overlap.

Each neighbourhood kriges the trend's residuals z - Fβ, and the drift F itself, with weights λ.
With Σ the covariance of β and g = f - Fᵀλ, a target has

    mean = fᵀβ + λᵀ(z - Fβ),    variance = the neighbourhood's own + gᵀΣg,

which is universal kriging when the neighbourhood holds all the data.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxkrige._kriging.patches import Patches
from jaxkrige._kriging.paths import Advance, Moments, ignore
from jaxkrige._kriging.small_systems import SmallSystems
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.system import Sample
from jaxkrige._models.anisotropic import metric_of
from jaxkrige._models.base import Model
from jaxkrige._numerics.devices import in_threads

# Sites in a neighbourhood. Just past the size of a global system, more keep the step small.
_SIZE, _LARGER_SIZE, _LARGER_UP_TO = 96, 192, 10_000
_RUN = 64  # Targets that go through a factorisation at a time.
_RUNS_A_BATCH = 128
_CUBES_A_BATCH = 32


class Local(SmallSystems):
    """`estimate` is the global trend: β, `(p, k)`, and Σ, `(p, p)`."""

    name = "local"

    def __init__(
        self,
        model: Model,
        sample: Sample,
        block: Block | None,
        dtype: Any,
        estimate: tuple[np.ndarray, np.ndarray],
    ) -> None:
        super().__init__(model, sample, block, dtype)
        self.coefficients, self.covariance = estimate
        self._metric = metric_of(model, sample.points.shape[1])
        size = _LARGER_SIZE if len(sample.points) <= _LARGER_UP_TO else _SIZE
        self.patches = Patches(sample.points @ self._metric.T, size)
        residuals = sample.values - sample.drift @ self.coefficients
        # The solver judges its accuracy over all columns at once, so they must be alike in size.
        self._unit = residuals.std() or 1.0
        # A model with no sill has no level, so each neighbourhood finds its own.
        level = sample.drift[:, : 0 if model._bounded else 1]
        columns = np.hstack([residuals / self._unit, sample.drift])
        self._kriged = sample._replace(values=columns, drift=level)

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        cubes, members, weights = self.patches.cover(sites @ self._metric.T)
        starts = np.flatnonzero(np.diff(cubes, prepend=-1))
        place = np.arange(len(cubes)) - np.repeat(starts, np.diff(starts, append=len(cubes)))
        runs = np.r_[np.flatnonzero(place % _RUN == 0), len(cubes)]

        def krige(first: int) -> Moments:
            edges = runs[first : first + _RUNS_A_BATCH + 1]
            pairs = edges[:-1, None] + np.arange(_RUN)
            used, owners = np.unique(cubes[edges[:-1]], return_inverse=True)
            samples = self._kriged.take(self.patches.rows(used))
            targets = sites.take(members.take(np.minimum(pairs, edges[1:, None] - 1)), axis=0)
            level = np.ones((*pairs.shape, samples.drift.shape[-1]))
            mean, variance = self._predict(samples, owners, targets, level, _RUNS_A_BATCH)
            advance(weights[edges[0] : edges[-1]].sum())
            real = pairs < edges[1:, None]
            return mean[real], variance[real]

        found = _joined(krige, range(0, len(runs) - 1, _RUNS_A_BATCH))
        return self._blended(found, members, weights, drift)

    def leave_each_out(self, rows: np.ndarray) -> Moments:
        held = self.sample.take(rows)
        cubes, members, weights = self.patches.cover(held.points @ self._metric.T)
        # A datum's own cube is enough: a score cannot show a seam.
        best = np.argsort(-weights, kind="stable")
        best = np.sort(best[np.unique(members[best], return_index=True)[1]])
        cubes, members = cubes[best], members[best]
        starts = np.r_[np.flatnonzero(np.diff(cubes, prepend=-1)), len(cubes)]

        def krige(first: int) -> Moments:
            edges = starts[first : first + _CUBES_A_BATCH + 1]
            near = self.patches.rows(cubes[edges[:-1]])
            errors, variance = self._errors(self._kriged.take(near), _CUBES_A_BATCH)
            owners = np.repeat(np.arange(len(near)), np.diff(edges))
            own = rows[members[edges[0] : edges[-1]]]
            matches = near[owners] == own[:, None]
            where = owners, matches.argmax(axis=1)
            mean = self._kriged.values[own] - errors[where]
            return mean, np.where(matches.any(axis=1), variance[where], np.nan)

        found = _joined(krige, range(0, len(starts) - 1, _CUBES_A_BATCH))
        mean, variance = self._blended(found, members, np.ones(len(members)), held.drift)
        # Where one site has more noisy repeats than a neighbourhood holds, some were never in it.
        if (unused := np.isnan(variance)).any():
            mean[unused], variance[unused] = self.at(held.points[unused], held.drift[unused])
            variance[unused] += held.noise[unused]
        return mean, variance

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        covariance = self.covariance.copy()
        if not self.model._bounded:
            covariance[0] = covariance[:, 0] = np.nan
        return self.coefficients, covariance

    def _blended(
        self, found: Moments, members: np.ndarray, weights: np.ndarray, drift: np.ndarray
    ) -> Moments:
        """The mean of the variances is at least the variance of the mean, so it errs safely."""
        *columns, variance = (np.bincount(members, weights * a) for a in (*found[0].T, found[1]))
        residuals, kriged_drift = np.hsplit(np.column_stack(columns), [self.sample.values.shape[1]])
        unknown = drift - kriged_drift
        mean = np.einsum("mp,pk->mk", drift, self.coefficients) + self._unit * residuals
        variance += np.einsum("mp,pq,mq->m", unknown, self.covariance, unknown)
        return mean.astype(self.dtype), variance.astype(self.dtype)


def _joined(work: Callable[[int], Moments], firsts: range) -> Moments:
    means, variances = zip(*in_threads(work, firsts))
    return np.concatenate(means), np.concatenate(variances)
