"""Non-negative least squares by projected gradient, accelerated with conjugate directions.

A step follows the gradient among the positive variables, made conjugate to the last step, and is
projected back onto x ≥ 0. Once the gradient there is small beside that which pulls at the bound
variables, a step frees those instead (Dostál's proportioning). The loop holds only products with
the matrix, so a batch of problems is a batch of matrix products.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkrige._numerics.arrays import matmul
from jaxkrige._numerics.control import while_loop

_PROPORTION = 10.0  # Variables are freed when their gradient is this many times the others'.
_LENGTHS = 4  # Tried in each step, from the nearest bound to the minimum along the direction.
_MOST_STEPS = 20_000


class _Iterate(NamedTuple):
    x: Array
    descent: Array  # The negative gradient at x.
    direction: Array
    last_square: Array  # Of the gradient behind that direction. Infinity starts afresh.
    steps: Array


def rounding_in_gradient(x: Array) -> Array:
    """The error in a gradient entry, when the columns and the right side have length 1."""
    return 4 * jnp.finfo(x.dtype).eps * (1 + x.sum())


def violation(x: Array, descent: Array) -> Array:
    """How far x is from the Kuhn-Tucker conditions, which certify a minimum."""
    return jnp.where(x > 0, jnp.abs(descent), descent).max()


def projected_gradient(columns: Array, rhs: Array, start: Array) -> Array:
    """The solution `(n,)`, from a feasible `start`, for columns `(n, m)` and `rhs` of length 1."""

    def descent_at(x: Array) -> Array:
        return matmul(columns, rhs - matmul(x, columns))

    def advance(now: _Iterate) -> _Iterate:
        x, descent = now.x, now.descent
        free = jnp.where(x > 0, descent, 0)
        bound = jnp.where(x > 0, 0, jnp.maximum(descent, 0))
        square = (free**2).sum()
        stays = (bound**2).sum() <= _PROPORTION**2 * square
        stays &= abs(free).max() > rounding_in_gradient(x) / 4
        direction = jnp.where(stays, free + square / now.last_square * now.direction, bound)
        best = (descent * direction).sum() / (matmul(direction, columns) ** 2).sum()
        x, whole = _projected_step(columns, x, descent, best * direction)
        last_square = jnp.where(stays & whole, square, jnp.inf)
        return _Iterate(x, descent_at(x), direction, last_square, now.steps + 1)

    def goes_on(now: _Iterate) -> Array:
        unsolved = violation(now.x, now.descent) > rounding_in_gradient(now.x)
        return unsolved & (now.steps < _MOST_STEPS)

    afresh = jnp.zeros_like(start), jnp.full((), jnp.inf, start.dtype), jnp.int32(0)
    return while_loop(goes_on, advance, _Iterate(start, descent_at(start), *afresh)).x


def _projected_step(columns: Array, x: Array, descent: Array, step: Array) -> tuple[Array, Array]:
    """The best projection of x plus a share of `step`, and whether the whole step was feasible."""
    reach = jnp.where(step < 0, x / -step, jnp.inf)
    nearest = jnp.minimum(reach.min(), 1)
    shares = nearest ** jnp.linspace(1, 0, _LENGTHS, dtype=x.dtype)[:, None]
    moves = jnp.where(reach <= shares.at[0].set(nearest), -x, shares * step)
    gains = matmul(moves, descent) - (matmul(moves, columns) ** 2).sum(axis=1) / 2
    return jnp.maximum(x + moves[jnp.argmax(gains)], 0), reach.min() > 1
