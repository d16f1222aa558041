"""A leaf under a moving average, mapped exactly from its kinks.

Where two strips meet, a site's covariance is the bilinear interpolant of its four corners, plus
three kinds of remainder. A line in x adds a ramp in x times a linear function of y, and a line in y
the reverse; a crossing adds the product of two ramps. So the variance's quadratic form needs
products only along the edges, but for the few crossings.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkrige._kriging.tiles.forms import Covariance, Form, Sources, submatrix, take, weights_at
from jaxkrige._kriging.tiles.geometry import join, split
from jaxkrige._kriging.tiles.kinks import Kinks, edges_of, kinked_terms, knots_of
from jaxkrige._kriging.tiles.rulers import crossed
from jaxkrige._models import Model, Nugget, components, without_nugget
from jaxkrige._numerics import matmul, quadratic_form, restrict, summed


class _Strip(NamedTuple):
    """A strip of w cells, with K lines.

    Attributes:
        cells, ends: Their positions, `(w,)` and `(2,)`.
        hats: The linear functions that are 1 at one end and 0 at the other, `(2, w)`.
        rows: The lines' sites.
        bends: Each line's change of slope at each edge of the strips that cross it, `(edges, K)`.
        ramps: `(K, w)`.
    """

    cells: Array
    ends: Array
    hats: Array
    rows: Array
    bends: Array
    ramps: Array


class _Lines(NamedTuple):
    """The `sites` along one axis, `(k,)`, and the lags of the `knots`."""

    sites: Array
    knots: Array

    def at(self, rows: Array, knot: Array) -> Array:
        return take(self.sites, rows) + take(self.knots, knot)


def fill_from_kinks(
    covariance: Covariance,
    form: Form,
    kinks: Kinks,
    coords: Sequence[Array],
    basis: Sequence[Array],
    drift: Array,
) -> Array:
    """Do what `fill` does, for a leaf of order 2 whose cells have these coordinates, y and x."""
    sources, model, count = form.sources, covariance.model, len(kinks.crossings)
    twists, cells = _twists(model).astype(drift.dtype), covariance.sites(coords, drift.dtype)[::-1]
    y_lines, x_lines = (
        _Lines(sites, jnp.append(knots, 0).astype(drift.dtype))
        for sites, knots in zip(components(sources.points)[::-1], knots_of(model))
    )
    norths = _strips(kinks.lines[0], twists, y_lines, x_lines, cells[0], cells[1])
    easts = _strips(kinks.lines[1], twists.T, x_lines, y_lines, cells[1], cells[0])

    smooth = covariance._replace(model=without_nugget(model))
    exact = smooth.by_target(sources, crossed([edges_of(own, count) for own in coords], 2))
    exact = exact.reshape(-1, len(sources.points))
    fields = restrict(form.nodes.fields[None], [edges_of(own, count).T[None] for own in basis])[0]
    weights, gram = weights_at(sources, exact, fields)
    means = matmul(exact, sources.linear[: len(sources.points)])
    lattice = np.arange((count + 1) ** 2).reshape(count + 1, -1)

    def square(
        y: Array, x: Array, north: _Strip, east: _Strip, crossings: Array, trend: Array
    ) -> Array:
        rows, up, across, on_cell = components(crossings)
        dense = (twists[up, across][:, None] * _ramps(north, y_lines.at(rows, up)))[..., None]
        dense *= _ramps(east, x_lines.at(rows, across))[:, None]
        lag = (
            east.cells - take(x_lines.sites, rows)[:, None, None],
            north.cells[:, None] - take(y_lines.sites, rows)[:, None, None],
        )
        for nugget in (part for part in model._walk() if isinstance(part, Nugget)):
            dense += jnp.where(on_cell[:, None, None], nugget.sill - nugget._gamma(lag), 0)
        terms = jnp.arange(len(sources.points), len(sources.linear), dtype=rows.dtype)
        rows, dense = jnp.concatenate([rows, terms]), jnp.concatenate([dense, trend])

        corners = (count + 1) * y + x + lattice[:2, :2].ravel()
        north = north._replace(bends=lax.dynamic_slice_in_dim(north.bends, x, 2))
        east = east._replace(bends=lax.dynamic_slice_in_dim(east.bends, y, 2))
        at_corners = (
            submatrix(weights, corners, rows),
            take(means, corners),
            submatrix(gram, corners),
        )
        return _square(sources, north, east, rows, dense, *at_corners)

    def row(y: Array, north: _Strip, *given: Array) -> Array:
        return _each(lambda x, east, *own: square(y, x, north, east, *own), numbers, easts, *given)

    def bands(strips: _Strip, corners: np.ndarray, hats: Array) -> Array:
        ends = np.stack([corners[:-1], corners[1:]], axis=1)
        return _each(lambda strip, own: _band(sources, weights, strip, own, hats), strips, ends)

    numbers, drift = jnp.arange(count), split(drift, (count, count))
    drift = drift.reshape(count, count, *drift.shape[1:])
    values = lax.map(lambda own: row(*own), (numbers, norths, kinks.crossings, drift))
    values += bands(norths, lattice, easts.hats).transpose(0, 1, 2, 4, 3)
    values += bands(easts, lattice.T, norths.hats).swapaxes(0, 1)
    return join(values.reshape(-1, *values.shape[2:]), (count, count))


def _strips(
    listed: Array, twists: Array, own: _Lines, other: _Lines, cells: Array, others: Array
) -> _Strip:
    """The strips along one axis with the `listed` lines, given the cells along both axes."""
    (rows, knot), count = components(listed), len(listed)
    edges = edges_of(cells, count)
    cells, ends = cells.reshape(count, -1), jnp.stack([edges[:-1], edges[1:]], axis=1)
    width = ends[:, 1:] - ends[:, :1]
    share = (cells - ends[:, :1]) / jnp.where(width == 0, 1, width)
    lags = edges_of(others, count)[:, None] - take(other.sites, rows)[:, None]
    bends = (abs(lags[..., None] - other.knots) * take(twists, knot)[:, None]).sum(axis=-1) / 2
    strips = _Strip(cells, ends, jnp.stack([1 - share, share], axis=1), rows, bends, share)
    return strips._replace(ramps=jax.vmap(_ramps)(strips, own.at(rows, knot)))


def _band(sources: Sources, weights: Array, strip: _Strip, corners: Array, hats: Array) -> Array:
    """What one strip's lines add, with themselves and the corners: `(squares, columns + 1, h, w)`.

    Args:
        weights: At all the leaf's corners, of which the strip has these `corners`, `(2, edges)`.
        hats: Of the strips that cross it, `(squares, 2, h)`.
    """
    rest, at_ends = _remainders(strip), submatrix(weights, corners, strip.rows).mT
    pull = _times(submatrix(sources.inverse, strip.rows), rest)
    pull += 2 * _blend(strip.hats, at_ends[..., None])
    same = summed(rest * pull)[:, None, None]
    across = summed(rest[:, 1:] * pull[:, :-1] + rest[:, :-1] * pull[:, 1:])[:, None, None]
    means = _times(take(sources.linear, strip.rows).T, rest).swapaxes(0, 1)[:, :, None]
    low, high = (hats[:, None, end, :, None] for end in (0, 1))
    explained = low**2 * same[:-1] + low * high * across + high**2 * same[1:]
    return jnp.concatenate([low * means[:-1] + high * means[1:], explained], axis=1)


def _square(
    sources: Sources,
    north: _Strip,
    east: _Strip,
    rows: Array,
    dense: Array,
    weights: Array,
    means: Array,
    gram: Array,
) -> Array:
    """The rest of the values where two strips meet, `(columns + 1, h, w)`.

    Args:
        dense: The remainders at each cell of the sources in `rows`: crossings, and the trend.
        weights, means, gram: At the four corners; the first is of those rows alone.
    """

    def between_rows(ends: Array) -> Array:
        return _blend(north.hats[..., None], jnp.moveaxis(ends, -2, 0)[..., None, :])

    def between_columns(ends: Array) -> Array:
        return _blend(east.hats, jnp.moveaxis(ends, -2, 0)[..., None])

    def along_rows(corners: Array) -> Array:
        return _blend(east.hats, jnp.moveaxis(corners.reshape(-1, 2, 2), -1, 0)[..., None])

    lines, (height, width) = len(north.rows), dense.shape[1:]
    from_x = submatrix(sources.inverse, jnp.append(north.rows, rows), east.rows)
    from_x = _times(from_x, _remainders(east))
    by_cell = (north.bends[:, None] * north.ramps.T).reshape(-1, lines)
    mixed = _times(by_cell, from_x[:lines]).reshape(2, height, 2, width)
    explained = 2 * _blend(east.hats, _blend(north.hats[..., None], jnp.moveaxis(mixed, 2, 0)))

    pull = between_rows(from_x[lines:] + along_rows(weights.T))
    pull += between_columns(
        _times(submatrix(sources.inverse, rows, north.rows), _remainders(north))
    )
    explained += summed(dense * (_times(submatrix(sources.inverse, rows), dense) + 2 * pull))
    explained += quadratic_form(gram, [north.hats, east.hats], (height, width))
    mean = between_rows(along_rows(means.T)) + _times(take(sources.linear, rows).T, dense)
    return jnp.concatenate([mean, explained[None]])


def _remainders(strip: _Strip) -> Array:
    """The remainders of a strip's lines, along each edge that crosses it: `(K, edges, w)`."""
    return strip.bends.T[..., None] * strip.ramps[:, None]


