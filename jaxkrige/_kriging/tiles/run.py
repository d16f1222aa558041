"""The pure run: from a factorised system and a plan to the cells of one top tile."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkrige._data import Trend
from jaxkrige._kriging.support import mean_drift
from jaxkrige._kriging.system import System, prior_variance
from jaxkrige._kriging.tiles.forms import Form, Nodes, Sources, fill, from_system, narrow
from jaxkrige._kriging.tiles.geometry import join, split, spots_of
from jaxkrige._kriging.tiles.plan import Branch, Rulers, Tiling
from jaxkrige._kriging.tiles.radial import tabulated
from jaxkrige._models import Components
from jaxkrige._numerics import Pytree, cast, interpolate, namespace, row_of

_BETWEEN_PROBES = 2  # How much larger an interpolant's error can be than at its probes.
_SOLVED_AT_ONCE = 128  # Nodes: enough for the solver's full speed, in memory that gets reused.


class Root(Pytree):
    """What every top tile starts from.

    Attributes:
        prior: The variance of a target, with no data.
        units: What the errors in the mean and in the variance are measured in.
    """

    system: System
    trend: Trend
    sources: Sources
    prior: Array
    units: Array


class Piece(NamedTuple):
    """The `values`, `(columns + 1, *cells)`: the means, and last a variance; and the `errors`
    that tiling has made in each of those two, if any.
    """

    values: Array
    errors: Any = None


def root_of(system: System, trend: Trend, block: Any, reach: Any, waves: bool) -> Root:
    dtype = system.points.dtype
    model, block = tabulated(system.model, jnp.asarray(reach, dtype), waves), cast(block, dtype)
    prior = prior_variance(system.model, system.points[:1], block)[0]
    # Where the data reach only part of the sill, or there is none, that part is the scale.
    root = lax.stop_gradient(system.cholesky)
    variances = (root**2).sum(axis=1)
    gamma = jnp.where(system.present, (variances + variances[0]) / 2 - root[:, 0] * root[0, 0], 0)
    sill = lax.stop_gradient(jnp.asarray(system.model.sill, dtype))
    scale = jnp.where(gamma.max() > 0, jnp.minimum(sill, gamma.max()), variances[0])
    sources = Sources.of(system, model, block)
    return Root(system, cast(trend, dtype), sources, prior, jnp.stack([scale**0.5, scale]))


def top_tiles(root: Root, tiling: Tiling, branches: Branch) -> tuple[Nodes, Array]:
    """The nodes of every top tile, and the errors that each starts with."""
    level, count = tiling.levels[0], len(branches.size)
    spots = spots_of(level.orders, level.mean_orders)

    @partial(jax.checkpoint, prevent_cse=False)
    def some(own: tuple) -> tuple[Nodes, Array]:
        sites = _sites(tiling, own[0], root.prior.dtype)
        return from_system(root.system, root.sources, sites, spots, own[1])

    together = math.gcd(count, 2 ** math.ceil(math.log2(max(_SOLVED_AT_ONCE / spots.nodes, 1))))
    coords = [ruler.spots[i] for ruler, i in zip(tiling.rulers[0], branches.place.T)]
    groups = jax.tree.map(lambda a: a.reshape(-1, together, a.shape[1]), (coords, branches.smooth))
    return jax.tree.map(lambda array: array.reshape(count, *array.shape[2:]), lax.map(some, groups))


def run_branches(
    root: Root, tiling: Tiling, tops: tuple[Nodes, Array], branches: Branch, covariates: Any
) -> Piece:
    """Any of the top tiles, with a first axis for them, and with errors in `root.units`.

    Args:
        tops: From `top_tiles`.
        covariates: `(branches, c, *cells)`, or None.
    """
    level = tiling.levels[0]

    def work(branch: Branch, given: Any) -> Piece:
        number = jnp.ravel_multi_index(tuple(branch.place), level.counts, mode="clip")
        (nodes, errors), drift = row_of(tops, number), _drift(root, tiling, branch.place, given)
        values, inner = _tile(tiling, 0, level.sizes[-1], root.sources, nodes, branch, drift)
        variance = root.prior - values[-1:]
        errors = _BETWEEN_PROBES * (errors if inner is None else errors + inner) / root.units
        return Piece(jnp.concatenate([values[:-1], jnp.where(variance < 0, 0, variance)]), errors)

    def nothing(*_: Any) -> Piece:
        shape = root.sources.linear.shape[1] + 1, *tiling.sides
        return Piece(jnp.zeros(shape, root.prior.dtype), jnp.zeros_like(root.units))

    @partial(jax.checkpoint, prevent_cse=False)
    def step(own: tuple[Branch, Any]) -> Piece:
        return lax.switch(own[0].size, [nothing, work], *own)

    return lax.map(step, (branches._replace(smooth=None), covariates))


def misses(found: tuple, exact: tuple, units: Any) -> Any:
    """The largest difference between two pairs of a mean and a variance, in `units`."""
    xp = namespace(found, exact)
    return xp.stack([abs(a - b).max() / unit for a, b, unit in zip(found, exact, units)]).max()


def _tile(
    tiling: Tiling, depth: int, size: int, parent: Sources, nodes: Nodes, branch: Branch, drift: Any
) -> Piece:
    """With `size` rough sites. The piece's variance is the part that the data explain."""
    form, dtype = Form.within(parent, nodes, branch.rough[:size]), drift.dtype
    own: list[Rulers] = [
        row_of(ruler._replace(spots=None, inherited=None), index)
        for ruler, index in zip(tiling.rulers[depth], branch.place)
    ]
    if branch.children is None:
        sites = _sites(tiling, _crossed([ruler.cells for ruler in own]), dtype)
        piece = Piece(fill(form, sites, cast([ruler.basis for ruler in own], dtype), drift))
    else:
        piece = _children(tiling, depth + 1, form, branch, drift)
    smooth = interpolate(nodes.mean, cast([ruler.mean_basis for ruler in own], dtype))
    return piece._replace(values=piece.values + jnp.pad(smooth, [(0, 1), *[(0, 0)] * len(own)]))


