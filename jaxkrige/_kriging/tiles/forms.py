"""The kriging equations, compressed to what one tile of a grid needs.

Over a small tile the covariance with most sites is smooth, so a Chebyshev interpolant holds it.
Only a few rough sites need exact values. With b the tile's polynomials at a target, and r what the
interpolant misses for the rough sites and the trend, the variance is c - [r; b]ᵀ Q [r; b]. A
tile's Q follows from that of the tile around it, and the first one from the factorised system.
Taking r as a remainder keeps it small wherever Q is large, so smooth models lose no digits.

The mean is a sum over sites, and each adds its part in the largest tile for which it is smooth.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxkrige._kriging.support import Block, between
from jaxkrige._kriging.system import System, inverse_covariance, trend_factor, unwhiten, whiten
from jaxkrige._kriging.tiles.geometry import Spots
from jaxkrige._models import Components, Model
from jaxkrige._numerics import (
    Pytree,
    einsum,
    interpolate,
    matmul,
    quadratic_form,
    restrict,
    restrict_form,
    stored,
)


class Sources(Pytree):
    """k sites, and the t terms of the trend that vary, which are rough in every tile.

    Attributes:
        points, shift, ok: As in `System`, but the points are `(d, k)`.
        linear: α and β, `(k + t, columns)`.
        inverse: Their block of the inverse kriging matrix, `(k + t, k + t)`.
        jolts: `(2, k)`. The α of made-up values that follow the model, to estimate errors with.
    """

    model: Model
    block: Block | None
    points: Array
    shift: Array
    linear: Array
    inverse: Array
    jolts: Array
    ok: Array

    @classmethod
    def of(cls, system: System, model: Model, block: Block | None) -> Sources:
        """Every site of a system. `model` is its own, or a cheaper form of it."""
        factor = _without_constant(trend_factor(system), len(system.points))
        inverse = jnp.pad(inverse_covariance(system), (0, len(factor) - len(system.points)))
        linear = jnp.vstack([system.alpha, system.coefficients[1:]])
        inverse -= matmul(factor, factor.T)
        normals = np.random.default_rng(0).normal(size=(len(system.points), 2)).astype(factor.dtype)
        jolts = solve_triangular(lax.stop_gradient(system.cholesky).T, normals).T
        return cls(model, block, system.points.T, system.shift, linear, inverse, jolts, system.ok)

    def covariances(self, sites: Components, axis: int) -> Array:
        """With the sources on the first or last `axis`. XLA vectorises along the last."""
        others = tuple(i + (axis == 0) for i in range(sites[0].ndim))
        rows = tuple(jnp.expand_dims(part, others) for part in self.points)
        columns = tuple(jnp.expand_dims(part, axis) for part in sites)
        found = stored(lambda: between(self.model, rows, columns, self.block), self.ok)
        return found if self.model._bounded else found + jnp.expand_dims(self.shift, others)


class Nodes(Pytree):
    """What a parent says of a tile's s nodes, and of its h nodes for the mean.

    Attributes:
        fields: `(s, 2, k + t)`. The covariances of the parent's rough sites there, with zeros for
            the trend; and the kriging weights of both.
        gram: `(s, s)`. Its symmetric part is the covariance of the predictions there.
        mean: What the sites that become smooth in this tile add to the mean, `(h, columns)`.
    """

    fields: Array
    gram: Array
    mean: Array


class Form(Pytree):
    """A tile's rough `sources`, and its `nodes` with the fields of those alone."""

    sources: Sources
    nodes: Nodes

    @classmethod
    def within(cls, parent: Sources, nodes: Nodes, rough: Array) -> Form:
        trend = jnp.arange(len(parent.shift), len(parent.linear), dtype=rough.dtype)
        rows = jnp.concatenate([rough, trend])
        sources = parent._replace(
            points=_take(parent.points, slice(None), rough),
            shift=_take(parent.shift, rough),
            linear=_take(parent.linear, rows),
            inverse=_take(parent.inverse, rows[:, None], rows[None]),
            jolts=_take(parent.jolts, slice(None), rough),
        )
        return cls(sources, nodes._replace(fields=_take(nodes.fields, ..., rows)))


def from_system(
    system: System, sources: Sources, sites: Components, spots: Spots, smooth: Array
) -> tuple[Nodes, Array]:
    """`narrow` for the top tiles. It works through the factors of the system: here the features
    are not small, and products with the inverse would lose twice the digits.
    """
    (n, terms), shape = system.drift_q.shape, (len(smooth), spots.nodes, -1)
    exact = jnp.where(system.present, sources.covariances(sites, -1), 0)
    exact = exact.reshape(len(smooth), -1, n)
    table = exact[:, : spots.nodes].reshape(-1, n)
    drift = jnp.broadcast_to(jnp.eye(1, terms, dtype=table.dtype), (len(table), terms))
    explained, unknown = whiten(system, table.T, drift)
    weights = _without_constant(unwhiten(system, explained, unknown), n).T.reshape(shape)
    explained, unknown = (part.T.reshape(*shape[:2], len(part)) for part in (explained, unknown))
    gram = matmul(explained, explained.mT) - matmul(unknown, unknown.mT)
    smooth = jnp.pad(smooth, ((0, 0), (0, n - smooth.shape[1])))
    nodes, errors = _nodes(sources, exact, weights, gram, spots, smooth)
    return nodes._replace(mean=nodes.mean + system.coefficients[:1].sum(axis=0)), errors


