"""What a system says of its errors: `joint_covariance`, `draw` and `leave_one_out`."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkrige._kriging import system as solver
from jaxkrige._kriging.arguments import PointTargets
from jaxkrige._kriging.core import Prediction, finished, nan_unless, solver_rows, targets_for
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.system import System
from jaxkrige._models import Coregionalization
from jaxkrige._numerics import broadcasting, cholesky, constant, matmul, require_whole, while_loop

_MOST_JITTER = 0.02  # Of the variance. More would hide an invalid model.


@broadcasting
def joint_covariance(
    system: System,
    targets: ArrayLike,
    *,
    target_covariates: ArrayLike | None = None,
    block: ArrayLike | None = None,
) -> Array:
    """The covariance of the kriging errors at the targets, `(m, m)`, in squared units.

    Its diagonal is `predict`'s variance, and it serves every column of values. With a
    `Coregionalization` of k variables it is `(m, k, m, k)`. The arguments are those of `predict`.
    """
    return _joint_covariance(system, *targets_for(system, targets, target_covariates, block))


@broadcasting
def draw(
    system: System,
    targets: ArrayLike,
    key: Array,
    size: int = 1,
    *,
    target_covariates: ArrayLike | None = None,
    block: ArrayLike | None = None,
) -> Array:
    """Draws of the field at the targets, given the data: `(size, m)`, plus any axis of columns.

    Each is mean + L ε, where L Lᵀ is `joint_covariance` and ε is standard normal noise from `key`.
    So for one key a draw is differentiable in the data, the model and the targets. It costs m³, and
    L takes the least jitter that it needs. The other arguments are those of `predict`.
    """
    require_whole("size", size, 1)
    return _draw(system, *targets_for(system, targets, target_covariates, block), key, int(size))


@broadcasting
@jax.jit
def leave_one_out(system: System) -> Prediction:
    """Each datum's `mean` from all the others, and the `variance` of its error, with its noise.

    With P the data's block of the inverse kriging matrix, they are z - P z / diag P and
    1 / diag P, in the values' shape. They are NaN at an absent row, and where the other data cannot
    estimate the trend.
    """
    errors, variance = solver.leave_one_out(system)
    # The system keeps z only as its two whitened parts: the trend and the residuals.
    trend = matmul(system.drift_q, matmul(system.drift_r, system.coefficients))
    values = matmul(system.cholesky, trend + matmul(system.cholesky.T, system.alpha))
    mean = jnp.where((system.present & ~jnp.isnan(variance))[:, None], values - errors, jnp.nan)
    return finished(system, mean, jnp.where(system.present, variance, jnp.nan))


@jax.jit
def _joint_covariance(system: System, targets: PointTargets, block: Block | None) -> Array:
    matrix = solver.joint_covariance(system, *solver_rows(system, targets, block), block)
    if isinstance(system.model, Coregionalization):
        matrix = matrix.reshape((len(targets.sites), system.model._variables) * 2)
    return nan_unless(system.ok, matrix)


@partial(jax.jit, static_argnums=4)
def _draw(
    system: System, targets: PointTargets, block: Block | None, key: Array, size: int
) -> Array:
    sites, drift = solver_rows(system, targets, block)
    mean, variance = solver.predict_sites(system, sites, drift, block)
    covariance = solver.joint_covariance(system, sites, drift, block)
    # Rounding in the covariance is relative to the variance that the data then explain away.
    explained = solver.whiten(system, solver.covariances(system, sites, block), drift)[0]
    root = _root(covariance, constant(variance + (explained**2).sum(axis=0)))
    fields = mean + matmul(root, jax.random.normal(key, (size, *mean.shape), mean.dtype))
    return jax.vmap(lambda field: finished(system, field, variance).mean)(fields)


def _root(covariance: Array, scales: Array) -> Array:
    """A Cholesky factor of a matrix that may be singular. Rows with no variance are zero."""
    scales = jnp.where(scales > 0, scales, 1)
    least = jnp.finfo(covariance.dtype).eps ** 0.75 * jnp.ones((), covariance.dtype)
    varies = covariance.diagonal() > least * scales
    covariance = jnp.where(varies[:, None] & varies, covariance, 0)

    def fails(jitter: Array) -> Array:
        # Half is tried, so that the pivots which the derivative divides by are not rounding.
        root = cholesky(constant(covariance) + jnp.diag(jitter / 2 * scales))
        return jnp.isnan(root).any() & (10 * jitter < _MOST_JITTER)

    jitter = while_loop(fails, lambda jitter: 10 * jitter, least)
    return cholesky(covariance + jnp.diag(jitter * scales)) * varies[:, None]
