"""Filling the gaps of a large network's stations, each from its own record and its district's."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxkrige._data import Sample
from jaxkrige._kriging.kriger import Advance, Kriger, Moments, Solved, ignore
from jaxkrige._kriging.spacetime.districts import Districts
from jaxkrige._kriging.spacetime.windowed import Windowed
from jaxkrige._models import TIME, Model


class OwnRecords(Windowed):
    """Targets within `reach` of a station are kriged in its district, and so are held-out data.

    `elsewhere` builds the kriger of all other targets.
    """

    def __init__(
        self,
        model: Model,
        sample: Sample,
        dtype: Any,
        reach: float,
        elsewhere: Callable[[Sample], Kriger],
    ) -> None:
        super().__init__(model, sample, dtype)
        self.reach = reach
        self.districts, self._stations = Districts(self.schedule), KDTree(self.schedule.places)
        self._elsewhere = cache(partial(elsewhere, sample))

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        mean, variance = self.blank(len(sites))
        near = (
            self._stations.query(sites[:, self._place], distance_upper_bound=self.reach)[0] < np.inf
        )
        mean[near], variance[near] = super().at(sites[near], drift[near], advance)
        if (far := ~near).any():
            other = self._elsewhere()
            mean[far], variance[far] = other.at(sites[far], drift[far], advance)
            self.name, self.notes = other.name, self.notes or other.notes
        return mean, variance

    def systems(
        self, points: np.ndarray, drift: np.ndarray, owners: np.ndarray
    ) -> Iterator[Solved]:
        return self._elsewhere().systems(points, drift, owners)

    def _windows_of(self, points: np.ndarray) -> np.ndarray:
        stations = self._stations.query(points[:, self._place])[1]
        return self.districts.window_at(stations, self.schedule.step_at(points[:, TIME]))

    def _rows_of(self, window: int) -> np.ndarray:
        return self.districts.rows_of(window)
