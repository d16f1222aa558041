"""The kriging equations, compressed to what one tile of targets needs.

Over a small tile the covariance with most sites is smooth, so a Chebyshev interpolant holds it.
Only a few rough sites need exact values. With b the tile's polynomials at a target, and r what the
interpolant misses for the rough sites and the trend, the variance is c - [r; b]ᵀ Q [r; b]. A
tile's Q follows from that of the tile around it, and the first one from the factorised system.
Taking r as a remainder keeps it small wherever Q is large, so smooth models lose no digits.

The mean is a sum over sites, and each adds its part in the largest tile for which it is smooth.

Arrays may be JAX's or NumPy's, except in `fill`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._data import Space
from jaxkrige._kriging.support import Block, between, covariance_table
from jaxkrige._kriging.system import System, unwhiten, whiten
from jaxkrige._kriging.tiles.geometry import Spots
from jaxkrige._models import Components, Model, components
from jaxkrige._numerics import (
    Pytree,
    constant,
    einsum,
    interpolant,
    matmul,
    module_of,
    on_host,
    restrict,
    solve_triangular,
    stored,
    summed,
)


class Sources(Pytree):
    """k sites, and the t terms of the trend that vary, which are rough in every tile.

    Attributes:
        points: `(k, d)`.
        shift: As in `System`; None for a model with a sill.
        linear: α and β, `(k + t, columns)`.
        inverse: Their block of the inverse kriging matrix, `(k + t, k + t)`.
        jolts: `(k, 2)`. The α of made-up values that follow the model, to estimate errors with.
    """

    points: Array
    shift: Array | None
    linear: Array
    inverse: Array
    jolts: Array

    @classmethod
    def of(cls, system: System, bordered: Array) -> Sources:
        """Every site of a system, given its `bordered_inverse`."""
        n, xp = len(system.points), module_of(bordered)
        linear = xp.vstack([system.alpha, system.coefficients[1:]])
        normals = np.random.default_rng(0).normal(size=(n, 2)).astype(bordered.dtype)
        jolts = solve_triangular(constant(system.cholesky).T, normals)
        shift = None if system.model._bounded else system.shift
        return cls(system.points, shift, linear, bordered, jolts)


class Covariance(Pytree):
    """The covariance between sources and targets, whose coordinates are placed in `space`.

    Attributes:
        model: The system's own, or a cheaper form of it.
        ok: As in `System`.
    """

    model: Model
    block: Block | None
    space: Space
    ok: Array

    def sites(self, coords: Sequence[Array], dtype: Any) -> Components:
        """Place coordinates ordered z, y, x. They are centred before any digits are dropped."""
        return tuple(part.astype(dtype) for part in self.space.place(tuple(coords[::-1])))

    def by_target(self, sources: Sources, coords: Sequence[Array]) -> Array:
        """The covariances `(*targets, k)`."""
        sites, data = self.sites(coords, sources.points.dtype), components(sources.points)
        table = covariance_table(self.model, sites, data, self.block, self.ok)
        return table if sources.shift is None else table + sources.shift

    def by_source(self, sources: Sources, coords: Sequence[Array]) -> Array:
        """The covariances `(k, targets)`, for few sources: XLA vectorises along the last axis."""
        sites = jnp.broadcast_arrays(*self.sites(coords, sources.points.dtype))
        data, flat = components(sources.points[:, None]), tuple(part.ravel() for part in sites)
        table = stored(lambda: between(self.model, data, flat, self.block), self.ok)
        return table if sources.shift is None else table + sources.shift[:, None]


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
    def within(cls, parent: Sources, nodes: Nodes, rough: Any) -> Form:
        """The form of a tile that keeps those of its parent's rough sites.

        In NumPy it may ask for more than there are, to suit compiled code. The rest do nothing.
        """
        held, xp = len(parent.points), module_of(parent.inverse)
        spare = slice(held, len(rough))
        rough = np.minimum(rough, held - 1) if spare.stop > held else rough
        rows = xp.concatenate([rough, xp.arange(held, len(parent.linear), dtype=rough.dtype)])
        linear, inverse = take(parent.linear, rows), submatrix(parent.inverse, rows)
        jolts, fields = take(parent.jolts, rough), take(nodes.fields, rows, -1)
        if spare.stop > held:
            linear[spare] = jolts[spare] = fields[..., spare] = 0
            inverse[spare] = inverse[:, spare] = 0
        shift = None if parent.shift is None else take(parent.shift, rough)
        sources = Sources(take(parent.points, rough), shift, linear, inverse, jolts)
        return cls(sources, nodes._replace(fields=fields))


def from_system(
    system: System, sources: Sources, exact: Array, spots: Spots, smooth: Array
) -> tuple[Nodes, Array]:
    """Make the top tiles' nodes, as `narrow` makes those of the others.

    It works through the factors of the system: here the features are not small, and products with
    the inverse would lose twice the digits.
    """
    (n, terms), shape, xp = system.drift_q.shape, (len(smooth), spots.nodes, -1), module_of(exact)
    exact *= system.present
    table = exact[:, : spots.nodes].reshape(-1, n)
    drift = xp.broadcast_to(xp.eye(1, terms, dtype=table.dtype), (len(table), terms))
    explained, unknown = whiten(system, table.T, drift)
    # Polynomials hold the trend's first term, its constant, exactly.
    weights = unwhiten(system, explained, unknown).T
    weights = xp.hstack([weights[:, :n], weights[:, n + 1 :]]).reshape(shape)
    explained, unknown = (part.T.reshape(*shape[:2], len(part)) for part in (explained, unknown))
    gram = matmul(explained, explained.mT) - matmul(unknown, unknown.mT)
    smooth = xp.pad(smooth, ((0, 0), (0, n - smooth.shape[1])))
    nodes, errors = _nodes(sources, exact, weights, gram, spots, smooth)
    return nodes._replace(mean=nodes.mean + system.coefficients[:1].sum(axis=0)), errors


def narrow(
    form: Form, exact: Array, bases: Sequence[Array], spots: Spots, smooth: Array
) -> tuple[Nodes, Array]:
    """The `Nodes` of each of a tile's c children, and its errors in the mean and the variance.

    Args:
        exact: The covariances of the tile's k sites at the children's spots, `(c, spots, k)`.
        bases: For each axis, the tile's polynomials at their nodes: `(c, their p, p)`.
        smooth: Whether each child interpolates each site, `(c, k)`.
    """
    fields, gram = (restrict(part[None], bases) for part in (form.nodes.fields, form.nodes.gram))
    weights, gained = weights_at(form.sources, exact[:, : spots.nodes], fields)
    return _nodes(form.sources, exact, weights, gained + restrict(gram.mT, bases), spots, smooth)


def weights_at(sources: Sources, exact: Array, fields: Array) -> tuple[Array, Array]:
    """The kriging weights at s places in a tile, and what its rough sites add to their gram.

    Args:
        exact: The covariances there, `(..., s, k)`.
        fields: The tile's own, interpolated there: `(..., s, 2, k + t)`.
    """
    table, inherited = fields[..., 0, :], fields[..., 1, :]
    rest = _widened(exact, table) - table
    weights = matmul(rest.reshape(-1, rest.shape[-1]), sources.inverse).reshape(rest.shape)
    weights += inherited
    return weights, matmul(rest, (weights + inherited).mT)


def fill(
    covariance: Covariance,
    form: Form,
    coords: Sequence[Array],
    basis: Sequence[Array],
    drift: Array,
) -> Array:
    """A leaf's sources' part of the mean, and last their part of the variance that is explained.

    Args:
        coords: Of its cells, to whose shape they broadcast.
        drift: `(t, *cells)`. The result is `(columns + 1, *cells)`.
    """
    sources, cells = form.sources, drift.shape[1:]
    exact = covariance.by_source(sources, coords)
    exact = jnp.vstack([exact, drift.reshape(len(drift), exact.shape[1])])
    field = interpolant(form.nodes.fields, basis, cells)
    rest = exact.reshape(-1, *cells) - field(0)
    pull = matmul(sources.inverse, rest.reshape(exact.shape)).reshape(rest.shape)
    # If this loop also flattened the cells for the sum, it would not be vectorised.
    explained = summed(stored(lambda: rest * (pull + 2 * field(1)), covariance.ok))
    return jnp.vstack([matmul(sources.linear.T, exact), explained.ravel()]).reshape(-1, *cells)


def take(array: Array, rows: Any, axis: int = 0) -> Array:
    """The entries at `rows` along an axis. They are known to be in range."""
    if on_host(array):
        return array.take(rows, axis, mode="clip")
    index = (*[slice(None)] * (axis % array.ndim), rows)
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def submatrix(matrix: Array, rows: Any, columns: Any = None) -> Array:
    """The entries in those rows and columns, or else in those rows and the same columns."""
    columns = rows if columns is None else columns
    if on_host(matrix):
        return matrix[rows].take(columns, 1)
    index = rows[..., None], columns[..., None, :]
    return matrix.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _nodes(
    sources: Sources, exact: Array, weights: Array, gram: Array, spots: Spots, smooth: Array
) -> tuple[Nodes, Array]:
    """Gather the children's nodes, and the largest errors `(c, 2)` made at their probes.

    Let ρ be what is missed of the smooth sites' covariances. The mean errs by αᵀρ, and the
    variance by 2λᵀρ - ρᵀK⁻¹ρ. The weights λ are taken from the node beside the probe, and the last
    term is the mean square of a jolt times ρ.
    """
    k, xp = exact.shape[-1], module_of(exact)
    means = matmul(exact, sources.linear[:k] * smooth[..., None])
    fields = xp.stack([_widened(exact[:, : spots.nodes], weights), weights], axis=2)

    of_mean, of_variance = (miss.astype(exact.dtype) for miss in spots.misses)
    exact, weights, jolts = constant((exact, weights, sources.jolts))
    missed = matmul(of_variance, exact[:, : of_variance.shape[1]]) * smooth[:, None]
    linear = abs(einsum("cqk,cqk->cq", missed, take(weights[..., :k], spots.beside_probes, 1)))
    in_variance = 2 * xp.maximum(linear, (matmul(missed, jolts) ** 2).max(axis=-1))
    in_mean = abs(matmul(of_mean, constant(means))).max(axis=-1)
    errors = xp.stack([in_mean, in_variance], axis=1).max(axis=-1)
    return Nodes(fields, gram, means[:, spots.mean_nodes]), errors


def _widened(table: Array, like: Array) -> Array:
    """Add columns of zeros for the trend."""
    if not (terms := like.shape[-1] - table.shape[-1]):
        return table
    xp = module_of(table)
    return xp.concatenate([table, xp.zeros((*table.shape[:-1], terms), table.dtype)], axis=-1)
