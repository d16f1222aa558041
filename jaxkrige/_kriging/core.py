"""`condition`, `plan_tiles` and `predict`: the solver's public, pure-functional face."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkrige._data import Sample, Space, Trend
from jaxkrige._grid import Grid
from jaxkrige._kriging.stacking import require_a_column_each, stacked, stacked_sites
from jaxkrige._kriging.support import Block, mean_drift
from jaxkrige._kriging.system import System, factorize, predict_sites
from jaxkrige._kriging.tiles.problem import Problem
from jaxkrige._kriging.tiles.whole import Tiles, run_tiles
from jaxkrige._models import Coregionalization, Model
from jaxkrige._numerics import (
    Pytree,
    broadcasting,
    cast,
    floating,
    is_traced,
    require_own_process,
    to_host,
)

# Covariances held at once while predicting: 8 MiB in float64.
BATCH_ENTRIES = 2**20


class Prediction(Pytree):
    """The kriging `mean` and its `variance`, in the targets' shape plus any axis of columns.

    Attributes:
        error: On tiles, an estimate of the largest difference from exact kriging, to compare with
            the plan's `tol`. It is infinite once a site has left the place it was planned for.
    """

    mean: Array
    variance: Array
    error: Array | None = None


@broadcasting
def condition(
    model: Model,
    coords: ArrayLike,
    values: ArrayLike,
    *,
    trend: Any = "constant",
    covariates: ArrayLike | None = None,
    noise: ArrayLike | None = None,
) -> System:
    """Factorise the data once, for any number of calls to `predict`.

    Pure, and differentiable in every array and in the model. Values are not checked or centred,
    and sites must be distinct unless they have noise; `.ok` is False if the system is singular.

    Args:
        model: The variogram.
        coords: Data sites, `(n, d)`, or `(n,)` on a transect.
        values: `(n,)`, or `(n, k)` for several fields that share the variogram. With a
            `Coregionalization` they are its variables, with NaN where one was not measured.
        trend: `"constant"`, `"linear"`, `"quadratic"`, or a number for a known mean.
        covariates: External drift at the data, `(n,)` or `(n, c)`.
        noise: Measurement-error variance, one number or `(n,)`.
    """
    sample, mean = as_sample(model, coords, values, trend, covariates, noise)
    system = _factorize(cast(model, sample.points.dtype), sample)
    return system._replace(trend=mean, one_column=jnp.ndim(values) == 1)


def plan_tiles(
    model: Model, coords: ArrayLike, grid: Grid | ArrayLike, tol: float = 1e-6, *, block: Any = None
) -> Tiles:
    """Plan a fast map of a grid or of many points, for `predict`. Call it outside `jit`.

    The plan holds geometry only. It serves any values, trend and noise, and any model and sites
    near the given ones. When the prediction's `.error` exceeds `tol`, plan again.

    Args:
        model: The variogram.
        coords: Data sites, `(n, d)`, in the order in which `condition` will get them.
        grid: In the same coordinates: a `Grid`, far under whose mask no work is spent; or scattered
            targets `(m, d)`, whose results keep their order.
        tol: The difference from exact kriging to plan for: in the mean over the square root of
            the sill, and in the variance over the sill.
        block: Full side lengths of a box around each cell, whose mean is then predicted.
    """
    if is_traced((model, coords, grid, block)):
        raise ValueError(
            "plan_tiles needs the numbers themselves, so it cannot run under jit, vmap or grad. "
            "Call it beforehand, and pass the plan in."
        )
    if not isinstance(model, Model) or isinstance(model, Coregionalization):
        raise ValueError(
            f"Tiles take the model of one variable, such as Exponential(1, 10), not {model!r}."
        )
    axes, mask = (grid.axes, grid.mask) if isinstance(grid, Grid) else (_columns_of(grid), None)
    if not all(map(len, axes)) or not (mask is None or mask.any()):
        raise ValueError("Tiles need some targets, but there are none, or all are masked.")
    if not 1e-15 <= tol < 1:
        raise ValueError(
            f"tol must be from 1e-15 to below 1, not {tol!r}. For exact kriging, predict at "
            "grid.points()."
        )
    points, dim = np.asarray(coords, float), len(axes)
    points = points[:, None] if points.ndim == 1 else points
    if points.shape[1:] != (dim,) or not len(points) or not np.isfinite(points).all():
        raise ValueError(
            f"The coordinates have shape {points.shape}, but these targets need finite ones of "
            f"shape (n, {dim})."
        )
    model._check_dimension(dim)
    support = None if block is None else Block.with_sides(block, dim)
    where, scattered = (axes[::-1], mask, Space(np.zeros(dim))), not isinstance(grid, Grid)
    return Tiles.of(Problem(to_host(model), support, points, *where, tol, scattered, reused=True))


@broadcasting
def predict(
    system: System,
    targets: ArrayLike | Tiles,
    *,
    target_covariates: ArrayLike | None = None,
    block: ArrayLike | None = None,
) -> Prediction:
    """The kriging mean λᵀz and its error variance, in batches of bounded memory.

    Args:
        system: From `condition`.
        targets: `(m, d)`, or `(m,)` on a transect, at a cost of n² each. For many, the result
            of `plan_tiles` is far quicker, and for a grid gives arrays in its shape.
        target_covariates: External drift at the targets, if the data had any.
        block: Full side lengths of a box around each target, whose mean is then predicted.
    """
    given = None if target_covariates is None else floating(target_covariates)
    if isinstance(targets, Tiles):
        return _on_tiles(system, targets, _checked_for_tiles(system, targets, given, block))
    if isinstance(targets, Grid):
        raise ValueError("For a Grid, pass plan_tiles(model, coords, grid), or grid.points().")
    sites = as_points(targets, "targets").astype(system.points.dtype)
    dim = system.points.shape[1] - isinstance(system.model, Coregionalization)
    if sites.shape[1] != dim:
        raise ValueError(f"The targets have {sites.shape[1]} coordinates, but the data have {dim}.")
    support = None if block is None else cast(Block.with_sides(block, dim), sites.dtype)
    return _predict(system, sites, given, support)


def as_points(coords: ArrayLike, name: str) -> Array:
    points = floating(coords)
    if points.ndim == 1:
        return points[:, None]
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise ValueError(
            f"The {name} have shape {points.shape}, but must be (n, d) with d from 1 to 3: "
            "one row a site."
        )
    return points


def as_sample(
    model: Model, coords: ArrayLike, values: ArrayLike, trend: Any, covariates: Any, noise: Any
) -> tuple[Sample, Trend]:
    """Check the shapes that the core's functions share, and bring the data to one dtype."""
    require_own_process()
    if not isinstance(model, Model):
        raise ValueError(
            f"The core takes a model such as Exponential(1, 10), not {model!r}. "
            "For names and fits, use jaxkrige.krige or jaxkrige.fit."
        )
    points, measured = as_points(coords, "coordinates"), floating(values)
    if len(points) == 0 or measured.ndim not in (1, 2) or len(measured) != len(points):
        raise ValueError(
            f"There are {len(points)} sites and the values have shape {measured.shape}. "
            "Give at least one site, and values of shape (n,) or (n, k)."
        )
    model._check_dimension(points.shape[1])
    require_unknown_mean(model, trend)
    dtype = jnp.result_type(points, measured)
    points, given = points.astype(dtype), None if covariates is None else floating(covariates)
    # The span of the columns is all that matters, so their centre and scale need no derivative.
    mean = Trend.build(trend, *jax.lax.stop_gradient((points, given)))
    variances = jnp.broadcast_to(jnp.asarray(0 if noise is None else noise, dtype), (len(points),))
    residuals = measured.reshape(len(points), -1) - mean.mean
    sample = Sample(points, residuals, mean.columns(points, given), variances)
    if isinstance(model, Coregionalization):
        require_a_column_each(model, measured.shape)
        sample = stacked(sample)
    return cast(sample, dtype), cast(mean, dtype)


