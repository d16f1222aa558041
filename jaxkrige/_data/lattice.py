"""Sites on a regular lattice, which may have gaps and repeats."""

from typing import NamedTuple

import numpy as np

from jaxkrige._input.grid import Grid

# Coordinates read from text are rounded, so a site may miss its node by this share of a step.
_DRIFT = 1e-6
_DRIFT_OF_CELLS = 0.02  # No picture or raster would show it.
_LEAST_FILL = 0.002  # Of the box around the cells. A river's corridor fills little of it.


class Lattice(NamedTuple):
    nodes: np.ndarray  # (n, d) whole steps from the lowest corner
    steps: np.ndarray  # (d,)

    @property
    def shape(self) -> np.ndarray:
        return self.nodes.max(axis=0) + 1

    def span(self, reach: float) -> np.ndarray:
        """The most steps along each axis between two sites at most `reach` apart."""
        return np.minimum(reach / self.steps + _DRIFT, self.shape - 1).astype(int)

    def offsets(self, reach: float) -> np.ndarray:
        """Steps `(m, d)` within `span(reach)`: zero first, then one of each opposite pair."""
        span = self.span(reach)
        box = np.indices(tuple(2 * span + 1)).reshape(len(span), -1).T
        return box[len(box) // 2 :] - span


def find_lattice(points: np.ndarray, drift: float = _DRIFT) -> Lattice | None:
    """The axis-aligned lattice that holds all of `points`, `(n, d)`, if there is one."""
    nodes, steps = np.zeros(points.shape, dtype=int), np.full(points.shape[1], np.nan)
    for axis, along in enumerate((points - points.min(axis=0)).T):
        levels, level_of = np.unique(along, return_inverse=True)
        if len(levels) == 1:
            continue
        gaps = np.diff(levels, prepend=0.0)
        counted = np.cumsum(np.rint(gaps / gaps[gaps > 1e-9 * levels[-1]].min()))
        steps[axis] = levels[-1] / counted[-1]
        if np.abs(levels / steps[axis] - counted).max() > drift:
            return None
        nodes[:, axis] = counted[level_of]
    if np.isnan(steps).all():
        return None
    return Lattice(nodes, np.where(np.isnan(steps), np.nanmax(steps), steps))


def find_grid(points: np.ndarray) -> tuple[Grid, tuple[np.ndarray, ...]] | None:
    """The grid that `points`, `(n, 2)` or `(n, 3)`, are cells of, and each one's index into it.

    They may come in any order and leave gaps, but most must have a neighbour along x and along y:
    coordinates that are only rounded lie on a lattice too.
    """
    if points.shape[1] not in (2, 3) or len(points) < 4:
        return None
    lattice = find_lattice(points, _DRIFT_OF_CELLS)
    if lattice is None or len(points) < _LEAST_FILL * lattice.shape.prod(dtype=float):
        return None
    index, filled = tuple(lattice.nodes.T[::-1]), np.zeros(lattice.shape[::-1], bool)
    filled[index] = True
    pairs = filled[..., 1:] & filled[..., :-1], filled[..., 1:, :] & filled[..., :-1, :]
    if min(along.sum() for along in pairs) < filled.sum() / 2:
        return None
    axes = map(np.linspace, points.min(axis=0), points.max(axis=0), lattice.shape)
    return Grid(*axes), index
