"""Kriging a network: each stretch of time from all the stations, over a window of steps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxkrige._data import Sample
from jaxkrige._kriging.exact import Exact
from jaxkrige._kriging.kriger import Advance, Moments, ignore
from jaxkrige._kriging.spacetime.layers import Layer, features_at, layer_at, map_layer
from jaxkrige._kriging.spacetime.windowed import Windowed
from jaxkrige._models import TIME, Model, as_products
from jaxkrige._numerics import groups_of, pad_rows

_CELLS_AT_ONCE = 2048
_LAYER_BYTES = 2**28  # Kept for the next piece of a map.


class Windows(Windowed):
    """Kriges a record by windows of time. With `whole` there is one, and it is exact."""

    def __init__(self, model: Model, sample: Sample, dtype: Any, whole: bool) -> None:
        super().__init__(model, sample, dtype)
        self.whole = whole
        self.name = "exact" if whole else "local"
        self._layers: dict[float, Layer] = {}
        self._terms = as_products(model)
        stations = len(self.schedule.places)
        self._rank = sum(1 if term.space is None else stations for term in self._terms)

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        mean, variance = self.blank(len(sites))
        left = np.ones(len(sites), bool)
        for stack in self._stacks(sites):
            layers = [self._layer(sites[rows[:1]]) for rows in stack]
            for start in range(0, len(stack[0]), _CELLS_AT_ONCE):
                parts = [rows[start : start + _CELLS_AT_ONCE] for rows in stack]
                places = pad_rows(sites[parts[0], self._place], _CELLS_AT_ONCE)
                features = features_at(self._terms, self.schedule.places, places)
                running = [
                    map_layer(
                        self.model,
                        layer,
                        features,
                        pad_rows(sites[rows], _CELLS_AT_ONCE),
                        pad_rows(drift[rows], _CELLS_AT_ONCE),
                    )
                    for layer, rows in zip(layers, parts)
                ]
                for rows, found in zip(parts, running):
                    mean[rows], variance[rows] = (np.asarray(part)[: len(rows)] for part in found)
                    left[rows] = False
                    advance(len(rows))
        mean[left], variance[left] = super().at(sites[left], drift[left], advance)
        return mean, variance

    def trend(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._only.trend() if self.whole else None

    def weights(self, sites: np.ndarray, drift: np.ndarray) -> np.ndarray:
        return self._only.weights(sites, drift)

    def covariance(self, sites: np.ndarray, drift: np.ndarray) -> np.ndarray:
        return self._only.covariance(sites, drift)

    @property
    def _only(self) -> Exact:
        return self._solved(0)[1]

    def _windows_of(self, points: np.ndarray) -> np.ndarray:
        return self.schedule.window_at(points[:, TIME]) * (not self.whole)

    def _rows_of(self, window: int) -> np.ndarray:
        return np.arange(len(self.sample.points)) if self.whole else self.schedule.rows_of(window)

    def _stacks(self, sites: np.ndarray) -> Iterator[list[np.ndarray]]:
        """The rows of each of several times that have the same places, if they repay a layer."""
        size = len(self._rows_of(0))
        if not self.model._bounded or self._rank > size or len(sites) <= 2 * self._rank:
            return
        wanted = [rows for rows in groups_of(sites[:, TIME]) if len(rows) > 2 * self._rank]
        times = {sites[rows[0], TIME] for rows in wanted}
        self._layers = {time: layer for time, layer in self._layers.copy().items() if time in times}
        stack: list[np.ndarray] = []
        for rows in wanted:
            full = 8 * self._rank**2 * len(stack) > _LAYER_BYTES / 4
            if stack and (
                full or not np.array_equal(sites[rows, self._place], sites[stack[0], self._place])
            ):
                yield stack
                stack = []
            stack.append(rows)
        if stack:
            yield stack

    def _layer(self, site: np.ndarray) -> Layer:
        """The layer at the time of a `site`, `(1, d)`."""
        time = site[0, TIME]
        if (layer := self._layers.get(time)) is None:
            system = self._solved(int(self._windows_of(site)[0]))[1].on_devices[0]
            layer = layer_at(self._terms, system, self.schedule.places, time)
            if 8 * self._rank**2 * len(self._layers) < _LAYER_BYTES:
                self._layers[time] = layer
        return layer
