"""What a new site would tell of the targets, and what each present one does, on arrays.

With C the covariance of the kriging errors, a measurement at c takes C(t, c)² / C(c, c) from the
variance at t, whatever its value. Leaving datum i out adds λᵢ(t)² times its held-out variance.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxkrige._data import Sample
from jaxkrige._kriging import system as solver
from jaxkrige._kriging.core import batch_size
from jaxkrige._kriging.exact import stable_system
from jaxkrige._kriging.kriger import needed_by_trend
from jaxkrige._kriging.support import cross_covariance
from jaxkrige._models import Model

Loss = Callable[[np.ndarray], np.ndarray]  # From the share of each node's variance that is left.

_SHORTLIST = 64  # Candidates that are judged by the loss itself, and not by its slope.
_TYPICAL_GAIN = 0.25  # Of a node's variance. The slope is a secant this long.
_STRIP = 16  # Rows of C that stay in the cache.
_NEAREST = 24  # Sites that decide the errors at a point, among many.
_WHOLE_UP_TO, _SITES_IN_A_PART = 1000, 500
_ROUNDING = 1e-12  # Of the largest variance.


def representatives(points: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of at most that many evenly spread points, and which one stands for each point."""
    if len(points) <= most:
        return np.arange(len(points)), np.arange(len(points))
    places, extent = points - points.min(axis=0), np.ptp(points, axis=0).max() or 1.0

    def cubes(among: np.ndarray, side: float) -> np.ndarray:
        return (among / side).astype(np.int64) @ 2 ** (21 * np.arange(points.shape[1]))

    trial = places[np.random.default_rng(0).permutation(len(places))[: 16 * most]]
    low, high = extent / 2**20, 2 * extent
    while high > 1.02 * low:
        side = (low * high) ** 0.5
        low, high = (side, high) if len(np.unique(cubes(trial, side))) > most else (low, side)
    groups = np.unique(cubes(places, high), return_inverse=True)[1]
    centres = np.column_stack([np.bincount(groups, axis) for axis in places.T])
    offsets = ((places - (centres / np.bincount(groups)[:, None])[groups]) ** 2).sum(axis=1)
    nearest, rows = np.full(len(centres), np.inf), np.empty(len(centres), int)
    np.minimum.at(nearest, groups, offsets)
    central = np.flatnonzero(offsets == nearest[groups])
    rows[groups[central]] = central
    return rows, groups


def promising(
    sites: np.ndarray, nodes: np.ndarray, losses: np.ndarray, reach: float, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `most` sites around the gaps with the most loss in them, and the nodes in those gaps."""
    distances, near = KDTree(sites).query(nodes, min(_NEAREST, most), workers=-1)
    promise = losses * np.minimum(distances[:, 0], reach) ** nodes.shape[1]
    needed, first = np.unique(near[np.argsort(-promise)], return_index=True)
    rows = needed[np.argsort(first)[:most]]
    return rows, np.isin(near[:, : _NEAREST // 4], rows).min(axis=1)


def error_covariance(model: Model, sample: Sample, points: Any, drift: Any) -> Any:
    """C among the `points`, `(m, m)`, without compiling for their number."""
    system = stable_system(model, sample.padded())[0]
    explained, unknown = solver.whiten(system, solver.covariances(system, points), drift)
    matrix = cross_covariance(model, points, points, None).T  # Its rows are then contiguous.
    matrix -= explained.T @ explained
    matrix += unknown.T @ unknown
    return matrix


def best_in_turn(
    covariance: np.ndarray, loss: Loss, count: int, candidates: int, noise: float, nugget: float
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that each lower the summed loss most, given those before. It spoils `covariance`.

    Args:
        candidates: How many of the first nodes may be chosen.
        noise: The variance of a new measurement's error.
        nugget: What a node does not share with the other targets that it stands for.

    Returns:
        Their rows, and the Cholesky factor of the covariance of their errors with that noise.
    """
    least = _ROUNDING * covariance.diagonal().max()
    variance, size = np.maximum(covariance.diagonal(), least), len(covariance)
    covariance[np.diag_indices(size)] -= np.minimum(nugget, variance)
    left, loadings, chosen = variance.copy(), np.zeros((count, size)), np.zeros(count, int)
    strips = np.split(covariance[:candidates], cuts := range(_STRIP, candidates, _STRIP))
    for step in range(count):
        share, measured = left / variance, left + noise
        slope = (loss(share) - loss((1 - _TYPICAL_GAIN) * share)) / left
        rough = np.concatenate([rows**2 @ slope for rows in strips]) / measured[:candidates]
        rough[chosen[:step]] = -np.inf
        short = np.argsort(-rough)[: min(_SHORTLIST, candidates - step)]
        after = np.maximum(left - covariance[short] ** 2 / measured[short, None], 0)
        chosen[step] = best = short[loss(after / variance).sum(axis=1).argmin()]
        loadings[step] = covariance[best] / measured[best] ** 0.5
        for rows, own in zip(strips, np.split(loadings[step, :candidates], cuts)):
            rows -= np.outer(own, loadings[step])
        left = np.maximum(left - loadings[step] ** 2, least)
        loadings[step, best] = measured[best] ** 0.5
    return chosen, np.tril(loadings[:, chosen].T)


def variance_without_each(
    model: Model, sample: Sample, nodes: Sample, stretch: np.ndarray
) -> np.ndarray:
    """What leaving out each datum adds to the variances at the `nodes`, summed with their values
    as weights. It is infinite if a term of the trend rests on that datum alone.
    """
    added = np.zeros(len(sample.points))
    for rows, own in _parts(sample.points * stretch, nodes.points * stretch):
        part, targets = sample.take(rows), nodes.take(own)
        if len(rows) < len(added):
            part, targets = with_level_only(part), with_level_only(targets)
        system = stable_system(model, part.padded())[0]
        precision = solver.bordered_inverse(system).diagonal()[: len(rows)]
        step = batch_size(len(rows))
        for batch in map(targets.take, np.split(np.arange(len(own)), range(step, len(own), step))):
            weights = solver.kriging_weights(system, batch.points, batch.drift)[:, : len(rows)]
            with np.errstate(divide="ignore", invalid="ignore"):
                added[rows] += batch.values[:, 0] @ weights**2 / precision
    return np.where(needed_by_trend(sample.drift), np.inf, added)


def with_level_only(part: Sample) -> Sample:
    """A part of many sites, with only the constant of their trend. The rest is as good as known."""
    return part._replace(drift=part.drift[:, :1])


def _parts(sites: np.ndarray, nodes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows of few enough sites to factorise, and of the nodes that those surround."""
    if len(sites) <= _WHOLE_UP_TO:
        yield np.arange(len(sites)), np.arange(len(nodes))
        return
    near, waiting = KDTree(sites).query(nodes, _NEAREST, workers=-1)[1], [np.arange(len(nodes))]
    while waiting:
        own = waiting.pop()
        if len(rows := np.flatnonzero(np.bincount(near[own].ravel()))) <= _SITES_IN_A_PART:
            yield rows, own
        else:
            waiting += np.array_split(own[np.argsort(max(nodes[own].T, key=np.ptp))], 2)
