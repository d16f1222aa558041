"""How records are laid out: their stations, their steps in time, and windows of those steps."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from jaxkrige._data.spacing import compact_blocks
from jaxkrige._models import PLACE, TIME
from jaxkrige._numerics import distinct_rows
from jaxkrige._records import Record

GAP_STEPS = 7  # Of a gap that is held out.
_STEPS_A_WINDOW, _FEWEST_ROWS, _MOST_ROWS = 20, 1280, 2560


class Schedule(Record):
    """The stations and steps of n points whose last coordinate is time.

    A step is one time, or as many successive times as it takes to hear from a third of the
    stations.

    Attributes:
        places: Of the stations, `(s, d)`.
        stations, steps: Each row's, `(n,)`.
        limits: The times at which each step gives way to the next.
    """

    places: np.ndarray
    stations: np.ndarray
    steps: np.ndarray
    limits: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> Schedule:
        places, stations = distinct_rows(points[:, PLACE])
        times, counts = np.unique(points[:, TIME], return_counts=True)
        enough = max(min(len(places) // 3, int(np.sqrt(len(points)))), 1)
        firsts, totals = [0], np.r_[0, np.cumsum(counts)]
        while (following := int(np.searchsorted(totals, totals[firsts[-1]] + enough))) < len(times):
            firsts.append(following)
        later = np.array(firsts[1:], int)
        limits = (times[later] + times[later - 1]) / 2
        return cls(places, stations, np.searchsorted(limits, points[:, TIME]), limits)

    @property
    def repeats(self) -> bool:
        """Whether there are stations, as opposed to sites that are each visited about once."""
        return len(self.stations) >= 3 * len(self.places)

    @property
    def interval(self) -> float:
        """The usual length of a step."""
        return float(np.median(np.diff(self.limits))) if len(self.limits) > 1 else 0.0

    @property
    def gaps(self) -> np.ndarray:
        """Numbers for stretches of each station's record. They end on different steps."""
        stretches = (self.steps + self.stations) // GAP_STEPS
        return np.unique(stretches * len(self.places) + self.stations, return_inverse=True)[1]

    @cached_property
    def rows_a_step(self) -> float:
        return float(np.quantile(np.bincount(self.steps), 0.75))

    def districts(self, size: int) -> np.ndarray:
        """Numbers for compact groups of at most `size` stations, `(s,)`."""
        return compact_blocks(self.places, -(-len(self.places) // size))

    def step_means(self, values: np.ndarray) -> np.ndarray:
        """The mean of `values`, `(n,)`, over each row's step."""
        return (np.bincount(self.steps, values) / np.bincount(self.steps))[self.steps]

    def step_at(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.limits, times)

    @cached_property
    def _window(self) -> tuple[int, np.ndarray]:
        """How many steps a window predicts, and how far beyond them it takes others."""
        rows = self.rows_a_step
        count = max(int(np.clip(_STEPS_A_WINDOW * rows, _FEWEST_ROWS, _MOST_ROWS) // rows), 3)
        # Near steps hold the weather, and far ones each station's lasting offset.
        side, far = max(3 * count // 8, 1), min(count // 6, 6)
        near = np.arange(1, side - far + 1)
        return count - 2 * side, np.r_[near, len(near) * 2 ** np.arange(1, far + 1)]

    def window_at(self, times: np.ndarray) -> np.ndarray:
        return self.step_at(times) // self._window[0]

    def rows_of(self, window: int) -> np.ndarray:
        core, offsets = self._window
        first, last = window * core, (window + 1) * core - 1
        return np.flatnonzero(
            np.isin(self.steps, np.r_[first - offsets, first : last + 1, last + offsets])
        )

    def sampled(self, windows: int, most: int) -> np.ndarray:
        """Choose at `most` so many rows, from that many windows spread evenly over the record."""
        own = self.steps // self._window[0]
        chosen = (np.arange(windows) + 0.5) * (own.max() + 1) // windows
        rows = np.flatnonzero(np.isin(own, chosen))
        return np.sort(np.random.default_rng(0).permutation(rows)[:most])
