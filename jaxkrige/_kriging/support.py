"""What is predicted at a target: the value at the point, or the mean over a block around it."""

from __future__ import annotations

from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._data import Trend
from jaxkrige._models import Components, Model, components, without_nugget
from jaxkrige._numerics import Pytree, namespace

_NODES_AN_AXIS = 4


class Block(Pytree):
    """A Gauss-Legendre rule over a box: `offsets` from its centre, `(q, d)`, and `weights`."""

    offsets: Any
    weights: Any

    @classmethod
    def with_sides(cls, sides: Any, dim: int) -> Block:
        if np.size(sides) not in (1, dim):
            raise ValueError(
                f"A block needs one side length, or one for each of the {dim} axes, "
                f"but has {np.size(sides)}."
            )
        nodes, weights = np.polynomial.legendre.leggauss(_NODES_AN_AXIS)
        offsets = np.array(list(product(nodes / 2, repeat=dim)))
        shares = np.prod(list(product(weights / 2, repeat=dim)), axis=1)
        return cls(offsets * namespace(sides).asarray(sides), shares)

    def blur(self, stretch: np.ndarray) -> float:
        """Its variance along an axis, on average, once the axes are stretched."""
        return float((self.weights @ (self.offsets * stretch) ** 2).mean())

    def average(self, function: Any, sites: Components) -> Array:
        """The mean of `function` over the block around each site."""

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            offset, weight = node
            moved = (*(part + shift for part, shift in zip(sites, offset)), *sites[len(offset) :])
            return total + weight * function(moved), None

        like = jax.eval_shape(function, sites)
        rule = jnp.asarray(self.offsets, like.dtype), jnp.asarray(self.weights, like.dtype)
        return jax.lax.scan(add, jnp.zeros(like.shape, like.dtype), rule)[0]


def cross_covariance(model: Model, points: Array, sites: Array, block: Block | None) -> Array:
    """Between data at `points`, `(..., n, d)`, and targets at `sites`, `(..., m, d)`."""
    rows, columns = components(points[..., :, None, :]), components(sites[..., None, :, :])
    return between(model, rows, columns, block)


def between(model: Model, rows: Components, columns: Components, block: Block | None) -> Array:
    """The same elementwise, for data at `rows` and targets at `columns`."""
    if block is None:
        return model._covariance(rows, columns)
    smooth = without_nugget(model)  # A nugget averages to nothing over any volume.
    return _less_nugget(model, block.average(lambda at: smooth._covariance(rows, at), columns))


def target_covariance(
    model: Model, first: Components, second: Components, block: Block | None
) -> Array:
    """Between targets, elementwise."""
    if block is None:
        return model._covariance(first, second)
    smooth = without_nugget(model)
    total = block.average(
        lambda a: block.average(lambda b: smooth._covariance(a, b), second), first
    )
    return _less_nugget(model, total)


def mean_drift(trend: Trend, sites: Any, covariates: Any, block: Block | None) -> Any:
    """F at `sites`, `(m, p)`, or its mean over the block around each."""
    if block is None or max(map(sum, trend.powers), default=0) < 2:
        return trend.columns(sites, covariates)
    each = (trend.columns(sites + offset[None], covariates) for offset in block.offsets)
    return sum(weight * columns for weight, columns in zip(block.weights, each))


def _less_nugget(model: Model, covariance: Array) -> Array:
    # With no sill the covariance is -γ, and γ between distinct points includes the nugget.
    return covariance if model._bounded else covariance - model._nugget
