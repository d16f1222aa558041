"""Tensor-product interpolation at Chebyshev nodes on [-1, 1]."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
from jax import Array

from jaxkrige._numerics.arrays import matmul, namespace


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


def interpolate(values: Array, bases: Sequence[Array]) -> Array:
    """From rows of node values, `(r, Πp)`, to `(r, Πm)`, with a basis `(m, p)` for each axis.

    One axis at a time, this costs p a point rather than Πp.
    """
    xp = namespace(values)
    result = values.reshape(len(values), *(weights.shape[1] for weights in bases))
    for axis, weights in enumerate(bases, start=1):
        lines = xp.moveaxis(result, axis, -1)
        product = matmul(lines.reshape(-1, lines.shape[-1]), weights.T)
        result = xp.moveaxis(product.reshape(*lines.shape[:-1], -1), -1, axis)
    return result.reshape(len(values), math.prod(len(weights) for weights in bases))


def tensor_basis(bases: Sequence[np.ndarray]) -> np.ndarray:
    """The whole basis, `(batch, Πm, Πp)`, from one `(batch, m, p)` for each axis."""

    def kronecker(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        product = a[:, :, None, :, None] * b[:, None, :, None, :]
        return product.reshape(len(a), a.shape[1] * b.shape[1], a.shape[2] * b.shape[2])

    return reduce(kronecker, bases)


def quadratic_form(matrix: Array, bases: Sequence[Array]) -> Array:
    """bᵀ `matrix` b for each column b of the tensor basis, `(Πm,)`, without building it."""
    orders = [weights.shape[1] for weights in bases]
    paired = [axis + side * len(orders) for axis in range(len(orders)) for side in (0, 1)]
    products = [(w[:, :, None] * w[:, None, :]).reshape(len(w), -1) for w in bases]
    return interpolate(matrix.reshape(orders * 2).transpose(paired).reshape(1, -1), products)[0]


def _angles(order: int) -> np.ndarray:
    return np.pi * (np.arange(order) + 0.5) / max(order, 1)


@cache
def _to_series(order: int) -> np.ndarray:
    degrees = np.arange(order)[:, None]
    return np.where(degrees == 0, 1, 2) * np.cos(degrees * _angles(order)) / max(order, 1)
