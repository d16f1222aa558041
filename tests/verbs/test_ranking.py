import math
import warnings

import jax
import matplotlib.figure
import numpy as np
import pytest
from scipy.optimize import minimize, nnls

import jaxkrige as jk
from jaxkrige._fitting.derivative import match_derivative
from jaxkrige.plot import derivatives

SITES = jk.Grid(np.arange(11.0), np.arange(11.0)).points()
DISTANCES = np.linalg.norm(SITES[:, None] - SITES, axis=-1)
NOISE = np.random.default_rng(0).standard_normal((2, len(SITES)))
SMOOTH = np.linalg.cholesky(np.exp(-3 * (DISTANCES / 5) ** 2) + 0.01 * np.eye(121)) @ NOISE[0]
LAGS = jk.empirical_variogram(SITES, SMOOTH).lags
COUNTS = np.full(len(LAGS), 500)
SHAPES = {
    "exponential": lambda h: 1 - np.exp(-3 * h / 4),
    "spherical": lambda h: np.where(h < 4, 1.5 * h / 4 - 0.5 * (h / 4) ** 3, 1),
    "gaussian": lambda h: 1 - np.exp(-3 * (h / 4) ** 2),
    "power": lambda h: h**1.5,
}
# One basis dimension keeps compilation short.
OPTIONS = {"families": ("nugget", "exponential", "gaussian"), "dims": math.inf}


@pytest.fixture(scope="module")
def ranking():
    return jk.rank_models(SITES, SMOOTH, **OPTIONS)


def variogram(lags, gamma):
    return jk.EmpiricalVariogram(lags, gamma, COUNTS, np.outer(lags, [1, 0]), lags)


def test_derivative_is_scipys_fit_differenced_at_the_lags():
    found = jk.variogram_derivative(SITES, SMOOTH, dims=(3, math.inf))
    binned = found.variogram
    root = np.sqrt(binned.counts) / LAGS
    bases = {3: lambda x: np.sin(x) / x, math.inf: lambda x: np.exp(-(x**2))}
    for row, (dim, omega) in enumerate(bases.items()):
        basis = 1 - omega(np.outer(LAGS, jk.spectral_nodes(LAGS, dim=dim)))
        basis = np.column_stack([np.ones_like(LAGS), basis])
        fitted = basis @ nnls(root[:, None] * basis, root * binned.gamma)[0]
        np.testing.assert_allclose(found.gamma[row], fitted, atol=1e-6)
        np.testing.assert_allclose(found.slopes[row], np.gradient(fitted, LAGS), atol=1e-5)
    assert found.converged
    assert "dim 3" in repr(found)


def test_analytic_derivative_of_a_basis_function_is_its_closed_form():
    rate = jk.spectral_nodes(LAGS)[6] ** 2
    exact = variogram(LAGS, 0.5 + 2 * (1 - np.exp(-rate * LAGS**2)))
    found = jk.variogram_derivative(SITES, SMOOTH, variogram=exact, dims=math.inf, analytic=True)
    np.testing.assert_allclose(
        found.slopes[0], 4 * rate * LAGS * np.exp(-rate * LAGS**2), atol=1e-5
    )


@pytest.mark.parametrize("nugget", [True, False])
def test_each_shape_is_matched_by_its_own_family_alone(x64, nugget):
    curves = np.stack([3 * shape(LAGS) + 0.7 * nugget for shape in SHAPES.values()])
    for own, family in enumerate(SHAPES):
        matches = [match_derivative(family, LAGS, curve, COUNTS, 121, nugget) for curve in curves]
        misfits = np.array([misfit for _, misfit in matches])
        assert misfits[own] < 1e-4 < 1e-3 < np.delete(misfits, own).min()
        np.testing.assert_allclose(jax.jit(matches[own][0])(LAGS[:, None]), curves[own], rtol=0.01)


def test_both_rankings_find_a_smooth_field(ranking):
    order = ["gaussian", "exponential", "nugget"]
    assert list(ranking.by_likelihood) == list(ranking.by_derivative) == order
    assert ranking.best is ranking.fits["gaussian"]
    assert [line.split()[0] for line in repr(ranking).splitlines()[2:]] == order


def test_likelihood_ranking_is_the_bic_of_contrasts(ranking):
    n = len(SITES)
    contrasts = np.diff(np.eye(n), axis=0)
    steps = contrasts @ SMOOTH

    def deviance(covariance):
        inner = contrasts @ covariance @ contrasts.T
        return np.linalg.slogdet(inner)[1] + steps @ np.linalg.solve(inner, steps)

    def gaussian(logs):
        nugget, sill, length = np.exp(logs)
        return deviance(nugget * np.eye(n) + sill * np.exp(-3 * (DISTANCES / length) ** 2))

    best = minimize(gaussian, np.log([0.01, 1, 5]), method="L-BFGS-B").fun + 3 * np.log(n)
    flat = deviance(np.var(SMOOTH, ddof=1) * np.eye(n)) + np.log(n)
    assert ranking.by_likelihood["nugget"] == pytest.approx(flat - best, abs=1e-3)


def test_both_rankings_find_white_noise():
    found = jk.rank_models(SITES, NOISE[1], **OPTIONS)
    assert next(iter(found.by_likelihood)) == next(iter(found.by_derivative)) == "nugget"


def test_rankings_ignore_units(ranking):
    found = jk.rank_models(1e3 * SITES + 5e6, 1e-4 * SMOOTH + 3, **OPTIONS)
    assert found.by_likelihood == pytest.approx(ranking.by_likelihood, abs=1e-2)
    assert found.by_derivative == pytest.approx(ranking.by_derivative, rel=1e-4)


def test_no_nugget_is_fitted_if_there_is_known_to_be_none():
    found = jk.rank_models(SITES, SMOOTH, "exponential", nugget=False, dims=math.inf)
    assert isinstance(found.best.model, jk.Exponential)
    assert isinstance(found.matches["exponential"], jk.Exponential)


def test_picture_shows_the_estimate_and_every_family(ranking):
    left, right = derivatives(ranking, axes=matplotlib.figure.Figure().subplots(1, 2))
    np.testing.assert_array_equal(left.lines[0].get_ydata(), ranking.derivative.variogram.gamma)
    np.testing.assert_array_equal(right.lines[0].get_ydata(), ranking.derivative.slopes[0])
    assert [line.get_label().split(",")[0] for line in right.lines[1:]] == [*OPTIONS["families"]]
    assert len(derivatives(ranking.derivative, axes=left.figure.subplots(1, 2))[1].lines) == 1
    with pytest.raises(ValueError, match="two axes"):
        derivatives(ranking, axes=left)
    with pytest.raises(ValueError, match="rank_models"):
        derivatives(ranking.best)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"families": ["cubic"]}, "Choose from"),
        ({"families": []}, "Choose from"),
        ({"families": "bounded-linear", "dims": math.inf}, "at most 1 dimension"),
        ({"dims": 1}, "at most 1 dimension"),
        ({"dims": 2.5}, "whole number"),
        ({"dims": ()}, "dims is empty"),
        ({"values": np.ones(121)}, "constant"),
        ({"values": SITES[:, 0], "trend": "linear"}, "follow the trend"),
        ({"edges": [0, 1, 2]}, "only 2 bins"),
        ({"variogram": variogram(LAGS[::-1], LAGS)}, "rise from bin to bin"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="error"):
        jk.rank_models(**{"coords": SITES, "values": SMOOTH} | change)
