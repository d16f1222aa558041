import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxkrige as jk
from jaxkrige._fitting.parameters import count_free, move

NUGGETS, SILLS = np.array([[0.1, 0], [0, 1e3]]), np.array([[1, -85], [-85, 1e4]])
MODEL = jk.Coregionalization([jk.Nugget(1), jk.Exponential(1, 30)], [NUGGETS, SILLS])
RANDOM = np.random.default_rng(0)
TARGETS = RANDOM.uniform(0, 100, (5, 2))


def covariance(first, second):
    """Written out by hand, with rows site by site."""
    distance = np.linalg.norm(first[:, None] - second, axis=-1)
    return np.kron(distance == 0, NUGGETS) + np.kron(np.exp(-distance / 10), SILLS)


def drawn(n):
    sites = RANDOM.uniform(0, 100, (n, 2))
    field = np.linalg.cholesky(covariance(sites, sites)) @ RANDOM.standard_normal(2 * n)
    return sites, field.reshape(n, 2) + np.array([5, 300])


SITES, VALUES = drawn(20)
VALUES[:5, 0] = VALUES[15:, 1] = np.nan
MEASURED = ~np.isnan(VALUES).ravel()
MANY_SITES, MANY_VALUES = drawn(160)


def by_hand(targets, measured=MEASURED, noise=0.0):
    """From the bordered system: the mean, the variance, and the means' estimate and covariance."""
    drift = np.tile(np.eye(2), (len(SITES), 1))[measured]
    among = covariance(SITES, SITES)[measured][:, measured] + noise * np.eye(len(drift))
    inverse = np.linalg.inv(np.block([[among, drift], [drift.T, np.zeros((2, 2))]]))
    right = np.vstack([covariance(SITES, targets)[measured], np.tile(np.eye(2), len(targets))])
    dual = inverse[:, :-2] @ VALUES.ravel()[measured]
    explained = np.einsum("ij,ik,kj->j", right, inverse, right).reshape(-1, 2)
    moments = (dual @ right).reshape(-1, 2), np.diag(NUGGETS + SILLS) - explained
    return *moments, dual[-2:], -inverse[-2:, -2:]


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_the_verb_solves_the_cokriging_equations(noise):
    result = jk.krige(SITES, VALUES, TARGETS, MODEL, noise=noise)
    mean, variance, levels, errors = by_hand(TARGETS, noise=noise)
    np.testing.assert_allclose([result.mean, result.variance], [mean, variance], rtol=1e-8)
    np.testing.assert_allclose(result.trend.coefficients, [levels], rtol=1e-8)
    np.testing.assert_allclose(result.trend.standard_errors**2, [np.diag(errors)], rtol=1e-8)


def test_masked_grids_and_blocks_of_unrelated_variables_are_kriged_apart():
    grid = jk.Grid([10, 50, 90], [20, 60], mask=[[1, 1, 0], [1, 1, 1]])
    apart = jk.Coregionalization([jk.Exponential(1, 30)], [np.diag([1, 1e4])])
    both = jk.krige(SITES, VALUES, grid, apart, block=8)
    alone = jk.krige(SITES[:15], VALUES[:15, 1], grid, jk.Exponential(1e4, 30), block=8, tol=0)
    assert both.mean.shape == (2, 3, 2)
    np.testing.assert_allclose(both.mean[..., 1], alone.mean, rtol=1e-8)
    np.testing.assert_allclose(both.variance[..., 1], alone.variance, rtol=1e-8)


def test_one_row_for_each_measurement_is_the_same_data():
    rows = np.vstack([VALUES * [1, np.nan], VALUES * [np.nan, 1]])
    with pytest.warns(jk.KrigingWarning):
        result = jk.krige(np.vstack([SITES, SITES]), rows, TARGETS, MODEL)
    np.testing.assert_allclose(result.mean, by_hand(TARGETS)[0], rtol=1e-8)


@pytest.mark.parametrize("folds", [None, np.arange(20)])
def test_cross_validation_leaves_out_whole_sites(folds):
    found = jk.cross_validate(SITES, VALUES, MODEL, folds=folds)
    others = (MEASURED & (np.arange(40) // 2 != site) for site in range(20))
    each = np.array([by_hand(site[None], rest)[:2] for site, rest in zip(SITES, others)])
    for got, expected in zip((found.mean, found.variance), each.swapaxes(0, 1)):
        np.testing.assert_allclose(got.ravel()[MEASURED], expected.ravel()[MEASURED], rtol=1e-7)
    assert not found.notes


def test_the_core_cokriges_under_jit_and_grad(x64):
    def total(values):
        found = jk.predict(jk.condition(MODEL, SITES, values), TARGETS)
        return found.mean[:, 0].sum(), found

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(VALUES)
    np.testing.assert_allclose([found.mean, found.variance], by_hand(TARGETS)[:2], rtol=1e-8)
    # Each target's weights sum to one on its own variable and to zero on the other.
    np.testing.assert_allclose(gradient.sum(axis=0), [len(TARGETS), 0], atol=1e-9)


def test_the_likelihood_is_that_of_the_measured_values(x64):
    among = covariance(SITES, SITES)[MEASURED][:, MEASURED]
    expected = stats.multivariate_normal(cov=among).logpdf(VALUES.ravel()[MEASURED])
    found = jax.jit(lambda values: jk.log_likelihood(MODEL, SITES, values, trend=0.0))(VALUES)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


THREE = jk.Coregionalization(
    [jk.Nugget(1), jk.Anisotropic(jk.Spherical(1, 40), 30, 0.5)], [np.diag([1e-3, 1, 1e3])] * 2
)


@jax.jit
def moved_and_its_covariance(step):
    model = move(jax.tree.map(jnp.asarray, THREE), frozenset(), step)
    sites = (*np.repeat(SITES, 3, axis=0).T, np.tile(np.arange(3.0), len(SITES)))
    return model, model._covariance([part[:, None] for part in sites], sites)


@given(st.integers(0, 2**32 - 1), st.floats(0.1, 5))
def test_every_model_that_a_fit_can_reach_is_valid(seed, size):
    step = np.random.default_rng(seed).normal(0, size, count_free(THREE, frozenset()))
    with jax.enable_x64():
        model, matrix = jax.tree.map(np.asarray, moved_and_its_covariance(step))
    spreads = np.sqrt(np.diag(matrix))
    assert np.linalg.eigvalsh(matrix / np.outer(spreads, spreads))[0] > -1e-10
    assert [part.sill for part in model.structures] == [1, 1]
    jk.Coregionalization(THREE.structures, model.sills)


def correlation(matrix):
    return matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])


