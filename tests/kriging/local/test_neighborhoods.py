"""The core's local kriging, against the textbook on each target's neighbours."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_gradient_matches_differences, dense_kriging, field

import jaxkrige as jk

pytestmark = pytest.mark.usefixtures("x64")

POINTS, VALUES = field(0, 200)
TARGETS = np.random.default_rng(1).random((9, 2))
MODEL = jk.Nugget(0.1) + jk.Exponential(1.2, 0.7)
NEAR = jk.plan_neighbors(POINTS, TARGETS, 12)


@pytest.mark.parametrize(
    ("model", "trend", "block"),
    [(MODEL, 0.3, None), (MODEL, "quadratic", 0.1), (jk.Power(1, 1.5), "constant", None)],
)
def test_each_target_is_kriged_from_its_nearest_sites(model, trend, block):
    noise = np.linspace(0, 0.1, 200)
    options = {"trend": trend, "block": block}
    found = jk.predict_local(model, POINTS, VALUES, TARGETS, NEAR, noise=noise, **options)
    for target, *moments in zip(TARGETS, found.mean, found.variance):
        rows = np.argsort(((POINTS - target) ** 2).sum(axis=1))[:12]
        own = POINTS[rows], VALUES[rows], target[None]
        expected = dense_kriging(model, *own, noise=noise[rows], **options)
        np.testing.assert_allclose(moments, np.ravel(expected), atol=1e-9)


def test_it_is_what_the_verb_gives_with_a_search_covariates_and_columns():
    rule = jk.Neighbors(16, sectors=4, radius=0.3, minimum=6, azimuth=30, ratio=0.5)
    targets, values = np.vstack([TARGETS, [[3, 3]]]), np.c_[VALUES, VALUES**2]
    options = {"covariates": np.cos(9 * POINTS[:, 0]), "target_covariates": targets[:, 1]}
    near = jk.plan_neighbors(POINTS, targets, rule)
    found = jk.predict_local(MODEL, POINTS, values, targets, near, **options)
    with pytest.warns(jk.KrigingWarning):
        verb = jk.krige(POINTS, values, targets, MODEL, neighbors=rule, **options)
    assert np.isnan(found.mean[-1]).all() and np.isfinite(found.mean[:-1]).all()
    np.testing.assert_allclose([found.mean, found.variance], [verb.mean, verb.variance], atol=1e-9)


def test_gradient_in_everything_ignores_a_target_with_no_neighbours():
    targets = np.vstack([TARGETS, [[3, 3]]])
    near = jk.plan_neighbors(POINTS, targets, jk.Neighbors(12, radius=0.5))

    def total(arguments):
        found = jk.predict_local(*arguments, near, trend="linear")
        return jnp.nansum(found.mean + found.variance)

    assert_gradient_matches_differences(total, (MODEL, POINTS, VALUES, targets))


def test_a_singular_neighbourhood_spoils_its_target_and_the_gradient():
    points = POINTS.copy()
    points[NEAR.rows[0, 0]] = points[NEAR.rows[0, 1]]

    def means(values):
        return jk.predict_local(MODEL, points, values, TARGETS, NEAR).mean

    assert np.isnan(means(VALUES)[0]) and np.isfinite(means(VALUES)).sum() > 5
    assert np.isnan(jax.grad(lambda values: means(values)[0])(VALUES)).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jk.predict_local(MODEL, POINTS[1:], VALUES[1:], TARGETS, NEAR), "for 200 sites"),
        (lambda: jk.predict_local(MODEL, POINTS, VALUES, TARGETS, 12), "from plan_neighbors"),
        (lambda: jax.jit(jk.plan_neighbors)(POINTS, TARGETS), "cannot run under jit"),
        (lambda: jk.plan_neighbors(POINTS, TARGETS * np.nan), "Leave out any that are NaN"),
        (lambda: jk.plan_neighbors(POINTS, TARGETS[:, 0]), "1 coordinates"),
        (lambda: jk.plan_neighbors(POINTS, TARGETS, 0), "at least 1"),
    ],
)
def test_wrong_calls_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
