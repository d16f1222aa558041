"""The calibrated distribution: its contract, and its honesty on fields whose truth is known."""

import pickle

import numpy as np
import pytest
from scipy import stats

import jaxkrige as jk
from jaxkrige._data import lines_of
from jaxkrige._kriging.holdout import Holdout
from jaxkrige._workflow.mapping import MapRequest

pytestmark = pytest.mark.filterwarnings("error::jaxkrige.KrigingWarning")
MODEL = jk.Nugget(0.05) + jk.Exponential(1, 30)
EVERYWHERE = np.random.default_rng(1).uniform(0, 100, (2400, 2))
GAUSSIAN = jk.simulate(MODEL, EVERYWHERE, seed=2)[0]
RAIN = np.maximum(np.exp(GAUSSIAN) - 0.7, 0)
SITES, VALUES, TARGETS, TRUTH = EVERYWHERE[:300], RAIN[:300], EVERYWHERE[300:], RAIN[300:]
GRID = jk.Grid(np.linspace(0, 100, 30), np.linspace(0, 100, 24))
LEVELS = (np.arange(4000) + 0.5) / 4000


@pytest.fixture(scope="module")
def fit():
    return jk.fit(SITES, VALUES)


def covered(result, truth):
    low, high = result.interval()
    return (low <= truth) & (truth <= high)


def crps(result, truth):
    excess = np.array([result.quantile(p) for p in LEVELS[20::40]]) - truth
    return np.mean(excess * ((excess > 0) - LEVELS[20::40, None]))


def test_intervals_hold_in_calm_and_in_rough_ground():
    """One field is one draw of the rough ground, so the shares are pooled over several."""
    shares = []
    for rain in np.maximum(np.exp(jk.simulate(MODEL, EVERYWHERE, seed=2, size=6)) - 0.7, 0):
        both = [jk.krige(SITES, rain[:300], TARGETS, MODEL, calibrate=on) for on in (True, False)]
        rough, truth = both[1].mean > np.quantile(both[1].mean, 0.8), rain[300:]
        inside = [covered(result, truth) for result in both]
        shares.append([inside[0].mean(), inside[0][rough].mean(), inside[1][rough].mean()])
    overall, rough, uncalibrated = np.mean(shares, axis=0)
    assert 0.93 < overall < 0.97 and uncalibrated < 0.85 < 0.9 < rough


def test_the_default_keeps_its_mean_and_gains_in_crps(fit):
    found, plain = (jk.krige(SITES, VALUES, TARGETS, fit, calibrate=on) for on in (None, False))
    assert crps(found, TRUTH) < 0.92 * crps(plain, TRUTH)
    assert plain.interval()[0].min() < 0 == found.interval()[0].min()
    np.testing.assert_array_equal(found.mean, np.maximum(plain.mean, 0))


def test_a_gaussian_field_loses_little():
    found, ideal = (
        jk.krige(SITES, GAUSSIAN[:300], TARGETS, MODEL, calibrate=on) for on in (True, None)
    )
    assert crps(found, GAUSSIAN[300:]) < 1.015 * crps(ideal, GAUSSIAN[300:])
    assert found.fit.bounds is None and not ideal.fit.calibrate


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (0, VALUES.max())},
        {"block": 8},
        {"transform": "log"},
        {"calibrate": False, "bounds": (0, None)},
    ],
)
def test_everything_comes_from_one_distribution(options):
    values = VALUES + 0.3 * ("transform" in options)
    found = jk.krige(SITES, values, TARGETS[:40], MODEL, **{"calibrate": True} | options)
    quantiles = np.array([found.quantile(p) for p in LEVELS])
    assert (np.diff(quantiles, axis=0) >= 0).all() and quantiles.min() >= 0
    scores = np.linspace(-6, 6, 1201)  # Even levels would cut off a long tail.
    far = np.array([found.quantile(p) for p in stats.norm.cdf(scores)])
    variance = np.cov(far.T, aweights=stats.norm.pdf(scores), ddof=0).diagonal()
    np.testing.assert_allclose(found.std, np.sqrt(variance), rtol=0.05, atol=0.002)
    for limit in (-1, 0, 0.4, 3):
        np.testing.assert_allclose(
            found.exceedance(limit), (quantiles > limit).mean(axis=0), atol=3e-4
        )


