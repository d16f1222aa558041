"""Which targets lie beyond the survey: those that a ball can reach as it rolls around the sites."""

import numpy as np
from scipy.spatial import KDTree

from jaxkrige._data.coverage import surrounded
from jaxkrige._data.space import EARTH_RADIUS_KM, Space
from jaxkrige._data.spacing import Spacing
from jaxkrige._input.grid import Grid

_RADIUS = 3  # Of the ball, in gaps between sites. It enters a bay, but does not pass among them.
_STEPS = {1: 1000, 2: 200, 3: 40}  # Along each axis, between the places that the ball is tried at.


def extrapolated(points: np.ndarray, targets: np.ndarray, space: Space) -> np.ndarray:
    """Whether each target is clearly outside the sites. A gap that they enclose is not."""
    from scipy import ndimage  # Slow to import, and only pictures need it.

    if len(points := np.unique(points, axis=0)) < 2:
        return np.zeros(len(targets), bool)
    tree, known = KDTree(points, balanced_tree=False), np.nan_to_num(targets)
    sparse = np.quantile(tree.query(points[:: len(points) // 2000 + 1], 2)[0][:, 1], 0.9)
    gap = max(sparse, Spacing.of(points, space).gap)
    steps = _STEPS[2 if space.geographic else points.shape[1]]
    radius = _RADIUS * max(gap, np.ptp(points, axis=0).max() / steps)

    around = points, 1.5 * radius, steps
    lattice = _on_sphere(*around, space) if space.geographic else _in_box(*around)
    centres = lattice.reshape(-1, points.shape[1])
    fits = np.isinf(tree.query(centres, distance_upper_bound=radius)[0])
    basins = ndimage.label(fits.reshape(lattice.shape[:-1]))[0].ravel()[fits]
    centres = centres[fits]
    # Sites all round the globe have no outside, so there any wide gap counts.
    if (outside := ~surrounded(points, centres, space)).any():
        centres = centres[np.isin(basins, basins[outside])]

    reach = radius - gap / 2  # The outermost sites keep a margin.
    beyond = np.isfinite(KDTree(centres).query(known, distance_upper_bound=reach, workers=-1)[0])
    rest = np.flatnonzero(~beyond)  # Those past the lattice are among them.
    far = rest[np.isinf(tree.query(known[rest], distance_upper_bound=radius, workers=-1)[0])]
    beyond[far] = ~surrounded(points, known[far], space)
    return beyond


def _in_box(points: np.ndarray, margin: float, steps: int) -> np.ndarray:
    """A lattice `(steps, ..., d)` over the sites and a margin."""
    grid = Grid(*np.linspace(points.min(axis=0) - margin, points.max(axis=0) + margin, steps).T)
    return grid.points().reshape(*grid.shape, -1)


def _on_sphere(points: np.ndarray, margin: float, steps: int, space: Space) -> np.ndarray:
    """The same, wrapped onto the globe about the sites' middle, where it has no seam or pole."""
    unit = (points + space.origin) / EARTH_RADIUS_KM
    up, *level = np.linalg.svd(unit.mean(axis=0)[None])[2]
    up = np.copysign(1, up @ unit.mean(axis=0)) * up
    widest = np.arccos(np.clip(unit @ up, -1, 1)).max() + margin / EARTH_RADIUS_KM
    side = np.linspace(-1, 1, steps) * min(widest, np.pi)
    flat = np.stack(np.meshgrid(side, side), axis=-1) @ level
    angle = np.linalg.norm(flat, axis=-1, keepdims=True)
    return EARTH_RADIUS_KM * (np.cos(angle) * up + np.sinc(angle / np.pi) * flat) - space.origin