def narrow(
    form: Form, sites: Components, bases: Sequence[Array], spots: Spots, smooth: Array
) -> tuple[Nodes, Array]:
    """The `Nodes` of each of a tile's c children, and its errors in the mean and the variance.

    Args:
        sites: The children's spots; each component broadcasts to `(*splits, spots)`.
        bases: For each axis, this tile's polynomials at their nodes: `(splits, their p, p)`.
        smooth: `(c, k)`.
    """
    sources, own = form.sources, form.nodes
    exact = sources.covariances(sites, -1).reshape(len(smooth), -1, len(sources.shift))
    table, inherited = jnp.moveaxis(restrict(own.fields, bases), 2, 0)
    rest = _widened(exact[:, : spots.nodes], table) - table
    weights = matmul(rest, sources.inverse) + inherited
    gram = matmul(rest, (weights + inherited).mT) + restrict_form(own.gram, bases)
    return _nodes(sources, exact, weights, gram, spots, smooth)


def fill(form: Form, sites: Components, basis: Sequence[Array], drift: Array) -> Array:
    """At a leaf's cells, `(columns + 1, *cells)`: its sources' part of the mean, and last the
    variance that the data explain. `drift` is `(t, *cells)`.
    """
    sources, nodes, cells = form.sources, form.nodes, drift.shape[1:]
    flat = tuple(jnp.broadcast_to(part, cells).ravel() for part in sites)  # For one long loop.
    exact = jnp.vstack([sources.covariances(flat, 0), drift.reshape(len(drift), len(flat[0]))])
    fields = interpolate(nodes.fields.reshape(len(nodes.gram), -1), basis)
    smooth, weights = fields.reshape(2, *exact.shape)
    rest = exact - smooth
    # As a product, the sum over sites is vectorised.
    ones = jnp.ones((1, len(rest)), rest.dtype)
    explained = matmul(ones, rest * (matmul(sources.inverse, rest) + 2 * weights))
    explained += quadratic_form(nodes.gram, basis).reshape(1, -1)
    return jnp.concatenate([matmul(sources.linear.T, exact), explained]).reshape(-1, *cells)


def _nodes(
    sources: Sources, exact: Array, weights: Array, gram: Array, spots: Spots, smooth: Array
) -> tuple[Nodes, Array]:
    """With each child's errors, `(c, 2)`: the largest that interpolation makes at a probe.

    Let ρ be what is missed of the smooth sites' covariances. The mean errs by αᵀρ, and the
    variance by 2λᵀρ - ρᵀK⁻¹ρ. The weights λ are taken from the node beside the probe, and the last
    term is the mean square of a jolt times ρ.
    """
    (children, _, k), columns = exact.shape, sources.linear.shape[1]
    shared = jnp.vstack([sources.linear[:k].T, sources.jolts])
    nearby = lax.stop_gradient(_take(weights, slice(None), spots.beside_probes, slice(k)))
    factors = jnp.hstack([jnp.broadcast_to(shared, (children, *shared.shape)), nearby])
    sums = matmul(exact, jnp.where(smooth[:, None], factors, 0).mT)
    missed = abs(einsum("eqm,cmv->ceqv", spots.misses.astype(sums.dtype), lax.stop_gradient(sums)))
    # One reduction picks out all three terms, since each kernel takes time to compile.
    probe, factor = np.indices(missed.shape[2:])
    jolt = (factor >= columns) & (factor < len(shared))
    counted = np.array(
        [[factor < columns, 2 * (jolt | (factor == len(shared) + probe))]], sums.dtype
    )
    errors = (counted * jnp.where(jolt[None, None], missed**2, missed)).max(axis=(2, 3))
    fields = jnp.stack([_widened(exact[:, : spots.nodes], weights), weights], axis=2)
    return Nodes(fields, gram, sums[:, spots.mean_nodes, :columns]), errors


def _widened(table: Array, like: Array) -> Array:
    """With zeros for the trend."""
    return jnp.pad(table, ((0, 0), (0, 0), (0, like.shape[-1] - table.shape[-1])))


def _without_constant(rows: Array, sites: int) -> Array:
    """Polynomials hold the trend's first term, its constant, exactly."""
    return jnp.vstack([rows[:sites], rows[sites + 1 :]])


def _take(array: Array, *index: Any) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
