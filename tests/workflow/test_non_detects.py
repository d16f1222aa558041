"""Values below a detection limit, against the truncated normal and against brute force."""

import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

import jaxkrige as jk
from jaxkrige._data import Truncated

N = 60
RANDOM = np.random.default_rng(0)
SITES, TARGETS = RANDOM.uniform(0, 100, (N, 2)), RANDOM.uniform(0, 100, (20, 2))
MODEL = jk.Nugget(0.05) + jk.Exponential(1.0, 90.0)


def covariance(first, second):
    lags = cdist(first, second)
    return np.exp(-lags / 30) + 0.05 * (lags == 0)


FIELD = np.linalg.cholesky(covariance(SITES, SITES)) @ RANDOM.normal(size=N)
LIMITS = np.where(np.arange(N) % 4, *np.quantile(FIELD, [0.25, 0.85]))
BELOW = FIELD < LIMITS
VALUES = np.where(BELOW, LIMITS, FIELD)


def given(known, values, wanted):
    """Simple kriging's mean and covariance, written out."""
    weights = np.linalg.solve(covariance(known, known), covariance(known, wanted))
    return values @ weights, covariance(wanted, wanted) - covariance(wanted, known) @ weights


@pytest.fixture(scope="module")
def brute_force():
    """Draws at the targets and the non-detects, from 4,000 chains of a Gibbs sampler."""
    random, precision = np.random.default_rng(1), np.linalg.inv(covariance(SITES, SITES))
    chains = np.tile(VALUES, (4000, 1))
    for row in np.tile(np.flatnonzero(BELOW), 30):
        std = precision[row, row] ** -0.5
        mean = chains[:, row] - chains @ precision[row] * std**2
        share = random.random(len(chains)) * special.ndtr((LIMITS[row] - mean) / std)
        chains[:, row] = mean + std * special.ndtri(share)
    mean, spread = given(SITES, chains, TARGETS)
    errors = random.multivariate_normal(np.zeros(len(TARGETS)), spread, len(chains))
    return np.hstack([mean + errors, chains[:, BELOW]])


@pytest.mark.parametrize("ends", [(-np.inf, 0.3), (-np.inf, -25), (-1, 2), (12, 13), (-np.inf, 40)])
def test_the_truncated_normal_is_scipys(ends):
    ours, theirs = Truncated(1.0, 2.0, *(1 + 2 * np.array(ends))), stats.truncnorm(*ends, 1, 2)
    np.testing.assert_allclose(ours.moments(), theirs.stats(), rtol=1e-5)
    np.testing.assert_allclose(ours.at_score(-1.5), theirs.ppf(stats.norm.cdf(-1.5)), rtol=1e-9)


@pytest.mark.parametrize("limit", [-3.0, 0.0, 50.0])
def test_one_non_detect_has_a_closed_form(limit):
    places = np.vstack([SITES[:1], TARGETS])
    mean, spread = given(SITES[1:], FIELD[1:], places)
    std, slope = np.sqrt(spread[0, 0]), spread[0] / spread[0, 0]
    own, variance = stats.truncnorm(-np.inf, (limit - mean[0]) / std, mean[0], std).stats()
    values, below = np.r_[limit, FIELD[1:]], np.arange(N) == 0
    result = jk.krige(SITES, values, places, MODEL, trend=0.0, below_limit=below)
    np.testing.assert_allclose(result.mean, mean + slope * (own - mean[0]), atol=1e-4)
    expected = spread.diagonal() + slope**2 * (variance - std**2)
    np.testing.assert_allclose(result.variance, expected, atol=1e-4)


@pytest.mark.parametrize("path", ["exact", "local"])
def test_the_map_is_that_of_brute_force(brute_force, take_path, path):
    places, options = np.vstack([TARGETS, SITES[BELOW]]), take_path(path)
    result = jk.krige(SITES, VALUES, places, MODEL, trend=0.0, below_limit=BELOW, **options)
    assert abs((result.mean - brute_force.mean(axis=0)) / result.std).max() < 0.06
    np.testing.assert_allclose(result.std, brute_force.std(axis=0), rtol=0.05)


def test_draws_are_those_of_brute_force(brute_force):
    places, data = np.vstack([TARGETS, SITES[BELOW]]), {"coords": SITES, "values": VALUES}
    draws = jk.simulate(MODEL, places, **data, below_limit=BELOW, trend=0.0, size=4000, seed=0)
    assert (draws[:, len(TARGETS) :] <= LIMITS[BELOW] + 1e-9).all()
    ours, theirs = (np.quantile(a, [0.1, 0.5, 0.9], axis=0) for a in (draws, brute_force))
    assert abs((ours - theirs) / brute_force.std(axis=0)).max() < 0.2
    assert draws.sum(axis=1).std() == pytest.approx(brute_force.sum(axis=1).std(), rel=0.06)


def test_calibrated_draws_keep_below_the_limits_too():
    data = {"coords": SITES, "values": VALUES, "below_limit": BELOW}
    draws = jk.simulate(MODEL, SITES, **data, calibrate=True, size=200, seed=0)
    assert (draws <= VALUES + 1e-6).all() and (draws.std(axis=0)[BELOW] > 0.05).all()


def test_a_logarithm_is_kriged_as_its_own_values_are():
    logs = jk.krige(SITES, VALUES, TARGETS, MODEL, below_limit=BELOW, trend="linear")
    options = {"below_limit": BELOW, "trend": "linear", "transform": "log"}
    result = jk.krige(SITES, np.exp(VALUES), TARGETS, MODEL, **options)
    np.testing.assert_allclose(result.mean, np.exp(logs.mean + logs.variance / 2), rtol=5e-3)


