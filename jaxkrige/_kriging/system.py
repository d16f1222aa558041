"""The one kriging solver: factorise the data once, then predict anywhere.

With K = L Lᵀ the covariance of the data z, F their drift, and L⁻¹F = Q R, a target with
covariances k, drift f and prior variance c has

    mean = kᵀα + fᵀβ,    variance = c - |L⁻¹k|² + |R⁻ᵀf - QᵀL⁻¹k|²,

where β is the generalised least squares trend and α = K⁻¹(z - Fβ).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxkrige._kriging.support import Block, cross_covariance, target_covariance
from jaxkrige._kriging.trend import Trend
from jaxkrige._models.base import Model, components
from jaxkrige._numerics.arrays import matmul, padded_size
from jaxkrige._numerics.pytree import Pytree, static


class Sample(Pytree):
    """Data as the solver takes them. Leading batch axes are allowed where a function says so.

    Attributes:
        points: `(n, d)`.
        values: `(n, k)`, less any known mean.
        drift: `(n, p)`.
        noise: `(n,)` measurement-error variances. Infinity marks a row as absent, which is how
            samples are padded to a few compiled shapes.
    """

    points: Any
    values: Any
    drift: Any
    noise: Any

    @property
    def present(self) -> Any:
        return self.noise < jnp.inf

    def take(self, rows: Any) -> Sample:
        """The given rows, in any shape; -1 gives an absent row."""
        taken = jax.tree.map(lambda array: array[rows], self)
        xp = taken.noise.__array_namespace__()
        return taken._replace(noise=xp.where(rows < 0, xp.inf, taken.noise))

    def padded(self) -> Sample:
        """With absent rows added, up to one of a few sizes."""
        rows = np.arange(padded_size(len(self.points)))
        return self.take(np.where(rows < len(self.points), rows, -1))


class System(Pytree):
    """Factorised data, from `condition`.

    Attributes:
        ok: False if the covariance matrix or the trend was singular to working precision.
        coefficients: β, `(p, k)`, for the centred and scaled trend columns.
    """

    model: Model
    points: Array
    present: Array
    shift: Array
    cholesky: Array
    drift_q: Array
    drift_r: Array
    coefficients: Array
    alpha: Array
    ok: Array
    trend: Trend | None = None
    one_column: bool = static(default=False)


def data_covariance(model: Model, sample: Sample, jitter: Any = 0.0) -> tuple[Array, Array]:
    """K for a sample with any batch axes, and the shift b that makes it positive definite.

    A model with no sill takes K = b(s) + b(t) - γ(s - t), the covariance of its increments from
    the data's centre plus a constant. Kriging with an unknown mean does not depend on b.
    `jitter` inflates the diagonal by that fraction. Absent rows get the identity.
    """
    points, present = sample.points, sample.present
    matrix = cross_covariance(model, points, points, None)
    shift = jnp.zeros_like(sample.noise)
    if not model._bounded:
        centre = points.reshape(-1, points.shape[-1]).mean(axis=0)
        shift = model._gamma(components(points - centre))
        shift += jnp.where(shift.max() > 0, shift.max(), 1) / 2
        matrix += shift[..., :, None] + shift[..., None, :]
    unit = jnp.eye(points.shape[-2], dtype=points.dtype)
    matrix = jnp.where(present[..., :, None] & present[..., None, :], matrix, 0)
    return matrix * (1 + jitter * unit) + jnp.where(present, sample.noise, 1)[
        ..., None
    ] * unit, shift


def factorize(model: Model, sample: Sample, jitter: Any = 0.0) -> System:
    present, terms = sample.present, sample.drift.shape[1]
    matrix, shift = _stored(lambda: data_covariance(model, sample, jitter), present)
    cholesky = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    drift, values = (jnp.where(present[:, None], a, 0) for a in (sample.drift, sample.values))
    whitened = solve_triangular(cholesky, jnp.hstack([drift, values]), lower=True)
    drift_q, drift_r = _thin_qr(whitened[:, :terms])
    explained = matmul(drift_q.T, whitened[:, terms:])
    coefficients = _solve_upper(drift_r, explained)
    residual = whitened[:, terms:] - matmul(drift_q, explained)
    alpha = solve_triangular(cholesky, residual, lower=True, trans=1)

    # Cholesky can succeed on a matrix too ill-conditioned to use, so ask whether the solution
    # gives the data back. A comparison with NaN is False, which covers outright failure.
    accuracy = jnp.finfo(matrix.dtype).eps ** 0.45
    misfit = matmul(matrix, alpha) + matmul(drift, coefficients) - values
    solved = jnp.abs(misfit).max() <= accuracy * jnp.abs(values).max()
    norms = jnp.linalg.norm(jax.lax.stop_gradient(drift_r), axis=0)
    independent = (jnp.abs(jnp.diagonal(drift_r)) > accuracy**1.5 * norms).all()
    factors = (cholesky, drift_q, drift_r, coefficients, alpha)
    return System(model, sample.points, present, shift, *factors, solved & independent)


def covariances(system: System, sites: Array, block: Block | None = None) -> Array:
    """k for each of `sites`, `(n, m)`."""

    def rows() -> Array:
        between = cross_covariance(system.model, sites, system.points, block)
        return jnp.where(system.present, between + system.shift, 0)

    return _stored(rows, system.present).T  # In LAPACK's order.


def prior_variance(model: Model, sites: Array, block: Block | None) -> Array:
    """c for each of `sites`, `(m,)`. It does not depend on position."""
    if block is not None:
        sites = sites[:1]
    return target_covariance(model, components(sites), components(sites), block)


def whiten(system: System, between: Array, drift: Array) -> tuple[Array, Array]:
    """L⁻¹k and R⁻ᵀf - QᵀL⁻¹k: what the data explain, and what the unknown trend adds back."""
    explained = solve_triangular(system.cholesky.T, between, trans=1)  # Spares a copy of L.
    unknown = _solve_upper(system.drift_r, drift.T, trans=1) - matmul(system.drift_q.T, explained)
    return explained, unknown


def predict_sites(
    system: System, sites: Array, drift: Array, block: Block | None = None
) -> tuple[Array, Array]:
    """The mean, `(m, k)`, and the variance, `(m,)`."""
    between = covariances(system, sites, block)
    mean = matmul(between.T, system.alpha) + matmul(drift, system.coefficients)
    explained, unknown = whiten(system, between, drift)
    prior = prior_variance(system.model, sites, block)
    variance = prior - (explained**2).sum(axis=0) + (unknown**2).sum(axis=0)
    return mean, jnp.where(variance < 0, 0, variance)


def joint_covariance(
    system: System, sites: Array, drift: Array, block: Block | None = None
) -> Array:
    """Of the kriging errors at `sites`, `(m, m)`."""
    explained, unknown = whiten(system, covariances(system, sites, block), drift)
    rows, columns = components(sites[:, None]), components(sites[None])
    prior = target_covariance(system.model, rows, columns, block)
    return prior - matmul(explained.T, explained) + matmul(unknown.T, unknown)


def kriging_weights(
    system: System, sites: Array, drift: Array, block: Block | None = None
) -> Array:
    """λ, `(m, n)`, such that the mean is λ z."""
    explained, unknown = whiten(system, covariances(system, sites, block), drift)
    whitened = explained + matmul(system.drift_q, unknown)
    return solve_triangular(system.cholesky, whitened, lower=True, trans=1).T


def leave_one_out(system: System) -> tuple[Array, Array]:
    """Each datum less its prediction from the others, `(n, k)`, and that error's variance."""
    n, terms = system.drift_q.shape
    unit = jnp.eye(n, dtype=system.cholesky.dtype)
    explained, unknown = whiten(system, unit, jnp.zeros((n, terms), unit.dtype))
    variance = 1 / ((explained**2).sum(axis=0) - (unknown**2).sum(axis=0))
    return system.alpha * variance[:, None], variance


def _stored(compute: Callable[[], Any], present: Array) -> Any:
    """`compute()`, in a branch of its own.

    If a sum has several readers, XLA's CPU compiler stores each of its terms as a whole matrix. It
    ignores barriers, but never looks into a branch.
    """

    def nothing() -> Any:
        return jax.tree.map(lambda like: jnp.full(like.shape, jnp.nan, like.dtype), shapes)

    shapes = jax.eval_shape(compute)
    return jax.lax.cond(present.any(), compute, nothing)


def _thin_qr(columns: Array) -> tuple[Array, Array]:
    if columns.shape[1] > 1:
        return tuple(jnp.linalg.qr(columns))  # type: ignore[return-value]
    # Simple and ordinary kriging need no LAPACK call, which matters in small neighbourhoods.
    norms = jnp.sqrt((columns**2).sum(axis=0))
    return columns / norms, jnp.diag(norms)


def _solve_upper(upper: Array, rhs: Array, trans: int = 0) -> Array:
    if len(upper) > 1:
        return solve_triangular(upper, rhs, trans=trans)
    return rhs / jnp.diagonal(upper)[:, None]
