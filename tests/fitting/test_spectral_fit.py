import math

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxkrige as jk
from jaxkrige._fitting.shapiro_botha import fit_spectral, penalty_path, spectral_nodes
from jaxkrige._models.spectral import Spectral
from scripts.studies import cherry_design as cherry

pytestmark = pytest.mark.usefixtures("x64")

LAGS = cherry.LAGS
GAMMAS = cherry.sample_variograms(cherry.exponential(), 1000)
GAMMA = GAMMAS[0] + 2
WEIGHTS = 50 - LAGS
NODES = spectral_nodes(LAGS)
GAUSSIAN = {"nodes": NODES, "dim": math.inf}


def test_cherrys_penalty_brings_the_mean_sill_near_the_truth():
    options = {"nodes": spectral_nodes(LAGS, "cherry"), "dim": 3, "nugget": False}
    paths = jax.jit(jax.vmap(lambda gamma: penalty_path(LAGS, gamma, **options)))(GAMMAS)
    sills = np.asarray(paths.sills)
    plain, penalised = sills[:, 0], sills[np.arange(len(sills)), paths.chosen]
    assert np.all(paths.converged)
    assert 17 < plain.mean() < 23
    assert penalised.mean() == pytest.approx(10, rel=0.1)
    assert penalised.var() < plain.var() / 10


@pytest.mark.parametrize(("penalty", "floor"), [(0.0, 0.0), (0.5, 0.0), (0.5, 4.0)])
def test_weighted_fit_matches_scipy(penalty, floor):
    fit = fit_spectral(LAGS, GAMMA, WEIGHTS, penalty=penalty, min_nugget=floor, **GAUSSIAN)
    root = np.sqrt(WEIGHTS / WEIGHTS.mean())
    basis = np.column_stack([np.ones(20), 1 - np.exp(-(np.outer(LAGS, NODES) ** 2))])
    matrix = np.vstack([root[:, None] * basis, np.full(17, penalty**0.5)])
    bounds = (np.append(floor, np.zeros(16)), np.inf)
    jumps = scipy.optimize.lsq_linear(matrix, np.append(root * GAMMA, 0), bounds, "bvls", 1e-14).x
    assert fit.converged and fit.model.models[0].sill >= floor * (1 - 1e-15)
    nugget, spectral = fit.model.models
    assert_allclose(basis @ np.append(nugget.sill, spectral.weights), basis @ jumps, rtol=1e-8)
    assert_allclose(fit.sill, jumps.sum(), rtol=1e-8)
    assert_allclose(fit.residual_norm, np.linalg.norm(root * (basis @ jumps - GAMMA)), rtol=1e-8)


def test_choice_ignores_units_and_is_on_the_path():
    path = penalty_path(LAGS, GAMMA, WEIGHTS, **GAUSSIAN)
    assert_allclose(path.penalties, cherry.PENALTIES)
    assert np.all(np.diff(path.sills) <= 1e-9) and np.all(np.diff(path.residual_norms) >= -1e-9)
    for length, value in [(1, 1), (1e4, 1e-12), (1e-3, 1e9)]:
        lags, options = LAGS * length, {"dim": math.inf, "penalty": "auto"}
        fit = fit_spectral(lags, GAMMA * value, WEIGHTS * 7, nodes=spectral_nodes(lags), **options)
        assert fit.penalty == path.penalties[path.chosen]
        assert_allclose(fit.sill / value, path.sills[path.chosen], rtol=1e-8)


def test_bins_of_no_weight_are_ignored():
    weights = np.where(LAGS % 3 == 0, 0, WEIGHTS)
    lags, gamma = np.where(weights > 0, [LAGS, GAMMA], np.nan)
    padded = fit_spectral(lags, gamma, weights, penalty=0.3, **GAUSSIAN)
    root = np.sqrt(weights / weights[weights > 0].mean())
    basis = np.column_stack([np.ones(20), 1 - np.exp(-(np.outer(LAGS, NODES) ** 2))])
    matrix = np.vstack([root[:, None] * basis, np.full(17, 0.3**0.5)])
    jumps, _ = scipy.optimize.nnls(matrix, np.append(root * GAMMA, 0))
    assert_allclose(padded.sill, jumps.sum(), rtol=1e-9)


def test_gradient_matches_differences():
    def sill(gamma):
        return fit_spectral(LAGS, gamma, WEIGHTS, penalty="auto", **GAUSSIAN).sill

    differences = [(sill(GAMMA + step) - sill(GAMMA - step)) / 2e-6 for step in 1e-6 * np.eye(20)]
    assert_allclose(jax.jit(jax.grad(sill))(GAMMA), differences, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"dim": 3, "monotone": True}, {"dim": math.inf, "concave": True, "max_slope": 2.0}],
    ids=" ".join,
)
def test_constrained_fit_matches_a_general_optimiser(options):
    nodes, gamma = np.geomspace(0.1, 3, 12), cherry.hole_mixture(LAGS)
    fit = fit_spectral(LAGS, gamma, nodes=nodes, nugget=False, **options)
    assert isinstance(fit.model, Spectral)

    grid = np.append(0, np.linspace(1, 20, 65))
    wave = {3: lambda x: np.sinc(x / np.pi), math.inf: lambda x: np.exp(-x * x)}[options["dim"]]
    basis, fine = (1 - wave(np.outer(h, nodes)) for h in (LAGS, grid))
    slopes = np.diff(fine, axis=0) / np.diff(grid)[:, None]
    most = options.get("max_slope", np.inf)
    limits = [(slopes, 0 if "monotone" in options else -most, most)]
    if "concave" in options:
        limits.append((np.diff(slopes[1:], axis=0), -np.inf, 0))
    expected = scipy.optimize.minimize(
        lambda p: (np.mean((basis @ p - gamma) ** 2), basis.T @ (basis @ p - gamma) / 10),
        np.zeros(12),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * 12,
        constraints=[scipy.optimize.LinearConstraint(*limit) for limit in limits],
        tol=1e-11,
    )
    assert fit.converged and expected.success
    assert_allclose(fit.residual_norm, np.sqrt(20 * expected.fun), rtol=1e-5)
    assert fit.residual_norm > 1.1 * scipy.optimize.nnls(basis, gamma)[1]
    for rows, low, high in limits:
        values = rows @ np.asarray(fit.model.weights)
        assert np.all((low - 1e-6 <= values) & (values <= high + 1e-6))


