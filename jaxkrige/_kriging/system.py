"""The one kriging solver: factorise the data once, then predict anywhere.

With K = L Lᵀ the covariance of the data z, F their drift, and L⁻¹F = Q R, a target with
covariances k, drift f and prior variance c has

    mean = kᵀα + fᵀβ,    variance = c - |L⁻¹k|² + |R⁻ᵀf - QᵀL⁻¹k|²,

where β is the generalised least squares trend and α = K⁻¹(z - Fβ).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxkrige._data import Sample, Trend
from jaxkrige._kriging.support import Block, between, cross_covariance, target_covariance
from jaxkrige._models import Model, components
from jaxkrige._numerics import Pytree, matmul, qr, stored
from jaxkrige._records import static

_INVERTED_WHOLE = 600  # Sites. Below this, halving would cost more to compile than it saves.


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
    own = jnp.where(present, sample.noise, 1)[..., None]
    return matrix * (1 + jitter * unit) + own * unit, shift


def factorize(model: Model, sample: Sample, jitter: Any = 0.0) -> System:
    present, terms = sample.present, sample.drift.shape[1]
    rows = sample.points.T  # XLA vectorises a covariance only if each coordinate is contiguous.
    matrix, shift = stored(
        lambda: data_covariance(model, sample._replace(points=rows.T), jitter), present.any()
    )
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
    targets, data = components(sites[:, None]), components(system.points[None])

    def rows() -> Array:
        found = between(system.model, targets, data, block) + system.shift[None]
        return jnp.where(system.present[None], found, 0)

    return stored(rows, system.present.any()).T  # In LAPACK's order.


def prior_variance(model: Model, sites: Array, block: Block | None) -> Array:
    """c for each of `sites`, `(m,)`. It does not depend on position."""
    if block is not None:
        sites = sites[:1]
    return target_covariance(model, components(sites), components(sites), block)


def whiten(system: System, cross: Array, drift: Array) -> tuple[Array, Array]:
    """L⁻¹k and R⁻ᵀf - QᵀL⁻¹k: what the data explain, and what the unknown trend adds back."""
    explained = solve_triangular(system.cholesky.T, cross, trans=1)  # Spares a copy of L.
    unknown = _solve_upper(system.drift_r, drift.T, trans=1) - matmul(system.drift_q.T, explained)
    return explained, unknown


def predict_sites(
    system: System, sites: Array, drift: Array, block: Block | None = None
) -> tuple[Array, Array]:
    """The mean, `(m, k)`, and the variance, `(m,)`."""
    cross = covariances(system, sites, block)
    mean = matmul(cross.T, system.alpha) + matmul(drift, system.coefficients)
    explained, unknown = whiten(system, cross, drift)
    prior = prior_variance(system.model, sites, block)
    variance = prior - _squares(explained) + _squares(unknown)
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
    weights = unwhiten(system, *whiten(system, covariances(system, sites, block), drift))
    return weights[: len(system.points)].T


def unwhiten(system: System, explained: Array, unknown: Array) -> Array:
    """From what `whiten` gives to the solution of the bordered system: λ, then the multipliers."""
    whitened = explained + matmul(system.drift_q, unknown)
    weights = solve_triangular(system.cholesky.T, whitened)
    return jnp.vstack([weights, -_solve_upper(system.drift_r, unknown)])


def trend_factor(system: System) -> Array:
    """T, `(n + p, p)`, such that the bordered system's inverse is K⁻¹, padded, less T Tᵀ."""
    if not system.drift_r.size:  # XLA miscompiles a program with a solve for no columns.
        return system.drift_q
    unit = jnp.eye(len(system.drift_r), dtype=system.drift_r.dtype)
    return unwhiten(system, jnp.zeros_like(system.drift_q), unit)


def inverse_covariance(system: System) -> Array:
    return inverse_from_root(system.cholesky, _INVERTED_WHOLE)


def inverse_from_root(root: Array, whole: int) -> Array:
    """K⁻¹ from L. By halves, down to `whole` rows, it takes a third of the operations."""
    if len(root) <= whole:
        whitener = solve_triangular(root.T, jnp.eye(len(root), dtype=root.dtype))
        return matmul(whitener, whitener.T)
    half = len(root) // 2
    regression = solve_triangular(root[:half, :half].T, root[half:, :half].T)
    last = inverse_from_root(root[half:, half:], whole)
    mixed = -matmul(regression, last)
    first = inverse_from_root(root[:half, :half], whole) - matmul(mixed, regression.T)
    return jnp.block([[first, mixed], [mixed.T, last]])


def data_precision(system: System) -> Array:
    """P, the data's block of the inverse kriging matrix."""
    factor = trend_factor(system)[: len(system.points)]
    return inverse_covariance(system) - matmul(factor, factor.T)


def leave_one_out(system: System) -> tuple[Array, Array]:
    """Each datum less its prediction from the others, `(n, k)`, and that error's variance."""
    n, terms = system.drift_q.shape
    unit = jnp.eye(n, dtype=system.cholesky.dtype)
    explained, unknown = whiten(system, unit, jnp.zeros((n, terms), unit.dtype))
    variance = 1 / (_squares(explained) - _squares(unknown))
    return system.alpha * variance[:, None], variance


def _squares(columns: Array) -> Array:
    """Summed down each column. As a product, that is several times quicker on a CPU."""
    return matmul(columns.T**2, jnp.ones(len(columns), columns.dtype))


def _thin_qr(columns: Array) -> tuple[Array, Array]:
    if columns.shape[1] > 1:
        return qr(columns)
    # Simple and ordinary kriging need no LAPACK call, which matters in small neighbourhoods.
    norms = jnp.sqrt((columns**2).sum(axis=0))
    return columns / norms, jnp.diag(norms)


def _solve_upper(upper: Array, rhs: Array, trans: int = 0) -> Array:
    if len(upper) > 1:
        return solve_triangular(upper, rhs, trans=trans)
    return rhs / jnp.diagonal(upper)[:, None]
