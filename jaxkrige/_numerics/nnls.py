"""Non-negative least squares.

Projected gradient proposes a face of the orthant: the variables that are free to be positive.
Alone it stalls on badly conditioned problems, so exact solves on the face follow, freeing and
binding variables (Lawson and Hanson's rule) until the Kuhn-Tucker conditions hold.

A face is held as min(m, n) slots of column numbers, used slots first; n marks an empty one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxkrige._numerics.arrays import matmul
from jaxkrige._numerics.pytree import Pytree
from jaxkrige._numerics.settings import broadcasting

_GRADIENT_STEPS = 30


class NNLSResult(Pytree):
    """The solution `x` (n,), whether it meets the Kuhn-Tucker conditions, and ‖matrix x - rhs‖."""

    x: Array
    converged: Array
    residual_norm: Array


@broadcasting
def nnls(matrix: ArrayLike, rhs: ArrayLike, *, start: ArrayLike | None = None) -> NNLSResult:
    """Minimise ‖matrix x - rhs‖ over x ≥ 0, for `matrix` (m, n) of any rank and `rhs` (m,).

    `start` (n,) is the solution of a nearby problem, and saves most of the work. The positive
    entries of x belong to independent columns. Derivatives in `matrix` and `rhs` hold that set
    fixed, so they are exact wherever a small change leaves it alone. Input that is not finite
    gives NaN, with `converged` false.
    """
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
    return _nnls(matrix.astype(dtype), rhs.astype(dtype), start)


def safe_norm(x: Array) -> Array:
    """The length along the last axis, free of overflow, and with derivative 0 at 0."""
    size = lax.stop_gradient(jnp.abs(x).max(-1))
    squares = jnp.sum((x / jnp.where(size == 0, 1, size)[..., None]) ** 2, -1)
    return size * jnp.sqrt(jnp.where(size == 0, 1, squares))


@jax.jit
def _nnls(matrix: Array, rhs: Array, start: Array | None) -> NNLSResult:
    x, _, converged = _solution(matrix, rhs, start)
    return NNLSResult(x, converged, safe_norm(matmul(matrix, x) - rhs))


def _in_turn_on_cpu(function: Callable) -> Callable:
    """Make vmap a loop on CPUs.

    There, a batch in lockstep waits for its slowest member at every step, and batched LAPACK
    calls can deadlock when several threads make them.
    """
    function = jax.jit(function)
    return lambda *args: lax.platform_dependent(
        *args, cpu=sequential_vmap(function), default=function
    )


def _take(array: Array, slots: Array) -> Array:
    return array.at[slots].get(mode="fill", fill_value=0)


def _spread(values: Array, slots: Array, n: int) -> Array:
    return jnp.zeros(n, values.dtype).at[slots].add(values, mode="drop")


def _triangle(columns: Array, rhs: Array) -> Array:
    """R of the QR factorisation of [columns.T, rhs]; its last column is Q' rhs."""
    return jnp.triu(jnp.linalg.qr(jnp.vstack([columns, rhs]).T, mode="raw")[0].T)


def _propose_face(columns: Array, rhs: Array, size: int) -> Array:
    """The largest positive entries after some accelerated projected gradient steps."""
    # The product of the 1-norm and the infinity-norm bounds the largest curvature.
    curvature = jnp.abs(columns).sum(0).max() * jnp.abs(columns).sum(1).max()
    rate = 1 / jnp.clip(curvature, 1, len(columns))

    def step(pair: tuple[Array, Array], momentum: Array) -> tuple[tuple[Array, Array], None]:
        x, previous = pair
        ahead = x + momentum * (x - previous)
        return (
            jnp.maximum(ahead + rate * matmul(columns, rhs - matmul(ahead, columns)), 0),
            x,
        ), None

    zeros, count = jnp.zeros_like(columns[:, 0]), jnp.arange(_GRADIENT_STEPS, dtype=rhs.dtype)
    (x, _), _ = lax.scan(step, (zeros, zeros), count / (count + 3))
    largest, slots = lax.top_k(x, size)
    return jnp.where(largest > 0, slots, len(x))


class _Search(NamedTuple):
    slots: Array
    x: Array  # By slot, and always feasible.
    entering: Array  # The column freed by the last step, or n.
    refused: Array  # Columns that rounding made look useful, barred until the next real move.
    done: Array
    steps: Array


def _rounding(x: Array) -> Array:
    """The error in a gradient entry, when the columns and the right side have length 1."""
    return 4 * jnp.finfo(x.dtype).eps * (1 + x.sum())


