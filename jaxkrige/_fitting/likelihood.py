"""The Gaussian likelihood, restricted or not, as a product over blocks of data.

Each block scores its last rows given its first. One block that scores every row is the exact
likelihood; many small ones are Vecchia's approximation.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._data import Sample
from jaxkrige._fitting.parameters import Optimum, optimize_model
from jaxkrige._kriging.system import data_covariance, fit_jitter, shift_of
from jaxkrige._models import Model
from jaxkrige._numerics import (
    Pytree,
    broadcasting,
    cholesky,
    inverse_from_root,
    map_systems,
    matmul,
    module_of,
    namespace,
    quick_jit,
    solve_triangular,
)
from jaxkrige._records import static

_HALVED_ABOVE = 192  # Rows. Below it, inverting by halves would not repay its compiling.
_BLOCKS_AT_ONCE = 256  # A gradient works out more than these again, rather than store them.


class Blocks(Pytree):
    """A `sample` with a leading axis of blocks; the first `given` rows of each are not scored.

    Where only some of the blocks are kept, `weights` says how many each stands for.
    """

    sample: Sample
    given: int = static(default=0)
    weights: Any = None

    @classmethod
    def whole(cls, sample: Sample) -> Blocks:
        return cls(jax.tree.map(lambda array: array[None], sample))

    @property
    def count(self) -> Any:
        """How many rows are scored."""
        counts = self.sample.present[:, self.given :].sum(axis=1)
        return (counts if self.weights is None else counts * self.weights).sum()


class Terms(NamedTuple):
    """log |K| and YᵀK⁻¹Y, where Y holds the drift's columns and then the values'."""

    log_determinant: Array
    gram: Array


def maximize_over_blocks(
    start: Model, blocks: Blocks, held: frozenset[str], restricted: bool, tol: Any = None
) -> Optimum:
    loss = partial(mean_deviance, restricted=restricted)
    return optimize_model(loss, start, blocks, held, jnp.ptp(blocks.sample.points, (0, 1)), tol)


def mean_deviance(model: Model, blocks: Blocks, restricted: bool = True) -> Array:
    """What fits minimise: the negative log likelihood a value."""
    jitter = fit_jitter(blocks.sample.points.dtype)
    scored = blocks.count * blocks.sample.values.shape[-1]
    return -block_log_likelihood(model, blocks, restricted, jitter) / scored.astype(jitter.dtype)


def block_log_likelihood(
    model: Model, blocks: Blocks, restricted: bool = True, jitter: Any = 0.0
) -> Array:
    return log_likelihood_of(block_terms(model, blocks, jitter), blocks, restricted)


def log_likelihood_of(found: Terms, blocks: Blocks, restricted: bool) -> Any:
    """The log likelihood of the blocks that gave these terms, in JAX or in NumPy."""
    sample, xp = blocks.sample, namespace(found)
    terms, columns = sample.drift.shape[-1], sample.values.shape[-1]
    count = blocks.count.astype(sample.points.dtype)
    if not (restricted and terms):
        return log_density(found, terms, count, restricted=False)
    drift = xp.where(sample.present[..., None], sample.drift, 0)[:, blocks.given :]
    drift = drift.reshape(-1, terms)
    plain = xp.log(xp.diagonal(cholesky(matmul(drift.T, drift)))).sum()
    return log_density(found, terms, count - terms) + columns * plain


def log_density(found: Terms, terms: int, count: Any, restricted: bool = True) -> Any:
    """The log density of `count` values a column, with the trend integrated out or else fitted."""
    xp = namespace(found)
    root, explained = trend_factors(found, terms)
    misfit = xp.trace(found.gram[terms:, terms:]) - (explained**2).sum()
    volume = found.log_determinant + count * math.log(2 * math.pi)
    volume += 2 * xp.log(xp.diagonal(root)).sum() if restricted else 0
    return -(explained.shape[1] * volume + misfit) / 2


def trend_factors(found: Terms, terms: int) -> tuple[Any, Any]:
    """R with R Rᵀ = FᵀK⁻¹F, and R⁻¹FᵀK⁻¹z."""
    square, rest = found.gram[:terms, :terms], found.gram[:terms, terms:]
    if not terms:
        return square, rest
    if isinstance(square, np.ndarray):
        return (root := np.linalg.cholesky(square)), np.linalg.solve(root, rest)
    return (root := cholesky(square)), solve_triangular(root, rest, lower=True)


def whitener_of(matrix: Array) -> Array:
    """W = L⁻¹, for the Cholesky factor L of a covariance matrix."""
    root = cholesky(matrix)
    return solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)


def sensitivities(given: int, whitener: Any, columns: Any) -> tuple[Any, Any, Any, Any]:
    """W Y, WsᵀWs, S and S / 2 + G, for one block or a batch, in JAX or in NumPy.

    With W split by rows into given g and scored s, S = WsᵀWs Y and G = WgᵀWg Y. Then
    d log |K| = ⟨WsᵀWs, dK⟩, and the Gram changes by H + Hᵀ for H = Sᵀ(dY - dK (S / 2 + G)).
    """
    whitened = matmul(whitener, columns)
    first = whitener[..., :given, :]
    last = whitener[..., given:, :]
    scored = matmul(last.mT, whitened[..., given:, :])
    partner = scored / 2 + matmul(first.mT, whitened[..., :given, :])
    return whitened, matmul(last.mT, last), scored, partner


def block_terms(model: Model, blocks: Blocks, jitter: Any = 0.0) -> Terms:
    """The terms summed over blocks. The trend's generalised least squares fit follows from them."""

    def of_chunk(chunk: tuple[Sample, Array, Array]) -> Terms:
        sample, shift, weights = chunk
        columns = jnp.concatenate([sample.drift, sample.values], axis=-1)
        columns = jnp.where(sample.present[..., None], columns, 0)
        columns *= jnp.sqrt(weights)[:, None, None]
        matrices = data_covariance(model, sample, shift, jitter)
        log_determinants, grams = _gaussian_terms(blocks.given, matrices, columns)
        return Terms((weights * log_determinants).sum(), grams.sum(axis=0))

    count, dtype = len(blocks.sample.points), blocks.sample.points.dtype
    weights = jnp.ones(count, dtype) if blocks.weights is None else blocks.weights
    parts = blocks.sample, shift_of(model, blocks.sample), weights
    if count <= _BLOCKS_AT_ONCE:
        return of_chunk(parts)
    chunks = -(-count // _BLOCKS_AT_ONCE)
    rows = np.arange(count + -count % chunks).reshape(chunks, -1)
    rows[rows >= count] = -1
    chunked = blocks.sample.take(jnp.asarray(rows)), parts[1][rows], weights[rows]
    each = jax.lax.map(jax.checkpoint(of_chunk), chunked)
    return jax.tree.map(lambda terms: terms.sum(axis=0), each)


def detrended(sample: Sample) -> Sample:
    """The sample less its least squares trend, which the likelihood ignores but loses digits to."""
    drift = sample.drift
    square, moments = matmul(drift.T, drift), matmul(drift.T, sample.values)
    solve = module_of(square).linalg.solve
    slopes = moments / square if len(square) == 1 else solve(square, moments)
    return sample._replace(values=sample.values - matmul(drift, slopes))


def require_restricted(model: Model, restricted: bool) -> None:
    if not (restricted or model._bounded):
        raise ValueError(
            "A model with no sill, such as Power, has only a restricted likelihood. "
            "Use method='reml', or restricted=True."
        )


fit_blocks = quick_jit(maximize_over_blocks, static_argnames=("held", "restricted"))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gaussian_terms(given: int, matrices: Array, columns: Array) -> Terms:
    def one(block: tuple[Array, Array]) -> Terms:
        root = cholesky(block[0])
        return _scored(given, jnp.diagonal(root), solve_triangular(root, block[1], lower=True))

    return map_systems(one, (matrices, columns))


@_gaussian_terms.defjvp
@broadcasting
def _gaussian_terms_jvp(given: int, primals: tuple, tangents: tuple) -> tuple[Terms, Terms]:
    """The closed forms of `sensitivities`, several times quicker than differentiating L."""

    def one(block: tuple[Array, Array]) -> tuple[Terms, Array, Array, Array]:
        if given:
            whitener = whitener_of(block[0])
            whitened, precision, scored, partner = sensitivities(given, whitener, block[1])
            return _scored(given, 1 / jnp.diagonal(whitener), whitened), precision, scored, partner
        root = cholesky(block[0])
        whitened = solve_triangular(root, block[1], lower=True)
        scored = solve_triangular(root, whitened, lower=True, trans=1)
        precision = inverse_from_root(root, max(len(root) // 2, _HALVED_ABOVE))
        return _scored(given, jnp.diagonal(root), whitened), precision, scored, scored / 2

    terms, precision, scored, partner = map_systems(one, primals)
    matrix_change, column_change = tangents
    change = column_change - matmul(matrix_change, partner)
    half = matmul(scored.swapaxes(1, 2), change)
    return terms, Terms((precision * matrix_change).sum(axis=(1, 2)), half + half.mT)


def _scored(given: int, pivots: Array, whitened: Array) -> Terms:
    log_determinant = 2 * jnp.log(pivots[given:]).sum()
    return Terms(log_determinant, matmul(whitened[given:].T, whitened[given:]))
