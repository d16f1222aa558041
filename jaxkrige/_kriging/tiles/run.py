"""The pure run: from a factorised system and a plan to the cells of the top tiles."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxkrige._data import Trend
from jaxkrige._kriging.support import mean_drift
from jaxkrige._kriging.system import System, prior_variance
from jaxkrige._kriging.tiles.descent import Piece, Tile, fill_siblings, in_groups, rows_of
from jaxkrige._kriging.tiles.forms import Covariance, Nodes, Sources, from_system
from jaxkrige._kriging.tiles.geometry import Level, Levels, spots_of
from jaxkrige._kriging.tiles.rulers import coords_of
from jaxkrige._numerics import Pytree, column_squares, constant, module_of

_BETWEEN_PROBES = 2  # How much larger an interpolant's error can be than at its probes.
_SOLVED_AT_ONCE = 128  # Nodes: enough for the solver's full speed, in memory that gets reused.


class Root(Pytree):
    """What every top tile starts from.

    Attributes:
        prior: The variance of a target, with no data.
        units: What the errors in the mean and in the variance are measured in.
    """

    system: System
    sources: Sources
    prior: Array
    units: Array


def root_of(system: System, bordered: Array, block: Any) -> Root:
    xp, prior = module_of(bordered), prior_variance(system.model, system.points[:1], block)[0]
    # Where the data reach only part of the sill, or there is none, that part is the scale.
    root, sill = constant((system.cholesky, xp.asarray(system.model.sill, bordered.dtype)))
    variances = column_squares(root.T)
    gamma = xp.where(system.present, (variances + variances[0]) / 2 - root[:, 0] * root[0, 0], 0)
    scale = xp.where(gamma.max() > 0, xp.minimum(sill, gamma.max()), variances[0])
    return Root(system, Sources.of(system, bordered), prior, xp.stack([scale**0.5, scale]))


def solved_together(level: Level) -> int:
    """How many top tiles to take through the system at once."""
    return 2 ** math.ceil(math.log2(max(_SOLVED_AT_ONCE / math.prod(level.orders), 1)))


def run_tops(
    root: Root, covariance: Covariance, trend: Trend | None, tops: Tile, levels: Levels
) -> Piece:
    """Krige any of the top tiles, along a first axis.

    The last of the values is now the kriging variance. Each leaf has one error, in `root.units`.
    With no `trend`, the tiles are given its terms themselves.
    """
    spots, xp = spots_of(levels[0].orders, levels[0].mean_orders), module_of(root.units)

    def solved(own: Tile) -> tuple[Nodes, Array]:
        exact = covariance.by_target(root.sources, [ruler.spots[:, 0] for ruler in own.layout[0]])
        return from_system(root.system, root.sources, exact, spots, own.branch.smooth)

    def some(own: Tile) -> Piece:
        made = solved(own) if xp is np else jax.checkpoint(solved, prevent_cse=False)(own)
        own = own if trend is None else own._replace(given=_drift(covariance, trend, own))
        values, errors = fill_siblings(covariance, levels, root.sources, made, own)
        variance = root.prior - values[:, -1:]
        values = xp.concatenate([values[:, :-1], xp.where(variance < 0, 0, variance)], axis=1)
        return Piece(values, _BETWEEN_PROBES * (errors / root.units).max(axis=-1))

    if xp is np:
        return some(tops)
    return in_groups(some, tops, math.gcd(len(tops.branch.size), solved_together(levels[0])))


def least_tol(dtype: Any) -> float:
    """The difference from exact kriging that rounding alone can make, in that precision."""
    return 1000 * float(np.finfo(dtype).eps)


def misses(found: tuple, exact: tuple, units: Any) -> Any:
    """The largest difference between two pairs of a mean and a variance, in `units`."""
    each = [abs(a - b).max() / unit for a, b, unit in zip(found, exact, units)]
    return module_of(units).stack(each).max()


def _drift(covariance: Covariance, trend: Trend, tops: Tile) -> Array:
    """The terms of the trend that vary, at some top tiles' cells: `(tiles, t, *cells)`."""
    if len(trend.powers) < 2:
        return tops.given
    xp, (count, _, *cells) = module_of(tops.given), tops.given.shape
    coords = zip(*(coords_of(rows_of(tops.layout, row), len(cells)) for row in range(count)))
    placed = covariance.sites([xp.stack(parts) for parts in coords], tops.given.dtype)
    sites = xp.stack([xp.broadcast_to(part, (count, *cells)).ravel() for part in placed], axis=1)
    given = xp.moveaxis(tops.given, 1, -1).reshape(len(sites), -1) if trend.covariates else None
    drift = mean_drift(trend, sites, given, covariance.block).astype(sites.dtype)
    return xp.moveaxis(drift[:, 1:].reshape(count, *cells, -1), -1, 1)
