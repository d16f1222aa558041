"""What the krigers of records share: each target has a window of rows, which is solved exactly."""

import threading
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from jaxkrige._data import Sample, Schedule
from jaxkrige._kriging.exact import Exact
from jaxkrige._kriging.kriger import Advance, Kriger, Moments, Solved, ignore
from jaxkrige._models import TIME, Model
from jaxkrige._numerics import groups_of, in_threads, own_settings

_WORTH_THREADS = 4  # Windows. Fewer are quicker in turn, each on all the cores.
_MOST_AT_ONCE = 8  # Each may take 200 MB.


class Windowed(Kriger):
    """Kriges in float64. A subclass says which window a point is in, and which rows that has."""

    name, rebuilds = "local", False

    def __init__(self, model: Model, sample: Sample, dtype: Any) -> None:
        super().__init__(model, sample, None, dtype)
        self.schedule = Schedule.of(sample.points[:, model._loadings :])
        self._place = slice(model._loadings, TIME)
        self._solved = lru_cache(2)(self._solve)
        self._alone = self.blank(len(sample.points))
        self._left_out = np.zeros(len(sample.points), bool)

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        mean, variance = self.blank(len(sites))

        def fill(own: np.ndarray, window: int) -> None:
            mean[own], variance[own] = self._solved(window)[1].at(sites[own], drift[own], advance)

        self._for_each_window(sites, fill)
        return mean, variance

    def hold_out(self, rows: np.ndarray, groups: np.ndarray | None = None) -> Moments:
        mean, variance = self.blank(*(() if groups is None else groups.shape[:-1]), len(rows))
        asked = rows[~self._left_out[rows]] if groups is None else rows

        def fill(own: np.ndarray, window: int) -> None:
            used, kriger = self._solved(window)
            among = np.searchsorted(used, held := asked[own])
            # Leaving each out alone costs nothing more, and a fit's scores ask for that next.
            self._alone[0][held], self._alone[1][held] = kriger.hold_out(among)
            self._left_out[held] = True
            if groups is not None:
                mean[..., own, :], variance[..., own] = kriger.hold_out(among, groups[..., used])

        self._for_each_window(self.sample.points[asked], fill)
        return (self._alone[0][rows], self._alone[1][rows]) if groups is None else (mean, variance)

    def systems(
        self, points: np.ndarray, drift: np.ndarray, owners: np.ndarray
    ) -> Iterator[Solved]:
        for own, window in self._by_window(points):
            yield Solved(own, self._solved(window)[1].on_devices[0], points[own], drift[own])

    def _windows_of(self, points: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _rows_of(self, window: int) -> np.ndarray:
        """The rows to krige from, ascending. They include every datum in the window."""
        raise NotImplementedError

    def _solve(self, window: int) -> tuple[np.ndarray, Exact]:
        rows = self._rows_of(window)
        with own_settings():
            kriger = Exact(self.model, self.sample.take(rows), None, float)
        self.notes = self.notes or kriger.notes
        return rows, kriger

    def _by_window(self, points: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """Some of the points, and their window."""
        windows = self._windows_of(points)
        return [(own, int(windows[own[0]])) for own in groups_of(windows)]

    def _for_each_window(self, points: np.ndarray, work: Callable[[np.ndarray, int], None]) -> None:
        room = threading.Semaphore(_MOST_AT_ONCE)

        def in_turn(job: tuple[np.ndarray, int]) -> None:
            with room:
                work(*job)

        each = self._by_window(points)
        if len(each) >= _WORTH_THREADS:
            in_threads(in_turn, each)
        else:
            for job in each:
                work(*job)