@pytest.mark.parametrize(
    "options", [{}, {"bounds": (0, VALUES.max())}, {"block": 8}, {"transform": 0.5}]
)
def test_the_distribution_has_the_map_as_its_mean(options):
    found = jk.krige(SITES, VALUES, TARGETS[:200], MODEL, calibrate=True, **options)
    scores = np.linspace(-6, 6, 2401)
    quantiles = [found.quantile(p) for p in stats.norm.cdf(scores)]
    own = np.average(quantiles, axis=0, weights=stats.norm.pdf(scores))
    # A map at its bound can still be wrong, so there alone the mean is a little higher.
    clear = found.mean > 0.5 * found.std
    np.testing.assert_allclose(own[clear], found.mean[clear], rtol=0.005)
    assert clear.mean() > 0.3 and abs(own.mean() - found.mean.mean()) < 0.01 * VALUES.std()


def test_bounds_alone_censor_the_gaussian():
    plain, held = (jk.krige(SITES, VALUES, TARGETS[:9], MODEL, bounds=b) for b in (None, (0, None)))
    centre = np.maximum(plain.mean, 0)
    expected = np.maximum(stats.norm(centre, plain.std).ppf(0.2), 0)
    np.testing.assert_allclose(held.quantile(0.2), expected, atol=1e-12)


def test_the_matrices_agree_with_the_map(fit):
    found = jk.krige(SITES, VALUES, TARGETS[:50], fit, return_weights=True, return_covariance=True)
    np.testing.assert_allclose(np.maximum(found.weights @ VALUES, 0), found.mean, atol=1e-9)
    np.testing.assert_allclose(found.covariance.diagonal(), found.variance)
    assert np.linalg.eigvalsh(found.covariance).min() > -1e-12


def test_data_sites_are_certain(fit):
    found = jk.krige(SITES, VALUES, SITES[:20], fit)
    np.testing.assert_allclose(found.interval(), [VALUES[:20]] * 2, atol=1e-5)


@pytest.mark.parametrize("path", ["exact", "nearest", "local"])
@pytest.mark.parametrize("folds", [None, 3])
def test_no_site_calibrates_itself(path, folds, take_path):
    options = {
        "calibrate": True,
        "folds": folds,
        "neighbors": take_path(path).get("neighbors", "auto"),
    }
    spoilt = VALUES[:120] + 500 * (np.arange(120) == 7)
    first, second = (
        jk.cross_validate(SITES[:120], v, MODEL, **options) for v in (VALUES[:120], spoilt)
    )
    # The local path's one trend sees every site.
    np.testing.assert_allclose(second.std[7], first.std[7], rtol=0.5 if path == "local" else 1e-6)
    assert second.standardized[7] > 4


def test_the_closed_form_equals_kriging_again(x64):
    quick = MapRequest.of(
        SITES[:60], VALUES[:60], TARGETS, MODEL, trend="linear", noise=0.1
    ).predictor.holdout
    slow, held, rows = Holdout(quick.sample, quick.build), np.arange(3, 50, 4), np.arange(50)
    for first, second in ((quick, slow), (quick.dropping(held[:9]), slow.dropping(held[:9]))):
        for a, b in zip(first.without(held, rows), second.without(held, rows)):
            np.testing.assert_allclose(a, b, atol=1e-9)


