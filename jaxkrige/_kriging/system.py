"""The one kriging solver: factorise the data once, then predict anywhere.

With K = L Lᵀ the covariance of the data z, F their drift, and L⁻¹F = Q R, a target with
covariances k, drift f and prior variance c has

    mean = kᵀα + fᵀβ,    variance = c - |L⁻¹k|² + |R⁻ᵀf - QᵀL⁻¹k|²,

where β is the generalised least squares trend and α = K⁻¹(z - Fβ).

The same code takes NumPy's arrays, as the verbs give it on a CPU. Then only the covariances are
compiled.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._data import Sample, Trend
from jaxkrige._kriging.support import Block, covariance_table, cross_covariance, target_covariance
from jaxkrige._models import Model, components
from jaxkrige._numerics import (
    Pytree,
    cholesky,
    column_squares,
    constant,
    guarded_root,
    inverse_from_root,
    matmul,
    module_of,
    on_host,
    qr,
    quick_jit,
    solve_triangular,
    stored,
)
from jaxkrige._records import static

_MOST_MISFIT = 10  # The mean square of the misfits over the jitter. A fit leaves 1 or less.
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


def fit_jitter(dtype: Any) -> Any:
    """The share of the diagonal that fits add, or smooth models would lead them to singular K."""
    return jnp.finfo(dtype).eps ** (2 / 3)


def shift_of(model: Model, sample: Sample) -> Array:
    """The shift b that makes K positive definite, for each row of a sample with any batch axes.

    A model with no sill takes K = b(s) + b(t) - γ(s - t), the covariance of its increments from
    the data's centre plus a constant. Kriging with an unknown mean does not depend on b.
    """
    points, xp = sample.points, module_of(sample.points)
    if model._bounded:
        return xp.zeros_like(sample.noise)
    centre = points.reshape(-1, points.shape[-1]).mean(axis=0, keepdims=True)
    shift = -cross_covariance(model, points, centre, None)[..., 0]
    return shift + xp.where(shift.max() > 0, shift.max(), 1) / 2


def data_covariance(model: Model, sample: Sample, shift: Any, jitter: Any = 0.0) -> Array:
    """K for a sample with any batch axes. Absent rows get the identity.

    `jitter` inflates the diagonal by that fraction.
    """
    points, present, xp = sample.points, sample.present, module_of(sample.points)
    matrix = cross_covariance(model, points, points, None)
    if not model._bounded:
        matrix += shift[..., :, None] + shift[..., None, :]
    own = xp.where(present, sample.noise, 1)
    if on_host(matrix):  # In place, since a copy is as slow as the rest.
        matrix[~present] = matrix[:, ~present] = 0
        matrix[np.diag_indices(len(own))] = matrix.diagonal() * (1 + jitter) + own
        return matrix.T
    unit = jnp.eye(points.shape[-2], dtype=points.dtype)
    matrix = jnp.where(present[..., :, None] & present[..., None, :], matrix, 0)
    return matrix * (1 + jitter * unit) + own[..., None] * unit


def factorize(model: Model, sample: Sample, jitter: Any = 0.0) -> System:
    shift, (matrix, *columns) = _equations(model, sample, jitter)
    factors = _factors(cholesky(matrix), matrix, *columns)
    return System(model, sample.points, sample.present, shift, *factors)


def factorize_as_fitted(model: Model, sample: Sample) -> System:
    """`factorize`, with the fits' jitter if K needs it. That choice does not depend on the values.

    Jitter acts as noise, so the system is sound only if the data show no more noise than that.
    """
    shift, (matrix, *columns) = _equations(model, sample, 0.0)
    root, share = guarded_root(matrix, float(fit_jitter(matrix.dtype)))
    added = share * matrix.diagonal()
    factors = _factors(root, matrix + jnp.diag(added), *columns)
    system = System(model, sample.points, sample.present, shift, *factors)
    smooth = (matmul(added, system.alpha**2) <= _MOST_MISFIT * len(added)).all()
    return system._replace(ok=system.ok & smooth)


def _equations(model: Model, sample: Sample, jitter: Any) -> tuple[Array, tuple]:
    """The shift; and K, F and z, with zeros in absent rows."""
    present, xp = sample.present, module_of(sample.points)
    rows = sample.points.T  # XLA vectorises a covariance only if each coordinate is contiguous.
    shift = shift_of(model, sample)

    def covariance() -> Array:
        return data_covariance(model, sample._replace(points=rows.T), shift, jitter)

    matrix = covariance() if on_host(rows) else stored(covariance, present.any())
    drift, values = (xp.where(present[:, None], a, 0) for a in (sample.drift, sample.values))
    return shift, (matrix, drift, values)


def _factors(root: Array, matrix: Array, drift: Array, values: Array) -> tuple:
    """L, Q, R, β and α, and whether they are sound."""
    terms, xp = drift.shape[1], module_of(matrix)
    whitened = solve_triangular(root, xp.hstack([drift, values]), lower=True)
    drift_q, drift_r = _thin_qr(whitened[:, :terms])
    explained = matmul(drift_q.T, whitened[:, terms:])
    coefficients = solve_triangular(drift_r, explained)
    residual = whitened[:, terms:] - matmul(drift_q, explained)
    alpha = solve_triangular(root, residual, lower=True, trans=1)

    # Cholesky can succeed on a matrix too ill-conditioned to use, so ask whether the solution
    # gives the data back. A comparison with NaN is False, which covers outright failure.
    accuracy = jnp.finfo(matrix.dtype).eps ** 0.45
    misfit = matmul(matrix, alpha) + matmul(drift, coefficients) - values
    solved = abs(misfit).max() <= accuracy * abs(values).max()
    norms = xp.linalg.norm(constant(drift_r), axis=0)
    independent = (abs(drift_r.diagonal()) > accuracy**1.5 * norms).all()
    return root, drift_q, drift_r, coefficients, alpha, solved & independent


def covariances(system: System, sites: Array, block: Block | None = None) -> Array:
    """k for each of `sites`, `(n, m)`."""
    data, sound = components(system.points), system.present.any()
    table = covariance_table(system.model, components(sites), data, block, sound)
    if not system.model._bounded:
        table += system.shift
    table *= system.present
    return table.T  # In LAPACK's order.


def prior_variance(model: Model, sites: Array, block: Block | None) -> Any:
    """c for each of `sites`, `(m,)` or `(1,)`."""
    if block is None and not np.ndim(model.sill):
        return model._variance(sites)
    if on_host(sites):  # A batch is then of one variable.
        return np.asarray(_compiled_prior(model, sites[:1], block))
    sites = sites if block is None else sites[:1]
    return target_covariance(model, components(sites), components(sites), block)


_compiled_prior = quick_jit(prior_variance)


def whiten(system: System, cross: Array, drift: Array) -> tuple[Array, Array]:
    """L⁻¹k and R⁻ᵀf - QᵀL⁻¹k: what the data explain, and what the unknown trend adds back."""
    explained = solve_triangular(system.cholesky.T, cross, trans=1)  # Spares a copy of L.
    unknown = solve_triangular(system.drift_r, drift.T, trans=1) - matmul(
        system.drift_q.T, explained
    )
    return explained, unknown


def predict_sites(
    system: System, sites: Array, drift: Array, block: Block | None = None
) -> tuple[Array, Array]:
    """The mean, `(m, k)`, and the variance, `(m,)`."""
    cross = covariances(system, sites, block)
    mean = matmul(cross.T, system.alpha) + matmul(drift, system.coefficients)
    explained, unknown = whiten(system, cross, drift)
    prior = prior_variance(system.model, sites, block)
    variance = prior - column_squares(explained) + column_squares(unknown)
    return mean, module_of(variance).where(variance < 0, 0, variance)


def joint_covariance(
    system: System, sites: Array, drift: Array, block: Block | None = None
) -> Array:
    """The covariance of the kriging errors at `sites`, `(m, m)`."""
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
    """Turn what `whiten` gives into the bordered system's solution: λ, then the multipliers."""
    whitened = explained + matmul(unknown.T, system.drift_q.T).T  # In LAPACK's order.
    weights = solve_triangular(system.cholesky.T, whitened)
    return module_of(weights).hstack([weights.T, -solve_triangular(system.drift_r, unknown).T]).T


