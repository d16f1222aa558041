"""How sites are spread. Nothing here changes if they are moved, turned or rescaled together."""

import math

import numpy as np
from scipy.spatial import KDTree

from jaxkrige._data.space import Space
from jaxkrige._records import Record

_PROBES, _SEEDED_AMONG = 2000, 4000
# For sites at random the gap is 1.5 spacings, and on a lattice it is half of one.
_GAP_QUANTILE, _WIDE_GAP = 0.8, 2.2


class Spacing(Record):
    """The usual distance to the nearest site, from a `site` and from a `gap` between the sites."""

    site: float
    gap: float

    @classmethod
    def of(cls, points: np.ndarray, space: Space) -> "Spacing":
        """Measure the spacing of two or more distinct `points`, `(n, d)`."""
        tree, (first, second) = KDTree(points, balanced_tree=False), random_pairs(points)
        probes = first + np.linspace(0, 1, _PROBES)[:, None] * (second - first)
        if space.geographic:
            probes = space.embed(space.coords(probes))
        gap = np.quantile(tree.query(probes)[0], _GAP_QUANTILE)
        return cls(float(np.median(tree.query(first, 2)[0][:, 1])), float(gap))

    @property
    def uneven(self) -> bool:
        """Whether sites lie along lines or in clusters, so that a map is mostly far from them."""
        return self.gap > _WIDE_GAP * self.site > 0


def outward(points: np.ndarray) -> np.ndarray:
    """The rows in order of distance from the middle. Every k-th is an even sample of the sites."""
    squares = ((points - points.mean(axis=0)) ** 2).sum(axis=1)
    return np.argsort((squares / (squares.max() or 1)).round(9), kind="stable")


def random_pairs(points: np.ndarray) -> np.ndarray:
    """Random pairs of the points, `(2, pairs, d)`."""
    rows = np.random.default_rng(0).integers(len(points), size=(2, _PROBES))
    return points[outward(points)[rows]]


def patches_of(points: np.ndarray, radius: float) -> np.ndarray:
    """Numbers for compact groups of sites, each within about `radius` of the one that seeds it."""
    among = points[outward(points)[:: -math.ceil(len(points) / _SEEDED_AMONG)]]
    seeds, squares = [0], np.full(len(among), np.inf)
    while True:
        squares = np.minimum(squares, (((among - among[seeds[-1]]) / radius) ** 2).sum(axis=1))
        if squares.max() <= 1:
            return KDTree(among[seeds]).query(points)[1]
        seeds.append(int(squares.round(6).argmax()))


def compact_blocks(points: np.ndarray, count: int) -> np.ndarray:
    """Blocks of nearly equal numbers of sites, by cutting the longest side again and again."""
    labels = np.zeros(len(points), int)
    if count > 1:
        order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
        low, high = np.split(order, [len(points) * (count // 2) // count])
        labels[low] = compact_blocks(points[low], count // 2)
        labels[high] = count // 2 + compact_blocks(points[high], count - count // 2)
    return labels
