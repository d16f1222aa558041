"""Non-negative least squares by Lawson and Hanson's active set.

Exact solves on a face of the orthant free and bind variables until the Kuhn-Tucker conditions
hold. A face is held as min(m, n) slots of column numbers, used slots first; n marks an empty one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxkrige._numerics.arrays import matmul
from jaxkrige._numerics.control import while_loop
from jaxkrige._numerics.projected_gradient import rounding_in_gradient


def active_set(columns: Array, rhs: Array, start: Array) -> Array:
    """The solution `(n,)`, from a feasible `start`, for columns `(n, m)` and `rhs` of length 1."""
    n, m = columns.shape
    size = min(m, n)
    if m > 2 * n:
        triangle = _triangle(columns, rhs)[:n]
        columns, rhs = triangle[:, :-1].T, triangle[:, -1]
    slots = jnp.nonzero(start > 0, size=size, fill_value=n)[0].astype(jnp.int32)
    hopeless = jnp.isnan(columns).any() | jnp.isnan(rhs).any()
    afresh = jnp.int32(n), jnp.zeros(n, bool), jnp.bool(True), hopeless, jnp.int32(0)
    search = while_loop(
        lambda search: ~search.done & (search.steps < 100 + 10 * (n + size)),
        lambda search: _improve(columns, rhs, search),
        _Search(slots, _take(start, slots), *afresh),
    )
    return _spread(search.x, search.slots, n)


class _Search(NamedTuple):
    slots: Array
    x: Array  # By slot, and always feasible.
    entering: Array  # The column freed by the last step, or n.
    refused: Array  # Columns that rounding made look useful, barred until the next real move.
    inherited: Array  # The face is still the start's, whose columns may depend on each other.
    done: Array
    steps: Array


def _improve(columns: Array, rhs: Array, search: _Search) -> _Search:
    """Solve on the face. Free one more variable if that is feasible; if not, bind some."""
    slots, x = search.slots, search.x
    n, size = len(columns), len(slots)
    used, face = slots < n, _take(columns, slots)
    triangle = _triangle(face, rhs)[:size]
    eps = jnp.finfo(x.dtype).eps
    solid = jnp.abs(jnp.diagonal(triangle)) > jnp.where(search.inherited, eps ** (2 / 3), 16 * eps)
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
    frees = feasible & (descent[best] > rounding_in_gradient(x)) & ~used[-1]
    entering = jnp.where(frees, best, n)

    place = jnp.where(kept, jnp.cumsum(kept) - 1, size)
    slots = jnp.where(jnp.arange(size) == kept.sum(), entering, n).at[place].set(slots, mode="drop")
    x = _spread(x, place, size)
    inherited = search.inherited & ~feasible
    return _Search(slots, x, entering, refused, inherited, feasible & ~frees, search.steps + 1)


def _take(array: Array, slots: Array) -> Array:
    return array.at[slots].get(mode="fill", fill_value=0)


def _spread(values: Array, slots: Array, n: int) -> Array:
    return jnp.zeros(n, values.dtype).at[slots].add(values, mode="drop")


def _triangle(columns: Array, rhs: Array) -> Array:
    """R of the QR factorisation of [columns.T, rhs]; its last column is Q' rhs."""
    return jnp.triu(jnp.linalg.qr(jnp.vstack([columns, rhs]).T, mode="raw")[0].T)
