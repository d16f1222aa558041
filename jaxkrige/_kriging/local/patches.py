"""Overlapping cubes that cover all space, each with one neighbourhood of data.

They depend on the data alone, so a map is the same however its targets are cut into pieces.
"""

from __future__ import annotations

from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from jaxkrige._kriging.local.search import first_distinct
from jaxkrige._numerics import CORES, namespace, row_of

# How far a cube reaches into its neighbours, in half sides, and the largest share of its
# neighbourhood that its ball may take. Hollow cubes, with a corner far from any site, touch gaps.
# There distant data matter more, and the map is so smooth that a narrow blend would show.
_OVERLAP, _NEAR_SHARE = 0.18, 0.8
_HOLLOW_OVERLAP, _HOLLOW_NEAR_SHARE = 0.6, 0.5
_CLEARANCE = 1.25  # The radius of a cube's ball, over the distance to its overlapped corners.
_FARTHEST = 24.0  # Of the probes, in radii of that ball.
_MOST_HALVINGS = 40  # Only noisy repeats at one site get this far.


class Cubes(NamedTuple):
    """Some cubes of `Patches`, or one. The outermost go on for ever beyond the `bounds`."""

    centres: Any
    halves: Any
    reaches: Any
    bounds: Any

    def row(self, index: Any) -> Cubes:
        return row_of(self._replace(bounds=None), index)._replace(bounds=self.bounds)

    def weights(self, sites: Any) -> Any:
        """Each cube's weight at its site, up to a factor for the site.

        They have continuous gradients.
        """
        xp = namespace(self, sites)
        offsets = abs(
            xp.clip(sites, self.bounds[:1], self.bounds[1:]) - xp.atleast_2d(self.centres)
        )
        halves, reaches = (xp.reshape(lengths, (-1, 1)) for lengths in (self.halves, self.reaches))
        depth = xp.clip((reaches - offsets) / (2 * (reaches - halves)), 0, 1)
        return (depth * depth * (3 - 2 * depth)).prod(axis=1)


class Patches:
    """Cubes are halved until the ball around each holds few enough of `points`, `(n, d)`.

    If only some sites are `wanted`, cubes that hold none of them are left out.

    Attributes:
        size: The number of sites in a neighbourhood.
        centres: Of the cubes, `(c, d)`.
        halves, reaches: Their half sides without the overlap and with it, `(c,)`.
    """

    def __init__(self, points: np.ndarray, size: int, wanted: np.ndarray | None = None) -> None:
        from scipy.spatial import KDTree

        self.size, dim = size, points.shape[1]
        self._tree = KDTree(points, balanced_tree=False)
        self._ball = _CLEARANCE * np.sqrt(dim)
        self._probes = _probes(2 * size, dim)
        middle, extent = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0).max()
        half = self._first_half(points, extent or 1.0)
        self._bounds = np.array([middle - half, middle + half])
        corners = np.array(list(product((-0.5, 0.5), repeat=dim)))
        centres, done = middle[None], []
        among = None if wanted is None else KDTree(np.clip(wanted, *self._bounds))
        for halvings in range(_MOST_HALVINGS + 1):
            if among is not None:
                centres = centres[among.query(centres, p=np.inf)[0] <= half * (1 + 1e-9)]
            tips = (centres[:, None] + 2 * half * corners).reshape(-1, dim)
            alone = np.isinf(self._room(tips, 1, half * np.sqrt(dim / 2)))
            hollow = alone.reshape(-1, len(corners)).any(axis=1)
            reaches = half * (1 + np.where(hollow, _HOLLOW_OVERLAP, _OVERLAP))
            crowded = np.zeros(len(centres), bool)
            for kind, share in ((~hollow, _NEAR_SHARE), (hollow, _HOLLOW_NEAR_SHARE)):
                if kind.any() and halvings < _MOST_HALVINGS:
                    ball = self._ball * reaches[kind][0]
                    crowded[kind] = self._room(centres[kind], share * size, ball) <= ball
            done.append((centres[~crowded], np.full((~crowded).sum(), half), reaches[~crowded]))
            centres, half = (centres[crowded, None] + half * corners).reshape(-1, dim), half / 2
            if not len(centres):
                break
        self.centres, self.halves, self.reaches = map(np.concatenate, zip(*done))

    def cubes(self, which: np.ndarray) -> Cubes:
        return Cubes(self.centres[which], self.halves[which], self.reaches[which], self._bounds)

    def cover(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a cube and one of `sites` in it, ordered by cube."""
        from scipy.spatial import KDTree

        sites = np.clip(sites, *self._bounds)
        tree = KDTree(sites, leafsize=64, balanced_tree=False, compact_nodes=False)
        gaps = np.maximum(tree.mins - self.centres, self.centres - tree.maxes).max(axis=1)
        near = np.flatnonzero(gaps < self.reaches)
        centres, reaches = self.centres[near], self.reaches[near]
        lists = tree.query_ball_point(centres, reaches, np.inf, return_sorted=False)
        counts = np.fromiter(map(len, lists), int)
        return np.repeat(near, counts), np.fromiter(chain.from_iterable(lists), int, counts.sum())

    def homes(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of `cover`, with only the cube that has the most weight at each site."""
        cubes, members = self.cover(sites)
        best = np.argsort(-self.cubes(cubes).weights(sites[members]), kind="stable")
        best = np.sort(best[np.unique(members[best], return_index=True)[1]])
        return cubes[best], members[best]

    def rows(self, cubes: np.ndarray) -> np.ndarray:
        """The rows of each cube's neighbourhood, `(len(cubes), size)`, padded with -1.

        First comes every site in the cube's ball, and then the site nearest to each of a pattern
        of probes that thins out with distance. Probes that fall in a gap find its rim, so that a
        cube in the gap has data on all sides. The next nearest sites take any room that is left.
        """
        centres, radii = self.centres[cubes], self._ball * self.reaches[cubes, None]
        distances, near = self._tree.query(centres, self.size)
        none = self._tree.n
        probed = np.full((len(cubes), len(self._probes)), none)
        hollow = self.reaches[cubes] > (1 + _OVERLAP) * self.halves[cubes]
        # In a gap, the nearest stretch of rim is found only by probes that start inside the ball.
        patterns = 0.6 * self._probes, self._probes[: self.size // 2]
        for kind, probes in zip((hollow, ~hollow), patterns):
            spots = centres[kind, None] + radii[kind, None] * probes
            probed[kind, : len(probes)] = self._tree.query(spots, eps=0.2)[1]
        wishes = np.hstack([np.where(distances <= radii, near, none), probed, near])
        return first_distinct(wishes, none, self.size)

    def nearest(self, sites: np.ndarray, count: int) -> np.ndarray:
        return self._tree.query(sites, min(count, self._tree.n))[1]

    def _room(self, centres: np.ndarray, count: float, limit: float = np.inf) -> np.ndarray:
        """The radius of a ball that holds `count` sites; infinite if that is beyond `limit`."""
        options = {"distance_upper_bound": limit, "workers": CORES if len(centres) > 1000 else 1}
        return self._tree.query(centres, [int(count)], **options)[0][:, 0]

    def _first_half(self, points: np.ndarray, extent: float) -> float:
        """Well beyond the data, and such that halving it just suits their usual density."""
        room = self._room(points[:: len(points) // 512 + 1], _NEAR_SHARE * self.size)
        usual = np.clip(np.quantile(np.minimum(room, extent), 0.05), 1e-9 * extent, None)
        half = usual / (self._ball * (1 + _OVERLAP))
        return half * 2 ** np.ceil(np.log2(2 * extent / half))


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
