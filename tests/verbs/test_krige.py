"""Properties of kriging, and what a result offers."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import dense_kriging, field, gamma, on_sphere, polynomial
from scipy import integrate, special, stats
from scipy.spatial.transform import Rotation

import jaxkrige as jk

MODEL = jk.Nugget(0.1) + jk.Exponential(1, 0.6)
POINTS, VALUES = field(0, 30)
TARGETS = np.random.default_rng(1).random((9, 2))
seeds, dims = st.integers(0, 2**32 - 1), st.integers(1, 3)


def moments(*args, **options):
    result = jk.krige(*args, **options)
    return np.array([result.mean, result.variance])


@given(seeds, dims, st.floats(0, 1))
def test_exact_at_the_data_and_never_negative(seed, dim, nugget):
    points, values = field(seed, 30, dim)
    model = jk.Nugget(nugget) + jk.Exponential(1, 0.6)
    mean, variance = moments(points, values, np.vstack([points, points + 1e-12]), model)
    np.testing.assert_allclose(mean[:30], values, atol=1e-9)
    assert variance[:30].max() < 1e-12
    assert variance.min() >= 0


@given(seeds, dims)
def test_unchanged_by_shifts_and_reordering(seed, dim):
    (points, values), random = field(seed, 30, dim), np.random.default_rng(seed)
    targets, order, shift = (
        random.random((5, dim)),
        random.permutation(30),
        random.normal(0, 1e4, dim),
    )
    moved = moments(points[order] + shift, values[order] + 500, targets + shift, MODEL)
    np.testing.assert_allclose(
        moved - [[500], [0]], moments(points, values, targets, MODEL), atol=1e-8
    )


@given(seeds)
def test_trend_functions_are_reproduced(seed):
    random = np.random.default_rng(seed)
    slopes, there = random.normal(size=7), random.normal(0, 3, (9, 2))
    extra = random.normal(size=30), random.normal(size=9)
    values, truth = (
        np.column_stack([polynomial(at, "quadratic"), c]) @ slopes
        for at, c in zip((POINTS, there), extra)
    )
    options = {"trend": "quadratic", "covariates": extra[0], "target_covariates": extra[1]}
    result = jk.krige(POINTS, values, there, MODEL, **options)
    np.testing.assert_allclose(result.mean, truth, atol=1e-8)
    np.testing.assert_allclose(result.trend.coefficients, slopes, atol=1e-8)
    assert result.trend.terms == ("constant", "x", "y", "x²", "x y", "y²", "covariate 1")


@given(seeds)
def test_a_vanishing_block_is_the_point_less_the_nugget(seed):
    points, values = field(seed, 30)
    away = points[:9] + 0.013
    block, point = (moments(points, values, away, MODEL, block=b) for b in (1e-9, None))
    np.testing.assert_allclose(block, point - [[0], [0.1]], atol=1e-7)


@given(seeds)
def test_noise_never_lowers_the_variance(seed):
    less, extra = np.random.default_rng(seed).exponential(0.2, (2, 30))
    found = [moments(POINTS, VALUES, TARGETS, MODEL, noise=v)[1] for v in (0, less, less + extra)]
    assert (np.diff(found, axis=0) >= -1e-12).all()


@given(seeds, st.sampled_from(["constant", "quadratic"]))
def test_rotating_the_globe_changes_nothing(seed, trend):
    def turned(coords):
        x, y, z = Rotation.random(rng=seed).apply(on_sphere(coords)).T
        return np.rad2deg(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))

    sites, targets, model = 60 * POINTS, 60 * TARGETS, jk.Nugget(0.1) + jk.Exponential(1, 3000)
    options = {"trend": trend, "geographic": True}
    expected = moments(sites, VALUES, targets, model, **options)
    found = moments(turned(sites), VALUES, turned(targets), model, **options)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_trend_estimate_is_generalised_least_squares_in_the_users_coordinates():
    points = 1000 * POINTS + [5e5, 4e6]
    model = MODEL._stretched(1000)
    drift = polynomial(points - points[0], "linear")
    weighted = np.linalg.solve(model.sill - gamma(model, points, points), drift)
    covariance = np.linalg.inv(drift.T @ weighted)
    uncentre = np.array([[1, *-points[0]], [0, 1, 0], [0, 0, 1]])
    found = jk.krige(points, VALUES, [], model, trend="linear").trend
    np.testing.assert_allclose(found.coefficients, uncentre @ covariance @ weighted.T @ VALUES)
    np.testing.assert_allclose(
        found.standard_errors**2, np.diag(uncentre @ covariance @ uncentre.T)
    )
    assert jk.krige(points, VALUES, [], model, trend=0.0).trend is None


@pytest.mark.filterwarnings("ignore::jaxkrige.KrigingWarning")
def test_weights_and_joint_covariance():
    points, values = np.vstack([POINTS, POINTS[:2]]), np.r_[VALUES, 1.0, np.nan]
    result = jk.krige(points, values, TARGETS, MODEL, return_weights=True, return_covariance=True)
    weights = result.weights
    np.testing.assert_allclose(weights @ np.nan_to_num(values), result.mean)
    assert (weights[:, -1] == 0).all()
    cross = weights @ gamma(MODEL, points, TARGETS)
    errors = cross + cross.T - weights @ gamma(MODEL, points, points) @ weights.T
    np.testing.assert_allclose(
        result.covariance, errors - gamma(MODEL, TARGETS, TARGETS), atol=1e-10
    )
    with pytest.raises(ValueError, match="one global system"):
        jk.krige(POINTS, VALUES, TARGETS, MODEL, neighbors=5, return_weights=True)


def test_columns_of_values_share_one_system():
    values, grid = np.column_stack([VALUES, 3 - VALUES**2]), jk.Grid([0.1, 0.5, 0.9], [0.2, 0.7])
    together = moments(POINTS, values, grid, MODEL)
    assert together.shape == (2, 2, 3, 2)
    for column in range(2):
        np.testing.assert_allclose(
            together[..., column], moments(POINTS, values[:, column], grid, MODEL)
        )


@pytest.mark.parametrize("power", [0, 0.4, 1])
def test_transforms_give_the_back_transformed_distribution(power):
    values, model = np.exp(VALUES + 3), jk.Nugget(0.1) + jk.Exponential(1 + 20 * power**2, 0.6)
    result = jk.krige(POINTS, values, TARGETS[:2], model, transform=power or "log")
    mean, variance = dense_kriging(model, POINTS, special.boxcox(values, power), TARGETS[:2])
    latent = stats.norm(mean[0], variance[0] ** 0.5)

    def moment(order):
        def density(y):
            return np.nan_to_num(special.inv_boxcox(y, power)) ** order * latent.pdf(y)

        return integrate.quad(density, *latent.ppf([1e-15, 1 - 1e-15]))[0]

    assert result.mean[0] == pytest.approx(moment(1), rel=1e-4)
    assert result.variance[0] == pytest.approx(moment(2) - moment(1) ** 2, rel=1e-3)
    low, high = result.interval(0.8)
    assert [low[0], high[0]] == pytest.approx(special.inv_boxcox(latent.interval(0.8), power))
    np.testing.assert_allclose(result.exceedance(high), 0.1)
    np.testing.assert_allclose(result.exceedance(-1), 1)


def test_box_cox_power_is_near_scipys():
    values = np.random.default_rng(0).gamma(3, size=30)
    found = jk.krige(POINTS, values, TARGETS, MODEL, transform="box-cox").fit.transform
    assert found == pytest.approx(np.clip(stats.boxcox(values)[1], 0, 1), abs=0.026)


def test_verbs_leave_the_precision_flag_alone():
    result = jk.krige(POINTS, VALUES, TARGETS, MODEL)
    assert not jax.config.jax_enable_x64
    assert type(result.mean) is np.ndarray
    expected = dense_kriging(MODEL, POINTS, VALUES, TARGETS)
    np.testing.assert_allclose([result.mean, result.variance], expected, atol=1e-12)
    single = jk.krige(POINTS + 5e6, VALUES, TARGETS + 5e6, MODEL, dtype="float32")
    assert single.mean.dtype == np.float32
    np.testing.assert_allclose([single.mean, single.variance], expected, atol=1e-4)


def test_a_fit_carries_its_options_and_refuses_others():
    values = np.exp(VALUES)
    fit = jk.fit(POINTS, values, "exponential", trend="linear", transform="log")
    expected = moments(POINTS, values, TARGETS, fit.model, trend="linear", transform="log")
    np.testing.assert_array_equal(moments(POINTS, values, TARGETS, fit), expected)
    for conflict in ({"trend": "constant"}, {"transform": 0.5}, {"geographic": True}):
        with pytest.raises(ValueError, match="conflicts with the fit"):
            jk.krige(POINTS, values, TARGETS, fit, **conflict)
    for word in ("nugget", "sill", "range", "linear", "log", "RMSE"):
        assert word in fit.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": VALUES}, "target_covariates"),
        ({"covariates": VALUES, "target_covariates": np.full(9, np.nan)}, "missing at 9 targets"),
        ({"covariates": VALUES, "target_covariates": np.ones(8)}, "shape"),
        ({"covariates": np.ones(30), "target_covariates": np.ones(9)}, "'covariate 1'"),
        ({"covariates": VALUES, "target_covariates": np.ones(9), "trend": 0.0}, "known mean"),
        ({"trend": "cubic"}, "Unknown trend"),
        ({"transform": "logit"}, "Unknown transform"),
        ({"noise": -1}, "negative"),
        ({"block": -1}, "side lengths"),
        ({"block": 1, "geographic": True}, "block does not go with geographic"),
        ({"tol": -1}, "tol"),
        ({"dtype": "int"}, "dtype"),
        ({"method": "ml"}, "used as it stands"),
    ],
)
def test_unusable_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jk.krige(POINTS, VALUES, TARGETS, MODEL, **options)


def test_a_fit_made_with_noise_asks_for_it_again():
    fit = jk.krige(POINTS, VALUES, TARGETS, MODEL, noise=0.25).fit
    assert fit.mean_noise == 0.25
    assert "0.25 on average" in fit.summary()
    with pytest.raises(ValueError, match="Give noise again"):
        jk.krige(POINTS, VALUES, TARGETS, fit)
    exact = jk.krige(POINTS, VALUES, POINTS, fit, noise=0)
    np.testing.assert_allclose(exact.mean, VALUES, atol=1e-9)


def test_a_grid_is_sliced_like_its_result():
    grid = jk.Grid(np.arange(4.0), np.arange(3.0))
    np.testing.assert_array_equal(grid[1:].points(), grid.points()[4:])
    with pytest.raises(ValueError, match="one slice an axis"):
        grid[0, 1]
