"""Non-negative least squares: the choice of a method, the scaling, and the derivatives.

Both methods stop on the Kuhn-Tucker conditions, to rounding.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkrige._numerics.active_set import active_set
from jaxkrige._numerics.arrays import matmul
from jaxkrige._numerics.platforms import by_platform, in_turn_on_cpu
from jaxkrige._numerics.projected_gradient import (
    projected_gradient,
    rounding_in_gradient,
    violation,
)
from jaxkrige._numerics.pytree import Pytree
from jaxkrige._numerics.settings import broadcasting


class NNLSResult(Pytree):
    """The solution `x` (n,), whether it meets the Kuhn-Tucker conditions, and ‖matrix x - rhs‖."""

    x: Array
    converged: Array
    residual_norm: Array


@broadcasting
def nnls(
    matrix: ArrayLike, rhs: ArrayLike, *, start: ArrayLike | None = None, method: str | None = None
) -> NNLSResult:
    """Minimise ‖matrix x - rhs‖ over x ≥ 0, for `matrix` (m, n) of any rank and `rhs` (m,).

    Derivatives in `matrix` and `rhs` hold the set of positive entries fixed, so they are exact
    wherever a small change leaves it alone. Input that is not finite gives NaN, with `converged`
    false.

    Args:
        start: The solution of a nearby problem, (n,), which saves most of the work.
        method: `"active-set"` solves exactly on each face, and its positive entries belong to
            independent columns. `"projected-gradient"` takes only matrix products, so it suits
            batches. None is the first on a CPU, and the second on any other device.
    """
    check_method(method)
    matrix, rhs = jnp.asarray(matrix), jnp.asarray(rhs)
    if matrix.ndim != 2 or rhs.shape != matrix.shape[:1] or matrix.size == 0:
        raise ValueError(
            f"matrix has shape {matrix.shape} and rhs {rhs.shape}: pass (m, n) and (m,) with m and "
            "n at least 1, and use jax.vmap for several problems."
        )
    dtype = jnp.result_type(matrix, rhs, float)
    if dtype not in (jnp.float32, jnp.float64):
        raise ValueError(f"nnls cannot work in {dtype}: pass float32 or float64 arrays.")
    if start is not None:
        start = jnp.asarray(start, dtype)
        if start.shape != matrix.shape[1:]:
            raise ValueError(
                f"start has shape {start.shape}: pass one value a column, {matrix.shape[1:]}."
            )
    return _nnls(matrix.astype(dtype), rhs.astype(dtype), start, method)


def check_method(method: str | None) -> None:
    if method is not None and method not in _SOLVERS:
        raise ValueError(f"Unknown method {method!r}. Use 'active-set' or 'projected-gradient'.")


def safe_norm(x: Array) -> Array:
    """The length along the last axis, free of overflow, and with derivative 0 at 0."""
    size = lax.stop_gradient(jnp.abs(x).max(-1))
    squares = jnp.sum((x / jnp.where(size == 0, 1, size)[..., None]) ** 2, -1)
    return size * jnp.sqrt(jnp.where(size == 0, 1, squares))


@partial(jax.jit, static_argnums=3)
def _nnls(matrix: Array, rhs: Array, start: Array | None, method: str | None) -> NNLSResult:
    x, converged = _solution(method, matrix, rhs, start)
    return NNLSResult(x, converged, safe_norm(matmul(matrix, x) - rhs))


_SOLVERS = {
    "active-set": in_turn_on_cpu(active_set),
    "projected-gradient": in_turn_on_cpu(projected_gradient),
}


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(
    method: str | None, matrix: Array, rhs: Array, start: Array | None
) -> tuple[Array, Array]:
    lengths, scale = safe_norm(matrix.T), safe_norm(rhs)
    finite = jnp.isfinite(lengths).all() & jnp.isfinite(scale)
    lengths, scale = jnp.where(lengths > 0, lengths, 1), jnp.where(scale > 0, scale, 1)
    columns, rhs = matrix.T / lengths[:, None], rhs / scale
    if start is None:
        start = jnp.zeros_like(lengths)
    else:
        start = _tamed(start * lengths / scale, columns, rhs)
    solve = _SOLVERS[method] if method else partial(by_platform, *_SOLVERS.values())
    x = solve(columns, rhs, start)
    descent = matmul(columns, rhs - matmul(x, columns))
    converged = finite & (violation(x, descent) <= 32 * rounding_in_gradient(x))
    return jnp.where(finite, x * scale / lengths, jnp.nan), converged


def _tamed(start: Array, columns: Array, rhs: Array) -> Array:
    """The start, made feasible and shrunk to the multiple of it that fits best.

    No step shrinks the part of x that the matrix cannot see, and a large x has coarse rounding.
    """
    start = jnp.where((start > 0) & jnp.isfinite(start), start, 0)
    fitted = matmul(start, columns)
    return start * jnp.nan_to_num((fitted * rhs).sum() / (fitted**2).sum()).clip(0, 1)


@_solution.defjvp
@broadcasting
def _solution_jvp(method: str | None, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Differentiate the face's normal equations, Aᵀ(b - A x) = 0."""
    (matrix, rhs, _), (dmatrix, drhs, _) = primals, tangents
    x, converged = _solution(method, *primals)
    lengths = lax.stop_gradient(jnp.where(x > 0, safe_norm(matrix.T), 1))
    on_face = jnp.where(x > 0, 1 / lengths, 0)
    inverse = on_face[:, None] * _pseudo_inverse(matrix * on_face)
    turn = matmul(rhs - matmul(matrix, x), dmatrix)
    dx = matmul(inverse, drhs - matmul(dmatrix, x) + matmul(turn, inverse))
    fixed: Any = jax.custom_derivatives.zero_from_primal(converged)
    return (x, converged), (dx * jnp.where(jnp.isnan(x), jnp.nan, 1), fixed)


@in_turn_on_cpu
@jax.default_matmul_precision("highest")
def _invert_face(face: Array) -> Array:
    return jnp.linalg.pinv(face, rtol=16 * jnp.finfo(face.dtype).eps)


@jax.custom_jvp
def _pseudo_inverse(face: Array) -> Array:
    """The pseudo-inverse, with a rule of its own that gives the solution's higher derivatives."""
    return _invert_face(face)


@_pseudo_inverse.defjvp
@broadcasting
def _pseudo_inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Golub and Pereyra's derivative, for a matrix whose rank does not change."""
    (face,), (dface,) = primals, tangents
    inverse = _pseudo_inverse(face)
    turned = matmul(inverse.T, dface.T)
    outside = matmul(inverse, turned - matmul(matmul(turned, face), inverse))
    turned = matmul(dface.T, matmul(inverse.T, inverse))
    unseen = turned - matmul(inverse, matmul(face, turned))
    return inverse, outside + unseen - matmul(inverse, matmul(dface, inverse))
