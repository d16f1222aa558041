"""What is predicted at a target: the value at the point, or the mean over a block around it."""

from __future__ import annotations

from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxkrige._data import Trend
from jaxkrige._models import Components, Model, components, without_nugget
from jaxkrige._numerics import (
    Pytree,
    in_threads,
    is_traced,
    namespace,
    on_host,
    safe_sqrt,
    scan,
    serial_jit,
    stored,
)

_NODES_AN_AXIS = 4  # As in gstat.
_SHEET, _SQUARE = (256, 512), 64  # Entries: the most in one call, and the side of one step.
_LAG_PANELS = np.r_[0, 4.0 ** np.arange(-4, 1)]  # In sides. They crowd toward the cusp at zero.


class Block(Pytree):
    """A Gauss-Legendre rule over a box: `offsets` from its centre, `(q, d)`, and `weights`.

    Attributes:
        lags: A rule over the lags between two points of the box. None uses all pairs of offsets.
    """

    offsets: Any
    weights: Any
    lags: Block | None = None

    @classmethod
    def with_sides(cls, sides: Any, dim: int) -> Block:
        if np.size(sides) not in (1, dim):
            raise ValueError(
                f"A block needs one side length, or one for each of the {dim} axes, "
                f"but has {np.size(sides)}."
            )
        return cls._product([_unit_rule(_NODES_AN_AXIS)] * dim, sides)

    @classmethod
    def refined(cls, sides: np.ndarray, counts: np.ndarray) -> Block:
        """A block with `counts` nodes along the axes. A lag's density is a triangle along each."""
        (nodes, weights), widths = _unit_rule(6), np.diff(_LAG_PANELS)[:, None]
        lags = (_LAG_PANELS[:-1, None] + widths * (nodes + 0.5)).ravel()
        triangle = np.r_[-lags, lags], np.tile((widths * weights).ravel() * (1 - lags), 2)
        between = cls._product([triangle if side else _unit_rule(1) for side in sides], sides)
        return cls._product([_unit_rule(count) for count in counts], sides)._replace(lags=between)

    @classmethod
    def _product(cls, rules: list, sides: Any) -> Block:
        nodes, weights = (
            np.stack(np.meshgrid(*parts, indexing="ij"), -1).reshape(-1, len(rules))
            for parts in zip(*rules)
        )
        return cls(nodes * namespace(sides).asarray(sides).reshape(1, -1), weights.prod(axis=1))

    @property
    def sides(self) -> np.ndarray:
        return np.sqrt(12 * self.weights @ self.offsets**2)

    def blur(self, stretch: np.ndarray) -> float:
        """The block's variance along an axis, on average, once the axes are stretched."""
        return float((self.weights @ (self.offsets * stretch) ** 2).mean())

    def average(self, function: Any, sites: Components) -> Array:
        """The mean of `function` over the block around each site."""

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            offset, weight = node
            moved = (*(part + shift for part, shift in zip(sites, offset)), *sites[len(offset) :])
            return total + weight * function(moved), None

        if not self.offsets.shape[1]:
            return function(sites)
        like = jax.eval_shape(function, sites)
        rule = jnp.asarray(self.offsets, like.dtype), jnp.asarray(self.weights, like.dtype)
        return scan(add, jnp.zeros(like.shape, like.dtype), rule)[0]


def cross_covariance(model: Model, points: Array, sites: Array, block: Block | None) -> Array:
    """The covariances between data at `points`, `(..., n, d)`, and targets at `sites`, `(..., m,
    d)`.
    """
    if on_host(points):
        return covariance_table(model, components(sites), components(points), block, True).T
    rows, columns = components(points[..., :, None, :]), components(sites[..., None, :, :])
    return between(model, rows, columns, block)


def covariance_table(
    model: Model, targets: Components, data: Components, block: Block | None, sound: Any
) -> Any:
    """The covariances `(*shape, k)` between targets of any shape and k data.

    With JAX's arrays it is NaN unless the flag `sound` is True. With NumPy's, one small program
    serves every shape.
    """
    if on_host(data[0]):
        flat = np.array(np.broadcast_arrays(*targets))
        table = _in_sheets(model, flat.reshape(len(flat), -1), np.array(data), block)
        return table.reshape(*flat.shape[1:], -1)
    columns = tuple(part[..., None] for part in targets)
    return stored(lambda: between(model, data, columns, block), sound)


