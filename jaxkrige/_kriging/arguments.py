"""The core's checks on its arguments. Under `jit` they can see shapes, but not values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkrige._data import Sample, Trend
from jaxkrige._input.grid import Grid
from jaxkrige._kriging.stacking import require_a_column_each, stacked
from jaxkrige._kriging.support import Block
from jaxkrige._models import Coregionalization, Model, varying_slopes
from jaxkrige._numerics import Pytree, cast, floating, is_traced, require_own_process


class PointTargets(NamedTuple):
    """Targets at `sites`, `(m, d)`, with their `covariates`, `(m, c)`, if the trend has any."""

    sites: Array
    covariates: Array | None


def as_points(coords: ArrayLike, name: str) -> Array:
    points = floating(coords)
    if is_traced(points):
        # If the caller multiplied them, XLA could fuse that into a lag, and a site less itself
        # would be the product's rounding rather than zero. It does not fuse through a choice.
        points = jnp.where(jnp.isfinite(points), points, jnp.nan)
    if points.ndim == 1:
        return points[:, None]
    if points.ndim != 2 or not points.shape[1]:
        raise ValueError(
            f"The {name} have shape {points.shape}, but must be (n, d): one row a site."
        )
    return points


def to_plan_with(coords: Any, name: str, planner: str) -> np.ndarray:
    """Finite points `(n, d)` on the host, for the function called `planner`."""
    require_numbers(coords, planner)
    if isinstance(coords, Grid):
        raise ValueError(f"{planner} takes points as its {name}. For a Grid, pass grid.points().")
    points = np.asarray(coords, float)
    points = points[:, None] if points.ndim == 1 else points
    if not points.size:
        raise ValueError(f"{planner} needs some {name}, but there are none.")
    if points.ndim != 2 or not np.isfinite(points).all():
        raise ValueError(
            f"The {name} have shape {points.shape}, but {planner} needs finite "
            "points (n, d). Leave out any that are NaN."
        )
    return points


def axes_to_tile(targets: Any) -> tuple[tuple[np.ndarray, ...], np.ndarray | None, bool]:
    """A grid's axes or the points' columns; any mask; and whether they are scattered points."""
    if isinstance(targets, Grid):
        return targets.axes, targets.mask, False
    return tuple(to_plan_with(targets, "targets", "plan_tiles").T), None, True


def require_numbers(arguments: Any, planner: str) -> None:
    if is_traced(arguments):
        raise ValueError(
            f"{planner} needs the numbers themselves, so it cannot run under jit, vmap or grad. "
            "Call it beforehand, and pass the plan in."
        )


def as_point_targets(
    targets: Any, covariates: Any, block: Any, dim: int, dtype: Any
) -> tuple[PointTargets, Block | None]:
    """The targets and their block, checked against data of that dimension."""
    if isinstance(targets, Grid | Pytree):
        raise ValueError(
            "The targets must be points (m, d), such as grid.points(). Only predict also takes "
            "the plan from plan_tiles(model, coords, grid)."
        )
    sites = as_points(targets, "targets").astype(dtype)
    if sites.shape[1] != dim:
        raise ValueError(f"The targets have {sites.shape[1]} coordinates, but the data have {dim}.")
    if block is not None and dim > 3:
        raise ValueError(f"Blocks have up to 3 dimensions, not {dim}. Average points yourself.")
    support = None if block is None else cast(Block.with_sides(block, dim), dtype)
    return PointTargets(sites, _as_covariates(covariates, len(sites), "targets")), support


def as_sample(
    model: Model, coords: ArrayLike, values: ArrayLike, trend: Any, covariates: Any, noise: Any
) -> tuple[Sample, Trend]:
    """Check the shapes that the core's functions share, and bring the data to one dtype."""
    require_own_process()
    require_model(model)
    if varying_slopes(model):
        raise ValueError("The core takes no VaryingSlope. Use jaxkrige.krige, with times.")
    points, measured = as_points(coords, "coordinates"), floating(values)
    if len(points) == 0 or measured.ndim not in (1, 2) or len(measured) != len(points):
        raise ValueError(
            f"There are {len(points)} sites and the values have shape {measured.shape}. "
            "Give at least one site, one row a site, and values of shape (n,) or (n, k)."
        )
    model._check_dimension(points.shape[1])
    require_unknown_mean(model, trend)
    dtype, columns = jnp.result_type(points, measured), measured.reshape(len(points), -1)
    points, given = points.astype(dtype), _as_covariates(covariates, len(points), "sites")
    if np.shape(noise) not in ((), (1,), (len(points),)):
        raise ValueError(
            f"The noise has shape {np.shape(noise)}. Give one variance, or one for each of the "
            f"{len(points)} sites."
        )
    variances = jnp.broadcast_to(jnp.asarray(0 if noise is None else noise, dtype), (len(points),))
    if not isinstance(trend, str):
        trend = _as_known_mean(trend, columns.shape)
        columns -= trend
    if noise is not None:
        points, columns, given = _without_padding(variances, (points, columns, given))
    # The span of the columns is all that matters, so their centre and scale need no derivative.
    mean = Trend.build(trend, *jax.lax.stop_gradient((points, given)))
    sample = Sample(points, columns, mean.columns(points, given), variances)
    if isinstance(model, Coregionalization):
        require_a_column_each(model, measured.shape)
        sample = stacked(sample)
    return cast(sample, dtype), cast(mean, dtype)


def require_one_mean(trend: Trend) -> None:
    """Refuse a known mean for each row, since the targets would have none."""
    if np.ndim(trend.mean) == 2:
        raise ValueError(
            "trend gives a known mean at each site, but none at the targets. Subtract it from the "
            "values, use trend=0.0, and add the targets' own means to the prediction."
        )


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ValueError(
            f"The core takes a model such as Exponential(1, 10), not {model!r}. "
            "For names and fits, use jaxkrige.krige or jaxkrige.fit."
        )


def require_unknown_mean(model: Model, trend: Any) -> None:
    if not model._bounded and not isinstance(trend, str):
        raise ValueError(
            "A model with no sill, such as Power, has no covariance, so the mean cannot be known. "
            "Use trend='constant', or a model with a sill."
        )


def _as_covariates(covariates: Any, rows: int, where: str) -> Array | None:
    if covariates is None:
        return None
    given = floating(covariates)
    if given.shape[:1] != (rows,):
        raise ValueError(
            f"There are {rows} {where}, but their covariates have shape {given.shape}. Give one "
            "row for each."
        )
    return given


def _as_known_mean(trend: Any, shape: tuple[int, ...]) -> Array:
    """One mean, one for each column, `(k,)`, or one for each row, `(n, 1)` or `(n, k)`."""
    if trend is None:
        raise ValueError("trend is None. Use 'constant', 'linear', 'quadratic' or a known mean.")
    mean, (rows, columns) = floating(trend), shape
    if mean.shape in ((), (1,), (1, 1), (columns,), (1, columns)):
        return mean.reshape(mean.shape[-1:])
    if mean.shape in ((rows,), (rows, 1), shape):
        return mean.reshape(rows, -1)
    raise ValueError(
        f"trend has shape {mean.shape}, but there are {rows} sites and {columns} column(s) of "
        "values. Give one known mean, one for each column, or one for each site."
    )


@jax.jit
def _without_padding(noise: Array, arrays: Any) -> Any:
    """Copy a real row into each absent one, whose own numbers could be NaN or far out of scale."""
    absent = noise == jnp.inf
    rows = jnp.where(absent, jnp.argmin(absent), jnp.arange(len(noise)))
    return jax.tree.map(lambda array: array[rows], arrays)