@pytest.mark.parametrize("path", ["tiled", "nearest", "local"])
def test_each_path_is_calibrated_alike_on_grids_and_at_points(path, fit, take_path):
    options = take_path(path)
    found, listed = (jk.krige(SITES, VALUES, at, fit, **options) for at in (GRID, GRID.points()))
    np.testing.assert_allclose(found.std.ravel(), listed.std, rtol=1e-3, atol=1e-5)
    assert (
        found.path == path
        and covered(jk.krige(SITES, VALUES, TARGETS, fit, **options), TRUTH).mean() > 0.91
    )


def test_each_column_has_its_own_distribution():
    columns = np.column_stack([VALUES, 100 * VALUES[::-1]])
    both = jk.krige(SITES, columns, GRID, MODEL, calibrate=True)
    for k, column in enumerate(columns.T):
        alone = jk.krige(SITES, column, GRID, MODEL, calibrate=True)
        np.testing.assert_allclose(both.std[..., k], alone.std, rtol=1e-6)
        np.testing.assert_allclose(both.quantile(0.9)[..., k], alone.quantile(0.9), rtol=1e-6)


def test_units_order_and_place_do_not_matter():
    def std(move, scale=1, rows=slice(None)):
        options = {"calibrate": True, "geographic": True}
        model = jk.Exponential(scale**2, 300)
        return (
            jk.krige(
                SITES[rows] / 10 + move,
                scale * VALUES[rows],
                TARGETS[:50] / 10 + move,
                model,
                **options,
            ).std
            / scale
        )

    np.testing.assert_allclose(std([175, 40], 1e6, slice(None, None, -1)), std([0, 40]), rtol=1e-6)


def test_block_means_are_covered():
    fine = jk.Grid(*[np.arange(0.5, 96)] * 2)
    inside = []
    for seed in range(4):
        truth = np.exp(jk.simulate(MODEL, fine, seed=seed)[0])
        rows = np.random.default_rng(seed).choice(fine.size, 300, replace=False)
        found = jk.krige(
            fine.points()[rows], truth.ravel()[rows], jk.Grid(*[np.arange(6, 96, 12)] * 2), block=12
        )
        inside.append(covered(found, truth.reshape(8, 12, 8, 12).mean(axis=(1, 3))))
    assert 0.9 < np.mean(inside) < 0.995


def test_gaps_between_lines_have_their_own_errors():
    """Each line has an offset that its own neighbours hide, and the model knows nothing of it."""
    random = np.random.default_rng(0)
    sites = jk.Grid(np.arange(0, 100, 0.7), np.arange(0, 100, 5.0)).points()
    line = (sites[:, 1] // 5).astype(int)
    values = jk.simulate(jk.Exponential(1, 60), sites, seed=0)[0] + random.normal(0, 1.2, 20)[line]
    flown, model = line % 2 == 0, jk.Exponential(1, 60)
    found, plain = (
        jk.krige(sites[flown], values[flown], sites[~flown], model, calibrate=on)
        for on in (True, False)
    )
    truth = values[~flown]
    assert covered(found, truth).mean() > covered(plain, truth).mean() + 0.15
    assert crps(found, truth) < crps(plain, truth)
    assert "flatter" in " ".join(
        jk.cross_validate(sites[flown], values[flown], model, calibrate=True).notes
    )
    assert not jk.cross_validate(SITES, VALUES, model, calibrate=True).notes


def test_draws_follow_the_distribution_and_keep_within_bounds():
    share, options = (
        100 * stats.norm.cdf(2 * GAUSSIAN[:300]),
        {"bounds": (0, 100), "calibrate": True},
    )
    model = jk.Nugget(100) + jk.Exponential(1200, 30)
    found = jk.krige(SITES, share, TARGETS[:30], model, **options)
    draws = jk.simulate(
        model, TARGETS[:30], seed=0, size=3000, coords=SITES, values=share, **options
    )
    assert (draws.min(), draws.max()) == (0, 100)
    for limit in (5, 50, 95):
        np.testing.assert_allclose(
            (draws > limit).mean(axis=0), found.exceedance(limit), atol=0.035
        )
    assert jk.simulate(model, TARGETS[:30], seed=0, size=9, bounds=(0, 100)).min() == 0


def test_a_saved_or_pickled_fit_gives_the_same_map(fit, tmp_path):
    jk.save(fit, tmp_path / "fit.json")
    expected = jk.krige(SITES, VALUES, GRID, fit)
    for again in (jk.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert again.summary() == fit.summary()
        np.testing.assert_allclose(jk.krige(SITES, VALUES, GRID, again).std, expected.std)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(expected)).std, expected.std)