def between(model: Model, rows: Components, columns: Components, block: Block | None) -> Array:
    """The covariances, elementwise, between data at `rows` and targets at `columns`."""
    if block is None:
        return model._covariance(rows, columns)
    smooth = without_nugget(model)  # A nugget averages to nothing over any volume.
    return _less_nugget(model, block.average(lambda at: smooth._covariance(rows, at), columns))


def target_covariance(
    model: Model, first: Components, second: Components, block: Block | None
) -> Array:
    """The covariances between targets, elementwise."""
    if block is None:
        return model._covariance(first, second)
    smooth = without_nugget(model)
    if block.lags is not None:
        return _less_nugget(
            model, block.lags.average(lambda a: smooth._covariance(a, second), first)
        )
    total = block.average(
        lambda a: block.average(lambda b: smooth._covariance(a, b), second), first
    )
    return _less_nugget(model, total)


def mean_drift(trend: Trend, sites: Any, covariates: Any, block: Block | None) -> Any:
    """F at `sites`, `(m, p)`, or its mean over the block around each."""
    if block is None or max(map(sum, trend.powers), default=0) < 2:
        return trend.columns(sites, covariates)
    # These corners have the block's first and second moments, which is all that a quadratic sees.
    deviations = (block.weights[:, None] * block.offsets**2).sum(axis=0)
    deviations = safe_sqrt(deviations) if is_traced(deviations) else np.sqrt(deviations)
    corners = np.array(list(product((-1, 1), repeat=len(deviations))), deviations.dtype)
    each = (trend.columns(sites + (deviations * signs)[None], covariates) for signs in corners)
    return sum(each) / len(corners)


def _in_sheets(
    model: Model, targets: np.ndarray, data: np.ndarray, block: Block | None
) -> np.ndarray:
    """The covariances `(m, k)` between targets `(d, m)` and data `(d, k)`."""
    table = np.empty((targets.shape[1], data.shape[1]), data.dtype)

    def fill(corner: tuple[int, ...]) -> None:
        part = table[*(slice(first, first + side) for first, side in zip(corner, _SHEET))]
        rows, columns = (
            sites.take(np.arange(first, first + side), axis=1, mode="clip")
            for sites, first, side in zip((targets, data), corner, _SHEET)
        )
        squares = -(-np.array(part.shape, np.int32) // _SQUARE)
        part[:] = np.asarray(_sheet(model, rows, columns, block, squares))[*map(slice, part.shape)]

    corners = product(*(range(0, length, side) for length, side in zip(table.shape, _SHEET)))
    in_threads(fill, list(corners))
    return table


@serial_jit
def _sheet(model: Model, targets: Array, data: Array, block: Block | None, squares: Array) -> Array:
    """Covariances in the first `squares` along each axis, and zeros beyond them."""

    def fill(step: Array, sheet: Array) -> Array:
        corner = [
            _SQUARE * index for index in (lax.div(step, squares[1]), lax.rem(step, squares[1]))
        ]
        rows, columns = (
            lax.dynamic_slice_in_dim(sites, first, _SQUARE, 1, allow_negative_indices=False)
            for sites, first in zip((targets, data), corner)
        )
        square = between(model, tuple(columns[:, None]), tuple(rows[..., None]), block)
        return lax.dynamic_update_slice(sheet, square, corner, allow_negative_indices=False)

    return lax.fori_loop(0, squares[0] * squares[1], fill, jnp.zeros(_SHEET, data.dtype))


def _unit_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = special.roots_legendre(count)
    return nodes / 2, weights / 2


def _less_nugget(model: Model, covariance: Array) -> Array:
    # With no sill the covariance is -γ, and γ between distinct points includes the nugget.
    return covariance if model._bounded else covariance - model._nugget
