"""The blocks of Vecchia's approximation to the likelihood, for data too many to factorise.

A named family weights each block by the number that it stands for. The automatic fit and the global
trend take the blocks unweighted.
"""

from itertools import pairwise, product

import numpy as np

from jaxkrige._data import Sample
from jaxkrige._fitting.likelihood import Blocks, block_terms, detrended
from jaxkrige._models import Model
from jaxkrige._numerics import cast, pad_rows, padded_size, quick_jit

EXACT_UP_TO = 512
_SCORED, GIVEN = 24, 56
_MOST_BLOCKS = 256
_BITS, _CODE_BITS = 18, 60  # Halvings that the order tells apart: of each axis, and of all.


def likelihood_blocks(sample: Sample, weighted: bool = False) -> Blocks:
    """The exact likelihood up to `EXACT_UP_TO` points, and Vecchia's beyond; NumPy in and out.

    On large data only some blocks are kept. `weighted` makes them estimate the likelihood of all
    the data. Otherwise they are a likelihood in their own right, as standard errors need.
    """
    sample = detrended(sample)
    if len(sample.points) <= EXACT_UP_TO:
        return Blocks.whole(sample.padded())
    rows, weights = vecchia_rows(sample.points, sample.drift, _MOST_BLOCKS)
    size = padded_size(len(rows), 8)
    kept = sample.take(pad_rows(rows, size, -1))
    return Blocks(kept, GIVEN, pad_rows(weights, size) if weighted else None)


def global_trend(
    model: Model, sample: Sample, blocks: Blocks | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The trend's generalised least squares coefficients, `(p, k)`, and their covariance."""
    terms = sample.drift.shape[1]
    if not terms:
        return np.empty((0, sample.values.shape[1])), np.empty((0, 0))
    blocks = blocks or likelihood_blocks(sample)
    # The first jitter is that of the fits. Less would let a very smooth model amplify rounding.
    for jitter in (1e-10, 1e-7, 1e-4):
        gram = np.asarray(_block_terms(cast(model, float), blocks, jitter).gram)
        if np.isfinite(gram).all():
            covariance = np.linalg.inv(gram[:terms, :terms])
            plain = np.linalg.solve(sample.drift.T @ sample.drift, sample.drift.T @ sample.values)
            return plain + covariance @ gram[:terms, terms:], covariance
    raise ValueError(
        f"The data's covariance is singular for {model!r}, even with jitter. Check that the "
        "model's sill is above zero, or add a Nugget."
    )


_block_terms = quick_jit(block_terms)


def _order(points: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Coarse to fine: every occupied cell gets a site before any cell of that size gets a second.

    Early rows are always scored. A lone cluster says much about the trend and the range, and in a
    random order it would come late. So would a covariate that is zero at most sites.
    """
    points = points[:, np.sort(np.argsort(-np.ptp(points, axis=0))[:_CODE_BITS])]
    bits = min(_BITS, _CODE_BITS // points.shape[1])
    scaled = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    cells = (scaled * (2**bits - 0.5 ** (_BITS - bits))).astype(np.int64).T
    codes = np.zeros(len(points), np.int64)
    for bit, axis in product(reversed(range(bits)), cells):
        codes = 2 * codes + (axis >> bit & 1)
    # Along this Z-shaped curve, the highest bit that changes gives the largest cell a site opens.
    curve = np.argsort(codes, kind="stable")
    opened = np.frexp(np.r_[2.0**62, codes[curve[1:]] ^ codes[curve[:-1]]])[1]
    order = curve[np.argsort(np.random.default_rng(0).random(len(curve)) - opened)]
    if drift.shape[1] < 2:
        return order
    leverage = (np.linalg.qr(drift)[0] ** 2).sum(axis=1)[order]
    return order[np.argsort(np.arange(len(order)) / np.maximum(leverage / leverage.mean() / 10, 1))]


def vecchia_rows(
    points: np.ndarray, drift: np.ndarray, most_blocks: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of each block, neighbours first and -1 for none, and how many blocks each stands for.

    The order is cut into scales that double in size, and each scale into compact groups. A group
    is scored given its nearest earlier points. Fine scales hold nearly all the data and say little
    more than a sample of them, so to stay under `most_blocks` only some of their groups are scored.
    """
    from scipy.spatial import KDTree

    order, edges = _order(points, drift), [_SCORED]
    while edges[-1] < len(order):
        edges.append(min(2 * edges[-1], len(order)))
    kept = groups = -(-np.diff(edges) // _SCORED)
    if most_blocks is not None:
        most = max(m for m in range(most_blocks) if np.minimum(groups, m).sum() < most_blocks)
        kept = np.minimum(groups, most)
    blocks = [np.r_[np.full(GIVEN, -1), pad_rows(order[:_SCORED], _SCORED, -1)]]
    for (start, stop), count, scored in zip(pairwise(edges), groups, kept):
        scale = order[start:stop]
        order[start:stop] = scale[KDTree(points[scale], _SCORED, compact_nodes=False).indices]
        tree = KDTree(points[order[:stop]], 32, compact_nodes=False, balanced_tree=False)
        chosen = (np.arange(scored) + 0.5) * count // scored
        for first in start + _SCORED * chosen.astype(int):
            group = order[first : min(first + _SCORED, stop)]
            near = tree.query(points[group], min(2 * GIVEN, stop))[1]
            # Every member's nearest comes before any member's second nearest.
            rank = np.cumsum(near < first, axis=1)[near < first]
            earlier = near[near < first][np.argsort(rank, kind="stable")]
            given = order[earlier[np.sort(np.unique(earlier, return_index=True)[1])[:GIVEN]]]
            blocks.append(np.r_[pad_rows(given, GIVEN, -1), pad_rows(group, _SCORED, -1)])
    return np.array(blocks), np.r_[1.0, np.repeat(groups / kept, kept)]
