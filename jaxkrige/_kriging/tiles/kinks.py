"""Where a moving average's covariances have kinks: the part of a plan that lists them.

A site's covariance bends along the lines that pass through its knots. Each leaf is cut into strips
along both axes, and a strip lists the lines inside it. Where two strips meet, they list the
crossings of one site's lines.

With blocks, rotation or other terms, or where that is cheaper, a moving average takes the
interpolating tiles instead.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxkrige._kriging.tiles.geometry import Cut
from jaxkrige._models import Model, Nugget, Piecewise, Sum
from jaxkrige._numerics import Pytree, module_of


class Kinks(Pytree):
    """A leaf's kinks. A site is a row of its rough ones; the knot past the last one is none.

    Attributes:
        lines: For y and for x, each line's site and knot: `(strips, most, 2)`.
        crossings: Each one's site, knot in y, knot in x, and whether it is instead the site itself
            lying on a cell, where a nugget counts: `(strips, strips, most, 4)`.
    """

    lines: tuple[Any, Any]
    crossings: Any


def kinked_terms(model: Model) -> list[Piecewise]:
    """The moving averages of a model that holds only those and nuggets; else none."""
    parts = [part for part in model._walk() if not isinstance(part, Sum | Nugget)]
    terms = [part for part in parts if isinstance(part, Piecewise) and len(part._pieces) == 2]
    return terms if len(terms) == len(parts) else []


def knots_of(model: Model) -> list[Any]:
    """The lags of all the terms' knots, in y and in x."""
    terms = kinked_terms(model)
    each = (
        [np.linspace(-1, 1, 2 * term._pieces[axis] + 1) * term._extent[axis] for term in terms]
        for axis in (1, 0)
    )
    return [module_of(parts[0]).concatenate(parts) for parts in each]


def edges_of(cells: Any, strips: int) -> Any:
    """The edges of strips, given a leaf's cells along the last axis."""
    side = cells.shape[-1]
    return cells[..., np.append(np.arange(0, side, side // strips), side - 1)]


def list_kinks(
    model: Model, sites: np.ndarray, cut: Cut, strips: int, rough: np.ndarray, slack: float
) -> Kinks:
    """List the kinks of every leaf, along a first axis.

    Args:
        sites: `(2, n)`, in the cut's coordinates, y first.
        rough: The row of each site among each leaf's rough ones, or -1: `(*counts, n)`.
        slack: How far a kink may move and still be listed in its strip.
    """
    knots = knots_of(model)
    found = [
        _in_strips(sites[axis, :, None] + knots[axis], edges_of(cut.cells(axis), strips), slack)
        for axis in (0, 1)
    ]
    lines, leaves = [], np.arange(rough[..., 0].size).reshape(cut.counts)
    for axis, (site, knot, strip) in enumerate(found):
        # A line runs through a whole row of leaves, though some are beyond its site's reach.
        rows = np.moveaxis(rough, axis, 0)[strip // strips, :, site]
        slots = np.moveaxis(leaves, axis, 0)[strip // strips] * strips + strip[:, None] % strips
        entries = np.stack(np.broadcast_arrays(rows, knot[:, None]), axis=-1)
        lines.append(_listed(entries, slots, (leaves.size, strips), (0, len(knots[axis]))))

    first, second = _pairs(found[0][0], found[1][0], sites.shape[1])
    crossings = np.column_stack(
        [found[0][0][first], found[0][1][first], found[1][1][second], 0 * first]
    )
    places = np.array([found[0][2][first], found[1][2][second]])
    on_cells, their_places = _on_cells(model, sites, cut, strips)
    none = (len(knots[0]), len(knots[1]))
    crossings = np.vstack([crossings, np.column_stack(np.broadcast_arrays(on_cells, *none, 1))])
    leaf, within = np.divmod(np.hstack([places, their_places]), strips)
    crossings[:, 0] = rough[*leaf, crossings[:, 0]]
    slots = (leaves[*leaf] * strips + within[0]) * strips + within[1]
    listed = _listed(crossings, slots, (leaves.size, strips, strips), (0, *none, 0))
    return Kinks((lines[0], lines[1]), listed)


def _in_strips(lines: np.ndarray, edges: np.ndarray, slack: float) -> tuple[np.ndarray, ...]:
    """The site, the knot and the strip of each of `lines`, `(n, knots)`, once for each strip."""
    sign = 1 if edges[-1, -1] >= edges[0, 0] else -1
    low, high = sign * edges[:, :-1].ravel(), sign * edges[:, 1:].ravel()
    first = np.searchsorted(high + slack, sign * lines.ravel(), "right")
    last = np.minimum(np.searchsorted(low - slack, sign * lines.ravel()), np.sum(high > low))
    line, strip = _ranges(first, np.maximum(last - first, 0))
    return *np.divmod(line, lines.shape[1]), strip


def _pairs(first: np.ndarray, second: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The places in two sorted lists of sites at which they hold the same one."""
    counts = np.bincount(second, minlength=count)
    return _ranges((np.cumsum(counts) - counts)[first], counts[first])


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every member of some ranges of whole numbers, after the number of its range."""
    owners = np.repeat(np.arange(len(starts)), lengths)
    return owners, np.arange(len(owners)) + (starts - np.cumsum(lengths) + lengths)[owners]


def _on_cells(model: Model, sites: np.ndarray, cut: Cut, strips: int) -> tuple[np.ndarray, ...]:
    """The sites that lie on a cell, and their strips `(2, sites)`."""
    reach = max(getattr(part, "reach", 0.0) for part in model._walk())
    places, on = [], np.ones(sites.shape[1], bool)
    for own, cells, side in zip(sites, cut.axes, cut.sides):
        order = np.argsort(cells)
        nearest = order[np.searchsorted((cells[order][1:] + cells[order][:-1]) / 2, own)]
        # Single precision can put a site on a cell that it is only close to.
        on &= abs(cells[nearest] - own) <= reach + np.finfo(np.float32).eps * abs(own)
        places.append(nearest // (side // strips))
    return np.flatnonzero(on), np.array(places)[:, on]


def _listed(entries: np.ndarray, slots: np.ndarray, shape: tuple, none: tuple) -> np.ndarray:
    """Gather the entries of rough sites by their slots, as `(*shape, most, fields)`."""
    entries, slots = entries[kept := entries[..., 0] >= 0], slots[kept]
    counts, order = np.bincount(slots, minlength=np.prod(shape)), np.argsort(slots, kind="stable")
    table = np.tile(np.array(none, np.int32), (len(counts), 4 * (counts.max() // 4 + 1), 1))
    table[_ranges(0 * counts, counts)] = entries[order]
    return table.reshape(*shape, *table.shape[1:])