@pytest.mark.parametrize("method", ["reml", "wls"])
def test_fits_recover_the_model(method):
    fit = jk.fit(MANY_SITES, MANY_VALUES, "exponential", cokriging=True, method=method)
    assert fit.converged
    assert correlation(fit.model.sills[1]) == pytest.approx(-0.85, abs=0.15)
    np.testing.assert_allclose(fit.sill, [1.1, 1.1e4], rtol=0.5)
    assert 15 < fit.range < 60
    assert "first variable" in fit.summary()


def test_likelihood_links_variables_that_share_no_site_and_that_pays():
    sites, truth = drawn(320)
    values = np.where((np.arange(320) < 60)[:, None] == [True, False], truth, np.nan)
    result = jk.krige(sites, values, sites[60:], cokriging=True)
    alone = jk.krige(sites[:60], truth[:60, 0], sites[60:], jk.Nugget(0.1) + jk.Exponential(1, 30))
    assert correlation(result.fit.model.sills[1]) < -0.6
    assert np.std(result.mean[:, 0] - truth[60:, 0]) < 0.9 * np.std(alone.mean - truth[60:, 0])
    with pytest.raises(ValueError, match="share too few sites"):
        jk.fit(sites, values, cokriging=True, method="wls")


def test_large_fits_in_blocks_agree_with_the_exact_likelihood(monkeypatch):
    exact = jk.fit(MANY_SITES, MANY_VALUES, MODEL)
    monkeypatch.setattr("jaxkrige._fitting.vecchia.EXACT_UP_TO", 100)
    blocked = jk.fit(MANY_SITES / 1e3, MANY_VALUES, MODEL._stretched(1e-3))
    assert blocked.objective != exact.objective
    np.testing.assert_allclose(blocked.model.sills[1], exact.model.sills[1], rtol=0.1)


def test_the_model_gives_cross_variograms_and_is_saved(tmp_path, x64):
    jk.save(MODEL, tmp_path / "model.json")
    gamma = jk.load(tmp_path / "model.json")(np.array([[0.0, 0], [6, 8]]))
    np.testing.assert_allclose(gamma, [0 * SILLS, NUGGETS + SILLS * (1 - np.exp(-1))])


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("neighbors", {"neighbors": 8}),
        ("bootstrap", {"bootstrap": 10}),
        ("return_weights", {"return_weights": True}),
        ("box-cox", {"transform": "box-cox"}),
        ("two or more variables", {"values": VALUES[:, 0]}),
        ("has 2 variables", {"values": VALUES[:, [0, 1, 1]]}),
        ("a name or a Coregionalization", {"model": jk.Nugget(1)}),
        ("'moving-average'", {"model": "moving-average"}),
        ("'bayes'", {"model": "spherical", "method": "bayes"}),
        ("does not vary", {"model": "spherical", "values": VALUES * [1, 0]}),
        ("cannot be estimated", {"trend": "linear", "coords": SITES[3:7], "values": VALUES[3:7]}),
    ],
)
def test_refusals(cause, options):
    usual = {"coords": SITES, "values": VALUES, "targets": TARGETS, "model": MODEL}
    with pytest.raises(ValueError, match=cause):
        jk.krige(**usual | options, cokriging=True)


@pytest.mark.parametrize(
    ("cause", "build"),
    [
        ("semidefinite", lambda: jk.Coregionalization([jk.Nugget(1)], [[[1e-6, 2], [2, 1e6]]])),
        ("symmetric", lambda: jk.Coregionalization([jk.Nugget(1)], [[[1, 0.5], [0, 1]]])),
        ("one square matrix", lambda: jk.Coregionalization([jk.Nugget(1)], [SILLS, SILLS])),
        ("have a sill", lambda: jk.Coregionalization([jk.Power(1, 1)], [SILLS])),
        ("cannot be added", lambda: jk.Nugget(1) + MODEL),
        ("one variable", lambda: jk.simulate(MODEL, TARGETS, seed=0)),
    ],
)
def test_invalid_models_are_refused(cause, build):
    with pytest.raises(ValueError, match=cause):
        build()
