import numpy as np
import pytest
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

import jaxkrige as jk
from jaxkrige._data.sample import Sample
from jaxkrige._fitting.likelihood import block_terms
from jaxkrige._fitting.vecchia import global_trend, likelihood_blocks
from jaxkrige._numerics.compiling import quick_jit

MODEL = jk.Nugget(0.1) + jk.Exponential(1, 0.2)


def as_sample(points, values, *columns):
    drift = np.column_stack([np.ones(len(points)), *columns])
    return Sample(points, values[:, None], drift, np.zeros(len(points)))


@pytest.fixture(scope="module")
def field():
    random = np.random.default_rng(0)
    points = random.random((700, 2))
    matrix = np.exp(-15 * cdist(points, points)) + 0.1 * np.eye(len(points))
    values = np.linalg.cholesky(matrix) @ random.normal(size=len(points))
    return as_sample(points, values + 2 * points[:, 0], points), cho_factor(matrix)


def test_the_determinant_is_just_above_the_exact_one(field, x64):
    sample, factor = field
    found = quick_jit(block_terms)(MODEL, likelihood_blocks(sample)).log_determinant
    assert 0 < found - 2 * np.log(np.diag(factor[0])).sum() < 0.005 * len(sample.points)


def test_the_trend_is_near_generalised_least_squares(field, x64):
    sample, factor = field
    weighted = cho_solve(factor, sample.drift)
    covariance = np.linalg.inv(sample.drift.T @ weighted)
    found, spread = global_trend(MODEL, sample)
    misses = (found - covariance @ weighted.T @ sample.values)[:, 0]
    assert (np.abs(misses) < 0.2 * np.sqrt(np.diag(covariance))).all()
    np.testing.assert_allclose(np.diag(spread), np.diag(covariance), rtol=0.05)


@pytest.mark.parametrize("count", [513, 769, 3001, 40_000])
def test_blocks_form_a_valid_ordering_within_a_fixed_budget(count):
    points = np.random.default_rng(count).random((count, 2))
    blocks = likelihood_blocks(as_sample(points, points[:, 0])._replace(noise=np.arange(count)))
    rows = np.where(blocks.sample.present, blocks.sample.noise, -1).astype(int)
    scored = rows[:, blocks.given :]
    assert len(rows) <= 256
    assert len(set(scored[scored >= 0])) == blocks.count >= min(count, 5000)
    for index, given in enumerate(rows[:, : blocks.given]):
        assert not np.isin(given[given >= 0], scored[index:]).any()


def test_weighted_blocks_estimate_the_likelihood_of_all_the_data(x64):
    """An exponential covariance on a line is Markov, which gives the determinant in closed form."""
    sites = np.linspace(0, 1, 20_000)
    blocks = likelihood_blocks(as_sample(sites[:, None], sites), weighted=True)
    found = quick_jit(block_terms)(jk.Exponential(1, 0.2), blocks).log_determinant
    assert found == pytest.approx(np.log1p(-np.exp(-30 * np.diff(sites))).sum(), rel=0.01)


def test_a_covariate_that_is_zero_at_most_sites_is_scored():
    points = np.random.default_rng(0).random((40_000, 2))
    rare = np.arange(len(points)) < 3
    blocks = likelihood_blocks(as_sample(points, points[:, 0], rare))
    assert (blocks.sample.drift[..., 1] * blocks.sample.present)[:, blocks.given :].sum() == 3