def trend_factor(system: System) -> Array:
    """T, `(n + p, p)`, such that the bordered system's inverse is K⁻¹, padded, less T Tᵀ."""
    if not system.drift_r.size:  # XLA miscompiles a program with a solve for no columns.
        return system.drift_q
    xp = module_of(system.drift_r)
    unit = xp.eye(len(system.drift_r), dtype=system.drift_r.dtype)
    return unwhiten(system, xp.zeros_like(system.drift_q), unit)


def bordered_inverse(system: System) -> Array:
    """The inverse of the kriging matrix [K F; Fᵀ 0], whose block for the data is P.

    It leaves out the row and column of the trend's first term, the constant, if there is one.
    """
    factor, n, xp = trend_factor(system), len(system.points), module_of(system.alpha)
    factor = xp.vstack([factor[:n], factor[n + 1 :]])
    inverse = inverse_from_root(system.cholesky, _INVERTED_WHOLE)
    inverse = xp.pad(inverse, (0, len(factor) - n)) if len(factor) > n else inverse
    if xp is jnp:
        return inverse - matmul(factor, factor.T)
    for rows in np.array_split(np.arange(len(factor)), len(factor) // 64 + 1):  # In the cache.
        inverse[rows[0] : rows[-1] + 1] -= np.dot(factor[rows], factor.T)
    return inverse


def leave_one_out(system: System) -> tuple[Array, Array]:
    """Each datum less its prediction from the others, `(n, k)`, and that error's variance.

    The variance is NaN for a datum that a term of the trend rests on alone.
    """
    n, terms = system.drift_q.shape
    unit = jnp.eye(n, dtype=system.cholesky.dtype)
    explained, unknown = whiten(system, unit, jnp.zeros((n, terms), unit.dtype))
    whole = column_squares(explained)
    precision = whole - column_squares(unknown)
    spared = precision > 100 * jnp.finfo(unit.dtype).eps * whole
    variance = 1 / jnp.where(spared, precision, 1)
    return system.alpha * variance[:, None], jnp.where(spared, variance, jnp.nan)


def _thin_qr(columns: Array) -> tuple[Array, Array]:
    if columns.shape[1] > 1:
        return qr(columns)
    # Simple and ordinary kriging need no LAPACK call, which matters in small neighbourhoods.
    xp = module_of(columns)
    norms = xp.sqrt((columns**2).sum(axis=0))
    return columns / norms, xp.diag(norms)
