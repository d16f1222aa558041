"""A large network as many small ones, each of which can afford its stations' long records."""

import math

import numpy as np
from scipy.spatial import KDTree

from jaxkrige._data import Schedule
from jaxkrige._numerics import groups_of

_STATIONS, _STEPS = 8, 12  # That one window predicts.
_OWN_ROWS = 20  # Of each of those stations, on either side of those steps.
_AROUND, _MARGIN = 40, 2  # Other stations; and their steps on either side.
_CROWDED = 100  # Rows a step. Beyond it, windows of every station are too brief.


class Districts:
    """Windows of a few neighbouring stations over a few steps, with the rows that predict them.

    A station's lasting offset shows only in its own long record, beside those of its neighbours.
    """

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self._of_station = schedule.districts(_STATIONS)
        self._members = groups_of(self._of_station)
        self._by_step = np.argsort(schedule.steps, kind="stable")
        self._steps = schedule.steps[self._by_step]
        self._records = [self._by_step[own] for own in groups_of(schedule.stations[self._by_step])]

    @staticmethod
    def suit(schedule: Schedule) -> bool:
        return schedule.repeats and schedule.rows_a_step > _CROWDED

    def window_at(self, stations: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return steps // _STEPS * len(self._members) + self._of_station[stations]

    def rows_of(self, window: int) -> np.ndarray:
        period, district = divmod(window, len(self._members))
        schedule, members = self.schedule, self._members[district]
        ends = _STEPS * np.array([period, period + 1])
        rows = []
        for record in (self._records[station] for station in members):
            first, stop = np.searchsorted(schedule.steps[record], ends)
            rows.append(record[max(first - _OWN_ROWS, 0) : stop + _OWN_ROWS])
        # At each step, the nearest stations that reported, since a network changes over time.
        distances = KDTree(schedule.places[members]).query(schedule.places)[0]
        starts = np.searchsorted(self._steps, np.arange(ends[0] - _MARGIN, ends[1] + _MARGIN + 1))
        for step in np.split(self._by_step, starts)[1:-1]:
            nearest = np.argsort(distances[schedule.stations[step]], kind="stable")
            rows.append(step[nearest[: _STATIONS + _AROUND]])
        return np.unique(np.concatenate(rows))

    def sampled(self, most: int) -> np.ndarray:
        """Choose at `most` so many rows, which fill windows from all over the network's record."""
        windows = groups_of(self.window_at(self.schedule.stations, self.schedule.steps))
        turns = np.random.default_rng(0).permutation(len(windows))
        turns = turns[: math.ceil(2 * most / (_STATIONS * _STEPS))]  # Even if they are half empty.
        return np.sort(np.concatenate([windows[turn] for turn in turns])[:most])


def sampled_rows(schedule: Schedule, windows: int, most: int) -> np.ndarray:
    """Choose at `most` so many rows to hold out: by districts, or from that many `windows`."""
    if Districts.suit(schedule):
        return Districts(schedule).sampled(most)
    return schedule.sampled(windows, most)