def _improve(columns: Array, rhs: Array, search: _Search) -> _Search:
    """Solve on the face. Free one more variable if that is feasible; if not, bind some."""
    slots, x = search.slots, search.x
    n, size = len(columns), len(slots)
    used, face = slots < n, _take(columns, slots)
    triangle = _triangle(face, rhs)[:size]
    solid = jnp.abs(jnp.diagonal(triangle)) > 16 * jnp.finfo(x.dtype).eps
    square = jnp.where(solid[:, None] & solid, triangle[:, :-1], jnp.eye(size, dtype=x.dtype))
    # A column that depends on earlier ones gets 0, and so leaves the face.
    target = solve_triangular(square, jnp.where(solid, triangle[:, -1], 0))

    blocking = used & ~(target > 0)
    reach = jnp.where(blocking, jnp.where(x > 0, x / (x - target), 0), 2)
    fraction = reach.min()
    feasible = fraction > 1
    x = jnp.where(feasible, target, jnp.maximum(x + fraction * (target - x), 0))
    kept = used & ~(blocking & (reach <= fraction))

    bounced = jnp.any(blocking & (slots == search.entering))
    column = jnp.arange(n, dtype=slots.dtype)
    refused = jnp.where(
        bounced,
        search.refused | (column == search.entering),
        search.refused & (search.entering == n),
    )
    descent = matmul(columns, rhs - matmul(x, face))
    descent = jnp.where(refused, 0, descent).at[slots].set(0, mode="drop")
    best = jnp.argmax(descent).astype(slots.dtype)
    frees = feasible & (descent[best] > _rounding(x)) & ~used[-1]
    entering = jnp.where(frees, best, n)

    place = jnp.where(kept, jnp.cumsum(kept) - 1, size)
    slots = jnp.where(jnp.arange(size) == kept.sum(), entering, n).at[place].set(slots, mode="drop")
    x = _spread(x, place, size)
    return _Search(slots, x, entering, refused, feasible & ~frees, search.steps + 1)


@_in_turn_on_cpu
def _search(matrix: Array, rhs: Array, start: Array | None) -> tuple[Array, Array, Array]:
    m, n = matrix.shape
    size = min(m, n)
    lengths, scale = safe_norm(matrix.T), safe_norm(rhs)
    finite = jnp.isfinite(lengths).all() & jnp.isfinite(scale)
    lengths, scale = jnp.where(lengths > 0, lengths, 1), jnp.where(scale > 0, scale, 1)
    columns, rhs = matrix.T / lengths[:, None], rhs / scale
    if m > 2 * n:
        triangle = _triangle(columns, rhs)[:n]
        columns, rhs = triangle[:, :-1].T, triangle[:, -1]

    if start is None:
        # From zero, the first steps bind all the wrong guesses at once.
        slots, x = _propose_face(columns, rhs, size), jnp.zeros(size, rhs.dtype)
    else:
        start = start * lengths / scale
        (slots,) = jnp.nonzero((start > 0) & jnp.isfinite(start), size=size, fill_value=n)
        slots, x = slots.astype(jnp.int32), _take(start, slots)
    search = lax.while_loop(
        lambda search: ~search.done & (search.steps < 100 + 10 * (n + size)),
        lambda search: _improve(columns, rhs, search),
        _Search(slots, x, jnp.int32(n), jnp.zeros(n, bool), ~finite, jnp.int32(0)),
    )

    x = _spread(search.x, search.slots, n)
    descent = matmul(columns, rhs - matmul(x, columns))
    violation = jnp.where(x > 0, jnp.abs(descent), descent).max()
    converged = finite & (violation <= 32 * _rounding(x))
    return jnp.where(finite, x * scale / lengths, jnp.nan), search.slots, converged


@jax.custom_jvp
def _solution(matrix: Array, rhs: Array, start: Array | None) -> tuple[Array, Array, Array]:
    return _search(matrix, rhs, start)


@_solution.defjvp
@broadcasting
def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Differentiate the face's normal equations, A'(b - A x) = 0."""
    (matrix, rhs, _), (dmatrix, drhs, _) = primals, tangents
    x, slots, converged = _solution(*primals)
    inverse = _pseudo_inverse(_take(matrix.T, slots).T)
    turn = _take(matmul(rhs - matmul(matrix, x), dmatrix), slots)
    dx = matmul(inverse, drhs - matmul(dmatrix, x) + matmul(turn, inverse))
    fixed: list[Any] = [jnp.zeros_like(part, jax.dtypes.float0) for part in (slots, converged)]
    return (x, slots, converged), (_spread(dx, slots, len(x)), *fixed)


@_in_turn_on_cpu
def _invert_face(face: Array) -> Array:
    q, r = jnp.linalg.qr(face)
    empty = jnp.diagonal(r) == 0
    return solve_triangular(r + jnp.diag(empty.astype(r.dtype)), jnp.where(empty[:, None], 0, q.T))


@jax.custom_jvp
def _pseudo_inverse(face: Array) -> Array:
    """For independent columns followed by zero ones. Its own rule gives higher derivatives."""
    return _invert_face(face)


@_pseudo_inverse.defjvp
@broadcasting
def _pseudo_inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (face,), (dface,) = primals, tangents
    inverse = _pseudo_inverse(face)
    outside = dface.T - matmul(matmul(dface.T, face), inverse)
    return inverse, matmul(matmul(inverse, inverse.T), outside) - matmul(
        matmul(inverse, dface), inverse
    )
