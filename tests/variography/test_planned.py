"""The core's empirical variogram, against every pair and against the verb."""

from itertools import pairwise

import jax
import numpy as np
import pytest
from reference import assert_gradient_matches_differences, field
from scipy.spatial.distance import pdist

import jaxkrige as jk

pytestmark = pytest.mark.usefixtures("x64")

POINTS, VALUES = field(0, 300)


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_it_is_the_mean_over_every_pair_and_drops_empty_bins(dim):
    (points, values), edges = field(1, 150, dim), [0.1, 0.3, 0.5, 9, 10]
    bins, distances = jk.plan_bins(points, edges), pdist(points)
    inside = [(low < distances) & (distances <= high) for low, high in pairwise(edges[:4])]
    halves = pdist(values[:, None]) ** 2 / 2
    assert bins.counts.tolist() == [own.sum() for own in inside] and bins.vectors.shape == (3, dim)
    np.testing.assert_allclose(bins.lags, [distances[own].mean() for own in inside])
    np.testing.assert_allclose(
        jk.semivariance(values, bins), [halves[own].mean() for own in inside]
    )


@pytest.mark.parametrize("options", [{}, {"azimuths": [0, 60], "tolerance": 40}])
@pytest.mark.parametrize("values", [VALUES, np.c_[VALUES, VALUES**2]], ids=["one", "two"])
def test_it_is_what_the_verb_gives(values, options):
    bins, verb = jk.plan_bins(POINTS, **options), jk.empirical_variogram(POINTS, values, **options)
    np.testing.assert_allclose(jax.jit(jk.semivariance)(values, bins), verb.gamma)
    np.testing.assert_allclose(bins.vectors, verb.vectors)


def test_float32_keeps_its_digits_over_millions_of_pairs():
    points, values = field(2, 2000)
    found = jk.semivariance(values.astype("float32"), jk.plan_bins(points, [0, 2]))
    assert found.dtype == "float32" and found[0] == pytest.approx(values.var(ddof=1), rel=1e-5)


def test_gradient():
    bins = jk.plan_bins(POINTS)
    assert_gradient_matches_differences(lambda v: jk.semivariance(v, bins).sum(), VALUES)


def test_wrong_calls_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="planned for 300 sites"):
        jk.semivariance(VALUES[1:], jk.plan_bins(POINTS))
    with pytest.raises(ValueError, match="are empty"):
        jk.plan_bins(POINTS, [5, 6])
    monkeypatch.setattr("jaxkrige._variography.planned._MOST_PAIRS", 1000)
    with pytest.raises(ValueError, match="too many to store"):
        jk.plan_bins(POINTS)
