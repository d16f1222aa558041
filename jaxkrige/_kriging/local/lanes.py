"""A CPU's quickest way through small systems that serve one target each: side by side.

The systems lie along the last axis, so each instruction works on several, and no LAPACK is called.
Eliminating K from [K B; Bᵀ 0], with B = [F k z], leaves -BᵀK⁻¹B. Eliminating the trend from that
leaves the mean and the variance. There is no jitter and no check of the solution, so any small
pivot sends the work back to the one solver.
"""

from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkrige._data import Sample
from jaxkrige._kriging.local.small_systems import LOST, Outcome, Shared
from jaxkrige._kriging.support import between, target_covariance
from jaxkrige._models import Model
from jaxkrige._numerics import serial_jit, uses_host

_WIDEST, _MOST_COLUMNS = 48, 10  # Neighbours; terms and values. Beyond these LAPACK is quicker.
_REPAYING = 50_000  # Targets. For fewer, the longer wait for the compiler outweighs the gain.
LANES = 64  # Systems at once.
_ABSENT = 1e20  # The noise, in sills, that takes a row out of its system.
_PANEL = 4  # Pivots whose updates are applied together.


def suits_lanes(model: Model, sample: Sample, width: int, targets: int) -> bool:
    """Whether lanes are the quicker way to that many targets, each with `width` neighbours."""
    small = width <= _WIDEST and sample.drift.shape[1] + sample.values.shape[1] <= _MOST_COLUMNS
    stationary = model._bounded and not model._loadings
    return uses_host() and stationary and small and targets >= _REPAYING


@serial_jit
def predict_in_lanes(
    shared: Shared, rows: Array, sites: Array, drift: Array, fewest: Array
) -> Outcome:
    """Krige `sites` from their `rows`, `(m, width)`, for a model with a sill. Lanes divide m."""
    model, block, dtype = shared.model, shared.block, shared.sample.values.dtype
    terms, least = drift.shape[1], jnp.finfo(dtype).eps ** (1 / 3)
    rows = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % _PANEL)), constant_values=-1)
    usable = (rows >= 0).sum(axis=1) >= jnp.maximum(fewest, terms)
    columns = jax.tree.map(lambda array: array.T, shared.sample)
    here = tuple(jnp.zeros((sites.shape[1], 1, 1), dtype))

    def krige(lane: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, sites, drift = lane
        own = jax.tree.map(lambda array: array.at[..., rows].get(mode="clip"), columns)
        # Lags and drift are taken from the target, whose own drift is then the constant alone.
        lags = tuple((own.points - sites[:, None]).astype(dtype))
        local_drift = (own.drift - drift.at[:1].set(0)[:, None]).astype(dtype)
        border = [*local_drift, between(model, lags, here, block), *own.values]
        # The border goes into spare columns, since XLA would join it to K one entry at a time.
        wide = tuple(jnp.pad(lag, ((0, len(border)), (0, 0))) for lag in lags)
        matrix = model._covariance(tuple(lag[:, None] for lag in lags), wide)
        noise = jnp.where(rows < 0, _ABSENT * model.sill, own.noise).astype(dtype)
        matrix += jnp.eye(len(rows), matrix.shape[1], dtype=dtype)[..., None] * noise[:, None]
        for place, column in enumerate(border, len(rows)):
            matrix = jnp.where(
                jnp.arange(matrix.shape[1])[:, None] == place, column[:, None], matrix
            )
        gram, smallest = _whitened_products(matrix)
        gram = gram.at[:terms, terms].add(-jnp.eye(terms, 1, dtype=dtype))
        for size in gram[np.diag_indices(terms)]:
            # A term that differs only by rounding over the neighbourhood cannot be estimated.
            kept = jnp.where(gram[0, 0] * model.sill > LOST**2, gram[0, 0] / size, 0)
            smallest = jnp.minimum(smallest, kept)
            gram = gram[1:, 1:] - (gram[0, 1:] / gram[0, 0])[:, None] * gram[0, 1:]
        variance = target_covariance(model, here, here, block)[0] - gram[0, 0]
        return gram[0, 1:].T, jnp.maximum(variance, 0), smallest

    lanes = (a.reshape(len(a) // LANES, LANES, a.shape[1]).mT for a in (rows, sites, drift))
    mean, variance, smallest = (lax.collapse(a, 0, 2) for a in lax.map(krige, tuple(lanes)))
    moments = jnp.where(usable[:, None], mean, jnp.nan), jnp.where(usable, variance, jnp.nan)
    return Outcome(moments, jnp.zeros((), dtype), ((smallest > least) | ~usable).all())


def _whitened_products(matrix: Array) -> tuple[Array, Array]:
    """BᵀK⁻¹B, from [K B], `(n, n + q, lanes)`; and the least share that a pivot kept."""

    def eliminate(pivot: Array, panel: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = panel
        row = lax.dynamic_index_in_dim(rest, pivot, keepdims=False)
        row *= lax.rsqrt(lax.dynamic_index_in_dim(row, pivot, keepdims=False))
        return rest - row[:_PANEL, None] * row, lax.dynamic_update_index_in_dim(
            factor, row, pivot, 0
        )

    variances, pivots, whitened = matrix[np.diag_indices(len(matrix))], [], []
    rest = matrix
    while len(rest):
        factor = lax.fori_loop(0, _PANEL, eliminate, (rest[:_PANEL], rest[:_PANEL]))[1]
        pivots.append(factor[np.diag_indices(_PANEL)])
        whitened.append(factor[:, len(rest) :])
        rest = rest[_PANEL:, _PANEL:]
        for row in factor[:, _PANEL:]:
            rest -= row[: len(rest), None] * row
    products = reduce(add, (row[:, None] * row for row in jnp.concatenate(whitened)))
    return products, (jnp.concatenate(pivots) ** 2 / variances).min(axis=0)
