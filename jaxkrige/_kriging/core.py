"""`condition`, `plan_tiles` and `predict`: the solver's public, pure-functional face."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkrige._data import Space
from jaxkrige._input.grid import Grid
from jaxkrige._kriging.arguments import (
    PointTargets,
    as_point_targets,
    as_sample,
    axes_to_tile,
    require_numbers,
    require_one_mean,
    to_plan_with,
)
from jaxkrige._kriging.stacking import stacked_sites
from jaxkrige._kriging.support import Block, mean_drift
from jaxkrige._kriging.system import System, factorize_as_fitted, predict_sites
from jaxkrige._kriging.tiles.problem import Problem
from jaxkrige._kriging.tiles.whole import Tiles, run_tiles
from jaxkrige._models import Coregionalization, Model
from jaxkrige._numerics import (
    Pytree,
    across_devices,
    broadcasting,
    cast,
    floating,
    map_in_batches,
    to_host,
)

# Covariances held at once while predicting: 8 MiB in float64.
BATCH_ENTRIES = 2**20


class Prediction(Pytree):
    """The kriging `mean` and its `variance`, in the targets' shape plus any axis of columns.

    Attributes:
        error: On tiles, an estimate of the largest difference from exact kriging, to compare with
            the plan's `tol`. It is zero if under 1,000 roundings, which in float32 is 1e-4, and
            infinite once a site has left the place it was planned for.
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
    and sites must be distinct unless they have noise. A nearly singular system gets the jitter
    that fits use, ε^⅔ of the variance. If that cannot explain the data, `.ok` is False, and
    predictions and their gradients are NaN.

    Args:
        model: The variogram.
        coords: Data sites, `(n, d)`, or `(n,)` on a transect.
        values: `(n,)`, or `(n, k)` for several fields that share the variogram. With a
            `Coregionalization` they are its variables, with NaN where one was not measured.
        trend: `"constant"`, `"linear"`, `"quadratic"`, or a known mean: a number, or `(k,)`.
        covariates: External drift at the data, `(n,)` or `(n, c)`.
        noise: Measurement-error variance, one number or `(n,)`. Infinity marks a row as absent,
            whatever it holds, which is how surveys of different sizes are padded for `vmap`.
    """
    sample, mean = as_sample(model, coords, values, trend, covariates, noise)
    require_one_mean(mean)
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
    require_numbers((model, coords, grid, block), "plan_tiles")
    if not isinstance(model, Model) or isinstance(model, Coregionalization):
        raise ValueError(
            f"Tiles take the model of one variable, such as Exponential(1, 10), not {model!r}."
        )
    axes, mask, scattered = axes_to_tile(grid)
    if len(axes) > 3:
        raise ValueError(f"Tiles have up to 3 dimensions, not {len(axes)}. Predict at the points.")
    if not all(map(len, axes)) or not (mask is None or mask.any()):
        raise ValueError("Tiles need some targets, but there are none, or all are masked.")
    if not 1e-15 <= tol < 1:
        raise ValueError(
            f"tol must be from 1e-15 to below 1, not {tol!r}. For exact kriging, predict at "
            "grid.points()."
        )
    points, dim = to_plan_with(coords, "coordinates", "plan_tiles"), len(axes)
    if points.shape[1] != dim:
        raise ValueError(
            f"The coordinates have shape {points.shape}, but these targets need finite ones of "
            f"shape (n, {dim})."
        )
    model._check_dimension(dim)
    support = None if block is None else Block.with_sides(block, dim)
    where = axes[::-1], mask, Space(np.zeros(dim))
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
    if isinstance(targets, Tiles):
        given = None if target_covariates is None else floating(target_covariates)
        return _on_tiles(system, targets, _checked_for_tiles(system, targets, given, block))
    return _predict(system, *targets_for(system, targets, target_covariates, block))


def targets_for(
    system: System, targets: Any, covariates: Any, block: Any
) -> tuple[PointTargets, Block | None]:
    """The targets and their block, checked against the system's data."""
    dim = system.points.shape[1] - isinstance(system.model, Coregionalization)
    return as_point_targets(targets, covariates, block, dim, system.points.dtype)


def solver_rows(system: System, targets: PointTargets, block: Block | None) -> tuple[Array, Array]:
    """The sites and the drift that the solver takes. Cokriging has a row for each variable."""
    assert system.trend is not None
    drift = mean_drift(system.trend, *targets, block)
    if isinstance(system.model, Coregionalization):
        return stacked_sites(targets.sites, drift, system.model._variables)
    return targets.sites, drift


def finished(system: System, mean: Array, variance: Array) -> Prediction:
    """Give the solver's mean, `(..., k)`, and variance, `(...)`, the shape of the values."""
    assert system.trend is not None
    variance = jnp.broadcast_to(variance[..., None], mean.shape)
    if isinstance(system.model, Coregionalization):
        mean, variance = (part.reshape(-1, system.model._variables) for part in (mean, variance))
    found = nan_unless(system.ok, Prediction(mean + system.trend.mean, variance))
    return jax.tree.map(lambda array: array[..., 0], found) if system.one_column else found


def nan_unless(ok: Array, tree: Any) -> Any:
    """Make the arrays NaN unless `ok`. As a product, it makes their gradients NaN too."""
    return jax.tree.map(lambda array: array * jnp.where(ok, 1, jnp.nan).astype(array.dtype), tree)


def batch_size(points: int) -> int:
    """Targets to predict at once; wide enough that the triangular solve runs at full speed."""
    return max(256, BATCH_ENTRIES // points)


_factorize = jax.jit(factorize_as_fitted)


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
    return finished(system, mean, variance)._replace(error=jnp.where(system.ok, error, jnp.nan))


@jax.jit
def _predict(system: System, targets: PointTargets, block: Block | None) -> Prediction:
    return across_devices(_predict_share, (system, block), targets)


def _predict_share(shared: tuple[System, Block | None], targets: PointTargets) -> Prediction:
    system, block = shared

    # Under vmap a triangular solve with one matrix becomes one solve with many right sides.
    @jax.checkpoint
    def at(target: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, variance = predict_sites(system, target[0][None], target[1][None], block)
        return mean[0], variance[0]

    rows = solver_rows(system, targets, block)
    return finished(system, *map_in_batches(at, rows, batch_size(len(system.points))))