def test_constraints_that_only_zero_meets_are_reported():
    options = {"dim": math.inf, "nugget": False, "concave": True, "max_slope": 2.0}
    assert not fit_spectral(LAGS, GAMMA, nodes=np.geomspace(0.01, 0.1, 12), **options).converged


def test_published_nodes_are_scaled_to_the_lags():
    assert_allclose(spectral_nodes(LAGS * 50, "cherry"), cherry.NODES / 50)
    published = np.arange(np.pi / 600, 2 * np.pi, np.pi / 130)
    assert_allclose(spectral_nodes(np.sqrt(np.arange(100)), "gorsich-genton"), published)
    assert_allclose(jax.jit(spectral_nodes)(np.append(LAGS, [0, np.nan])), NODES)
    with pytest.raises(ValueError, match="Unknown nodes"):
        spectral_nodes(LAGS, "even")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gamma": np.zeros(20)}, "constant"),
        ({"gamma": np.append(GAMMA[1:], np.nan)}, "not finite"),
        ({"bin_weights": np.eye(20)[0]}, "two or more bins"),
        ({"bin_weights": WEIGHTS - 35}, "Weights"),
        ({"nodes": -NODES}, "Nodes"),
        ({"penalty": -1.0}, "penalty"),
        ({"min_nugget": -1.0}, "min_nugget"),
    ],
)
def test_bad_input_is_an_error_or_a_status(change, message):
    good = {
        "gamma": GAMMA,
        "bin_weights": WEIGHTS,
        "nodes": NODES,
        "penalty": 0.0,
        "min_nugget": 0.0,
    }
    with pytest.raises(ValueError, match=message):
        fit_spectral(LAGS, dim=math.inf, **good | change)
    assert traced_fit(good).converged
    refused = traced_fit(good | change)
    assert not refused.converged and np.isnan(refused.sill)


@jax.jit
def traced_fit(arguments):
    return fit_spectral(LAGS, dim=math.inf, **arguments)


@pytest.mark.parametrize("monotone", [False, True])
def test_the_absolute_loss_reaches_the_linear_programmes_minimum(monotone, x64):
    lags, nodes = np.arange(1.0, 16), np.geomspace(0.03, 2, 16)
    gamma = 0.2 + 1 - np.exp(-lags / 4) + np.random.default_rng(0).normal(0, 0.03, 15)
    gamma[6], weights = 4.0, np.linspace(1.5, 0.5, 15)
    options = {"nodes": nodes, "dim": np.inf, "min_nugget": 0.1, "monotone": monotone}
    found = jk.fit_spectral(lags, gamma, weights, loss="absolute", **options)
    basis = np.c_[np.ones(15), 1 - np.exp(-(np.outer(lags, nodes) ** 2))]
    best = scipy.optimize.linprog(
        np.r_[np.zeros(17), np.sqrt(weights), np.sqrt(weights)],
        A_eq=np.c_[basis, np.eye(15), -np.eye(15)],
        b_eq=gamma - 0.1,
    )
    assert found.converged and found.residual_norm == pytest.approx(best.fun / 15**0.5, rel=1e-6)
    squared = jk.fit_spectral(lags, gamma, weights, **options).model
    errors = [abs(own([7.0]) - (1.2 - np.exp(-7 / 4))) for own in (found.model, squared)]
    assert errors[0] < 0.05 and errors[1] > 0.2
    assert jk.fit_spectral(lags, gamma, loss="absolute", penalty="auto", **options).converged


def test_projected_gradient_fits_the_same_curve_or_is_refused(x64):
    lags = np.arange(1.0, 16)
    gamma = 1 - np.exp(-lags / 4) + np.random.default_rng(0).normal(0, 0.03, 15)
    options = {"nodes": jk.spectral_nodes(lags, dim=2), "dim": 2, "penalty": "auto"}
    found = jk.fit_spectral(lags, gamma, method="projected-gradient", **options)
    expected = jk.fit_spectral(lags, gamma, method="active-set", **options)
    assert found.converged
    np.testing.assert_allclose(found.model(lags[:, None]), expected.model(lags[:, None]), rtol=1e-7)
    with pytest.raises(ValueError, match="Leave method out"):
        jk.fit_spectral(lags, gamma, method="projected-gradient", monotone=True, **options)
