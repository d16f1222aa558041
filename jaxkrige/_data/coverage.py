"""Which targets the sites surround, and which lie beyond them."""

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from jaxkrige._data.space import Space
from jaxkrige._data.spacing import Spacing

_FAR = 1.5  # Times the wider of the gaps between sites.


def in_hull(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Of `points`, `(n, d)`. Nothing is inside sites that span fewer than d dimensions."""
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


def extrapolated(points: np.ndarray, targets: np.ndarray, space: Space) -> np.ndarray:
    """Whether each target is clearly outside the sites, or in an unusually wide gap among them."""
    if len(points := np.unique(points, axis=0)) < 2:
        return np.zeros(len(targets), bool)
    tree, known = KDTree(points, balanced_tree=False), np.nan_to_num(targets)
    sparse = np.quantile(tree.query(points[:: len(points) // 2000 + 1], 2)[0][:, 1], 0.9)
    distances = tree.query(known, workers=-1)[0]
    far = distances > _FAR * max(sparse, Spacing.of(points, space).gap)
    if space.geographic:  # The cone from the Earth's centre, which a sphere's bulge stays inside.
        points = np.vstack([2 * points + space.origin, -space.origin])
    doubtful = ~far & (distances > sparse / 2)
    far[doubtful] = ~in_hull(points, known[doubtful])
    return far
