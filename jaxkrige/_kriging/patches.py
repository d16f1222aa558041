"""Overlapping cubes that cover all space, each with one neighbourhood of data.

They depend on the data alone, so a map is the same however its targets are cut into pieces.
"""

from __future__ import annotations

from itertools import chain, product

import numpy as np

_OVERLAP = 0.25  # Of its half side, by which a cube reaches into its neighbours.
_CLEARANCE = 1.25  # From a cube's centre, it uses every site within this many overlapped corners.
_NEAR_SHARE = 0.8  # Of a neighbourhood, the most that those sites may take.
_FARTHEST = 24.0  # Of the probes, in radii of that ball.
_MOST_HALVINGS = 40  # Only noisy repeats at one site get this far.


class Patches:
    """Cubes are halved until the ball around each holds few enough of `points`, `(n, d)`.

    Attributes:
        size: The number of sites in a neighbourhood.
        centres, halves: Of the cubes, `(c, d)`, and their half sides, `(c,)`.
    """

    def __init__(self, points: np.ndarray, size: int) -> None:
        from scipy.spatial import KDTree

        self.size, dim = size, points.shape[1]
        self._tree = KDTree(points, balanced_tree=False)
        self._ball = _CLEARANCE * (1 + _OVERLAP) * np.sqrt(dim)
        self._probes = _probes(size, dim)
        middle, extent = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0).max()
        half = self._first_half(points, extent or 1.0)
        self._bounds = middle - half, middle + half
        corners = np.array(list(product((-0.5, 0.5), repeat=dim)))
        centres, done = middle[None], []
        for halvings in range(_MOST_HALVINGS + 1):
            crowded = np.isfinite(self._room(centres, self._ball * half))
            crowded &= halvings < _MOST_HALVINGS
            done.append((centres[~crowded], np.full((~crowded).sum(), half)))
            centres, half = (centres[crowded, None] + half * corners).reshape(-1, dim), half / 2
        self.centres, self.halves = map(np.concatenate, zip(*done))

    def cover(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of a cube and one of `sites` in it, ordered by cube, with a weight for each.

        The weights at a site sum to 1, and have continuous gradients.
        """
        from scipy.spatial import KDTree

        sites = np.clip(sites, *self._bounds)  # The outermost cubes go on for ever.
        tree = KDTree(sites, leafsize=64, balanced_tree=False, compact_nodes=False)
        reach = (1 + _OVERLAP) * self.halves
        gaps = np.maximum(tree.mins - self.centres, self.centres - tree.maxes).max(axis=1)
        near = np.flatnonzero(gaps < reach)
        lists = tree.query_ball_point(self.centres[near], reach[near], np.inf, return_sorted=False)
        counts = np.fromiter(map(len, lists), int)
        members = np.fromiter(chain.from_iterable(lists), int, counts.sum())
        halves, weights = np.repeat(self.halves[near], counts), np.ones(len(members))
        for centres, along in zip(self.centres[near].T, sites.T):
            offsets = np.abs(along[members] - np.repeat(centres, counts)) / halves
            depth = np.clip((1 + _OVERLAP - offsets) / (2 * _OVERLAP), 0, 1)
            weights *= depth * depth * (3 - 2 * depth)
        return np.repeat(near, counts), members, weights / np.bincount(members, weights)[members]

    def rows(self, cubes: np.ndarray) -> np.ndarray:
        """Of each cube's neighbourhood, `(len(cubes), size)`, padded with -1.

        First comes every site in the cube's ball, and then the site nearest to each of a pattern
        of probes that thins out with distance. Probes that fall in a gap find its rim, so that a
        cube in the gap has data on all sides. The next nearest sites take any room that is left.
        """
        centres, radii = self.centres[cubes], self._ball * self.halves[cubes, None]
        distances, near = self._tree.query(centres, self.size)
        probed = self._tree.query(centres[:, None] + radii[..., None] * self._probes, eps=0.2)[1]
        none = self._tree.n
        wishes = np.hstack([np.where(distances <= radii, near, none), probed, near])
        order = np.argsort(wishes, axis=1, kind="stable")
        repeated = np.diff(np.take_along_axis(wishes, order, axis=1), axis=1, prepend=-1) == 0
        wishes[np.nonzero(repeated)[0], order[repeated]] = none
        first = np.argsort(wishes == none, axis=1, kind="stable")[:, : self.size]
        rows = np.take_along_axis(wishes, first, axis=1)
        return np.where(rows == none, -1, rows)

    def _room(self, centres: np.ndarray, limit: float = np.inf) -> np.ndarray:
        """The radius at which a ball is full; infinite if that is beyond `limit`."""
        full = [int(_NEAR_SHARE * self.size)]
        return self._tree.query(centres, full, distance_upper_bound=limit)[0][:, 0]

    def _first_half(self, points: np.ndarray, extent: float) -> float:
        """Well beyond the data, and such that halving it just suits their usual density."""
        room = self._room(points[:: len(points) // 512 + 1])
        usual = np.clip(np.quantile(np.minimum(room, extent), 0.05), 1e-9 * extent, None)
        return usual / self._ball * 2 ** np.ceil(np.log2(2 * extent * self._ball / usual))


def _probes(count: int, dim: int) -> np.ndarray:
    """Points outside the unit ball, of which any first few are spread evenly in direction."""
    # Multiples of these irrational steps fill the unit cube evenly.
    steps = {1: 1.32471796, 2: 1.32471796, 3: 1.22074408}[dim] ** -np.arange(1.0, 4)
    outward, turn, height = (0.5 + np.arange(count) * steps[:, None]) % 1
    radii = (1 - outward * (1 - _FARTHEST**-1.5)) ** (-1 / 1.5)
    flat = np.column_stack([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)])
    if dim == 3:
        up = 2 * height[:, None] - 1
        return radii[:, None] * np.hstack([flat * np.sqrt(1 - up**2), up])
    return radii[:, None] * (flat if dim == 2 else np.sign(flat[:, :1]))
