from dataclasses import replace

import geopandas as gpd
import numpy as np
import pytest
import shapely
from edges import COORDS, GRID, MODEL, VALUES, by_hand
from scipy.interpolate import RegularGridInterpolator

import jaxkrige as jk
from jaxkrige._data import Transform
from jaxkrige._results import Predictive

AXIS = np.linspace(-10, 10, 81)


@pytest.fixture(scope="module")
def result():
    return jk.krige(COORDS, VALUES, GRID, MODEL)


@pytest.fixture
def made(result):
    def with_mean(targets, mean, **more):
        predictive = Predictive(mean, 0 * mean + 1, Transform())
        return replace(result, targets=targets, _predictive=predictive, **more)

    return with_mean


def vertices(lines):
    places, rows = shapely.get_coordinates(lines.geometry, return_index=True)
    return places, lines.level.to_numpy()[rows]


def test_contours_lie_on_their_level(result):
    places, levels = vertices(result.contours())
    np.testing.assert_allclose(np.unique(levels), np.arange(1.5, 4.6, 0.25))
    between_cells = RegularGridInterpolator(GRID.axes, result.mean.T, bounds_error=False)
    np.testing.assert_allclose(between_cells(places.round(12)), levels, atol=1e-9)
    # Against kriging at the vertices themselves, the error is that of cells of 5 in a range of 30.
    assert np.abs(by_hand(places)[0] - levels).mean() < 0.05


@pytest.mark.parametrize("step", [1, -1])
def test_a_cone_gives_closed_circles_in_the_map_s_system(made, step):
    grid = jk.Grid(AXIS, AXIS[::step])
    cone = np.hypot(*(grid.points() - [1, 2]).T).reshape(grid.shape)
    lines = made(grid, cone, _crs="EPSG:32612").contours([0, 5, 3, 99])
    assert list(lines) == ["level", "geometry"] and lines.crs == "EPSG:32612"
    assert list(lines.level) == [3, 5] and lines.is_closed.all()
    np.testing.assert_allclose(lines.length, 2 * np.pi * lines.level, 1e-3)
    places, levels = vertices(lines)
    np.testing.assert_allclose(np.hypot(*(places - [1, 2]).T), levels, atol=3e-3)


def test_contours_stop_at_masks_and_at_a_ditch_between_two_cells(made):
    land = shapely.box(-9, -9, 9, 9) - shapely.box(-3, -2, 3, 2) - shapely.box(-20, 5.1, 20, 5.2)
    grid = jk.Grid(AXIS, AXIS, mask=gpd.GeoSeries([land]))
    lines = made(grid, np.where(grid.mask, grid.x, np.nan)).contours([0.1, 6.1])
    assert land.covers(lines.geometry.array).all() and set(lines.geom_type) == {"LineString"}
    np.testing.assert_allclose(lines.length.groupby(lines.level).sum(), [13.9, 17.9])


def test_a_mask_may_count_longitudes_from_elsewhere(made):
    land = gpd.GeoSeries([shapely.box(-30, -5, 30, 5)], crs=4326)
    grid = jk.Grid(np.arange(0.5, 360), AXIS, mask=land)
    lines = made(grid, np.where(grid.mask, grid.x, np.nan), _crs="EPSG:4326").contours([20, 340])
    np.testing.assert_allclose(lines.bounds, [[20, -5, 20, 5], [340, -5, 340, 5]])


def test_points_that_form_a_grid_have_its_contours(result, made):
    rows = np.random.default_rng(0).permutation(GRID.size)
    lines = made(GRID.points()[rows], result.mean.ravel()[rows]).contours(3)
    assert lines.geom_equals_exact(result.contours(3), 1e-9).all() and len(lines)
    for scattered in COORDS, COORDS.round():
        with pytest.raises(ValueError, match="scattered points"):
            made(scattered, VALUES).contours()


def test_each_layer_time_and_column_has_its_own(made):
    planes = AXIS + np.array([0.1, 2.1])[:, None, None] + 0 * AXIS[:, None]
    solid = made(jk.Grid(AXIS, AXIS, [7, 9]), planes).contours(0)
    np.testing.assert_allclose(solid.bounds.minx, [-0.1, -2.1])
    assert list(solid["z"]) == [line.coords[0][2] for line in solid.geometry] == [7, 9]
    days = np.array(["2020-01-01", "2020-01-05"], "M8[s]")
    record = made(jk.Grid(AXIS, AXIS), planes, times=days).contours(0)
    assert list(record.time) == list(days) and record.bounds.equals(solid.bounds)
    second = made(jk.Grid(AXIS, AXIS), planes.transpose(1, 2, 0)).contours(0, column=1)
    np.testing.assert_allclose(second.bounds.minx, [-2.1])


def test_a_flat_map_or_a_level_beyond_it_is_told(result, made):
    flat = made(GRID, 3 + 1e-15 * (result.mean - 3))
    for given, levels in (flat, None), (flat, 3), (result, 10):
        with pytest.warns(jk.KrigingWarning, match="no contours at these levels"):
            assert given.contours(levels).empty
    with pytest.raises(ValueError, match="must be numbers"):
        result.contours([1, np.nan])
