"""Which rows of a record a target is kriged from."""

import numpy as np
from scipy.spatial import KDTree

from jaxkrige._data import Neighbors, Schedule
from jaxkrige._kriging.local.search import first_distinct
from jaxkrige._models import PLACE, TIME, Model, at_one_place, at_one_time, describe


class RecordSearch:
    """A search among points that end with their time.

    No one distance serves, so it takes from three.

    Half are the nearest in space at about the target's time, a quarter are the record of the
    nearest stations, and the rest are near in both by the model's own ranges.
    """

    def __init__(self, points: np.ndarray, rule: Neighbors, model: Model) -> None:
        self.rule, self.width = rule, min(rule.count, len(points))
        self._axes = slice(model._loadings, None)
        points = points[:, self._axes]
        dim, schedule = points.shape[1] - 1, Schedule.of(points)
        sides = (
            np.linalg.norm(np.ptp(points[:, PLACE], axis=0)) or 1.0,
            np.ptp(points[:, TIME]) or 1.0,
        )
        ranges = describe(at_one_time(model), dim).range, describe(at_one_place(model), 1).range
        speed = np.divide(
            *(np.clip(reach, side / 1000, side) for reach, side in zip(ranges, sides))
        )
        times = np.unique(points[:, TIME])
        fast, slow = 8 * speed, speed / 8
        if len(points) >= 8 * len(times) > 8:
            fast = max(fast, sides[0] / np.median(np.diff(times)))
        if schedule.repeats and schedule.interval:
            slow = min(
                slow, sides[0] / len(schedule.places) ** 0.5 / schedule.interval / self.width
            )
        self._scales = [np.append(np.ones(dim), own) for own in (fast, slow, speed)]
        self._trees = [KDTree(points * scale, balanced_tree=False) for scale in self._scales]

    def rows(self, sites: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        """The rows of each site's neighbours, in the form that `Search.rows` gives."""
        sites = sites[:, self._axes]
        counts, none = (self.width // 2, self.width // 4, self.width), self._trees[0].n
        wishes = np.hstack(
            [
                tree.query(sites * scale, range(1, max(count, 1) + 1 + (without is not None)))[1]
                for tree, scale, count in zip(self._trees, self._scales, counts)
            ]
        )
        if without is not None:
            wishes[wishes == without[:, None]] = none
        return -np.sort(-first_distinct(wishes, none, self.width), axis=1)
