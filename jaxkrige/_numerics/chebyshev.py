"""Tensor-product interpolation at Chebyshev nodes on [-1, 1]."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from jaxkrige._numerics.arrays import matmul


def nodes(order: int) -> np.ndarray:
    return np.cos(_angles(order))


def basis(positions: np.ndarray, order: int) -> np.ndarray:
    """The weights `(..., order)` that take values at the nodes to `positions`."""
    angles = np.arccos(np.clip(positions, -1, 1))
    return np.cos(angles[..., None] * np.arange(order)) @ _to_series(order)


def order_for_wave(phase: float, error: float) -> int:
    """The order that holds cos(phase × u) to within `error`: 2 (phase / 2)^p / p! is its bound."""
    order = 1
    while phase > 0 and order * math.log(phase / 2) - math.lgamma(order + 1) > math.log(error / 2):
        order += 1 + order // 32
    return order


def interpolate(values: Any, bases: Sequence[Any]) -> Any:
    """From columns of node values, `(Πp, r)`, to `(Πm, r)`, with a basis `(m, p)` for each axis.

    One axis at a time, this costs p a point rather than Πp.
    """
    orders, columns = [weights.shape[1] for weights in bases], values.shape[1]
    width, result = columns, values
    for axis in reversed(range(len(bases))):
        batch = (math.prod(orders[:axis]),) if axis else ()
        result = matmul(bases[axis], result.reshape(*batch, orders[axis], width))
        width *= len(bases[axis])
    return result.reshape(-1, columns)


def tensor_basis(bases: Sequence[np.ndarray]) -> np.ndarray:
    """The whole basis, `(batch, Πm, Πp)`, from one `(batch, m, p)` for each axis."""

    def kronecker(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        product = a[:, :, None, :, None] * b[:, None, :, None, :]
        return product.reshape(len(a), a.shape[1] * b.shape[1], a.shape[2] * b.shape[2])

    return reduce(kronecker, bases)


def quadratic_form(matrix: Any, bases: Sequence[Any]) -> Any:
    """bᵀ `matrix` b for each column b of the tensor basis, `(Πm,)`, without building it."""
    orders = [weights.shape[1] for weights in bases]
    paired = [axis + side * len(orders) for axis in range(len(orders)) for side in (0, 1)]
    values = matrix.reshape(orders * 2).transpose(paired).reshape(-1, 1)
    return interpolate(values, [products(weights) for weights in bases])[:, 0]


def products(weights: Any) -> Any:
    """Of every pair of a basis's columns, `(m, p²)`."""
    return (weights[:, :, None] * weights[:, None, :]).reshape(len(weights), -1)


def _angles(order: int) -> np.ndarray:
    return np.pi * (np.arange(order) + 0.5) / max(order, 1)


@cache
def _to_series(order: int) -> np.ndarray:
    degrees = np.arange(order)[:, None]
    return np.where(degrees == 0, 1, 2) * np.cos(degrees * _angles(order)) / max(order, 1)
