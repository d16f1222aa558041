"""All the targets as one plan and one traceable run, for the core's `predict`."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkrige._kriging.support import mean_drift
from jaxkrige._kriging.system import System, bordered_inverse, predict_sites
from jaxkrige._kriging.tiles.descent import Tile
from jaxkrige._kriging.tiles.forms import Covariance, take
from jaxkrige._kriging.tiles.geometry import join, split
from jaxkrige._kriging.tiles.kinks import kinked_terms, knots_of
from jaxkrige._kriging.tiles.plan import Branch, Tiling, cheapest_plan, checked_cells
from jaxkrige._kriging.tiles.problem import Problem
from jaxkrige._kriging.tiles.radial import tabulated
from jaxkrige._kriging.tiles.rulers import dealt
from jaxkrige._kriging.tiles.run import least_tol, misses, root_of, run_tops
from jaxkrige._kriging.tiles.scattered import places_in
from jaxkrige._numerics import Pytree, cast
from jaxkrige._records import static


class Tiles(Pytree):
    """A plan for kriging targets of that `shape`, from `plan_tiles`. It holds geometry only.

    Attributes:
        points, slack: The sites that it was made for, and how far each may move.
        checked, checked_sites: Targets at which the map is compared with the plain solver.
        order, places: Of scattered targets, the row of each in the tiles' order, and the reverse.
        knots: Of a moving average that is mapped from its kinks. They share the sites' slack.
    """

    tiling: Tiling
    branches: Branch
    mask: Any
    points: Any
    slack: Any
    checked: tuple
    checked_sites: Any
    shape: tuple[int, ...] = static()
    order: Any = None
    places: Any = None
    knots: Any = None

    @classmethod
    def of(cls, problem: Problem) -> Tiles:
        checked = checked_cells(problem)
        along = checked * len(problem.axes) if problem.scattered else checked
        sites = np.column_stack([axis[i] for axis, i in zip(problem.axes, along)][::-1])
        planned, order = problem.in_tiled_order() if problem.scattered else (problem, None)
        if (found := cheapest_plan(planned)) is None:
            raise ValueError(
                "The model's waves are too short for tiles of these targets. Use closer targets or "
                "a larger tol, or pass the points themselves to predict: for a grid, grid.points()."
            )
        tiling, knots = found.tiling, None
        widths = [np.ptp(ruler.cells, axis=1) for ruler in tiling.rulers[-1]]
        slack = min((np.median(w[w > 0]) / 2 for w in widths if w.any()), default=np.inf)
        if found.branches.kinks is not None:
            slack, knots = problem.slack(tiling.levels[0]), knots_of(problem.model)
        places = None if order is None else places_in(order)
        about = problem.points, slack, checked, sites, problem.shape, order, places, knots
        return cls(tiling, found.branches, problem.mask, *about)

    def __repr__(self) -> str:
        targets = (
            f"a grid of shape {self.shape}" if self.order is None else f"{self.shape[0]:,} targets"
        )
        return f"Tiles(for {len(self.points):,} sites and {targets})"


def run_tiles(system: System, tiles: Tiles, covariates: Any) -> tuple[Array, Array, Array]:
    """The mean, `(*shape, k)`, the variance and the error. Covariates are `(*shape, c)`."""
    tiling, counts, dtype = tiles.tiling, tiles.tiling.levels[0].counts, system.points.dtype
    moved = lax.stop_gradient(_farthest_move(system, tiles))
    block, trend = cast((tiling.block, system.trend), dtype)
    root = root_of(system, bordered_inverse(system), block)
    model = tabulated(system.model, jnp.asarray(tiling.reach, dtype), tiling.waves)
    tops = Tile(dealt(tiling.rulers, len(counts)), tiles.branches, _given(tiles, covariates, dtype))
    covariance = Covariance(model, block, tiling.space, system.ok)
    pieces, estimates = run_tops(root, covariance, trend, tops, tiling.levels)
    values = join(pieces, counts)
    values = (
        values[:, *map(slice, tiles.shape)]
        if tiles.order is None
        else take(values, tiles.places, 1)
    )
    mean, variance = jnp.moveaxis(values[:-1], 0, -1), values[-1]

    def error(system: System, mean: Array, variance: Array, covariates: Any) -> Array:
        sites = tiles.checked_sites.astype(dtype)
        given = None if covariates is None else covariates[tiles.checked]
        exact = predict_sites(system, sites, mean_drift(trend, sites, given, block), block)
        missed = misses((mean[tiles.checked], variance[tiles.checked]), exact, root.units)
        # A site that has strayed into a tile can hide between its probes.
        found = jnp.maximum(estimates.max(), missed)
        found = jnp.where(found <= least_tol(dtype), 0, found)
        return jnp.where(moved > tiles.slack, jnp.inf, found)

    found = lax.stop_gradient(error(*lax.stop_gradient((system, mean, variance, covariates))))
    if tiles.mask is not None:
        mean = jnp.where(tiles.mask[..., None], mean, jnp.nan)
        variance = jnp.where(tiles.mask, variance, jnp.nan)
    return mean, variance, found


def _given(tiles: Tiles, covariates: Any, dtype: Any) -> Array:
    """The covariates of each top tile, `(tiles, c, *sides)`."""
    counts = tiles.tiling.levels[0].counts
    covariates = jnp.zeros((*tiles.shape, 0), dtype) if covariates is None else covariates
    if tiles.mask is not None:
        covariates = jnp.where(tiles.mask[..., None], covariates, 0)
    if tiles.order is not None:
        return split(take(covariates, tiles.order).T, counts)
    spare = [(0, c * side - n) for c, side, n in zip(counts, tiles.tiling.sides, tiles.shape)]
    return split(jnp.pad(jnp.moveaxis(covariates, -1, 0), [(0, 0), *spare]), counts)


def _farthest_move(system: System, tiles: Tiles) -> Array:
    """How far any site, or any of its kinks, may be from where it was planned for."""
    moved = abs(system.points - tiles.points.astype(system.points.dtype)).max()
    if tiles.knots is None:
        return moved
    knots = knots_of(system.model) if kinked_terms(system.model) else []
    if list(map(len, knots)) != list(map(len, tiles.knots)):
        raise ValueError(
            "The tiles were planned for a moving average with other boxes than this model's. "
            "Call plan_tiles with the model that condition gets."
        )
    return moved + jnp.max(abs(jnp.concatenate(knots) - jnp.concatenate(tiles.knots)))