def _blend(hats: Array, ends: Array) -> Array:
    """The linear interpolant of values at two `ends`, along the first axis."""
    return hats[0] * ends[0] + hats[1] * ends[1]


def _times(matrix: Array, array: Array) -> Array:
    """The product of a matrix with the first axis of an array."""
    return matmul(matrix, array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])


def _each(work: Callable[..., Array], *rows: Any) -> Array:
    """`work` on each row of some trees. A CPU is quickest with one at a time, in its cache."""
    if jax.default_backend() == "cpu":
        return lax.map(lambda own: work(*own), rows)
    return jax.vmap(work)(*rows)


def _ramps(strip: _Strip, lines: Array) -> Array:
    """The ramp |x - line| / 2 of each line, less its interpolant: zero at the strip's ends."""
    chord = _blend(strip.hats, abs(strip.ends[:, None] - lines)[..., None])
    return (abs(strip.cells - lines[:, None]) - chord) / 2


def _twists(model: Model) -> Array:
    """D, such that the covariance is Σ D_ba |y - y_b| |x - x_a| / 4 over the knots.

    It has a last row and column of zeros, for no knot.
    """
    blocks = []
    for term in kinked_terms(model):
        table = jnp.pad(term.sill - term._knots().T, 1)
        box = term._extent.prod() / np.prod(term._pieces).item()
        blocks.append(jnp.diff(jnp.diff(table, 2, axis=0), 2, axis=1) / box)
    return jnp.pad(jax.scipy.linalg.block_diag(*blocks), (0, 1))
