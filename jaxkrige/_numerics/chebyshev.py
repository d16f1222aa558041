"""Tensor-product interpolation at Chebyshev nodes on [-1, 1]."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from jax import Array, lax

from jaxkrige._numerics.arrays import matmul, module_of, summed

_UNROLLED = 12  # The most terms of a sum that are worth compiling one by one.


def nodes(order: int) -> np.ndarray:
    return np.cos(_angles(order))


def basis(positions: Any, order: int) -> Any:
    """The weights `(order, ...)` that take values at the nodes to `positions`."""
    shape, angles = (order, *[1] * positions.ndim), _angles(order)
    at, weights = np.cos(angles), (-1) ** np.arange(order) * np.sin(angles)
    gaps = positions - at.astype(positions.dtype).reshape(shape)
    # The barycentric formula. At a node, that node's term swamps the rest.
    gaps += 1e-30
    terms = weights.astype(gaps.dtype).reshape(shape) / gaps
    terms *= 1 / summed(terms)
    return terms


def order_for_wave(phase: float, error: float) -> int:
    """The order that holds cos(phase × u) to within `error`: 2 (phase / 2)^p / p! is its bound."""
    order = 1
    while phase > 0 and order * math.log(phase / 2) - math.lgamma(order + 1) > math.log(error / 2):
        order += 1 + order // 32
    return order


def interpolate(values: Array, bases: Sequence[Array], cells: tuple[int, ...]) -> Array:
    """Interpolate columns of node values, `(Πp, r)`, to `(r, *cells)`, with a basis `(p, m)` an
    axis.

    The `cells` are a lattice, or else one run of scattered positions. On a lattice it goes one axis
    at a time, which costs p a point rather than Πp.
    """
    if len(cells) == len(bases):
        for weights in bases:
            values = matmul(values.reshape(len(weights), -1).T, weights)
        return values.reshape(-1, *cells)
    first, *others = bases
    if values.shape[1] > len(first):
        return matmul(values.T, tensor_basis(bases))
    rest = tensor_basis(others)
    partly = matmul(values.reshape(len(first), -1).T, first).reshape(len(rest), -1, *cells)
    return summed(partly * rest[:, None])


def interpolant(values: Array, bases: Sequence[Array], cells: tuple[int, ...]) -> Callable:
    """A function that finishes `interpolate` for one of several sets of `values`, `(Πp, sets, r)`.

    On a lattice it is a short sum over the last axis, which XLA joins to the loop that reads it.
    """
    (*others, last), sets, flat = bases, values.shape[1], values.reshape(len(values), -1)
    if len(cells) < len(bases) or len(last) > _UNROLLED:
        return interpolate(flat, bases, cells).reshape(sets, -1, *cells).__getitem__
    partly = interpolate(flat, others, cells[:-1]).reshape(len(last), sets, -1, *cells[:-1], 1)
    return lambda own: reduce(lax.add, (partly[p, own] * last[p] for p in range(len(last))))


def restrict(values: Array, bases: Sequence[Array]) -> Array:
    """Carry node values, `(c or 1, Πp, ...)`, to the nodes of c smaller tiles: `(c, Πq, ...)`.

    Each axis has a basis `(c, q, p)`.
    """
    rest, done = values.shape[2:], 1
    for weights in bases:
        count, _, order = weights.shape
        if len(values) * done == 1:
            values = matmul(weights.reshape(-1, order), values.reshape(order, -1))
        else:  # Left to broadcast for itself, a product in XLA would transpose its operands.
            each = module_of(weights).broadcast_to(
                weights[:, None], (count, done, *weights.shape[1:])
            )
            values = matmul(each, values.reshape(count, done, order, -1))
        done *= weights.shape[1]
    return values.reshape(count, done, *rest)


def tensor_basis(bases: Sequence[Any]) -> Any:
    """The product basis at scattered positions, `(Πp, ...)`, from one `(p, ...)` for each axis."""

    def kronecker(first: Any, second: Any) -> Any:
        product = first[:, None] * second[None]
        return product.reshape(-1, *product.shape[2:])

    return reduce(kronecker, bases)


def quadratic_form(matrix: Array, bases: Sequence[Array], cells: tuple[int, ...]) -> Array:
    """bᵀ `matrix` b for the tensor basis b at each of `cells`, which are as for `interpolate`."""
    if len(cells) < len(bases):
        whole = tensor_basis(bases)
        return summed(whole * matmul(matrix, whole))
    orders = [len(weights) for weights in bases]
    paired = [axis + side * len(orders) for axis in range(len(orders)) for side in (0, 1)]
    values = matrix.reshape(orders * 2).transpose(paired).reshape(-1, 1)
    return interpolate(values, [tensor_basis([weights, weights]) for weights in bases], cells)[0]


def _angles(order: int) -> np.ndarray:
    return np.pi * (np.arange(order) + 0.5) / order
