"""Generalised least squares: its moments against simulation, and its fit against SciPy."""

import numpy as np
import pytest
from reference import field, gamma
from scipy import optimize
from scipy.spatial.distance import cdist

import jaxkrige as jk
from jaxkrige._data import Sample
from jaxkrige._fitting import generalized

POINTS = field(0, 120)[0]
EDGES = np.linspace(0, 0.6, 9)
TRUTH = jk.Nugget(0.2) + jk.Exponential(1, 0.4)
ROOT = np.linalg.cholesky(TRUTH.sill - gamma(TRUTH, POINTS, POINTS))
VALUES = ROOT @ np.random.default_rng(1).normal(size=120)


def dense_forms():
    classes = np.ceil(cdist(POINTS, POINTS) / EDGES[1])
    links = [(classes == number) / (classes == number).sum() for number in range(1, 9)]
    return np.array([np.diag(own.sum(axis=1)) - own for own in links])


def test_the_bins_moments_are_those_of_simulated_residuals(x64):
    random, noise = np.random.default_rng(2), np.linspace(0, 0.5, 120)
    drift = np.c_[np.ones(120), POINTS]
    fields = ROOT @ random.normal(size=(120, 20_000))
    fields += noise[:, None] ** 0.5 * random.normal(size=fields.shape)
    residuals = fields - drift @ np.linalg.lstsq(drift, fields)[0]
    estimates = ((dense_forms() @ residuals) * residuals).sum(axis=1)
    covariance = generalized.residual_covariance(TRUTH, Sample(POINTS, None, drift, noise))
    forms = generalized._quadratic_forms(jk.plan_bins(POINTS, EDGES))
    mean, spread = generalized.bin_moments(forms, covariance)
    np.testing.assert_allclose(mean, estimates.mean(axis=1), rtol=0.01)
    np.testing.assert_allclose(spread, np.cov(estimates), atol=0.04 * spread.max())


def test_the_fit_is_a_minimum_under_its_own_weights():
    fit = jk.fit(POINTS, VALUES, "exponential", method="gls", edges=EDGES)
    bins, products = fit.variogram, dense_forms() @ gamma(fit.model, POINTS, POINTS)
    covariance = 2 * np.einsum("aij,bji->ab", products, products)
    covariance += 1e-3 * np.diag(np.diag(covariance))
    at_lags = gamma(fit.model, bins.vectors, np.zeros((1, 2)))[:, 0]
    corrected = bins.gamma + np.einsum("bii->b", products) + at_lags

    def misfit(parameters):
        nugget, sill, reach = parameters
        errors = corrected - nugget - sill * (1 - np.exp(-3 * bins.lags / reach))
        return errors @ np.linalg.solve(covariance, errors)

    best = optimize.minimize(misfit, [0.2, 1, 0.4], bounds=[(1e-9, None)] * 3)
    assert fit.converged and fit.method == "gls"
    assert misfit([fit.nugget, fit.sill - fit.nugget, fit.range]) < best.fun + 0.01
    assert fit.objective == pytest.approx(best.fun, rel=0.05)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("spherical", {"trend": "linear", "noise": 0.05}),
        ("power", {}),
        ("exponential", {"anisotropy": True}),
        ("exponential", {"geographic": True}),
    ],
)
def test_it_goes_with_the_other_options(model, options, tmp_path):
    jk.save(jk.fit(POINTS, np.c_[VALUES, -VALUES], model, method="gls", **options), tmp_path / "f")
    assert jk.load(tmp_path / "f").scores.rmse < 0.9 * VALUES.std()


def test_too_many_sites_are_refused():
    with pytest.raises(ValueError, match="at most 3,000 sites"):
        jk.fit(*field(0, 3001), "exponential", method="gls")
