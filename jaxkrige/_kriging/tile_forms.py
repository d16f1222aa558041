"""The kriging equations, compressed to what one tile of a grid needs.

Over a small tile the covariance with most data points is smooth, so a Chebyshev interpolant holds
it. Only a few rough points need exact values. With b the basis at a target, and r what the
interpolant misses for the rough points and the trend, the mean is linear in these features and
the variance is c - [r; b]ᵀ Q [r; b]. A tile's Q follows from that of any tile around it, and the
first one from the factorised system.

Taking r as a remainder keeps it small wherever Q is large, so smooth models lose no digits.
Kriging weights fade with distance but α does not, so the mean has its own, higher order.

Forms are built in NumPy. They come in many shapes, so compiling would cost more than their
arithmetic, and padding to one shape would waste most of it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxkrige._kriging.support import Block, cross_covariance
from jaxkrige._kriging.system import System
from jaxkrige._models.base import Model
from jaxkrige._numerics import chebyshev
from jaxkrige._numerics.arrays import is_traced
from jaxkrige._numerics.compiling import serial_jit
from jaxkrige._numerics.pytree import Pytree

_SHAPES = (256, 256), (1024, 64)
_CALL = 30_000  # Entries that take as long as one call.


class Form(Pytree):
    """For k rough points, p trend terms, s nodes for the variance and h for the mean.

    Attributes:
        points, shift: Of the rough points, as in `System`.
        table: Their covariances at the s nodes, and zeros for the trend, `(s, k + p)`.
        quadratic: Q, `(k + p + s, k + p + s)`.
        linear: α and β, `(k + p, columns)`.
        smooth_mean: What all other points add to the mean at the h nodes, `(h, columns)`.
        factor: For the whole system only, W with Q = W diag(1, ..., -1) Wᵀ. There the features are
            not small, and products with Q would lose twice the digits.
    """

    model: Model
    block: Block | None
    points: Any
    shift: Any
    table: Any
    quadratic: Any
    linear: Any
    smooth_mean: Any
    factor: Any = None


class Children(NamedTuple):
    """Tiles inside a form's own, with q probe cells each at which the two are compared.

    Every array has a first axis for the tiles.

    Attributes:
        sites: The child's s variance nodes, then its probes, then its h mean nodes.
        drift: At the probes.
        variance_basis: The parent's, at the variance nodes and probes, `(s + q, parent's s)`.
        probe_basis: The parent's for the mean, at the probes, `(q, parent's h)`.
        mean_bases: The parent's for the mean, at the mean nodes, by axis.
    """

    sites: np.ndarray
    drift: np.ndarray
    variance_basis: np.ndarray
    probe_basis: np.ndarray
    mean_bases: tuple


class Probes(NamedTuple):
    """The child's `exact` features at its probes, and the parent's answers there."""

    exact: np.ndarray
    mean: np.ndarray
    explained: np.ndarray


def whole_form(system: System, block: Block | None, count: int) -> Form:
    """For a system whose first `count` rows are present. W does what `system.whiten` does."""
    from scipy.linalg import get_lapack_funcs

    points, shift, alpha, drift_q, root = (
        np.asarray(array)[:count]
        for array in (system.points, system.shift, system.alpha, system.drift_q, system.cholesky)
    )
    linear = np.vstack([alpha, system.coefficients])
    factor = np.zeros((len(linear), len(linear)), linear.dtype)
    data, trend = factor[:, :count], factor[:, count:]
    data[:count] = get_lapack_funcs("trtri", [root])(root[:, :count].T)[0]
    trend[:count], trend[count:] = -data[:count] @ drift_q, np.linalg.inv(system.drift_r)
    quadratic = data @ data.T
    quadratic -= np.dot(trend, trend.T.copy())
    parts = factor[:0], quadratic, linear, linear[:0]
    return Form(system.model, block, points, shift, *parts, factor)


def narrow(
    parent: Form, children: Children, keeps: Sequence[np.ndarray]
) -> Iterator[tuple[Form, Probes]]:
    """Each child's form, in which the parent's points in its entry of `keeps` stay rough."""
    count, size, dtype = len(parent.points), len(parent.linear), parent.linear.dtype
    tiles, width = children.variance_basis.shape[:2]
    nodes, sites = width - children.drift.shape[1], children.sites
    between = covariances(parent, sites.reshape(-1, sites.shape[-1]), parent.points)
    between = between.reshape(*sites.shape[:2], count)
    # The trend is always a rough feature, so no interpolant needs its values at the nodes.
    exact = np.zeros((tiles, width, size), dtype)
    np.add(between[:, :width], parent.shift, out=exact[..., :count])
    exact[:, nodes:, count:] = children.drift

    smooth = np.tile(parent.linear[:count], (tiles, 1, 1))
    for own, keep in zip(smooth, keeps):
        own[keep] = 0
    smooth_means = between[:, width:] @ smooth + parent.shift[None] @ smooth
    probe_means = exact[:, nodes:] @ parent.linear
    if parent.factor is None:
        features = np.empty((tiles, width, len(parent.quadratic)), dtype)
        np.subtract(exact, _times(children.variance_basis, parent.table), out=features[..., :size])
        features[..., size:] = children.variance_basis
        weighted = _times(features, parent.quadratic)
        probe_means += children.probe_basis @ parent.smooth_mean
        for own, *bases in zip(smooth_means, *children.mean_bases):
            own += chebyshev.interpolate(parent.smooth_mean, bases)
    else:
        features = _times(exact, parent.factor)
        weighted = features.copy()
        weighted[..., count:] *= -1  # The trend adds variance, where the points remove it.
    grams = features @ weighted.swapaxes(1, 2)

    for i, keep in enumerate(keeps):
        rows = np.concatenate([keep, np.arange(count, size)])
        kept, rough = exact[i].take(rows, axis=1), len(rows)
        if parent.factor is None:
            mixed = weighted[i, :nodes].take(rows, axis=1)
        else:
            mixed = weighted[i, :nodes] @ parent.factor[rows].T
        # Gathering at full size and then overwriting the border saves a copy.
        padded = np.concatenate([rows, np.zeros(nodes, int)])
        quadratic = parent.quadratic.take(padded[:, None] * len(parent.quadratic) + padded)
        quadratic[rough:, :rough], quadratic[:rough, rough:] = mixed, mixed.T
        quadratic[rough:, rough:] = grams[i, :nodes, :nodes]
        parts = (kept[:nodes], quadratic, parent.linear[rows], smooth_means[i])
        form = Form(parent.model, parent.block, parent.points[keep], parent.shift[keep], *parts)
        yield form, Probes(kept[nodes:], probe_means[i], grams[i].diagonal()[nodes:])


def _times(batch: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """As one product, so that the matrix is read once."""
    tiles, rows, columns = batch.shape
    return (batch.reshape(-1, columns) @ matrix).reshape(tiles, rows, -1)


def covariances(form: Form, sites: Any, points: Any) -> Any:
    """`(sites, points)`. NumPy arrays go in parts, so that two compiled shapes serve them all."""
    if is_traced(sites):
        return cross_covariance(form.model, sites, points, form.block)

    def cost(shape: tuple[int, int]) -> int:
        calls = -(-len(sites) // shape[0]) * -(-len(points) // shape[1])
        return calls * (shape[0] * shape[1] + _CALL)

    height, width = min(_SHAPES, key=cost)
    found = np.empty((len(sites), len(points)), sites.dtype)
    parts = [
        (found[i : i + height, j : j + width], _compiled(form.model, rows, columns, form.block))
        for (i, rows), (j, columns) in product(_parts(sites, height), _parts(points, width))
    ]
    for window, part in parts:
        window[:] = np.asarray(part)[: window.shape[0], : window.shape[1]]
    return found


def _parts(array: np.ndarray, size: int) -> list[tuple[int, np.ndarray]]:
    starts = range(0, len(array), size)
    return [(i, array.take(np.arange(i, i + size), axis=0, mode="clip")) for i in starts]


# Covariances and blocks are both symmetric, so it does not matter which side is averaged.
_compiled = serial_jit(cross_covariance)
