"""Cases in which two features once gave two answers, each against something independent."""

from dataclasses import replace

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import shapely.affinity
from reference import dense_kriging, field

import jaxkrige as jk

pytestmark = pytest.mark.filterwarnings("ignore::jaxkrige.KrigingWarning")

POINTS, VALUES = field(0, 80)
MODEL = jk.Nugget(0.05) + jk.Exponential(1, 0.5)
STATIONS, DAYS = np.repeat(np.arange(20), 6), np.tile(np.arange(6), 20)
RECORD = VALUES[STATIONS] + np.sin(DAYS + 5 * POINTS[STATIONS, 0])
OVER_TIME = jk.Nugget(0.05) + jk.SpaceTime(jk.Exponential(1, 0.5), jk.Exponential(1, 5))


def test_a_calibrated_bayesian_polygon_is_its_block():
    values = np.exp(VALUES)
    fit = jk.fit(POINTS, values, MODEL, method="bayes", sampler="gibbs", chains=1, draws=20)
    box = geopandas.GeoSeries([shapely.box(0.2, 0.2, 0.4, 0.4), shapely.box(0.6, 0.7, 0.8, 0.9)])
    polygons = jk.krige(POINTS, values, box, fit, calibrate=True)
    blocks = jk.krige(POINTS, values, [[0.3, 0.3], [0.7, 0.8]], fit, calibrate=True, block=0.2)
    # A block averages the local scale by a blur, and a polygon node by node.
    np.testing.assert_allclose(polygons.std, blocks.std, rtol=0.1)
    scales = [
        jk.krige(POINTS, values, box, own, calibrate=True).std
        / jk.krige(POINTS, values, box, own).std
        for own in (fit, fit.model)
    ]
    np.testing.assert_allclose(*scales, rtol=0.02)
    assert abs(scales[0] - 1).max() > 0.3


@pytest.mark.parametrize("large", [False, True])
def test_a_station_alone_in_its_class_is_not_scored(large, take_path):
    take_path("local" if large else "exact")
    classes = pd.Series(np.where(STATIONS == 4, "peak", np.where(STATIONS % 2, "town", "field")))
    options = {"times": DAYS, "covariates": classes, "folds": "station"}
    found = jk.cross_validate(POINTS[STATIONS], RECORD, OVER_TIME, **options)
    assert np.array_equal(np.isnan(found.std), STATIONS == 4) and np.nanmax(found.std) < 3
    assert any("alone in a class" in note for note in found.notes)


def test_stations_go_one_at_a_time_with_neighbours_or_the_folds_say_otherwise(monkeypatch):
    given = {"model": OVER_TIME, "neighbors": 24}
    found = jk.cross_validate(POINTS[STATIONS], RECORD, times=DAYS, folds="station", **given)
    held = STATIONS == 7
    rest = POINTS[STATIONS[~held]], RECORD[~held], POINTS[STATIONS[held]]
    again = jk.krige(*rest, times=DAYS[~held], target_times=DAYS[held], **given)
    assert len(set(found.folds)) == 20
    np.testing.assert_allclose(found.mean[held], again.mean)
    monkeypatch.setattr("jaxkrige._verbs.validate._REBUILT_ROWS", 0)
    merged = jk.cross_validate(POINTS[STATIONS], RECORD, times=DAYS, folds="station", **given)
    assert "10-fold" in repr(merged) and any("dealt into 10" in note for note in merged.notes)


def test_draws_and_the_map_agree_where_the_mean_passes_a_bound():
    sites, values, model = [0, 1, 2, 3], [0.0, 0.7, 1.3, 2.0], jk.Gaussian(4, 8)
    options = {"bounds": (0, 2), "trend": "linear"}
    found = jk.krige(sites, values, [7.0], model, **options)
    draws = jk.simulate(model, [7.0], coords=sites, values=values, seed=0, size=4000, **options)
    assert 0.05 < found.exceedance(1.5)[0] < 0.95
    assert (draws > 1.5).mean() == pytest.approx(found.exceedance(1.5)[0], abs=0.03)


