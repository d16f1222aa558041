"""Totals against sums of draws, against kriging's closed forms, and against known areas."""

import tracemalloc

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from reference import field

import jaxkrige as jk

POINTS, VALUES = field(3, 60, noise=0.2)
MODEL = jk.Nugget(0.05) + jk.Exponential(1, 0.6)
AXIS = (np.arange(20) + 0.5) / 20
GRID = jk.Grid(AXIS, AXIS[::-1])
FEW = {"size": 40}


def rows(table, quantity):
    return table[table.quantity == quantity]


def test_they_are_the_sums_of_draws():
    table = jk.totals(POINTS, VALUES, GRID, MODEL, above=[0.5, -0.2], size=199, seed=3)
    assert list(table) == ["zone", "above", "quantity", "mean", "low", "high"]
    draws = jk.simulate(MODEL, GRID, coords=POINTS, values=VALUES, size=199, seed=3)
    for limit, own in table.groupby("above"):
        size, total = ((a * (draws > limit)).mean(axis=(1, 2)) for a in (1, draws))
        np.testing.assert_allclose(
            own["mean"], [size.mean(), total.mean(), total.sum() / size.sum()]
        )
        ends = np.sort([size, total, total / size])[:, [4, -5]]
        np.testing.assert_allclose(own[["low", "high"]], ends)


@pytest.mark.parametrize("options", [{}, {"trend": "linear", "noise": 0.1}])
def test_they_agree_with_kriging(options):
    result = jk.krige(POINTS, VALUES, GRID, MODEL, **options)
    table = jk.totals(POINTS, VALUES, GRID, MODEL, above=[-99, 1], size=2000, **options)
    whole = table.iloc[1]
    std = jk.krige(POINTS, VALUES, [[0.5, 0.5]], MODEL, block=1, **options).std[0]
    assert whole["mean"] == pytest.approx(result.mean.mean(), abs=4 * std / 2000**0.5)
    assert whole.high - whole.low == pytest.approx(3.92 * std, rel=0.08)
    assert table["mean"][3] == pytest.approx(result.exceedance(1).mean(), abs=0.003)


def test_blocks_vary_as_their_means_do():
    job = POINTS, VALUES, jk.Grid(AXIS[::3], AXIS[::-3]), MODEL
    table = jk.totals(*job, zones=np.arange(49), block=0.15, size=1000)
    blocks, each = jk.krige(*job, block=0.15), rows(table, "average")
    assert abs((each["mean"] - blocks.mean.ravel()) / blocks.std.ravel()).max() < 4 / 1000**0.5
    assert np.mean((each.high - each.low) / blocks.std.ravel()) == pytest.approx(3.92, rel=0.05)


def test_polygons_take_their_exact_share_and_their_names():
    ring = shapely.Point(0.5, 0.5).buffer(0.43) - shapely.Point(0.4, 0.5).buffer(0.11)
    halves = shapely.box([0, 0.333], 0, [0.333, 1], 1)
    shapes = [ring, *halves, *halves]
    zones = geopandas.GeoSeries(shapes, index=["ring", "west", "east", "both", "both"])
    table = jk.totals(POINTS, VALUES, GRID, MODEL, zones=zones, **FEW)
    assert table.above.isna().all() and list(table.zone[::3]) == ["ring", "west", "east", "both"]
    np.testing.assert_allclose(rows(table, "size")["mean"], [ring.area, 0.333, 0.667, 1])
    _, west, east, both = rows(table, "total")["mean"]
    whole = jk.totals(POINTS, VALUES, GRID, MODEL, **FEW)["mean"][1]
    np.testing.assert_allclose([west + east, both], whole)
    means = jk.krige(POINTS, VALUES, zones[:3], MODEL)
    assert (abs(rows(table, "average")["mean"][:3] - means.mean) < 0.7 * means.std).all()


def test_zones_that_the_map_does_not_serve_are_named():
    shapes = shapely.box([5, 0.5, 0.21], [5, 0, 0.21], [6, 1.5, 0.22], [6, 1, 0.22])
    zones = geopandas.GeoSeries([*shapes, None], index=["far", "half", "tiny", "none"])
    with pytest.warns(jk.KrigingWarning) as caught:
        table = jk.totals(POINTS, VALUES, GRID, MODEL, zones=zones, **FEW)
    missed, partial, small = (str(warning.message) for warning in caught)
    assert "(far, none)" in missed and "(half)" in partial and "(tiny)" in small
    np.testing.assert_allclose(rows(table, "size")["mean"], [np.nan, 0.5, 1e-4, np.nan])


def test_a_limit_that_nothing_passes_has_no_average():
    table = jk.totals(POINTS, VALUES, GRID, MODEL, above=99, **FEW)
    np.testing.assert_array_equal(table[["mean", "low", "high"]].T, [[0, 0, np.nan]] * 3)


