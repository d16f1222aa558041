"""Kriging with slopes that vary over time, by giving each point its covariates as further axes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxkrige._data import Data, Sample
from jaxkrige._kriging.kriger import Advance, Kriger, Moments, Solved, ignore
from jaxkrige._models import Model, Sloped, steady, varying_slopes
from jaxkrige._records import Record


class Loadings(Record):
    """What each varying slope of a model multiplies: `drift[:, columns] * factors + shifts`.

    Attributes:
        model: The same model, for points that begin with their loadings.
    """

    model: Model
    columns: np.ndarray
    factors: np.ndarray
    shifts: np.ndarray

    @classmethod
    def of(cls, model: Model, data: Data) -> Loadings:
        slopes, trend, covariates = varying_slopes(model), data.trend, data.covariates
        # The trend ends with the covariates' terms, of which the numbers come first.
        earlier = (covariates.levels[: slope._column(covariates.names)] for slope in slopes)
        columns = np.array([levels.count(None) for levels in earlier], int) - trend.covariates
        centres, scales = np.reshape([(s.centre, s.scale) for s in slopes], (-1, 2)).T
        factors, shifts = trend.scale[columns] / scales, (trend.centre[columns] - centres) / scales
        sloped = Sloped(steady(model), tuple(slope.time for slope in slopes)) if slopes else model
        return cls(sloped, columns, factors, shifts)

    def at(self, drift: np.ndarray) -> np.ndarray:
        """The loadings `(..., slopes)` for `drift`, `(..., p)`."""
        return drift[..., self.columns] * self.factors + self.shifts

    def points(self, points: np.ndarray, drift: np.ndarray) -> np.ndarray:
        return np.concatenate([self.at(drift), points], axis=-1)

    def sample(self, sample: Sample) -> Sample:
        return sample._replace(points=self.points(sample.points, sample.drift))


class WithSlopes(Kriger):
    """The kriger that `build` makes, for points that it is given without their `loadings`."""

    def __init__(
        self, build: Callable[[Model, Sample], Kriger], loadings: Loadings, sample: Sample
    ) -> None:
        self.sample, self.loadings = sample, loadings
        self.inner: Any = build(loadings.model, loadings.sample(sample))
        self.name, self.rebuilds = self.inner.name, self.inner.rebuilds

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        return self._noted(self.inner.at(self.loadings.points(sites, drift), drift, advance))

    def hold_out(self, rows: np.ndarray, groups: np.ndarray | None = None) -> Moments:
        return self._noted(self.inner.hold_out(rows, groups))

    def systems(
        self, points: np.ndarray, drift: np.ndarray, owners: np.ndarray
    ) -> Iterator[Solved]:
        return self.inner.systems(self.loadings.points(points, drift), drift, owners)

    def trend(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self.inner.trend()

    def weights(self, sites: np.ndarray, drift: np.ndarray) -> np.ndarray:
        return self.inner.weights(self.loadings.points(sites, drift), drift)

    def covariance(self, sites: np.ndarray, drift: np.ndarray) -> np.ndarray:
        return self.inner.covariance(self.loadings.points(sites, drift), drift)

    def _noted(self, moments: Moments) -> Moments:
        self.name, self.notes = self.inner.name, self.inner.notes
        return moments
