"""The automatic fit. Planar data sets have 65 to 80 sites, so that they share one compilation."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxkrige as jk
from jaxkrige._fitting import scoring
from jaxkrige._models.describe import evaluate

LAGS = np.array([[0.02, 0.0], [0.0, 0.1], [0.2, -0.2], [0.5, 0.4]])


def draw(covariance, seed=0):
    noise = np.random.default_rng(seed).standard_normal(len(covariance))
    return np.linalg.cholesky(covariance) @ noise


def scatter(count, dim=2):
    return np.random.default_rng(1).random((count, dim))


def exponential(sites, length, nugget=0.05):
    return np.exp(-3 * cdist(sites, sites) / length) + nugget * np.eye(len(sites))


def fitted_covariance(fit, sites):
    return fit.model.sill - evaluate(fit.model, sites[:, None] - sites)


def error_over_best(fit, sites, truth):
    """The expected leave-one-out RMSE under the `truth`, over that of the true covariance."""

    def expected(covariance):
        bordered = np.pad(covariance, (0, 1), constant_values=1)
        bordered[-1, -1] = 0
        precision = np.linalg.inv(bordered)[:-1, :-1]
        contrasts = precision / np.diag(precision)[:, None]
        return np.sqrt(np.trace(contrasts @ truth @ contrasts.T))

    return expected(fitted_covariance(fit, sites)) / expected(truth)


def has_moving_average(fit):
    return any(isinstance(term, jk.MovingAverage) for term in fit.model.models)


@pytest.fixture(scope="module")
def plain():
    sites = scatter(80)
    values = draw(exponential(sites, 0.5))
    return sites, values, jk.fit(sites, values)


def test_a_plain_field_gets_a_plain_model_close_to_the_best(plain):
    sites, _, fit = plain
    assert fit.converged and not has_moving_average(fit)
    assert error_over_best(fit, sites, exponential(sites, 0.5)) < 1.1


def test_objective_is_the_restricted_likelihood_of_the_model(plain):
    sites, values, fit = plain
    contrasts = np.linalg.svd(np.ones((1, 80)))[2][1:]
    covariance, z = contrasts @ fitted_covariance(fit, sites) @ contrasts.T, contrasts @ values
    twice = np.linalg.slogdet(2 * np.pi * covariance)[1] + z @ np.linalg.solve(covariance, z)
    assert fit.objective == pytest.approx(twice / 2, abs=1e-5)


def test_repeatable_whatever_the_order_of_rows(plain):
    sites, values, fit = plain
    gamma, order = evaluate(fit.model, LAGS), np.random.default_rng(0).permutation(80)
    np.testing.assert_array_equal(evaluate(jk.fit(sites, values).model, LAGS), gamma)
    np.testing.assert_allclose(evaluate(jk.fit(sites[order], values[order]).model, LAGS), gamma)


@pytest.mark.parametrize(("length", "size"), [(1e4, 1e-6), (1e-3, 1e7)])
def test_units_do_not_matter_even_with_the_ties_of_a_lattice(length, size):
    sites = np.indices((9, 8)).reshape(2, -1).T / 8
    values = draw(exponential(sites, 0.6))
    gamma = evaluate(jk.fit(sites, values).model, LAGS)
    scaled = jk.fit((sites + 500) * length, (values + 40) * size).model
    np.testing.assert_allclose(evaluate(scaled, LAGS * length), gamma * size**2, rtol=1e-5)


def test_similar_sizes_share_one_compiled_search(plain, monkeypatch):
    sites, values, _ = plain
    honest, traces = scoring.whitener_of, []
    monkeypatch.setattr(scoring, "whitener_of", lambda *args: traces.append(1) or honest(*args))
    for count in (65, 71, 79):
        jk.fit(sites[:count] * count, values[:count])
    assert not traces


def test_diagonal_anisotropy_is_found():
    sites = scatter(80)
    turned = sites @ np.array([[1, 1], [5, -5]]).T / np.sqrt(2)
    truth = (1 + cdist(turned, turned)) * np.exp(-cdist(turned, turned))
    fit = jk.fit(sites, draw(truth))
    assert fit.model.models[1].azimuth == pytest.approx(45, abs=10)
    assert error_over_best(fit, sites, truth) < 1.15


def test_a_noiseless_smooth_surface_is_reproduced():
    sites = scatter(80)
    fit = jk.fit(sites, np.sin(3 * sites[:, 0]) * np.cos(2 * sites[:, 1]))
    assert fit.scores.rmse < 2e-3


def test_pure_noise_gives_a_note_and_nearly_equal_weights():
    sites = scatter(80)
    fits = [jk.fit(sites, draw(np.eye(80), seed)) for seed in range(10)]
    assert sum("No spatial structure" in fit.summary() for fit in fits) >= 8
    assert np.mean([error_over_best(fit, sites, np.eye(80)) for fit in fits]) < 1.03


def test_constants_give_a_note():
    with pytest.warns(UserWarning, match="constant"):
        assert jk.fit(scatter(80), np.full(80, 3.7)).sill == 0


def test_repeated_sites_with_known_noise(plain):
    sites = np.repeat(plain[0][:40], 2, axis=0)
    values = np.repeat(plain[1][:40], 2) + draw(0.01 * np.eye(80))
    fit = jk.fit(sites, values, noise=0.01)
    assert fit.converged and 0.3 < fit.sill < 3


def test_repeated_sites_are_merged(plain):
    sites, values, fit = plain
    with pytest.warns(UserWarning):
        twice = jk.fit(np.r_[sites, sites[:5]], np.r_[values, values[:5] + 0.01])
    assert twice.sites == 80 and twice.sill == pytest.approx(fit.sill, rel=0.2)


def test_five_points_give_a_note_and_three_a_refusal():
    sites, values = scatter(5), np.array([1.0, 3.0, 2.0, 5.0, 4.0])
    fit = jk.fit(sites, values)
    assert "only 5 sites" in fit.summary() and values.var() < fit.sill < 20 * values.var()
    with pytest.raises(ValueError, match="cannot be fitted to 3"):
        jk.fit(sites[:3], values[:3])


def test_a_wave_on_a_transect_earns_a_moving_average():
    sites = np.arange(80.0)[:, None] * 30
    lags = cdist(sites, sites) / 30
    truth = 9 * (np.cos(1.5 * lags) * np.exp(-lags / 15) + 0.1 * np.eye(80))
    fit = jk.fit(sites, draw(truth))
    assert has_moving_average(fit) and error_over_best(fit, sites, truth) < 1.25


def test_layers_in_three_dimensions():
    sites = scatter(80, 3)
    truth = exponential(sites * [1, 1, 20], 8, nugget=0.01)
    fit = jk.fit(sites, draw(truth))
    assert fit.model.models[1].ratio2 < 0.2 and error_over_best(fit, sites, truth) < 1.15


def test_geographic_fit_is_isotropic_in_chords():
    lon, lat = np.deg2rad((scatter(80) * [60, 40] + [150, 20]).T)
    chords = 6371.0088 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    truth = exponential(chords, 3000)
    fit = jk.fit(np.rad2deg(np.c_[lon, lat]), draw(truth), geographic=True)
    assert [type(term) for term in fit.model.models] == [jk.Nugget, jk.Spectral]
    assert error_over_best(fit, chords, truth) < 1.1


def test_skewed_values_with_a_short_range_do_not_give_a_flat_map():
    sites = scatter(150)
    latent = exponential(sites, 0.25, nugget=0)
    truth = np.expm1(latent)  # The log-normal field's covariance, up to a factor.
    fits = [jk.fit(sites, np.exp(draw(latent, seed))) for seed in range(5)]
    flat = np.sqrt(np.mean(np.diag(truth) * np.diag(np.linalg.inv(truth))))
    assert np.mean([error_over_best(fit, sites, truth) for fit in fits]) < (1 + flat) / 2
    assert any("skewed" in fit.summary() for fit in fits)
