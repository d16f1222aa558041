"""Kriging a network: each stretch of time from all the stations, over a window of steps."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from jaxkrige._data import Sample, Schedule
from jaxkrige._kriging.exact import Exact
from jaxkrige._kriging.kriger import Advance, Kriger, Moments, Solved, ignore
from jaxkrige._kriging.spacetime.layers import Layer, features_at, layer_at, map_layer
from jaxkrige._models import PLACE, TIME, Model, as_products
from jaxkrige._numerics import groups_of, own_settings, pad_rows

_CELLS_AT_ONCE = 2048
_LAYER_BYTES = 2**28  # Kept for the next piece of a map.


class Windows(Kriger):
    """Kriges a record by windows of time, always in float64.

    With `whole` there is one, and it is exact.
    """

    rebuilds = False

    def __init__(self, model: Model, sample: Sample, dtype: Any, whole: bool) -> None:
        super().__init__(model, sample, None, dtype)
        self.schedule, self.whole = Schedule.of(sample.points), whole
        self.name = "exact" if whole else "local"
        self._solved = lru_cache(2)(self._solve)
        self._layers: dict[float, Layer] = {}
        self._terms = as_products(model)
        stations = len(self.schedule.places)
        self._rank = sum(1 if term.space is None else stations for term in self._terms)

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        mean, variance = self.blank(len(sites))
        left = np.ones(len(sites), bool)
        for stack in self._stacks(sites):
            layers = [self._layer(sites[rows[0], TIME]) for rows in stack]
            for start in range(0, len(stack[0]), _CELLS_AT_ONCE):
                parts = [rows[start : start + _CELLS_AT_ONCE] for rows in stack]
                places = pad_rows(sites[parts[0], PLACE], _CELLS_AT_ONCE)
                features = features_at(self._terms, self.schedule.places, places)
                running = [
                    map_layer(
                        layer, features, pad_rows(drift[rows], _CELLS_AT_ONCE), self.model.sill
                    )
                    for layer, rows in zip(layers, parts)
                ]
                for rows, found in zip(parts, running):
                    mean[rows], variance[rows] = (np.asarray(part)[: len(rows)] for part in found)
                    left[rows] = False
                    advance(len(rows))
        rest = np.flatnonzero(left)
        for own, _, kriger in self._by_window(sites[rest]):
            mean[rest[own]], variance[rest[own]] = kriger.at(
                sites[rest[own]], drift[rest[own]], advance
            )
        return mean, variance

    def hold_out(self, rows: np.ndarray, groups: np.ndarray | None = None) -> Moments:
        mean, variance = self.blank(*(() if groups is None else groups.shape[:-1]), len(rows))
        for own, used, kriger in self._by_window(self.sample.points[rows]):
            labels = None if groups is None else groups[..., used]
            found = kriger.hold_out(np.searchsorted(used, rows[own]), labels)
            mean[..., own, :], variance[..., own] = found
        return mean, variance

    def systems(
        self, points: np.ndarray, drift: np.ndarray, owners: np.ndarray
    ) -> Iterator[Solved]:
        for own, _, kriger in self._by_window(points):
            yield Solved(own, kriger.on_devices[0], drift[own])

    def trend(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self.only.trend() if self.whole else None

    @property
    def only(self) -> Exact:
        return self._solved(0)[1]

    def _window_at(self, times: np.ndarray) -> np.ndarray:
        return self.schedule.window_at(times) * (not self.whole)

    def _solve(self, window: int) -> tuple[np.ndarray, Exact]:
        rows = np.arange(len(self.sample.points)) if self.whole else self.schedule.rows_of(window)
        with own_settings():
            kriger = Exact(self.model, self.sample.take(rows), None, float)
        self.notes = self.notes or kriger.notes
        return rows, kriger

    def _by_window(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, Exact]]:
        """Some of the points, with the rows and the path of their window."""
        numbers = self._window_at(points[:, TIME])
        for own in groups_of(numbers):
            yield own, *self._solved(int(numbers[own[0]]))

    def _stacks(self, sites: np.ndarray) -> Iterator[list[np.ndarray]]:
        """The rows of each of several times that have the same places, if they repay a layer."""
        size = len(self.sample.points) if self.whole else len(self.schedule.rows_of(0))
        if not self.model._bounded or self._rank > size or len(sites) <= 2 * self._rank:
            return
        wanted = [rows for rows in groups_of(sites[:, TIME]) if len(rows) > 2 * self._rank]
        times = {sites[rows[0], TIME] for rows in wanted}
        self._layers = {time: layer for time, layer in self._layers.copy().items() if time in times}
        stack: list[np.ndarray] = []
        for rows in wanted:
            full = 8 * self._rank**2 * len(stack) > _LAYER_BYTES / 4
            if stack and (full or not np.array_equal(sites[rows, PLACE], sites[stack[0], PLACE])):
                yield stack
                stack = []
            stack.append(rows)
        if stack:
            yield stack

    def _layer(self, time: float) -> Layer:
        if (layer := self._layers.get(time)) is None:
            system = self._solved(int(self._window_at(np.array(time))))[1].on_devices[0]
            layer = layer_at(self._terms, system, self.schedule.places, time)
            if 8 * self._rank**2 * len(self._layers) < _LAYER_BYTES:
                self._layers[time] = layer
        return layer
