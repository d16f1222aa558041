"""Blocks and polygons against the mean of dense points, by NumPy alone."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.stats import qmc

import jaxkrige as jk

geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")

SITES = np.random.default_rng(0).uniform(0, 100, (100, 2))
VALUES = np.exp(np.sin(SITES / 15).sum(axis=1) / 2)
MODEL = jk.Nugget(0.05) + jk.Exponential(0.5, 40)
SHAPES = [
    shapely.box(10, 10, 90, 90),
    shapely.Point(50, 50).buffer(20).difference(shapely.Point(55, 50).buffer(9)),
    shapely.box(40, 40, 44, 43),
    shapely.LineString([(10, 10), (40, 60), (80, 50)]).buffer(1),
    shapely.MultiPolygon([shapely.box(0, 0, 10, 10), shapely.box(70, 80, 95, 85)]),
    shapely.box(100, 90, 130, 140),
]
AREAS = geopandas.GeoSeries(SHAPES)
SPREAD = qmc.Sobol(2, seed=0).random(2**16)


def inside(shape, count=2048):
    low, high = np.reshape(shape.bounds, (2, 2))
    points = low + SPREAD * (high - low)
    return points[shapely.contains_xy(shape, *points.T)][:count]


def dense(points, values=VALUES, terms=None, log=False, sites=SITES, model=(0.05, 0.5, 40)):
    nugget, sill, reach = model

    def covariance(first, second):
        return sill * np.exp(-3 * cdist(first, second) / reach)

    here, there = (
        np.column_stack([np.ones(len(a)), *([terms(a)] if terms else [])]) for a in (sites, points)
    )
    matrix = covariance(sites, sites) + nugget * np.eye(len(sites))
    matrix = np.block([[matrix, here], [here.T, np.zeros((here.shape[1],) * 2)]])
    right = np.vstack([covariance(sites, points), there.T])
    weights = np.linalg.solve(matrix, right)
    mean = (np.log(values) if log else values) @ weights[: len(sites)]
    errors = covariance(points, points) - right.T @ weights
    if log:
        mean = np.exp(mean + (errors.diagonal() + nugget) / 2)
        errors = np.outer(mean, mean) * np.expm1(errors)
    return mean.mean(), errors.mean()


def assert_close(found, expected):
    np.testing.assert_allclose(np.transpose([found.mean, found.variance]), expected, rtol=0.02)


def test_a_block_that_holds_every_site():
    found = jk.krige(SITES, VALUES, [[50, 50]], jk.Exponential(1, 20), block=100)
    mean, variance = dense(100 * SPREAD[:4096], model=(0, 1, 20))
    np.testing.assert_allclose([found.mean[0], found.std[0]], [mean, variance**0.5], rtol=0.02)


@given(st.floats(1, 100), st.floats(1, 100), st.floats(20, 80))
def test_a_block_is_the_mean_of_dense_points(width, height, centre):
    found = jk.krige(SITES, VALUES, [[centre, 50]], MODEL, block=(width, height))
    mean, variance = dense([centre, 50] + (SPREAD[:2048] - 0.5) * [width, height])
    np.testing.assert_allclose([found.mean[0], found.std[0]], [mean, variance**0.5], rtol=0.02)


@pytest.mark.parametrize("path", ["exact", "local"])
@pytest.mark.parametrize("transform", [None, "log"])
def test_polygons_with_holes_and_parts(path, transform, take_path):
    found = jk.krige(SITES, VALUES, AREAS, MODEL, transform=transform, **take_path(path))
    assert_close(found, [dense(inside(shape), log=bool(transform)) for shape in SHAPES])
    np.testing.assert_allclose(found.area, AREAS.area)


def test_trends_rasters_and_a_polygons_own_covariate():
    import xarray as xr

    axis = np.arange(-4.9, 150, 0.2)
    raster = xr.DataArray(np.add.outer(axis**2, 0 * axis), {"y": axis, "x": axis}, ("y", "x"))
    found = jk.krige(SITES, VALUES, AREAS, MODEL, trend="linear", covariates=raster)
    assert_close(found, [dense(inside(s), terms=lambda a: np.c_[a, a[:, 1] ** 2]) for s in SHAPES])
    found = jk.krige(
        SITES, VALUES, AREAS, MODEL, covariates=SITES[:, 0], target_covariates=AREAS.centroid.x
    )
    assert_close(found, [dense(inside(shape), terms=lambda a: a[:, 0]) for shape in SHAPES])


def test_longitude_and_latitude():
    def on_earth(degrees):
        lon, lat = np.radians(degrees.T)
        return 6371.0088 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]

    sites = SITES / 3 + [0, 40]
    areas = geopandas.GeoSeries([shapely.box(5, 45, 25, 70)], crs=4326)
    found = jk.krige(sites, VALUES, areas, jk.Nugget(0.05) + jk.Exponential(0.5, 1500))
    low, high = np.sin(np.radians([45, 70]))
    even = np.c_[
        5 + 20 * SPREAD[:2048, 0], np.degrees(np.arcsin(low + (high - low) * SPREAD[:2048, 1]))
    ]
    assert_close(found, [dense(on_earth(even), sites=on_earth(sites), model=(0.05, 0.5, 1500))])
    assert found.area[0] == pytest.approx(6371**2 * np.radians(20) * (high - low), rel=0.01)


def test_large_data_are_averaged_in_parts():
    sites = np.random.default_rng(1).uniform(0, 100, (3200, 2))
    values, areas = np.sin(sites / 15).sum(axis=1) + 3, AREAS[:3]
    whole = jk.krige(sites, values, areas, MODEL, neighbors="all")
    expected = np.transpose([whole.mean, whole.variance])
    assert_close(found := jk.krige(sites, values, areas, MODEL), expected)
    assert found.path == "local"
    assert_close(jk.krige(sites, values, areas, MODEL, neighbors=64), expected)
    assert_close(jk.krige(sites, values, [[50, 50]], MODEL, block=80), expected[:1])


def test_a_calibrated_mean_is_that_of_the_map_and_a_speck_is_a_point():
    rain = np.maximum(VALUES - 1, 0) * 10
    model = jk.Exponential(15, 40)
    areas = geopandas.GeoSeries([SHAPES[0], shapely.Point(25, 22).buffer(1e-3)])
    found = jk.krige(SITES, rain, areas, model, calibrate=True)
    points = jk.krige(SITES, rain, np.vstack([inside(SHAPES[0]), [25, 22]]), model, calibrate=True)
    np.testing.assert_allclose(found.mean, [points.mean[:-1].mean(), points.mean[-1]], rtol=0.01)
    assert found.std[1] == pytest.approx(points.std[-1], rel=0.1)
    assert found.std[0] < points.std[:-1].mean() / 3 and (found.interval()[0] >= 0).all()


def test_columns_with_gaps_and_the_draws_of_a_posterior():
    values = np.column_stack([VALUES, np.where(SITES[:, 0] < 30, np.nan, VALUES)])
    found, kept = jk.krige(SITES, values, AREAS[1:3], MODEL), SITES[:, 0] >= 30
    expected = [dense(inside(shape), VALUES[kept], sites=SITES[kept]) for shape in SHAPES[1:3]]
    np.testing.assert_allclose(np.c_[found.mean[:, 1], found.variance[:, 1]], expected, rtol=0.02)
    with pytest.warns(jk.KrigingWarning, match="did not converge"):
        fit = jk.fit(
            SITES, VALUES, "exponential", method="bayes", sampler="gibbs", chains=1, draws=20
        )
    speck = jk.krige(SITES, VALUES, AREAS[2:3], fit)
    assert speck.mean[0] == pytest.approx(
        jk.krige(SITES, VALUES, inside(SHAPES[2], 256), fit).mean.mean(), rel=1e-3
    )


@pytest.mark.parametrize("options", [{"block": 2}, {"return_weights": True}, {"within": "hull"}])
def test_what_polygons_refuse(options):
    with pytest.raises(ValueError, match="polygons"):
        jk.krige(SITES, VALUES, AREAS, MODEL, **options)


def test_polygons_beside_gstat():
    recorded = json.loads(
        (Path(__file__).parents[2] / "fixtures" / "support_gstat.json").read_text()
    )
    shapes = [shapely.Polygon([(20, 20), (70, 30), (30, 80)])]
    shapes += [
        SHAPES[0] - shapely.box(30, 30, 60, 70),
        shapely.box(0, 0, 20, 20) | shapely.box(60, 70, 90, 90),
    ]
    *coords, values = recorded["survey"]
    found = jk.krige(
        np.transpose(coords),
        values,
        geopandas.GeoSeries(shapes),
        jk.Nugget(0.1) + jk.Exponential(1, 60),
    )
    assert_close(found, np.transpose(recorded["polygons"]))