def test_areas_in_degrees_are_the_grounds():
    options = {"model": jk.Exponential(1, 9000), "geographic": True, **FEW}
    globe = jk.Grid(np.linspace(0, 360, 19), np.linspace(-90, 90, 13))
    sites = (POINTS - 0.5) * [360, 160]
    assert jk.totals(sites, VALUES, globe, **options)["mean"][0] == pytest.approx(510_065_622)
    octant = geopandas.GeoSeries([shapely.box(-90, 0, 0, 90)], crs=4326)
    table = jk.totals(sites, VALUES, globe, zones=octant, **options)
    assert table["mean"][0] == pytest.approx(510_065_622 / 8)


def test_volumes_of_uneven_layers_and_of_prisms():
    coords, axis = np.column_stack([POINTS, POINTS[::-1, 0]]), AXIS[2::5]
    grid = jk.Grid(axis, axis, [0.1, 0.3, 0.7])  # The layers span 0 to 0.9.
    triangle = geopandas.GeoSeries([shapely.Polygon([(0, 0), (1, 0), (0, 1)])])
    layers = np.broadcast_to(np.array(["top", "low", "low"])[:, None, None], grid.shape)
    for zones, sizes in (None, [0.9]), (triangle, [0.45]), (layers, [0.7, 0.2]):
        table = jk.totals(coords, VALUES, grid, MODEL, zones=zones, **FEW)
        np.testing.assert_allclose(rows(table, "size")["mean"], sizes)


def test_a_record_has_totals_at_each_time():
    days = pd.date_range("2020-01-01", periods=2)
    model, values = jk.SpaceTime(MODEL, jk.Exponential(1, 0.1)), np.r_[VALUES, VALUES + 5]
    record = {"times": days.repeat(60), "target_times": days}
    table = jk.totals(np.tile(POINTS, (2, 1)), values, GRID, model, **record, **FEW)
    means = jk.krige(np.tile(POINTS, (2, 1)), values, GRID, model, **record).mean.mean(axis=(1, 2))
    assert list(rows(table, "average").time) == list(days)
    np.testing.assert_allclose(rows(table, "average")["mean"], means, atol=0.05)


def test_memory_does_not_grow_with_the_draws(monkeypatch):
    monkeypatch.setattr("jaxkrige._workflow.drawing._BATCH_ENTRIES", 100 * 460)
    peaks = []
    for size in (200, 200, 2000):
        tracemalloc.start()
        jk.totals(POINTS, VALUES, GRID, MODEL, size=size)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.2 * 8 * 1800 * GRID.size


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": POINTS}, "points have no area"),
        ({"grid": geopandas.GeoSeries([shapely.box(0, 0, 1, 1)])}, "as zones"),
        ({"grid": jk.Grid(AXIS, [0.5])}, "one cell along y"),
        ({"zones": geopandas.GeoSeries([shapely.box(5, 5, 6, 6)])}, "no cell to sum"),
        ({"zones": ["a", "b"]}, "a label for each cell"),
        ({"above": [1, np.nan]}, "must be numbers"),
        ({"size": 10}, "at least 40"),
        ({"block": 0.2}, r"sides of the cells \(0.05, 0.05\)"),
        ({"values": np.column_stack([VALUES, VALUES])}, "one variable at a time"),
        ({"model": "exponential", "bootstrap": 9}, "method='bayes'"),
        ({"trnd": "linear"}, "Did you mean 'trend'"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        jk.totals(**{"coords": POINTS, "values": VALUES, "grid": GRID, "model": MODEL} | changes)


def test_points_that_form_a_grid_are_its_cells():
    grid = jk.Grid(AXIS, AXIS, mask=np.add.outer(AXIS, AXIS) > 0.4)
    points, options = grid.points()[grid.mask.ravel()], {"covariates": POINTS[:, 0] ** 2, **FEW}
    given = (points[::-1], points[::-1, 0] ** 2), (grid, np.tile(AXIS**2, (20, 1)))
    tables = [jk.totals(POINTS, VALUES, a, MODEL, target_covariates=b, **options) for a, b in given]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("values", [np.exp(VALUES), -np.exp(VALUES), VALUES > 0.5])
def test_the_doubt_of_a_calibration_widens_a_total_and_does_not_move_it(values):
    job, options = (POINTS, values, GRID, MODEL), {"calibrate": True}
    whole = jk.totals(*job, size=1000, **options).iloc[1]
    draws = jk.simulate(MODEL, GRID, coords=POINTS, values=values, size=1000, seed=0, **options)
    width = np.ptp(np.quantile(draws.mean(axis=(1, 2)), [0.025, 0.975]))
    assert whole["mean"] == pytest.approx(draws.mean(), abs=0.03 * width)
    assert width < whole.high - whole.low < 1.5 * width


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_totals_that_overflow_say_why():
    with pytest.warns(jk.KrigingWarning, match="those of the transformed values"):
        jk.totals(POINTS, np.exp(VALUES), GRID, jk.Exponential(1e6, 0.6), transform="log", **FEW)