def test_an_assumed_bound_gives_way_and_a_stated_one_does_not(fit):
    assert (
        "at least 0, since no value is negative" in fit.summary()
        and "Spectral" not in fit.summary()
    )
    assert jk.krige(SITES, VALUES - 0.1, GRID, fit).fit.bounds is None
    assert jk.krige(SITES, VALUES, GRID, fit, bounds=(None, None)).interval()[0].min() < 0
    stated = jk.krige(SITES, VALUES, GRID, fit, bounds=(0, None)).fit
    with pytest.raises(ValueError, match="outside the bounds"):
        jk.krige(SITES, VALUES - 0.1, GRID, stated)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (1, 1)},
        {"bounds": 5},
        {"bounds": "01"},
        {"bounds": (0, 1, 2)},
        {"calibrate": "yes"},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match="must be"):
        jk.krige(SITES, VALUES, GRID, MODEL, **options)


def test_what_cannot_be_calibrated_says_so():
    with pytest.warns(jk.KrigingWarning, match="needs 12 sites"):
        jk.krige(SITES[:8], VALUES[:8], GRID, MODEL, calibrate=True)
    pair = jk.Coregionalization([jk.Exponential(1, 30)], [[[1, 0.5], [0.5, 1]]])
    with pytest.warns(jk.KrigingWarning, match="Cokriging is not calibrated"):
        jk.krige(SITES[:30], VALUES[:60].reshape(30, 2), GRID, pair, calibrate=True)


def test_every_output_has_the_same_bands(fit, tmp_path):
    xarray, more = pytest.importorskip("xarray"), {"quantiles": [0.025, 0.9], "exceed": 0.5}
    result = jk.krige(SITES, VALUES, GRID, fit)
    expected = {"mean": result.mean, "std": result.std, "q02p5": result.quantile(0.025)}
    expected |= {"q90": result.quantile(0.9), "exceed_0p5": result.exceedance(0.5)}
    jk.krige_to_file(tmp_path / "map.nc", SITES, VALUES, GRID, fit, **more)
    lazy = jk.dask.krige(SITES, VALUES, GRID, fit, chunks=13, **more)
    for found in (
        result.to_xarray(**more),
        xarray.load_dataset(tmp_path / "map.nc"),
        lazy.compute(),
    ):
        assert list(found) == list(expected)
        np.testing.assert_allclose(
            found.to_dataarray(), list(expected.values()), rtol=1e-6, atol=1e-9
        )
    regressor = jk.sklearn.KrigingRegressor(fit).fit(SITES, VALUES)
    np.testing.assert_allclose(regressor.predict(GRID.points(), True)[1], result.std.ravel(), 1e-6)


def test_the_printed_range_is_the_one_that_the_data_show():
    ranges = []
    for seed in range(9):
        values = jk.simulate(jk.Exponential(1, 30), SITES[:100], seed=seed)[0]
        ranges.append(jk.fit(SITES[:100], values, calibrate=False).range)
    assert 20 < np.median(ranges) < 45


def test_lines_are_followed_through_their_crossings():
    along = jk.Grid(np.arange(0, 100, 0.5), np.arange(0, 100, 10.0)).points()
    sites = np.vstack([along, np.column_stack([np.full(200, 50.25), np.arange(0.25, 100, 0.5)])])
    lines = lines_of(sites)[:2000].reshape(10, 200)
    assert (lines == lines[:, :1]).all() and len(np.unique(lines)) == 10
    assert lines_of(EVERYWHERE) is None
