"""Ship tracks, flight lines and drill holes, found from the sites alone."""

from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxkrige._data.spacing import outward

_STRETCH = 7  # Neighbouring sites that show whether a site is on a line.
_STRAIGHT = 0.9  # Σ λ² / (Σ λ)² over their principal variances: 1 on a line, 1/2 in a disc.
_BRIDGES = (3, 5, 8)  # How far a line is followed past a crossing, in radii of such a stretch.
_PARALLEL = 0.98  # The cosine between two stretches of one line.
_FEWEST_LINES = 4
_LINED = 0.3  # Of the sites. Among many crossings few stretches are straight; at random, 1 in 70.
_PROBES = 2000
# A target is as likely off a line as on it at this distance along it from a site, in spacings,
_ALONG = 2.5
# and at this many times as far across it as the line's own sites stray, within these spacings.
_STRAY, _WIDTHS = 4.0, (0.05, 0.3)
_GAP = 8.0  # The next neighbour's distance over the last one's, where a line has ended.
_FAR_OFF = 4.0  # Times the distance along it.


class Wake:
    """The ground that lies on the lines through some `points`, `(n, d)`."""

    def __init__(self, points: np.ndarray) -> None:
        self._tree = KDTree(points, balanced_tree=False)
        distances, near = self._tree.query(points, _STRETCH, workers=-1)
        # A short drill hole ends within a stretch, and no line runs from it to the next hole.
        past_end = np.logical_or.accumulate(distances[:, 3:] > _GAP * distances[:, 2:-1], axis=1)
        last = _STRETCH - 1 - past_end.sum(axis=1, keepdims=True)
        near = np.take_along_axis(near, np.minimum(np.arange(_STRETCH), last), axis=1)
        self._spacings = (np.take_along_axis(distances, last, axis=1) / (last / 2))[:, 0]
        self._directions = _straight(points[near])[1]
        lags = points[near] - points[:, None]
        strays = np.sqrt(_squares_across(lags, self._directions[:, None]).mean(axis=1))
        self._widths = np.clip(_STRAY * strays, *np.outer(_WIDTHS, self._spacings))

    def off_line(self, sites: np.ndarray, blur: Any = 0.0) -> np.ndarray:
        """Rate how far each of `sites` is off the lines: 0 on one, and 1 clear of them all.

        `blur` is the variance along an axis of the support around each.
        """
        reach = _FAR_OFF * _ALONG * np.quantile(self._spacings, 0.99)
        nearest = self._tree.query(np.nan_to_num(sites), distance_upper_bound=reach, workers=-1)[1]
        share, rows = np.ones(len(sites)), np.flatnonzero(nearest < self._tree.n)
        nearest = nearest[rows]
        lags = sites[rows] - self._tree.data[nearest]
        across = _squares_across(lags, self._directions[nearest])
        squares = ((lags**2).sum(axis=1) - across) / (_ALONG * self._spacings[nearest]) ** 2
        squares += (across + np.broadcast_to(blur, len(sites))[rows]) / self._widths[nearest] ** 2
        share[rows] = squares**2 / (1 + squares**2)
        return share


def lines_of(points: np.ndarray) -> np.ndarray | None:
    """Numbers for the tracks or drill holes that sites lie on. None if few are on any."""
    tree = KDTree(points, balanced_tree=False)
    sample = points[:: len(points) // _PROBES + 1]
    if (
        len(points) < _STRETCH
        or points.shape[1] < 2
        or _straight(points[tree.query(sample, _STRETCH)[1]])[0].mean() < _LINED
    ):
        return None
    distances, near = tree.query(points, _STRETCH, workers=-1)
    on_line, directions = _straight(points[near])
    first, rank = np.nonzero(on_line[:, None] & on_line[near])
    links = np.array([first, near[first, rank]])
    rows = np.flatnonzero(on_line)
    lined = KDTree(points[rows], balanced_tree=False)

    # A line goes straight on where another crosses it, and a site there belongs to one of them.
    bridges, owners, lengths = [links], np.arange(len(points)), distances[rows, -1:]
    for sign, step in product((-1, 1), _BRIDGES):
        spots = points[rows] + sign * step * lengths * directions[rows]
        misses, found = lined.query(spots, workers=-1)
        alike = abs((directions[rows] * directions[rows[found]]).sum(axis=1)) > _PARALLEL
        joined = alike & (misses < lengths[:, 0] / 3)
        bridges.append(np.array([rows[joined], rows[found[joined]]]))
    labels = _components(np.hstack(bridges), len(points))
    if (
        np.bincount(labels).max() > len(points) / _FEWEST_LINES
    ):  # Too few would be left to hold out.
        labels = _components(links, len(points))
    owners[~on_line] = rows[_line_through(points[~on_line], lined, directions[rows])]
    # Numbered from the middle outward, so that the order of the rows cannot matter.
    _, firsts, numbers = np.unique(labels[owners][order := outward(points)], True, True)
    return np.argsort(np.argsort(firsts))[numbers][np.argsort(order)]


def _straight(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each group of sites, `(n, k, d)`, lies along a line, and its direction."""
    offsets = groups - groups.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(offsets.mT @ offsets)
    return (variances**2).sum(axis=1) > _STRAIGHT * variances.sum(axis=1) ** 2, axes[..., -1]


def _squares_across(lags: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The squared length of the part of each lag that is at right angles to its direction."""
    return np.maximum((lags**2).sum(axis=-1) - (lags * directions).sum(axis=-1) ** 2, 0)


def _components(links: np.ndarray, count: int) -> np.ndarray:
    graph = coo_array((np.ones(links.shape[1]), links), (count, count))
    return connected_components(graph, directed=False)[1]


def _line_through(sites: np.ndarray, lined: KDTree, directions: np.ndarray) -> np.ndarray:
    """Find, for each site, the nearby lined site whose line passes closest to it."""
    near = lined.query(sites, range(1, min(4 * _STRETCH, lined.n) + 1), workers=-1)[1]
    lags = lined.data[near] - sites[:, None]
    along = (lags * directions[near]).sum(axis=-1)
    # A little of the distance along the line counts too, since lines bend.
    best = ((lags**2).sum(axis=-1) - 0.99 * along**2).argmin(axis=1)
    return near[np.arange(len(sites)), best]
