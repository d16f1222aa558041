"""JAX's Cholesky, triangular solve and QR, in forms whose `vmap` cannot deadlock a CPU.

A rule for `vmap` hides JAX's own derivatives, so they are written out here. The factorisations are
primitives, because JAX forgets a `custom_jvp` inside a loop that is differentiated twice.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxkrige._numerics.arrays import matmul
from jaxkrige._numerics.control import varying_like, while_loop
from jaxkrige._numerics.platforms import in_turn_on_cpu, is_for_cpu_alone
from jaxkrige._numerics.settings import broadcasting

_SMALL, _MANY = 192, 16  # Rows of a matrix, and right sides.


def lower_root(matrix: Array) -> Array:
    """The Cholesky factor of a symmetric matrix; NaN if it is not positive definite."""
    if len(matrix) == 1:  # As for a constant trend. It spares a call to the library.
        return jnp.where(matrix > 0, jnp.sqrt(matrix), jnp.nan)
    return _plain_root(matrix) if is_for_cpu_alone() else guarded_root(matrix, 0.0)[0]


def guarded_root(matrix: Array, jitter: float) -> tuple[Array, Array]:
    """The Cholesky factor, and the share of its diagonal that the matrix was first given.

    That is `jitter` if the least eigenvalue, on a unit diagonal, is far below it; and otherwise 0.
    """
    root, share = _ROOT.bind(jnp.asarray(matrix), jitter=jitter)
    return root, share[0, 0]


def thin_qr(columns: Array) -> tuple[Array, Array]:
    """Q, `(n, p)`, and R, `(p, p)`."""
    return tuple(_QR.bind(jnp.asarray(columns)))


def substitute(matrix: Array, rhs: Array, lower: bool, trans: bool) -> Array:
    """The solution `(n, m)` under one triangle of `matrix`, or under its transpose."""
    if is_for_cpu_alone():  # The verbs batch no factorisation there, and their tracing is a wait.
        return _plain_solution(lower, trans, matrix, rhs)

    def times(x: Array) -> Array:
        triangle = jnp.tril(matrix) if lower else jnp.triu(matrix)
        return matmul(triangle.T if trans else triangle, x)

    def solve(trans: bool, _: Callable, rhs: Array) -> Array:
        return _solver(lower, trans)(matrix, rhs)

    matrix, rhs = varying_like((), (matrix, rhs))
    return lax.custom_linear_solve(times, rhs, partial(solve, trans), partial(solve, not trans))


def _plain_root(matrix: Array) -> Array:
    return jnp.linalg.cholesky(matrix, symmetrize_input=False)


def _root_and_share(matrix: Array, jitter: float) -> tuple[Array, Array]:
    if not jitter:
        return _plain_root(matrix), jnp.zeros_like(matrix[:1, :1])
    spreads = jnp.sqrt(matrix.diagonal())[:, None]
    probe = spreads * np.random.default_rng(0).normal(size=spreads.shape).astype(matrix.dtype)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share = jnp.where(state[1] < 0, 0, jitter).astype(matrix.dtype)
        root = _plain_root(matrix + share * jnp.diag(matrix.diagonal()))
        # One step of inverse iteration estimates the eigenvalue. NaN fails the comparison.
        whitened = _plain_solution(True, False, root, probe)
        solved = spreads * _plain_solution(True, True, root, whitened)
        return (
            root,
            share,
            (share[0, 0] > 0) | ((whitened**2).sum() > jitter / 4 * (solved**2).sum()),
        )

    first = jnp.zeros_like(matrix), -jnp.ones((1, 1), matrix.dtype), jnp.array(False)
    return while_loop(lambda state: ~state[2], attempt, first)[:2]


def _change_of_root(change: Array, root: Array, share: Array) -> tuple[Array, Array]:
    """dL = L Φ(L⁻¹ dK L⁻ᵀ), where Φ keeps the lower triangle and halves the diagonal."""
    whiten = partial(substitute, root, lower=True, trans=False)
    unit = jnp.eye(len(root), dtype=root.dtype)
    whitened = whiten(whiten(change * (1 + share * unit)).T)
    return matmul(root, jnp.tril(whitened) * (1 - unit / 2)), jnp.zeros_like(share)


def _change_of_qr(change: Array, q: Array, r: Array) -> tuple[Array, Array]:
    """The factors' changes.

    With X = dA R⁻¹, QᵀX is a skew turn of Q, plus a triangle that stretches R.
    """
    change = substitute(r, change.T, lower=False, trans=True).T
    inside = matmul(q.T, change)
    stretch = jnp.triu(inside) + jnp.tril(inside, -1).T
    return change - matmul(q, stretch), matmul(stretch, r)


def _plain_solution(lower: bool, trans: bool, matrix: Array, rhs: Array) -> Array:
    solve = partial(lax.linalg.triangular_solve, matrix, lower=lower)
    if len(matrix) > _SMALL or rhs.shape[1] < _MANY:
        return solve(rhs, left_side=True, transpose_a=trans)
    # From the right, BLAS runs along the right sides, which is quicker for a small matrix.
    return solve(rhs.T, left_side=False, transpose_a=not trans).T


@cache
def _solver(lower: bool, trans: bool) -> Callable[[Array, Array], Array]:
    def as_more_columns(matrix: Array, batch: Array) -> Array:
        # Each right side stays contiguous, which is LAPACK's order.
        solved = solve(matrix, lax.collapse(batch.mT, 0, 2).T)
        return solved.T.reshape(batch.mT.shape).mT

    solve = in_turn_on_cpu(partial(_plain_solution, lower, trans), as_more_columns)
    return solve


def _factorisation(
    name: str, factorise: Callable, derivative: Callable, side: Callable
) -> Primitive:
    """A primitive from matrices `(..., n, p)` to a factor of that shape and a square one.

    Args:
        factorise: For one matrix.
        derivative: From one matrix's change and its two factors to their changes.
        side: From p to the side of the square.
    """
    primitive = Primitive(f"jaxkrige_{name}")
    primitive.multiple_results = True

    def shapes(matrices: Any, **_: Any) -> tuple:
        square = (side(matrices.shape[-1]),) * 2
        return matrices, matrices.update(shape=matrices.shape[:-2] + square)

    @broadcasting
    def jvp(primals: tuple, tangents: tuple, **options: Any) -> tuple:
        factors = primitive.bind(*primals, **options)
        return factors, _for_each(jax.vmap, derivative, *tangents, *factors)

    def batched(args: tuple, axes: tuple, **options: Any) -> tuple:
        return primitive.bind(jnp.moveaxis(args[0], axes[0], 0), **options), (0, 0)

    def lowering(over: Callable) -> Callable:
        def form(matrices: Array, **options: Any) -> tuple:
            return _for_each(over, broadcasting(partial(factorise, **options)), matrices)

        return mlir.lower_fun(form, multiple_results=True)

    def eagerly(matrices: Array, **options: Any) -> list:
        with jax.disable_jit(False):
            return compiled(tuple(options.items()), matrices)

    compiled = jax.jit(lambda options, x: primitive.bind(x, **dict(options)), static_argnums=0)
    primitive.def_impl(eagerly)
    primitive.def_abstract_eval(shapes)
    ad.primitive_jvps[primitive] = jvp
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, lowering(jax.vmap))
    mlir.register_lowering(primitive, lowering(lambda one: partial(lax.map, one)), platform="cpu")
    return primitive


def _for_each(over: Callable, function: Callable, *matrices: Array) -> Any:
    """Apply a function of single matrices across their leading axes, by `vmap` or its like."""
    for _ in matrices[0].shape[:-2]:
        function = over(function)
    return function(*matrices)


_ROOT = _factorisation("cholesky", _root_and_share, _change_of_root, lambda _: 1)
_QR = _factorisation("qr", lambda columns: jnp.linalg.qr(columns)[:], _change_of_qr, lambda p: p)
