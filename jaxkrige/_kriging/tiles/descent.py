"""From the nodes of some tiles down to their cells, a level at a time.

With JAX's arrays this is one program, with code for a few sizes of tile. With NumPy's, BLAS makes
the large forms at just the size that each needs, and only the lower levels are compiled.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxkrige._kriging.tiles.bilinear import fill_from_kinks
from jaxkrige._kriging.tiles.forms import Covariance, Form, Nodes, Sources, fill, narrow
from jaxkrige._kriging.tiles.geometry import Levels, join, split, spots_of
from jaxkrige._kriging.tiles.plan import Branch
from jaxkrige._kriging.tiles.rulers import Ruling, bases_of, crossed, dealt, splits_of
from jaxkrige._numerics import interpolate, module_of, on_host, quadratic_form, serial_jit, switch

_IN_CACHE = 2**18  # Nodes times sites, of the children that NumPy takes at once.


class Tile(NamedTuple):
    """All that a plan and its targets say of a tile, or of several along a first axis.

    Attributes:
        given: `(c, *cells)`. The terms of the trend that vary, or for a top tile the covariates.
    """

    layout: Ruling
    branch: Branch
    given: Any


class Piece(NamedTuple):
    """A tile's `values`, and the `errors` that tiling has made in each of its leaves.

    Attributes:
        values: `(columns + 1, *cells)`. The means, and last the variance that the data explain.
        errors: `(leaves, 2)`, in the means and in the variance.
    """

    values: Any
    errors: Any


def fill_siblings(
    covariance: Covariance, levels: Levels, parent: Sources, made: tuple[Nodes, Array], tiles: Tile
) -> Piece:
    """Fill tiles of the first of `levels` that share a `parent`, along a first axis.

    `made` holds their nodes and the errors made in those. Unwanted tiles may hold any values.
    """
    (nodes, first), sizes = made, tiles.branch.size
    rulers = tuple(ruler._replace(spots=None, inherited=None) for ruler in tiles.layout[0])
    tiles = Tile((rulers, *tiles.layout[1:]), tiles.branch._replace(smooth=None), tiles.given)
    one = partial(_fill_tile, covariance, levels, parent)

    def group(rows: tuple[Array, Nodes, Tile]) -> Piece:
        if levels[0].group == 1:
            return rows_of(one(*rows_of(rows, 0)), None)
        return jax.vmap(partial(one, rows[0][0]))(*rows[1:])  # They have one size.

    if on_host(first):
        pieces = [one(*rows_of((sizes, nodes, tiles), row)) for row in range(len(sizes))]
        values, errors = map(np.array, zip(*pieces))
    else:  # A gradient keeps each tile's nodes alone, and works the rest out again.
        again = jax.checkpoint(group, prevent_cse=False)
        values, errors = in_groups(again, (sizes, nodes, tiles), levels[0].group)
    total = first[:, None] if tiles.branch.children is None else first[:, None] + errors
    return Piece(values, module_of(first).where(sizes[:, None, None] > 0, total, 0))


def in_groups(work: Callable[[Any], Piece], rows: Any, size: int) -> Piece:
    """A compiled loop of `work` over the rows of a tree, `size` at a time."""
    groups = jax.tree.map(lambda a: a.reshape(len(a) // size, size, *a.shape[1:]), rows)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), lax.map(work, groups))


def rows_of(tree: Any, rows: Any) -> Any:
    """Take those rows of every array."""
    return jax.tree.map(lambda array: array[rows], tree)


def _fill_tile(
    covariance: Covariance, levels: Levels, parent: Sources, size: Any, nodes: Nodes, tile: Tile
) -> Piece:
    """One tile: what is smooth over it, plus what its rough sites add. `size` is its branch's."""
    level, xp, held = levels[0], module_of(nodes.mean), len(parent.points)
    cells, dtype, leaf = tile.given.shape[1:], tile.given.dtype, tile.branch.children is None
    if xp is np and not size:
        return _blank(nodes, tile)
    basis = bases_of(tile.layout, "basis", level.orders, dtype) if leaf else []

    def from_rough_sites(count: int) -> Piece:
        rough = tile.branch.rough[:count]
        if not leaf:
            return _fill_children(covariance, levels, Form.within(parent, nodes, rough), tile)
        about = [ruler.cells[0] for ruler in tile.layout[0]], basis, tile.given
        if tile.branch.kinks is not None:  # They keep most sites, so the inverse stays where it is.
            work: Callable = _compiled_kinks if xp is np else _fill_kinks
            values = work(covariance, parent, nodes, rough, tile.branch.kinks, *about)
        else:
            work = _compiled_leaf if xp is np else _fill_leaf
            values = work(covariance, Form.within(parent, nodes, rough), *about)
        return Piece(xp.asarray(values), xp.zeros((1, 2), dtype))

    if xp is np:
        count = level.sizes[size - 1]
        values, errors = from_rough_sites(min(count, held) if level.hosted else count)
    else:
        counts = sorted({min(count, held) for count in level.sizes})
        choices = [partial(_blank, nodes, tile), *(partial(from_rough_sites, k) for k in counts)]
        values, errors = switch(size, choices)
    mean_basis = bases_of(tile.layout, "mean_basis", level.mean_orders, dtype)
    mean = interpolate(nodes.mean, mean_basis, cells)
    explained = quadratic_form(nodes.gram, basis, cells) if leaf else xp.zeros(cells, dtype)
    return Piece(values + xp.concatenate([mean, explained[None]]), errors)