@pytest.mark.parametrize("model", ["auto", MODEL])
def test_a_dry_gauge_has_no_chance_of_rain(model):
    rain = np.maximum(VALUES, 0)
    found = jk.krige(POINTS, rain, POINTS, model)
    np.testing.assert_array_equal(found.exceedance(0), rain > 0)
    assert not found.exceedance(rain).any()


def test_a_fit_says_when_it_scores_other_values_than_cross_validation():
    def remarks(fit):
        return [note for note in fit.notes if "cross_validate scores" in note]

    fit = jk.fit(POINTS, VALUES, MODEL)
    assert fit.scores.rmse == pytest.approx(jk.cross_validate(POINTS, VALUES, fit).rmse)
    assert not remarks(fit)
    twice = jk.fit(np.vstack([POINTS, POINTS[:9]]), np.r_[VALUES, VALUES[:9] + 1], MODEL)
    assert "each site's average" in remarks(twice)[0]
    stations, days = np.repeat(np.arange(20), 40), np.tile(np.arange(40), 20)
    record = VALUES[stations] + np.random.default_rng(0).normal(size=800)
    assert "a sample of" in remarks(jk.fit(POINTS[stations], record, OVER_TIME, times=days))[0]


@pytest.mark.parametrize("turn", [0, 30])
def test_a_bent_hairline_is_the_mean_of_points_along_it(turn):
    line = shapely.affinity.rotate(shapely.LineString([(10, 10), (90, 10), (90, 90)]), turn)
    model, sites = jk.Exponential(1, 50), 100 * POINTS
    found = jk.krige(sites, VALUES, geopandas.GeoSeries([line.buffer(0.005)]), model)
    along = shapely.get_coordinates(line.interpolate((np.arange(400) + 0.5) / 400, normalized=True))
    points = jk.krige(sites, VALUES, along, model, return_covariance=True)
    assert found.mean[0] == pytest.approx(points.mean.mean(), abs=0.003)
    assert found.variance[0] == pytest.approx(points.covariance.mean(), rel=0.02)


def test_the_fit_of_a_constant_says_that_it_does_not_suit_other_values():
    fit = jk.fit(POINTS, np.ones(80))
    assert not any("values vary" in n for n in jk.krige(POINTS, np.full(80, 2), POINTS, fit).notes)
    with pytest.warns(jk.KrigingWarning, match="these values vary"):
        jk.krige(POINTS, VALUES, POINTS, fit)


def test_options_of_a_map_are_refused_by_fit_with_sense():
    with pytest.raises(ValueError, match=r"neighbors says how to map.*Give it to krige"):
        jk.fit(POINTS, VALUES, neighbors=16)


def test_drawn_polygons_have_the_joint_distribution_of_their_blocks():
    centres = np.array([[1.2, 0.4], [1.2, 0.6]])
    boxes = geopandas.GeoSeries(shapely.box(*(centres - 0.1).T, *(centres + 0.1).T))
    draws = jk.simulate(MODEL, boxes, coords=POINTS, values=VALUES, seed=0, size=4000)
    blocks = jk.krige(POINTS, VALUES, centres, MODEL, block=0.2, return_covariance=True)
    expected = dense_kriging(MODEL, POINTS, VALUES, centres, block=0.2)
    np.testing.assert_allclose(draws.mean(axis=0), expected[0], atol=0.05)
    np.testing.assert_allclose(np.cov(draws.T), blocks.covariance, atol=0.04)
    assert blocks.covariance[0, 1] > 0.15


def test_a_fit_carries_its_calibration_only_to_the_same_data(monkeypatch):
    fit = jk.fit(POINTS, VALUES)
    expected = jk.krige(POINTS, VALUES, [[0.5, 0.5]], replace(fit)).std
    monkeypatch.delattr("jaxkrige._workflow.predictor.Calibration")
    assert jk.krige(POINTS, VALUES, [[0.5, 0.5]], fit).std == pytest.approx(expected)
    with pytest.raises(NameError):
        jk.krige(POINTS[1:], VALUES[1:], [[0.5, 0.5]], fit)
