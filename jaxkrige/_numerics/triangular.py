"""Triangular factors and their uses, for JAX arrays or for NumPy ones, which need no compiling."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxkrige._numerics import factors, lapack
from jaxkrige._numerics.arrays import matmul, on_host

_PANEL = 128  # Columns that stay in the cache together.


def cholesky(matrix: Any) -> Any:
    """The lower factor of a symmetric matrix; NaN if it is not positive definite."""
    if not on_host(matrix):
        return factors.lower_root(matrix)
    root = np.array(matrix.T, order="F")
    if not lapack.potrf(root):
        return np.full_like(root, np.nan)
    for start in range(0, len(root), _PANEL):
        columns = slice(start, start + _PANEL)
        root[:start, columns], root[columns, columns] = 0, np.tril(root[columns, columns])
    return root


def solve_triangular(matrix: Any, rhs: Any, *, lower: bool = False, trans: int = 0) -> Any:
    """The solution of `matrix` x = `rhs`, or of its transpose's system if `trans` is 1."""
    if len(matrix) < 2:  # XLA also miscompiles a solve of no size.
        return rhs / matrix.reshape(len(matrix), *[1] * (rhs.ndim - 1))
    if not on_host(matrix):
        columns = jnp.asarray(rhs, matrix.dtype).reshape(len(rhs), math.prod(rhs.shape[1:]))
        return factors.substitute(matrix, columns, lower, bool(trans)).reshape(rhs.shape)
    if not matrix.flags.f_contiguous:
        matrix, lower, trans = matrix.T, not lower, 1 - trans
    solution = np.array(rhs, matrix.dtype, order="F")
    lapack.trsm(np.asfortranarray(matrix), solution, lower, bool(trans))
    return solution


def qr(columns: Any) -> tuple[Any, Any]:
    """The thin QR factors of a matrix."""
    if on_host(columns):
        return np.linalg.qr(columns)[:]
    # More columns than rows cannot be independent, which the zeros on R's diagonal then show.
    spare = max(columns.shape[1] - len(columns), 0)
    q, r = factors.thin_qr(jnp.pad(columns, ((0, spare), (0, 0))))
    return q[: len(columns)], r


def inverse_from_root(root: Any, whole: int) -> Any:
    """K⁻¹ from L. By halves, down to `whole` rows, it takes a third of the operations."""
    if on_host(root):
        inverse = np.array(root, order="F")
        return _mirrored(inverse).T if lapack.potri(inverse) else np.full_like(inverse, np.nan)
    if len(root) <= whole:
        whitener = solve_triangular(root.T, jnp.eye(len(root), dtype=root.dtype))
        return matmul(whitener, whitener.T)
    half = len(root) // 2
    regression = solve_triangular(root[:half, :half].T, root[half:, :half].T)
    last = inverse_from_root(root[half:, half:], whole)
    mixed = -matmul(regression, last)
    first = inverse_from_root(root[:half, :half], whole) - matmul(mixed, regression.T)
    return jnp.block([[first, mixed], [mixed.T, last]])


def _mirrored(lower: np.ndarray) -> np.ndarray:
    """Make a lower triangle symmetric in place."""
    for start in range(0, len(lower), _PANEL):
        rows = slice(start, start + _PANEL)
        lower[rows, rows] += np.tril(lower[rows, rows], -1).T
        lower[rows, rows.stop :] = lower[rows.stop :, rows].T
    return lower