def _fill_children(covariance: Covariance, levels: Levels, form: Form, parent: Tile) -> Piece:
    """The tiles inside a `parent` of the first of `levels`, joined."""
    branch, dims, held = parent.branch.children, parent.given.ndim - 1, len(form.sources.points)
    assert branch is not None
    splits, layout = splits_of(parent.layout[1:], dims), dealt(parent.layout[1:], dims)
    branch = branch._replace(smooth=branch.smooth[:, :held])
    children = Tile(layout, branch, split(parent.given, splits))
    if not on_host(form.nodes.mean):
        values, errors = _narrow_and_fill(covariance, levels[1:], form, children)
    elif not levels[0].hosted:
        # Stripped of what the code does not depend on, so that other plans can share it.
        plain = tuple(replace(level, counts=(), margin=0.0) for level in levels[1:])
        values, errors = map(np.asarray, _compiled_children(covariance, plain, form, children))
    else:
        blank = _blank(form.nodes, rows_of(children, 0))
        values, errors = (np.zeros((len(branch.size), *a.shape), a.dtype) for a in blank)
        wanted = np.flatnonzero(branch.size)
        step = max(_IN_CACHE // (math.prod(levels[1].orders) * held), 1)
        for rows in np.split(wanted, range(step, len(wanted), step)):
            some = rows_of(children, rows)
            values[rows], errors[rows] = _narrow_and_fill(covariance, levels[1:], form, some)
    return Piece(join(values, splits), errors.reshape(-1, 2))


def _narrow_and_fill(covariance: Covariance, levels: Levels, form: Form, children: Tile) -> Piece:
    """Some `children` of the tile that has this `form`, along a first axis."""
    rulers = children.layout[0]
    made = narrow(
        form,
        covariance.by_target(form.sources, [ruler.spots[:, 0] for ruler in rulers]),
        [ruler.inherited[:, 0].astype(children.given.dtype) for ruler in rulers],
        spots_of(levels[0].orders, levels[0].mean_orders),
        children.branch.smooth,
    )
    return fill_siblings(covariance, levels, form.sources, made, children)


def _fill_leaf(
    covariance: Covariance, form: Form, coords: list, basis: list, drift: Array
) -> Array:
    return fill(covariance, form, crossed(coords, drift.ndim - 1), basis, drift)


def _fill_kinks(
    covariance: Covariance, parent: Sources, nodes: Nodes, rough: Array, *rest: Any
) -> Array:
    return fill_from_kinks(covariance, Form.within(parent, nodes, rough), *rest)


def _blank(nodes: Nodes, tile: Tile) -> Piece:
    """Zeros for one tile."""
    xp, leaves = module_of(nodes.mean), tile.branch
    while leaves.children is not None:
        leaves = leaves.children
    shapes = (nodes.mean.shape[1] + 1, *tile.given.shape[1:]), (np.size(leaves.size), 2)
    return Piece(*(xp.zeros(shape, tile.given.dtype) for shape in shapes))


_compiled_children = serial_jit(_narrow_and_fill, static_argnames="levels")
_compiled_leaf = serial_jit(_fill_leaf)
_compiled_kinks = serial_jit(_fill_kinks)