def require_unknown_mean(model: Model, trend: Any) -> None:
    if not model._bounded and not isinstance(trend, str):
        raise ValueError(
            "A model with no sill, such as Power, has no covariance, so the mean cannot be known. "
            "Use trend='constant', or a model with a sill."
        )


def batch_size(points: int) -> int:
    """Targets to predict at once; wide enough that the triangular solve runs at full speed."""
    return max(256, BATCH_ENTRIES // points)


_factorize = jax.jit(factorize)


def _columns_of(targets: Any) -> tuple[np.ndarray, ...]:
    points = np.asarray(targets, float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not np.isfinite(points).all():
        raise ValueError(
            f"The targets have shape {points.shape}, but must be a Grid, or finite points (m, d). "
            "Leave out any that are NaN."
        )
    return tuple(points.T)


def _checked_for_tiles(system: System, tiles: Tiles, covariates: Any, block: Any) -> Any:
    """The covariates, as `(*shape, c)`."""
    if block is not None:
        raise ValueError("A plan depends on the block, so give block to plan_tiles instead.")
    if system.points.shape != tiles.points.shape:
        raise ValueError(
            f"The tiles were planned for sites of shape {tiles.points.shape}, but the system has "
            f"{system.points.shape}. Call plan_tiles with the sites that condition gets."
        )
    assert system.trend is not None
    count, cells = system.trend.covariates, math.prod(tiles.shape)
    accepted = [(*tiles.shape, count), (cells, count), *([tiles.shape, (cells,)] * (count == 1))]
    if (covariates is None and count) or (
        covariates is not None and covariates.shape not in accepted
    ):
        raise ValueError(
            f"The trend has {count} covariate(s), so target_covariates must "
            + (f"have shape {accepted[0]}." if count else "be left out.")
        )
    return covariates.reshape(accepted[0]).astype(system.points.dtype) if count else None


@jax.jit
def _on_tiles(system: System, tiles: Tiles, covariates: Any) -> Prediction:
    mean, variance, error = run_tiles(system, tiles, covariates)
    return _finished(system, mean, variance)._replace(error=jnp.where(system.ok, error, jnp.nan))


@jax.jit
def _predict(system: System, sites: Array, covariates: Any, block: Block | None) -> Prediction:
    assert system.trend is not None
    drift = mean_drift(system.trend, sites, covariates, block)
    shape = (len(sites), system.alpha.shape[1])
    if isinstance(system.model, Coregionalization):
        shape = (len(sites), system.model._variables)
        sites, drift = stacked_sites(sites, drift, shape[1])

    # Under vmap a triangular solve with one matrix becomes one solve with many right sides.
    @jax.checkpoint
    def at(target: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, variance = predict_sites(system, target[0][None], target[1][None], block)
        return mean[0], variance[0]

    mean, variance = jax.lax.map(at, (sites, drift), batch_size=batch_size(len(system.points)))
    found = _finished(system, mean, variance)
    return found if system.one_column else jax.tree.map(lambda array: array.reshape(shape), found)


def _finished(system: System, mean: Array, variance: Array) -> Prediction:
    assert system.trend is not None
    mean = jnp.where(system.ok, mean + system.trend.mean, jnp.nan)
    variance = jnp.where(system.ok, jnp.broadcast_to(variance[..., None], mean.shape), jnp.nan)
    if system.one_column:
        return Prediction(mean[..., 0], variance[..., 0])
    return Prediction(mean, variance)
