"""A whole grid as one plan and one traceable run, for the core's `predict`."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkrige._kriging.support import mean_drift
from jaxkrige._kriging.system import System, predict_sites
from jaxkrige._kriging.tiles.geometry import join, split
from jaxkrige._kriging.tiles.plan import Branch, Tiling, checked_cells, plan
from jaxkrige._kriging.tiles.run import misses, root_of, run_branches, top_tiles
from jaxkrige._kriging.tiles.sizing import Problem, choose_levels
from jaxkrige._numerics import Pytree
from jaxkrige._records import static


class Tiles(Pytree):
    """A plan for kriging a grid of `shape`, from `plan_tiles`. It holds geometry only.

    Attributes:
        points, slack: The sites that it was made for, and how far each may move.
        checked, checked_sites: Cells at which the map is compared with the plain solver.
    """

    tiling: Tiling
    branches: Branch
    mask: Any
    points: Any
    slack: Any
    checked: tuple
    checked_sites: Any
    shape: tuple[int, ...] = static()

    @classmethod
    def of(cls, problem: Problem) -> Tiles:
        if not (options := choose_levels(problem)):
            raise ValueError(
                "The model's waves are too short for tiles of this grid. Use smaller cells or a "
                "larger tol, or predict exactly at grid.points()."
            )
        planned = plan(problem, options[0][1])
        assert planned is not None
        widths = [np.ptp(ruler.cells, axis=1) for ruler in planned[0].rulers[-1]]
        slack = min(
            (np.median(width[width > 0]) for width in widths if width.any()), default=np.inf
        )
        checked = checked_cells(problem)
        sites = np.column_stack([axis[i] for axis, i in zip(problem.axes, checked)][::-1])
        return cls(*planned, problem.mask, problem.points, slack / 2, checked, sites, problem.shape)

    def __repr__(self) -> str:
        return f"Tiles(for {len(self.points):,} sites and a grid of shape {self.shape})"


def run_tiles(system: System, tiles: Tiles, covariates: Any) -> tuple[Array, Array, Array]:
    """The mean, `(*shape, k)`, the variance and the error. Covariates are `(*shape, c)`."""
    assert system.trend is not None
    tiling, counts = tiles.tiling, tiles.tiling.levels[0].counts
    root = root_of(system, system.trend, tiling.block, tiling.reach, tiling.waves)
    given = None
    if covariates is not None:
        if tiles.mask is not None:
            covariates = jnp.where(tiles.mask[..., None], covariates, 0)
        spare = [(0, c * side - n) for c, side, n in zip(counts, tiling.sides, tiles.shape)]
        given = split(jnp.pad(jnp.moveaxis(covariates, -1, 0), [(0, 0), *spare]), counts)
    tops = top_tiles(root, tiling, tiles.branches)
    pieces, estimates = run_branches(root, tiling, tops, tiles.branches, given)
    values = join(pieces, counts)[:, *map(slice, tiles.shape)]
    mean, variance = jnp.moveaxis(values[:-1], 0, -1), values[-1]

    def error(system: System, mean: Array, variance: Array, covariates: Any) -> Array:
        sites, block = tiles.checked_sites.astype(mean.dtype), root.sources.block
        given = None if covariates is None else covariates[tiles.checked]
        exact = predict_sites(system, sites, mean_drift(root.trend, sites, given, block), block)
        missed = misses((mean[tiles.checked], variance[tiles.checked]), exact, root.units)
        # A site that has strayed into a tile can hide between its probes.
        strayed = jnp.abs(system.points - tiles.points.astype(mean.dtype)).max() > tiles.slack
        return jnp.where(strayed, jnp.inf, jnp.maximum(estimates.max(), missed))

    found = lax.stop_gradient(error(*lax.stop_gradient((system, mean, variance, covariates))))
    if tiles.mask is not None:
        mean = jnp.where(tiles.mask[..., None], mean, jnp.nan)
        variance = jnp.where(tiles.mask, variance, jnp.nan)
    return mean, variance, found
