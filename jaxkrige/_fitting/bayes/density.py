"""The posterior density of a variogram's parameters, given the trend or with it integrated out.

A Gaussian prior on the trend's coefficients β is the same as p more observations, A β = b plus
standard normal errors. So it only adds [A b]ᵀ[A b] to the likelihood's Gram matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxkrige._fitting.bayes.priors import Prior
from jaxkrige._fitting.likelihood import Blocks, Terms, block_terms, log_density, trend_factors
from jaxkrige._models import Model
from jaxkrige._numerics import Pytree, in_batches, matmul, quick_jit

_BATCH = 32


class Density(Pytree):
    """The posterior density of x, the `prior`'s vector. `trend_prior` is [A b], `(p, p + k)`.

    Densities omit log |A|, which does not depend on x and is infinite for a flat prior.
    """

    prior: Prior
    blocks: Blocks
    trend_prior: Any

    def terms(self, x: Array) -> Terms:
        # Smooth models with no nugget would otherwise meet singular matrices.
        jitter = jnp.finfo(x.dtype).eps ** 0.75
        log_determinant, gram = block_terms(self.prior.model(x), self.blocks, jitter)
        return Terms(log_determinant, gram + matmul(self.trend_prior.T, self.trend_prior))

    def marginal(self, x: Array, terms: Terms | None = None) -> Array:
        """log p(x, values), with the trend integrated out."""
        terms = self.terms(x) if terms is None else terms
        values = log_density(terms, len(self.trend_prior), self.blocks.count)
        return _or_impossible(self.prior.log_density(x) + values)

    def conditional(self, x: Array, terms: Terms, trend: Array) -> Array:
        """log p(x | trend, values), up to a constant."""
        k = trend.shape[1]
        residual = jnp.vstack([-trend, jnp.eye(k, dtype=trend.dtype)])
        misfit = (residual * matmul(terms.gram, residual)).sum()
        return _or_impossible(self.prior.log_density(x) - (k * terms.log_determinant + misfit) / 2)

    def draw_trend(self, terms: Terms, normals: Array) -> Array:
        """β given x and the values, from standard `normals` of shape `(p, k)`."""
        root, explained = trend_factors(terms, len(self.trend_prior))
        return solve_triangular(root, explained + normals, lower=True, trans=1)

    @property
    def trend_shape(self) -> tuple[int, int]:
        return len(self.trend_prior), self.blocks.sample.values.shape[-1]


class Evaluation(NamedTuple):
    """The marginal `log_density` at each of several x, and a `trend` drawn given each."""

    log_density: np.ndarray
    terms: Terms
    trend: np.ndarray
    models: Model


def evaluate_at(density: Density, xs: np.ndarray, random: np.random.Generator) -> Evaluation:
    """Evaluate the density at the rows of `xs`, in batches of one shape so that any number compiles
    once.
    """

    def batch(rows: np.ndarray) -> Evaluation:
        return _evaluate(density, rows, random.standard_normal((_BATCH, *density.trend_shape)))

    return in_batches(batch, xs, _BATCH)


@quick_jit
def _evaluate(density: Density, xs: Array, normals: Array) -> Evaluation:
    def one(row: tuple[Array, Array]) -> Any:
        x, terms = row[0], density.terms(row[0])
        trend = density.draw_trend(terms, row[1])
        return density.marginal(x, terms), terms, trend, density.prior.drawn(x)

    return Evaluation(*jax.lax.map(one, (xs, normals)))


def _or_impossible(log_density: Array) -> Array:
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)
