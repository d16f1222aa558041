"""Which targets the sites surround, or are near."""

from numbers import Real
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from jaxkrige._data.space import Space
from jaxkrige._records import Record


def in_hull(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Whether each target is in the hull of `points`, `(n, d)`. A flat hull holds nothing."""
    if points.shape[1] == 1:
        return (points.min() <= targets[:, 0]) & (targets[:, 0] <= points.max())
    try:
        faces = ConvexHull(points).equations
    except QhullError:
        return np.zeros(len(targets), bool)
    inside, rounding = np.ones(len(targets), bool), 1e-9 * np.ptp(points, axis=0).max()
    for face in faces:
        inside &= targets @ face[:-1] + face[-1] <= rounding
    return inside


def surrounded(points: np.ndarray, targets: np.ndarray, space: Space) -> np.ndarray:
    if space.geographic:  # The cone from the Earth's centre, which a sphere's bulge stays inside.
        points = np.vstack([2 * points + space.origin, -space.origin])
    return in_hull(points, targets)


class Vicinity(Record):
    """The sampled area: within a `distance` of the `points`, or if that is None, their hull."""

    points: np.ndarray
    space: Space
    distance: float | None

    @classmethod
    def of(cls, within: Any, points: np.ndarray, space: Space) -> "Vicinity":
        if isinstance(within, Real) and not isinstance(within, bool) and float(within) > 0:
            return cls(points, space, float(within))
        if not (isinstance(within, str) and within == "hull"):
            raise ValueError(
                "within must be 'hull' or a positive distance to the nearest site, not "
                f"{within!r:.60}. For polygons, give the Grid a mask."
            )
        if not surrounded(points, points[:1], space)[0]:
            raise ValueError(
                "The sites lie on a line, so they have no hull. Give within a distance."
            )
        return cls(points, space, None)

    def holds(self, coords: np.ndarray) -> np.ndarray:
        targets = np.nan_to_num(self.space.embed(coords))
        if self.distance is None:
            return surrounded(self.points, targets, self.space)
        tree, limit = KDTree(self.points, balanced_tree=False), self.distance * (1 + 1e-12)
        return np.isfinite(tree.query(targets, distance_upper_bound=limit, workers=-1)[0])
