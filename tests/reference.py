"""Textbook kriging with the bordered variogram matrix, in NumPy, to check the library against."""

from itertools import combinations_with_replacement, product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkrige._models.describe import evaluate


def gamma(model, first, second):
    return evaluate(model, first[:, None] - second[None])


def polynomial(points, trend):
    degree = {"constant": 0, "linear": 1, "quadratic": 2}[trend]
    axes = range(points.shape[1])
    terms = [t for k in range(degree + 1) for t in combinations_with_replacement(axes, k)]
    return np.column_stack([points[:, list(term)].prod(axis=1) for term in terms])


def on_sphere(coords):
    lon, lat = np.deg2rad(coords).T
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return 6371.0088 * np.column_stack(unit)


def block_rule(sides, dim):
    nodes, weights = np.polynomial.legendre.leggauss(4)
    offsets = np.array(list(product(nodes / 2, repeat=dim))) * sides
    return offsets, np.prod(list(product(weights / 2, repeat=dim)), axis=1)


def dense_kriging(
    model, points, values, targets, trend="constant", covariates=None, noise=0.0, block=None
):
    """`covariates` is a pair: at the data and at the targets."""
    n, dim = points.shape
    offsets, shares = ([np.zeros(dim)], [1.0]) if block is None else block_rule(block, dim)
    right = sum(w * gamma(model, points, targets + o) for o, w in zip(offsets, shares))
    within = 0.0
    if block is not None:
        within = shares @ (gamma(model, offsets, offsets) + model._nugget * np.eye(len(shares)))
        within = within @ shares
    matrix = gamma(model, points, points) - np.eye(n) * noise
    if not isinstance(trend, str):
        weights = np.linalg.solve(model.sill - matrix, model.sill - right)
        variance = model.sill - within - (weights * (model.sill - right)).sum(axis=0)
        return trend + weights.T @ (values - trend), variance

    centre, scale = points.mean(axis=0), np.ptp(points) or 1.0
    drift = polynomial((points - centre) / scale, trend)
    there = sum(
        w * polynomial((targets + o - centre) / scale, trend) for o, w in zip(offsets, shares)
    )
    if covariates is not None:
        drift, there = (np.column_stack(pair) for pair in zip((drift, there), covariates))
    bordered = np.block([[matrix, drift], [drift.T, np.zeros((drift.shape[1],) * 2)]])
    rhs = np.vstack([right, there.T])
    solution = np.linalg.solve(bordered, rhs)
    return solution[:n].T @ values, (solution * rhs).sum(axis=0) - within


def dense_log_likelihood(model, points, values, trend="constant", restricted=True):
    """The restricted form is the density of orthonormal contrasts, by its definition."""
    from scipy.linalg import null_space
    from scipy.stats import multivariate_normal

    drift, matrix = polynomial(points, trend), gamma(model, points, points)
    if restricted:
        contrasts = null_space(drift.T)
        return multivariate_normal(cov=-contrasts.T @ matrix @ contrasts).logpdf(values @ contrasts)
    covariance = model.sill - matrix
    weighted = np.linalg.solve(covariance, drift)
    slopes = np.linalg.solve(weighted.T @ drift, weighted.T @ values)
    return multivariate_normal(drift @ slopes, covariance).logpdf(values)


def field(seed, n, dim=2, noise=0.1):
    """Sites in the unit box, and wavy values."""
    random = np.random.default_rng(seed)
    points = random.random((n, dim))
    waves = np.sin(points @ random.normal(0, 5, (dim, 8)) + random.uniform(0, 7, 8))
    return points, waves.sum(axis=1) / 2 + noise * random.normal(size=n)


def assert_gradient_matches_differences(function, start, step=1e-6, rel=1e-5, fixed=lambda s: s):
    """Along a random direction, in both forward and reverse mode. Returns the gradient."""
    random = np.random.default_rng(5)
    start = jax.tree.map(lambda leaf: np.asarray(leaf, float), start)
    direction = fixed(jax.tree.map(lambda leaf: random.normal(size=leaf.shape), start))

    @jax.jit
    def modes(start):
        value, forward = jax.jvp(function, (start,), (direction,))
        gradient = jax.tree.leaves(jax.grad(function)(start))
        return value, forward, sum(map(jnp.vdot, gradient, jax.tree.leaves(direction))), gradient

    ends = [jax.tree.map(lambda a, b, h=h: a + h * b, start, direction) for h in (step, -step)]
    expected = float(modes(ends[0])[0] - modes(ends[1])[0]) / (2 * step)
    assert abs(expected) > 1e-3
    assert [float(slope) for slope in modes(start)[1:3]] == pytest.approx([expected] * 2, rel=rel)
    return modes(start)[3]
