"""Joint covariances, draws and leave-one-out in the core, against the textbook."""

import jax
import numpy as np
import pytest
from reference import assert_gradient_matches_differences, dense_kriging, field, gamma, polynomial

import jaxkrige as jk

pytestmark = pytest.mark.usefixtures("x64")

POINTS, VALUES = field(0, 30, noise=0.3)
TARGETS = np.random.default_rng(1).random((6, 2))
MODEL = jk.Nugget(0.1) + jk.Exponential(1.2, 0.7)
PAIR = jk.Coregionalization([MODEL], [[[1, 0.6], [0.6, 2]]])
KEY = jax.random.key(0)


def textbook_covariance(model, trend):
    """Each error is a contrast of the data and the targets, whose variance needs γ alone."""
    weights = dense_kriging(model, POINTS, np.eye(30), TARGETS, trend)[0]
    assert np.allclose(weights @ polynomial(POINTS, trend), polynomial(TARGETS, trend))
    contrasts, everywhere = np.hstack([weights, -np.eye(6)]), np.vstack([POINTS, TARGETS])
    return -contrasts @ gamma(model, everywhere, everywhere) @ contrasts.T


@pytest.mark.parametrize(("model", "trend"), [(MODEL, "linear"), (jk.Power(1, 1.5), "constant")])
def test_the_covariance_and_the_draws_are_the_textbooks(model, trend):
    system = jk.condition(model, POINTS, VALUES, trend=trend)
    expected = textbook_covariance(model, trend)
    np.testing.assert_allclose(jk.joint_covariance(system, TARGETS), expected, atol=1e-10)
    errors = (
        jk.draw(system, TARGETS, KEY, 40_000)
        - dense_kriging(model, POINTS, VALUES, TARGETS, trend)[0]
    )
    whitened = np.linalg.solve(np.linalg.cholesky(expected), errors.T)
    assert abs(whitened.mean(axis=1)).max() < 4 / 200
    np.testing.assert_allclose(np.cov(whitened), np.eye(6), atol=4 * 2**0.5 / 200)


def test_blocks_covariates_and_columns():
    heights, there = np.cos(7 * POINTS[:, 0]), np.cos(7 * TARGETS[:, 0])
    system = jk.condition(MODEL, POINTS, np.c_[VALUES, -VALUES], covariates=heights)
    options = {"target_covariates": there, "block": 0.2}
    expected = dense_kriging(MODEL, POINTS, VALUES, TARGETS, covariates=(heights, there), block=0.2)
    np.testing.assert_allclose(
        np.diag(jk.joint_covariance(system, TARGETS, **options)), expected[1]
    )
    draws = np.asarray(jk.draw(system, TARGETS, KEY, 10_000, **options))
    scores = (draws - np.c_[expected[0], -expected[0]]) / np.sqrt(expected[1])[:, None]
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.03)
    assert abs(np.mean(scores[..., 0] * scores[..., 1])) < 0.03


def test_cokriging_keeps_an_axis_for_the_variables():
    both = np.c_[VALUES, np.roll(VALUES, 1)]
    both[3, 1] = np.nan
    system = jk.condition(PAIR, POINTS, both)
    covariance = jk.joint_covariance(system, TARGETS)
    np.testing.assert_allclose(
        np.einsum("ikik->ik", covariance), jk.predict(system, TARGETS).variance
    )
    draws = np.reshape(jk.draw(system, TARGETS, KEY, 40_000), (-1, 12))
    np.testing.assert_allclose(np.cov(draws.T), covariance.reshape(12, 12), atol=0.04)
    held = jk.leave_one_out(system)
    assert np.array_equal(np.isnan(held.mean), np.isnan(both))
    both[5, 0] = np.nan
    again = jk.predict(jk.condition(PAIR, POINTS, both), POINTS[5:6])
    assert held.mean[5, 0] == pytest.approx(again.mean[0, 0])


@pytest.mark.parametrize(("dtype", "close"), [("float64", 1e-4), ("float32", 0.1)])
def test_draws_pass_through_the_data_though_their_covariance_is_singular(dtype, close):
    line = np.column_stack([np.linspace(0, 1, 200), np.full(200, 0.5)])
    targets = np.vstack([POINTS[:4], line, line[:1]]).astype(dtype)

    def drawn(reach):
        system = jk.condition(jk.Gaussian(1, reach), POINTS.astype(dtype), VALUES.astype(dtype))
        return jk.draw(system, targets, KEY, 5)

    draws, slopes = jax.jvp(drawn, (0.2,), (1.0,))
    assert draws.dtype == dtype and np.isfinite(slopes).all()
    np.testing.assert_allclose(draws[:, :4], np.tile(VALUES[:4], (5, 1)), atol=close / 100)
    np.testing.assert_allclose(draws[:, 4], draws[:, -1], atol=close)
    assert draws[:, 4:].std(axis=0).mean() > 0.3


@pytest.mark.parametrize("trend", [0.4, "linear"])
def test_leave_one_out_is_kriging_again(trend):
    noise = np.linspace(0, 0.2, 30)
    found = jk.leave_one_out(jk.condition(MODEL, POINTS, VALUES, trend=trend, noise=noise))
    for row in (0, 11, 29):
        rest = np.arange(30) != row
        mean, variance = dense_kriging(
            MODEL, POINTS[rest], VALUES[rest], POINTS[[row]], trend, noise=noise[rest]
        )
        assert found.mean[row] == pytest.approx(mean[0])
        assert found.variance[row] == pytest.approx(variance[0] + noise[row])


def test_a_datum_that_a_term_rests_on_cannot_be_left_out():
    found = jk.leave_one_out(jk.condition(MODEL, POINTS, VALUES, covariates=np.arange(30) == 7))
    assert np.flatnonzero(np.isnan(found.mean)).tolist() == [7]
    assert np.flatnonzero(np.isnan(found.variance)).tolist() == [7]


def test_gradients_in_everything():
    def total(arguments):
        *data, targets = arguments
        system = jk.condition(*data)
        held = jk.leave_one_out(system)
        spread = jk.joint_covariance(system, targets).sum() + held.variance.sum()
        return (jk.draw(system, targets, KEY, 2) ** 2).sum() + (held.mean**2).sum() + spread

    assert_gradient_matches_differences(total, (MODEL, POINTS, VALUES, TARGETS))


def test_wrong_calls_are_refused():
    system, grid = jk.condition(MODEL, POINTS, VALUES), jk.Grid([0, 1], [0, 1])
    with pytest.raises(ValueError, match=r"grid\.points"):
        jk.joint_covariance(system, grid)
    with pytest.raises(ValueError, match="size must be a whole number"):
        jk.draw(system, TARGETS, KEY, (2, 3))
