"""Draw points one after another, each given a few that were drawn before it.

They go from coarse to fine, each given its 40 nearest predecessors.
"""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from jaxkrige._kriging.support import cross_covariance
from jaxkrige._models import Model, plain_terms
from jaxkrige._numerics import pad_rows, quick_jit

NEIGHBORS = 40
_BATCH_ENTRIES = 2**20
_FINEST_STENCIL = {1: 16, 2: 8, 3: 4}  # Cells along each axis.
_COARSE_STENCIL = {1: 8, 2: 4, 3: 2}


class Sequence:
    """Draws at distinct `points`, `(n, d)`, consistent with values at `known` points.

    Args:
        jitter: A variance that keeps the small systems of a smooth model solvable.
        anchors: For each point, the rows of `known` to condition on, `(n, a)`; -1 for none.
    """

    def __init__(
        self,
        model: Model,
        points: np.ndarray,
        jitter: float,
        known: np.ndarray | None = None,
        anchors: np.ndarray | None = None,
    ) -> None:
        n, dim = points.shape
        terms = plain_terms(model, np.eye(dim))
        metric = max(terms, key=lambda term: term[0].sill, default=(model, np.eye(dim)))[1]
        self.order = _coarse_to_fine(points @ metric.T)
        everything = points = points[self.order]
        given = _nearest_earlier(points @ metric.T)
        if known is not None and anchors is not None:
            everything = np.vstack([points, known])
            given = np.hstack([given, np.where(anchors < 0, -1, n + anchors)[self.order]])
        weights, variances = np.empty(given.shape), np.empty(n)
        size = max(1, _BATCH_ENTRIES // (given.shape[1] + 1) ** 2)
        for start in range(0, n, size):
            rows = slice(start, start + size)
            groups = np.concatenate([everything[given[rows]], points[rows, None]], axis=1)
            padded = pad_rows(groups, size)
            matrices = np.asarray(_covariances(model, padded, padded, None))[: len(groups)]
            weights[rows], variances[rows] = _krige_last(model, matrices, given[rows] >= 0, jitter)
        self.spread = np.sqrt(np.maximum(variances, 0))
        starts = np.concatenate([[0], np.cumsum((given >= 0).sum(axis=1))])
        indices = (part.astype(np.int32) for part in (given[given >= 0], starts))  # For SuperLU.
        links = sparse.csr_array((weights[given >= 0], *indices), (n, len(everything)))
        self.from_known, self.recursion = links[:, n:], sparse.eye_array(n) - links[:, :n]

    def draw(
        self, random: np.random.Generator, count: int, known: np.ndarray | None = None
    ) -> np.ndarray:
        """Draw `(count, n)`, given values `(count, known)`."""
        shocks = (self.spread * random.standard_normal((count, len(self.order)))).T
        if known is not None:
            shocks += self.from_known @ known.T
        drawn = np.empty((count, len(self.order)))
        drawn[:, self.order] = spsolve_triangular(self.recursion, shocks, unit_diagonal=True).T
        return drawn


def stencils(positions: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Flat indices of lattice cells around each position, `(n, a)`, with -1 for repeats.

    `positions` count cells along each axis. The stencil is dense nearby and thins with distance,
    since near cells do not wholly screen far ones, least of all for a site outside the lattice.
    """
    dim, found = len(counts), []
    for level in range(max(1, int(np.log2(counts.max())))):
        width, stride = (_COARSE_STENCIL if level else _FINEST_STENCIL)[dim], 2**level
        last = np.ceil((counts - 1) / stride)
        first = np.clip(np.floor(positions / stride) + 1 - width // 2, 0, None)
        first = np.minimum(first, np.maximum(last + 1 - width, 0))
        cells = (first[:, None] + np.array(list(product(range(width), repeat=dim)))) * stride
        cells = np.minimum(cells, counts - 1).astype(int)
        found.append(np.ravel_multi_index(tuple(np.moveaxis(cells, -1, 0)), tuple(counts)))
    flat = np.sort(np.hstack(found), axis=1)
    flat[:, 1:][flat[:, 1:] == flat[:, :-1]] = -1
    flat = -np.sort(-flat, axis=1)
    return flat[:, : (flat >= 0).sum(axis=1).max()]


def _coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """An order in which early points are far apart, so that later ones are interpolated.

    Boxes are halved again and again, and each box that has no point yet takes one.
    """
    order = np.random.default_rng(0).permutation(len(points))
    unit = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    taken = 0
    for level in range(20):
        boxes = np.floor(unit[order] * 2**level).astype(np.int64) @ 2 ** (
            20 * np.arange(unit.shape[1])
        )
        new = np.zeros(len(order), bool)
        new[:taken] = new[np.unique(boxes, return_index=True)[1]] = True
        order, taken = np.concatenate([order[new], order[~new]]), int(new.sum())
        if taken == len(order):
            break
    return order


def _nearest_earlier(points: np.ndarray) -> np.ndarray:
    """Nearly all of the nearest rows before each row, `(n, NEIGHBORS)`, with -1 for none."""
    found, start = np.full((len(points), NEIGHBORS), -1), 1
    while start < len(points):
        stop = min(len(points), start + 1 + start // 4)
        tree = KDTree(points[:stop], balanced_tree=False)
        near = tree.query(points[start:stop], 3 * NEIGHBORS // 2, workers=-1)[1]
        later = near >= np.arange(start, stop)[:, None]
        first = np.argsort(later, axis=1, kind="stable")[:, :NEIGHBORS]
        found[start:stop] = np.take_along_axis(np.where(later, -1, near), first, axis=1)
        start = stop
    return found


def _krige_last(
    model: Model, matrices: np.ndarray, present: np.ndarray, jitter: float
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the variance of each group's last point, given the others.

    The last row and column are reused to make the weights sum to one if the model has no sill.
    """
    bordered = np.reshape(present.any(axis=1) & (not model._bounded), (-1, 1))
    used = np.hstack([present, bordered])
    system, target = matrices.copy(), matrices[:, -1].copy()
    system[:, -1] = system[:, :, -1] = target[:, -1] = 1
    system *= used[:, :, None] & used[:, None, :]
    diagonal = np.einsum("bii->bi", system)
    diagonal += np.where(used, jitter, 1)
    diagonal[:, -1] = ~bordered[:, 0]
    solution = np.linalg.solve(system, (target * used)[..., None])[..., 0]
    return solution[:, :-1], matrices[:, -1, -1] - (solution * target).sum(axis=1)


_covariances = quick_jit(cross_covariance)