def test_amounts_that_a_given_model_makes_negative_are_remarked_on():
    amounts = SITES, np.exp(VALUES), SITES[BELOW], MODEL
    with pytest.warns(jk.KrigingWarning, match="give bounds"):
        assert jk.krige(*amounts, below_limit=BELOW).mean.min() < 0
    bounded = jk.krige(*amounts, below_limit=BELOW, bounds=(0, None)).mean
    assert ((bounded > 0) & (bounded < np.exp(LIMITS[BELOW]))).all()


def test_a_class_of_non_detects_alone_stays_below_its_limit():
    soils = np.where(BELOW & (LIMITS.min() == LIMITS), "sand", "clay")
    soils[np.argmax(soils == "sand")] = "peat"
    options = {"covariates": soils, "target_covariates": soils, "transform": "log"}
    result = jk.krige(SITES, np.exp(VALUES), SITES + 0.5, MODEL, below_limit=BELOW, **options)
    assert (result.mean[soils != "clay"] < np.exp(LIMITS.min())).all()


def test_held_out_scores_are_censored():
    found = jk.cross_validate(SITES, VALUES, MODEL, below_limit=BELOW)
    errors = np.where(BELOW, np.maximum(found.mean - VALUES, 0), found.mean - VALUES)
    assert found.rmse == pytest.approx(np.sqrt(np.mean(errors**2)))

    def crps(law, value, below):
        above = integrate.quad(lambda v: stats.norm.sf(v, *law) ** 2, value, 9)[0]
        return above + (
            0 if below else integrate.quad(lambda v: stats.norm.cdf(v, *law) ** 2, -9, value)[0]
        )

    each = map(crps, zip(found.mean, found.std), VALUES, BELOW)
    assert found.crps == pytest.approx(np.mean(list(each)), rel=5e-3)
    limits = (VALUES - found.mean) / found.std
    assert (found.standardized[BELOW] <= limits[BELOW]).all()
    row = np.argmax(BELOW)
    rest = np.arange(N) != row
    alone = jk.krige(SITES[rest], VALUES[rest], SITES[[row]], MODEL, below_limit=BELOW[rest])
    np.testing.assert_allclose(
        [found.mean[row], found.std[row]], [*alone.mean, *alone.std], atol=0.03
    )


def test_repeats_at_a_site_keep_the_lower_limit():
    once = jk.krige(SITES, VALUES, TARGETS, MODEL, below_limit=BELOW)
    again = np.r_[SITES, SITES[BELOW]], np.r_[VALUES, VALUES[BELOW] + 1], TARGETS, MODEL
    with pytest.warns(jk.KrigingWarning, match="Averaged"):
        twice = jk.krige(*again, below_limit=np.r_[BELOW, BELOW[BELOW]])
    np.testing.assert_allclose(twice.mean, once.mean, atol=5e-3)


def test_the_default_beats_half_the_limit_and_is_saved_whole(tmp_path):
    truth, values = np.exp(FIELD), np.exp(VALUES)
    result = jk.krige(SITES, values, TARGETS, below_limit=BELOW)
    full, half = (
        jk.krige(SITES, v, TARGETS).mean for v in (truth, np.where(BELOW, values / 2, truth))
    )
    assert np.mean((result.mean - full) ** 2) < np.mean((half - full) ** 2)
    assert f"non-detects   {BELOW.sum()}" in repr(result.fit)
    jk.save(result.fit, tmp_path / "fit.json")
    for fit in (jk.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result.fit))):
        again = jk.krige(SITES, values, TARGETS, fit, below_limit=BELOW)
        np.testing.assert_allclose([again.mean, again.std], [result.mean, result.std], rtol=1e-9)
    with pytest.warns(jk.KrigingWarning, match="Give below_limit again"):
        jk.krige(SITES, values, TARGETS, result.fit)


def test_the_adapters_take_them():
    expected = jk.krige(SITES, VALUES, TARGETS, MODEL, below_limit=BELOW).mean
    regressor = pytest.importorskip("jaxkrige.sklearn").KrigingRegressor(MODEL)
    restored = pickle.loads(pickle.dumps(regressor.fit(SITES, VALUES, below_limit=BELOW)))
    np.testing.assert_allclose(restored.predict(TARGETS), expected)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (VALUES, {"below_limit": BELOW[1:]}, "has shape"),
        (VALUES, {"below_limit": LIMITS}, "the limits go in the values"),
        (VALUES, {"below_limit": np.where(BELOW, "<", "")}, "holds text"),
        (np.where(BELOW, np.nan, VALUES), {}, "no limit for"),
        (np.column_stack([VALUES, VALUES]), {}, "Krige each variable alone"),
        (VALUES, {"bootstrap": 5}, "bootstrap does not go with below_limit"),
        (VALUES, {"return_weights": True}, "no weighted sum"),
        (VALUES, {"below_limit": np.arange(N) > 1}, "Only 2 of the 60"),
        (VALUES, {"below_limit": np.ones(N, bool), "model": MODEL}, "No value was detected"),
    ],
)
def test_refusals(values, options, message):
    with pytest.raises(ValueError, match=message):
        jk.krige(SITES, values, TARGETS, **{"below_limit": BELOW} | options)
