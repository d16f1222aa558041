import numpy as np
import pytest
from reference import dense_kriging, field
from scipy import integrate, stats

import jaxkrige as jk

MODEL = jk.Nugget(0.1) + jk.Exponential(1, 0.6)
POINTS, VALUES = field(0, 30)


def by_brute_force(folds, **options):
    mean, variance = np.empty((2, 30))
    for fold in np.unique(folds):
        out = folds == fold
        found = dense_kriging(MODEL, POINTS[~out], VALUES[~out], POINTS[out], **options)
        mean[out], variance[out] = found
    return mean, variance + options.get("noise", 0)


@pytest.mark.parametrize("options", [{}, {"trend": "linear", "noise": 0.05}, {"trend": 0.2}])
def test_leave_one_out_equals_leaving_each_out(options):
    found = jk.cross_validate(POINTS, VALUES, MODEL, **options)
    mean, variance = by_brute_force(np.arange(30), **options)
    np.testing.assert_allclose(found.residuals, VALUES - mean, atol=1e-10)
    np.testing.assert_allclose(found.standardized, (VALUES - mean) / variance**0.5, atol=1e-10)
    assert not found.refitted


@pytest.mark.parametrize(
    "options", [{"folds": 4}, {"folds": 3, "spatial": True}, {"folds": list("abc") * 10}]
)
def test_folds(options):
    found = jk.cross_validate(POINTS, VALUES, MODEL, **options)
    assert np.ptp(np.bincount(found.folds)) <= 1
    np.testing.assert_allclose(
        [found.mean, found.variance], by_brute_force(found.folds), atol=1e-10
    )


def test_spatial_folds_do_not_interleave():
    folds = jk.cross_validate(POINTS * [3, 1], VALUES, MODEL, folds=2, spatial=True).folds
    assert POINTS[folds == 0, 0].max() < POINTS[folds == 1, 0].min()


@pytest.mark.parametrize("transform", [None, "log"])
def test_scores_follow_their_definitions(transform):
    observed = np.exp(VALUES) if transform else VALUES
    found = jk.cross_validate(POINTS, observed, MODEL, transform=transform)
    mean, variance = by_brute_force(np.arange(30))
    law = (
        stats.lognorm(variance**0.5, scale=np.exp(mean))
        if transform
        else stats.norm(mean, variance**0.5)
    )
    below = integrate.quad_vec(lambda t: law.cdf(observed - t) ** 2, 0, np.inf)[0]
    above = integrate.quad_vec(lambda t: law.sf(observed + t) ** 2, 0, np.inf)[0]
    assert found.crps == pytest.approx(np.mean(below + above), rel=1e-3)
    assert found.rmse == pytest.approx(np.sqrt(np.mean((observed - law.mean()) ** 2)))
    assert found.mae == pytest.approx(np.mean(np.abs(observed - law.mean())))
    assert found.coverage == np.mean(np.abs(law.cdf(observed) - 0.5) <= 0.475)


def test_a_name_is_refitted_in_each_fold_and_says_so():
    found = jk.cross_validate(POINTS, VALUES, "exponential", folds=3)
    out = found.folds == 1
    expected = jk.krige(POINTS[~out], VALUES[~out], POINTS[out], "exponential")
    np.testing.assert_allclose(found.mean[out], expected.mean, atol=1e-4)
    assert "refitted in each fold" in repr(found)
    assert "not refitted" in repr(jk.cross_validate(POINTS, VALUES, "exponential"))


def test_results_stay_in_the_rows_that_were_given():
    points, values = np.vstack([POINTS[:2], POINTS]), np.r_[np.nan, VALUES[1] + 1, VALUES]
    with pytest.warns(jk.KrigingWarning):
        residuals = jk.cross_validate(points, values, MODEL).residuals
    assert np.flatnonzero(np.isnan(residuals)).tolist() == [0]
    assert residuals[1] == pytest.approx(residuals[3] + 1)


@pytest.mark.parametrize(
    "options", [{"folds": 1}, {"folds": 31}, {"folds": [0] * 30}, {"folds": [1]}, {"spatial": True}]
)
def test_unusable_folds_are_refused(options):
    with pytest.raises(ValueError, match="fold"):
        jk.cross_validate(POINTS, VALUES, MODEL, **options)


def test_spatial_folds_keep_noisy_repeats_together():
    sites, values = np.repeat(np.arange(5.0), 2), np.sin(np.arange(10))
    found = jk.cross_validate(sites, values, jk.Exponential(1, 3), noise=0.1, folds=2, spatial=True)
    np.testing.assert_array_equal(found.folds, np.repeat([0, 0, 1, 1, 1], 2))
