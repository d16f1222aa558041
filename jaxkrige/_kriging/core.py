"""`condition` and `predict`: the solver's public, pure-functional face."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkrige._kriging.stacking import require_a_column_each, stacked, stacked_sites
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.system import Sample, System, factorize, predict_sites
from jaxkrige._kriging.trend import Trend
from jaxkrige._models.base import Model
from jaxkrige._models.coregionalization import Coregionalization
from jaxkrige._numerics.arrays import cast, floating
from jaxkrige._numerics.pytree import Pytree

# Covariances held at once while predicting: 8 MiB in float64.
BATCH_ENTRIES = 2**20


class Prediction(Pytree):
    """The kriging `mean`, `(m,)` or `(m, k)`, and its `variance` in the same shape."""

    mean: Array
    variance: Array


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


def predict(
    system: System,
    targets: ArrayLike,
    *,
    target_covariates: ArrayLike | None = None,
    block: ArrayLike | None = None,
) -> Prediction:
    """The kriging mean λᵀz and its error variance, in batches of bounded memory.

    Args:
        system: From `condition`.
        targets: `(m, d)`, or `(m,)` on a transect. For a grid, pass `grid.points()`.
        target_covariates: External drift at the targets, if the data had any.
        block: Full side lengths of a box around each target, whose mean is then predicted.
    """
    sites = as_points(targets, "targets").astype(system.points.dtype)
    dim = system.points.shape[1] - isinstance(system.model, Coregionalization)
    if sites.shape[1] != dim:
        raise ValueError(f"The targets have {sites.shape[1]} coordinates, but the data have {dim}.")
    support = None if block is None else Block.with_sides(block, dim)
    given = None if target_covariates is None else floating(target_covariates)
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


@jax.jit
def _predict(system: System, sites: Array, covariates: Any, block: Block | None) -> Prediction:
    assert system.trend is not None
    columns = partial(system.trend.columns, covariates=covariates)
    if block is None:
        drift = columns(sites)
    else:
        drift = block.average(lambda at: columns(jnp.stack(at, axis=1)), tuple(sites.T))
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
    mean = jnp.where(system.ok, mean + system.trend.mean, jnp.nan)
    variance = jnp.where(system.ok, jnp.broadcast_to(variance[:, None], mean.shape), jnp.nan)
    if system.one_column:
        return Prediction(mean[:, 0], variance[:, 0])
    return Prediction(mean.reshape(shape), variance.reshape(shape))
