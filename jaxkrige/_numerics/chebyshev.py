"""Tensor-product interpolation at Chebyshev nodes on [-1, 1]."""

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from jax import Array

from jaxkrige._numerics.arrays import matmul


def nodes(order: int) -> np.ndarray:
    return np.cos(_angles(order))


def basis(positions: np.ndarray, order: int) -> np.ndarray:
    """The weights `(order, ...)` that take values at the nodes to `positions`."""
    series = np.polynomial.chebyshev.chebvander(np.clip(positions, -1, 1), order - 1)
    return np.einsum("...j,jp->p...", series, _to_series(order))


def order_for_wave(phase: float, error: float) -> int:
    """The order that holds cos(phase × u) to within `error`: 2 (phase / 2)^p / p! is its bound."""
    order = 1
    while phase > 0 and order * math.log(phase / 2) - math.lgamma(order + 1) > math.log(error / 2):
        order += 1 + order // 32
    return order


def interpolate(values: Array, bases: Sequence[Array]) -> Array:
    """From columns of node values, `(Πp, r)`, to `(r, *m)`, with a basis `(p, m)` for each axis.

    One axis at a time, this costs p a point rather than Πp.
    """
    for weights in bases:
        values = matmul(values.reshape(len(weights), -1).T, weights)
    return values.reshape(-1, *(weights.shape[1] for weights in bases))


def restrict(values: Array, bases: Sequence[Array]) -> Array:
    """From node values, `(Πp, ...)`, to those of each of Πc smaller tiles: `(Πc, Πq, ...)`.

    Each axis has c tiles with q nodes, and a basis `(c, q, p)`.
    """
    rest, done = values.shape[1:], 1
    for weights in bases:
        flat = weights.reshape(-1, weights.shape[-1])
        values = matmul(flat[None], values.reshape(done, flat.shape[1], -1))
        done *= len(flat)
    counts, orders = ([weights.shape[i] for weights in bases] for i in (0, 1))
    values = values.reshape(*(n for pair in zip(counts, orders) for n in pair), -1)
    order = *range(0, values.ndim - 1, 2), *range(1, values.ndim, 2), values.ndim - 1
    return values.transpose(order).reshape(math.prod(counts), math.prod(orders), *rest)


def restrict_form(matrix: Array, bases: Sequence[Array]) -> Array:
    """B `matrix` Bᵀ for the tensor basis B of each of those tiles, `(Πc, Πq, Πq)`."""

    def kronecker(first: Array, second: Array) -> Array:
        product = first[:, None, :, None, :, None] * second[None, :, None, :, None, :]
        return product.reshape(np.multiply(first.shape, second.shape))

    whole = reduce(kronecker, bases)
    return matmul(matmul(whole, matrix), whole.mT)


def tensor_basis(bases: Sequence[Any]) -> Any:
    """At scattered positions, `(Πp, ...)`, from one `(p, ...)` for each axis."""

    def kronecker(first: Any, second: Any) -> Any:
        product = first[:, None] * second[None]
        return product.reshape(-1, *product.shape[2:])

    return reduce(kronecker, bases)


def quadratic_form(matrix: Array, bases: Sequence[Array]) -> Array:
    """bᵀ `matrix` b for each column b of the tensor basis, `(*m)`, without building it."""
    orders = [len(weights) for weights in bases]
    paired = [axis + side * len(orders) for axis in range(len(orders)) for side in (0, 1)]
    values = matrix.reshape(orders * 2).transpose(paired).reshape(-1, 1)
    return interpolate(values, [tensor_basis([weights, weights]) for weights in bases])[0]


def _angles(order: int) -> np.ndarray:
    return np.pi * (np.arange(order) + 0.5) / order


@cache
def _to_series(order: int) -> np.ndarray:
    degrees = np.arange(order)[:, None]
    return np.where(degrees == 0, 1, 2) * np.cos(degrees * _angles(order)) / order
