"""The likelihood maximised by scoring: Newton's method with the average information matrix.

Two small programs are compiled. One whitens each block, and the other multiplies by the
covariance's derivatives Kⱼ. The rest is a little algebra on the host. With S and G as in
`likelihood.py`, the information is the Gram matrix of the vectors Ws Kⱼ (G + S / √2).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._data import Sample
from jaxkrige._fitting.likelihood import (
    Blocks,
    Terms,
    log_likelihood_of,
    sensitivities,
    trend_factors,
    whitener_of,
)
from jaxkrige._kriging.system import data_covariance, fit_jitter, shift_of
from jaxkrige._models import Components, Model
from jaxkrige._numerics import (
    Descent,
    Pytree,
    descend,
    in_background,
    in_threads,
    jacobian,
    map_systems,
    matmul,
    serial_jit,
)

_BLOCKS_A_CALL = 8  # On a CPU. Large surveys of any size then share their compiled code.
_STRIP = 16  # Rows whose derivatives fit in a cache. Every padded size is a multiple of it.
_PROBED_COLUMNS = 4  # More columns of values than this are pooled for the information.


class Candidate(Pytree):
    """A model with a sill that a search visits, with the derivatives of its covariance."""

    def variogram(self) -> Model:
        raise NotImplementedError

    def parameters(self) -> np.ndarray:
        """The j numbers that the derivatives are taken in."""
        raise NotImplementedError

    def slopes(self, first: Components, second: Components) -> Array:
        """The derivatives of the covariance between r sites and m others, `(j, r, m)`."""
        raise NotImplementedError


class Scoring:
    """The search for the most probable unconstrained parameters x, given blocks of data.

    Args:
        build: From x to a candidate, in NumPy.
        prior: From x and its candidate to residuals, whose squares sum to twice the negative log
            prior.
    """

    def __init__(
        self,
        blocks: Blocks,
        build: Callable[[np.ndarray], Candidate],
        prior: Callable[[np.ndarray, Any], np.ndarray],
        restricted: bool = True,
    ) -> None:
        self.blocks, self.build, self.prior, self.restricted = blocks, build, prior, restricted

    def maximize(
        self, start: np.ndarray, tol: float, max_evaluations: int, flat: float = 0.0
    ) -> Descent[Visit]:
        """Search from `start`, until the log posterior is within about `tol` of its peak."""
        in_background(_prepare_slopes, self.build(start), _chunks(self.blocks)[0])
        return descend(partial(Visit, self), start, tol, max_evaluations, flat)


class Visit:
    """A search at one x. `deviance` is the negative log likelihood, and `cost` has the prior."""

    def __init__(self, search: Scoring, x: np.ndarray) -> None:
        self.search, self.x = search, x
        self.candidate: Any = search.build(x)
        blocks, model = search.blocks, self.candidate.variogram()
        self.chunks, self._terms, self.deviance = _evaluated(model, blocks, search.restricted)
        self._residuals = search.prior(x, self.candidate)
        self.cost = self.deviance + float(self._residuals @ self._residuals) / 2

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        return self._derivatives[:2]

    def promise(self, slope: float, response: np.ndarray) -> tuple[float, float]:
        """The best amount of a new term to add, and the fall in the cost that it promises.

        The term changes the deviance at this `slope`, and has this `response`, as from `Whitened`.
        The other parameters are taken to adjust to it.
        """
        _, curvature, responses = self._derivatives
        shared = responses.T @ response
        left = response @ response - shared @ np.linalg.solve(curvature, shared)
        amount = max(-slope, 0) / max(left, 1e-300)
        return amount, -amount * slope / 2

    def held_out_errors(self) -> np.ndarray:
        """Each scored value less its prediction from the rest of its block, flattened."""
        return np.concatenate([chunk.held_out_errors(self._mixing[0]) for chunk in self.chunks])

    def pull(self, chunk: Whitened) -> tuple[np.ndarray, np.ndarray]:
        """The deviance's derivatives in a chunk's covariances, and its probes G + S / √2."""
        return chunk.pull(*self._mixing)

    @cached_property
    def _mixing(self) -> tuple[np.ndarray, np.ndarray]:
        """What takes the drift and values to the residuals, and to the whitened drift."""
        sample = self.search.blocks.sample
        terms, columns = sample.drift.shape[-1], sample.values.shape[-1]
        root, explained = trend_factors(self._terms, terms)
        inverse = np.linalg.inv(root).T
        drift = np.pad(math.sqrt(columns) * inverse, ((0, columns), (0, 0)))
        residuals = np.vstack([-inverse @ explained, np.eye(columns)])
        return residuals, drift[:, : terms * self.search.restricted]

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        def of_chunk(chunk: Whitened) -> tuple[np.ndarray, np.ndarray]:
            points = chunk.blocks.sample.points.mT
            slopes, products = jax.device_get(_slopes(self.candidate, points, *self.pull(chunk)))
            products = np.moveaxis(products, 2, -1)
            products = products.reshape(len(points), -1, *products.shape[-2:])
            return slopes.sum(axis=(0, 1)), chunk.response(products)

        search, residuals = self.search, self._residuals

        def described(x: np.ndarray) -> np.ndarray:
            candidate = search.build(x)
            # A prior that only fences the search in is flat wherever it is zero.
            prior = search.prior(x, candidate) if residuals.any() else residuals
            return np.concatenate([candidate.parameters(), prior])

        slopes, responses = zip(*in_threads(of_chunk, self.chunks))
        chain, pressure = np.split(jacobian(described, self.x), [len(slopes[0])])
        in_x = np.concatenate(responses) @ chain
        gradient = sum(slopes) @ chain + residuals @ pressure
        return gradient, in_x.T @ in_x + pressure.T @ pressure, in_x


class Whitened:
    """Some blocks under one model, with the inverse W of each one's Cholesky factor."""

    def __init__(self, model: Model, blocks: Blocks) -> None:
        sample, given = blocks.sample, blocks.given
        self.blocks, self.weights = blocks, blocks.weights[:, None, None]
        whiteners = np.asarray(_whiteners(model, sample._replace(values=None, drift=None)))
        logs = np.log(whiteners.diagonal(axis1=1, axis2=2)[:, given:])
        self.whiteners = whiteners * sample.present[:, None]
        self.columns = np.concatenate([sample.drift, sample.values], axis=-1)
        scored = self.whiteners[:, given:] @ self.columns * np.sqrt(self.weights)
        scored = scored.reshape(-1, scored.shape[-1])
        self.terms = Terms(-2 * (blocks.weights @ logs).sum(), scored.T @ scored)

    def pull(self, residuals: np.ndarray, drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, columns = residuals.shape[1], self.columns @ np.hstack([residuals, drift])
        _, precision, scored, partner = sensitivities(self.blocks.given, self.whiteners, columns)
        cotangent = precision * (self.weights * count / 2) - self.weights * scored @ partner.mT
        np.einsum("bii->bi", cotangent)[:] *= 1 + fit_jitter(float)
        probes = (partner + (math.sqrt(0.5) - 0.5) * scored)[..., :count]
        return cotangent, probes @ _pooling(count)

    def response(self, products: np.ndarray) -> np.ndarray:
        """Whiten j derivatives times the probes, `(blocks, m, probes, j)`, to vectors `(n, j)`."""
        flat = products.reshape(*products.shape[:2], -1)
        whitened = self.whiteners[:, self.blocks.given :] @ flat * np.sqrt(self.weights)
        return whitened.reshape(-1, products.shape[-1])

    def held_out_errors(self, residuals: np.ndarray) -> np.ndarray:
        given = self.blocks.given
        alpha = (self.whiteners.mT @ (self.whiteners @ self.columns @ residuals))[:, given:]
        precision = (self.whiteners[..., given:] ** 2).sum(axis=1)
        scored = self.blocks.sample.present[:, given:]
        return (alpha[scored] / precision[scored, None]).ravel()


def deviance_of(model: Model, blocks: Blocks, restricted: bool) -> float:
    """The negative log likelihood, by the program that a search has compiled."""
    return _evaluated(jax.tree.map(np.asarray, model), blocks, restricted)[-1]


def _evaluated(
    model: Model, blocks: Blocks, restricted: bool
) -> tuple[list[Whitened], Terms, float]:
    chunks = in_threads(partial(Whitened, model), _chunks(blocks))
    terms = Terms(*(np.sum(parts, 0) for parts in zip(*(chunk.terms for chunk in chunks))))
    try:
        return chunks, terms, -float(log_likelihood_of(terms, blocks, restricted))
    except np.linalg.LinAlgError:
        return chunks, terms, math.nan


def _chunks(blocks: Blocks) -> list[Blocks]:
    """The blocks in groups of one size, each with weights, and none of them wholly absent."""
    used = np.flatnonzero(blocks.sample.present.any(axis=1))
    in_one_call = len(blocks.sample.points) == 1 or jax.default_backend() != "cpu"
    size = len(blocks.sample.points) if in_one_call else _BLOCKS_A_CALL
    weights = np.ones(len(blocks.sample.points)) if blocks.weights is None else blocks.weights
    chunks = []
    for start in range(0, len(used), size):
        rows = used[start : start + size]
        sample = jax.tree.map(itemgetter(np.resize(rows, size)), blocks.sample)
        sample.noise[len(rows) :] = np.inf
        chunks.append(Blocks(sample, blocks.given, weights[np.resize(rows, size)]))
    return chunks


def _pooling(columns: int) -> np.ndarray:
    """Sums of independent columns with random signs hold their information, on average."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (columns, 1))
    return signs * np.eye(min(columns, _PROBED_COLUMNS))[np.arange(columns) % _PROBED_COLUMNS]


def _prepare_slopes(candidate: Candidate, chunk: Blocks) -> None:
    """Compile the second program while the first one compiles."""
    count, rows, columns = chunk.sample.values.shape
    shapes = (count, rows, rows), (count, rows, min(columns, _PROBED_COLUMNS))
    _slopes.prepare(candidate, chunk.sample.points.mT, *map(np.empty, shapes))


@serial_jit
def _whiteners(model: Model, sample: Sample) -> Array:
    def one(block: tuple[Sample, Array]) -> Array:
        own = block[0]._replace(points=block[1].T)
        return whitener_of(data_covariance(model, own, shift_of(model, own), fit_jitter(float)))

    # XLA vectorises a covariance only if each coordinate is contiguous.
    return map_systems(one, (sample._replace(points=None), sample.points.mT))


@serial_jit
def _slopes(candidate: Candidate, points: Array, cotangents: Array, probes: Array) -> tuple:
    """Compute ⟨Kⱼ, cotangent⟩ and Kⱼ times the probes, for each strip of each block."""
    count, _, rows = points.shape

    def one(strip: tuple[Array, Array]) -> tuple[Array, Array]:
        index, cotangent = strip
        block, first = index // (rows // _STRIP), index % (rows // _STRIP) * _STRIP
        sites = jax.lax.dynamic_index_in_dim(points, block, keepdims=False)
        own = jax.lax.dynamic_slice_in_dim(sites, first, _STRIP, axis=1)
        slopes = candidate.slopes(tuple(own), tuple(sites))
        products = matmul(slopes, jax.lax.dynamic_index_in_dim(probes, block, keepdims=False))
        return matmul(slopes.reshape(len(slopes), -1), cotangent), products

    strips = cotangents.reshape(-1, _STRIP * rows)
    found = map_systems(one, (jnp.arange(len(strips), dtype=jnp.uint32), strips))
    return jax.tree.map(lambda array: array.reshape(count, -1, *array.shape[1:]), found)