def _children(tiling: Tiling, depth: int, form: Form, parent: Branch, drift: Array) -> Piece:
    """The tiles at `depth` inside one of the level above, joined."""
    level, splits, children = tiling.levels[depth], tiling.splits(depth), parent.children
    assert children is not None
    count, held = len(children.size), len(form.sources.shift)

    def siblings(arrays: Sequence[Array]) -> list[Array]:
        """Each axis's rows for the children."""
        starts = zip(arrays, parent.place, splits)
        return [row_of(a.reshape(-1, n, *a.shape[1:]), i) for a, i, n in starts]

    rulers = tiling.rulers[depth]
    nodes, errors = narrow(
        form,
        _sites(tiling, _crossed(siblings([ruler.spots for ruler in rulers])), drift.dtype),
        cast(siblings([ruler.inherited for ruler in rulers]), drift.dtype),
        spots_of(level.orders, level.mean_orders),
        children.smooth[:, :held],
    )

    def work(size: int, group: tuple) -> Piece:
        one = partial(_tile, tiling, depth, size, form.sources)
        return (jax.vmap(one) if level.group > 1 else one)(*group)

    def nothing(group: tuple) -> Piece:
        shape = *together, nodes.mean.shape[-1] + 1, *group[2].shape[-len(splits) :]
        errors = None if children.children is None else jnp.zeros(2, drift.dtype)
        return Piece(jnp.zeros(shape, drift.dtype), errors)

    # A gradient then keeps each tile's nodes alone, and works the rest out again.
    @partial(jax.checkpoint, prevent_cse=False)
    def step(group: tuple) -> Piece:
        sizes = sorted({min(size, held) for size in level.sizes})
        return lax.switch(
            group[1].size.ravel()[0], [nothing, *(partial(work, k) for k in sizes)], group
        )

    together = (level.group,) if level.group > 1 else ()
    each = nodes, children._replace(smooth=None), split(drift, splits)
    groups = jax.tree.map(lambda a: a.reshape(count // level.group, *together, *a.shape[1:]), each)
    values, inner = lax.map(step, groups)
    errors = jnp.where(children.size[:, None] > 0, errors if inner is None else errors + inner, 0)
    return Piece(
        join(values.reshape(count, *values.shape[-len(splits) - 1 :]), splits), errors.max(axis=0)
    )


def _drift(root: Root, tiling: Tiling, place: Array, covariates: Any) -> Array:
    """The terms of the trend that vary, at a top tile's cells: `(t, *cells)`."""
    dtype, sides = root.prior.dtype, tiling.sides
    if len(root.trend.powers) < 2:
        return jnp.zeros((0, *sides), dtype)
    leaves = zip(tiling.rulers[-1], place, sides)
    cells = [row_of(ruler.cells.reshape(-1, side), i) for ruler, i, side in leaves]
    placed = _sites(tiling, _crossed(cells), dtype)
    sites = jnp.stack([jnp.broadcast_to(part, sides).ravel() for part in placed], axis=1)
    given = None if covariates is None else covariates.reshape(len(covariates), -1).T
    return mean_drift(root.trend, sites, given, root.sources.block).T[1:].reshape(-1, *sides)


def _sites(tiling: Tiling, coords: Sequence[Array], dtype: Any) -> Components:
    """From coordinates ordered z, y, x. They are centred before any digits are dropped."""
    return cast(tiling.space.place(tuple(coords[::-1])), dtype)


def _crossed(parts: Sequence[Array]) -> list[Array]:
    """Each with its first axis on an axis of its own, so that they broadcast to a product."""
    others = [tuple(j for j in range(len(parts)) if j != i) for i in range(len(parts))]
    return [jnp.expand_dims(part, axes) for part, axes in zip(parts, others)]
