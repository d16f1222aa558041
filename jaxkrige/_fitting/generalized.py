"""Generalised least squares for the variogram, which allows for the correlation between bins.

Matheron's estimate in a bin is a quadratic form zᵀA z, where A is the Laplacian of the bin's pairs
over twice their number. For Gaussian residuals with covariance K it has

    mean = tr(A K),    covariance with another bin's = 2 tr(A K A' K).

K comes from the last fit, so the fit is repeated until it settles.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxkrige._data import Sample
from jaxkrige._fitting.parameters import Optimum, optimize_model
from jaxkrige._kriging.support import cross_covariance
from jaxkrige._models import Model, components, evaluate
from jaxkrige._numerics import in_threads, matmul, quick_jit, to_host
from jaxkrige._variography.planned import BinPlan

_MOST_ROUNDS = 8
_SETTLED = 0.05  # A change in the fitted curve, in its standard errors, that ends the rounds.
# Of each bin's variance. The bins of a smooth field are almost collinear, and without this the fit
# would rest on differences between them that only a perfectly specified model could match.
_RIDGE = 1e-3
_STRIP = 64  # Columns of K that are worked on together.


def fit_generalized(
    start: Model, held: frozenset[str], sample: Sample, bins: BinPlan, gamma: np.ndarray
) -> Optimum:
    """The model near `start` that minimises rᵀV⁻¹r, for the misfits r to `gamma` in those bins."""
    forms, found = _quadratic_forms(bins), Optimum(start, False, np.inf)
    for _ in range(_MOST_ROUNDS):
        model, before = found.model, evaluate(found.model, bins.vectors)
        expected, covariance = bin_moments(forms, residual_covariance(model, sample))
        covariance[np.diag_indices_from(covariance)] *= 1 + _RIDGE
        # A bin of pairs that the trend explains wholly has no variance.
        covariance += 1e-12 * covariance.max() * np.eye(len(gamma))
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        # The width of the bins, the noise and the removal of a trend all bias the estimates.
        corrected = gamma - (expected - before)
        leaves = jax.tree.map(np.asarray, model)
        found = to_host(_fit_whitened(leaves, (bins.vectors, corrected, whitener), held))
        if np.linalg.norm(whitener @ (evaluate(found.model, bins.vectors) - before)) < _SETTLED:
            break
    return found._replace(objective=found.objective * len(gamma))


def residual_covariance(model: Model, sample: Sample) -> np.ndarray:
    """K for the residuals from the least squares trend, up to terms that no difference sees."""
    matrix = cross_covariance(model, sample.points, sample.points, None) + np.diag(sample.noise)
    basis = np.linalg.qr(sample.drift)[0]
    matrix -= basis @ (basis.T @ matrix)
    return matrix - (matrix @ basis) @ basis.T


def bin_moments(forms: list, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means `(b,)` and the covariance `(b, b)` of the estimates with those quadratic forms."""

    def of_strip(start: int) -> tuple[np.ndarray, np.ndarray]:
        own = slice(start, start + _STRIP)
        strip = np.ascontiguousarray(covariance[:, own])
        left = np.array([form @ strip for form in forms])  # Columns of A K.
        right = np.array([(form[own] @ covariance).T for form in forms])  # Those of K A.
        products = left.reshape(len(forms), -1) @ right.reshape(len(forms), -1).T
        return np.einsum("bii->b", left[:, own]), 2 * products

    covariance = np.ascontiguousarray(covariance)
    means, products = zip(*in_threads(of_strip, range(0, len(covariance), _STRIP)))
    return np.sum(means, axis=0), np.sum(products, axis=0)


def _quadratic_forms(bins: BinPlan) -> list[sparse.csr_array]:
    forms = []
    for number, count in enumerate(bins.counts):
        heads, tails = bins.pairs[bins.owners == number].swapaxes(0, 1).reshape(2, -1)[:, :count]
        links = sparse.csr_array((np.full(count, 0.5 / count), (heads, tails)), (bins.sites,) * 2)
        links += links.T
        forms.append(sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links))
    return forms


def _whitened_fit(start: Model, bins: tuple[Any, Any, Any], held: frozenset[str]) -> Optimum:
    def misfit(model: Model, bins: tuple) -> Array:
        vectors, gamma, whitener = bins
        return jnp.mean(matmul(whitener, gamma - model._gamma(components(vectors))) ** 2)

    return optimize_model(misfit, start, bins, held, jnp.abs(bins[0]).max(axis=0), 1e-6)


_fit_whitened = quick_jit(_whitened_fit, static_argnames="held")
