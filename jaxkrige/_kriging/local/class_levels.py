"""Terms that a neighbourhood cannot estimate, such as the levels of classes that it lacks."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from jaxkrige._data import Sample
from jaxkrige._kriging.kriger import Advance, Kriger, Moments, Solved, ignore
from jaxkrige._kriging.local.blended import GlobalTrend


class ClassLevels(Kriger):
    """The last `count` terms come from the global `trend`, by the formula of the local kriger."""

    def __init__(
        self, build: Callable[[Sample], Kriger], sample: Sample, count: int, trend: GlobalTrend
    ) -> None:
        self.sample, self.count = sample, count
        self.levels, self.covariance = trend[0][-count:], trend[1][-count:, -count:]
        local, classes = np.hsplit(sample.drift, [-count])
        residuals = sample.values - classes @ self.levels
        self.unit = residuals.std() or 1.0
        columns = np.hstack([residuals, self.unit * classes])
        self.inner = build(sample._replace(values=columns, drift=local))
        self.name, self.rebuilds = self.inner.name, self.inner.rebuilds

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        return self._with_levels(self.inner.at(sites, drift[:, : -self.count], advance), drift)

    def _singly_held_out(self, rows: np.ndarray) -> Moments:
        return self._with_levels(self.inner.hold_out(rows), self.sample.drift[rows])

    def _held_out_in_groups(self, rows: np.ndarray, groupings: np.ndarray) -> Moments:
        return self._with_levels(self.inner.hold_out(rows, groupings), self.sample.drift[rows])

    def systems(
        self, points: np.ndarray, drift: np.ndarray, owners: np.ndarray
    ) -> Iterator[Solved]:
        def finish(classes: np.ndarray, kriged: np.ndarray) -> Moments:
            residuals, seen = np.hsplit(kriged, [-self.count])
            loadings = (classes - seen / self.unit) @ np.linalg.cholesky(self.covariance)
            return residuals + classes @ self.levels, loadings

        for solved in self.inner.systems(points, drift[:, : -self.count], owners):
            yield solved._replace(finish=partial(finish, drift[solved.nodes, -self.count :]))

    def _with_levels(self, kriged: Moments, drift: np.ndarray) -> Moments:
        residuals, seen = np.split(kriged[0], [-self.count], axis=-1)
        classes = drift[:, -self.count :]
        unknown, self.notes = classes - seen / self.unit, self.inner.notes
        variance = kriged[1] + (unknown @ self.covariance * unknown).sum(axis=-1)
        return (residuals + classes @ self.levels).astype(seen.dtype), variance.astype(seen.dtype)
