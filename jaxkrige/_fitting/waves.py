"""A score test of whether a moving average might improve a fitted mixture.

At heights of zero the likelihood's gradient in the heights is zero, but that in the covariances at
the knots is not. Along heights h the deviance then changes by hᵀA h, for a Toeplitz matrix A, so
the eigenvectors of A are the shapes worth trying.
"""

import math
from itertools import product

import numpy as np
from scipy.sparse import coo_array

from jaxkrige._fitting.mixture import PIECES, Family
from jaxkrige._fitting.scoring import Visit, Whitened
from jaxkrige._numerics import in_threads

_SHAPES_TRIED = 3


def likeliest_heights(visit: Visit, family: Family) -> tuple[np.ndarray, float]:
    """Heights to start a search from, as parameters, and the fall in cost that they promise."""
    pieces, dim = PIECES[family.dim], family.dim
    knots = (2 * pieces + 1,) * dim

    def of_chunk(chunk: Whitened) -> tuple[np.ndarray, np.ndarray]:
        cotangent, probes = visit.pull(chunk)
        block, row, column, knot, share = _shares(chunk, family.box, pieces)
        slopes = np.bincount(knot, share * cotangent[block, row, column], math.prod(knots))
        count, rows, _ = probes.shape
        places = (block * rows + row) * len(slopes) + knot, block * rows + column
        spread = coo_array((share, places), (count * rows * len(slopes), count * rows))
        products = (spread @ probes.reshape(count * rows, -1)).reshape(count, rows, len(slopes), -1)
        return slopes, chunk.response(products.mT)

    slopes, responses = zip(*in_threads(of_chunk, visit.chunks))
    slope, response = np.sum(slopes, axis=0), np.concatenate(responses)
    boxes = np.indices((pieces,) * dim).reshape(dim, -1)
    between = np.ravel_multi_index(tuple(boxes[:, None] - boxes[..., None] + pieces), knots)
    unit = family.box**dim * family.height_unit**2
    best = np.zeros(pieces**dim), 0.0
    for shape in np.linalg.eigh(slope[between] + slope[between].T)[1].T[:_SHAPES_TRIED]:
        table = unit * np.bincount(between.ravel(), np.outer(shape, shape).ravel(), len(slope))
        amount, fall = visit.promise(slope @ table + family.caution / 2, response @ table)
        best = max(best, (math.sqrt(amount) * shape, fall), key=lambda found: found[1])
    return best


def _shares(chunk: Whitened, box: float, pieces: int) -> tuple[np.ndarray, ...]:
    """List each near pair of sites with every knot around its lag, and that knot's weight."""
    axes = np.moveaxis(chunk.blocks.sample.points, -1, 0) / box
    present = chunk.blocks.sample.present
    lags = [axis[:, :, None] - axis[:, None] for axis in axes]
    near = present[:, :, None] & present[:, None]
    for lag in lags:
        near &= abs(lag) < pieces
    positions = [lag[near] + pieces for lag in lags]
    below = [np.minimum(position.astype(int), 2 * pieces - 1) for position in positions]
    knots, shares = [], []
    for corner in product((0, 1), repeat=len(lags)):
        ends = [first + step for first, step in zip(below, corner)]
        knots.append(np.ravel_multi_index(ends, (2 * pieces + 1,) * len(lags)))
        shares.append(math.prod(1 - abs(at - end) for at, end in zip(positions, ends)))
    pairs = (np.tile(index, len(knots)) for index in np.nonzero(near))
    return *pairs, np.concatenate(knots), np.concatenate(shares)
