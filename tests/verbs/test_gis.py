"""GeoDataFrames and DataArrays in the library."""

import numpy as np
import pytest
from edges import COORDS, GRID, MODEL, VALUES, by_hand

import jaxkrige as jk

geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("error::jaxkrige.KrigingWarning")

ORIGIN, UTM = np.array([500_000, 5_000_000]), "EPSG:32632"
CELLS = GRID.points()


def layer(points, **columns):
    return geopandas.GeoDataFrame(columns, geometry=shapely.points(points + ORIGIN), crs=UTM)


WELLS = layer(COORDS, head=VALUES, far=np.hypot(*COORDS.T))
DEM = xr.DataArray(
    np.hypot(*CELLS.T).reshape(GRID.shape),
    {"y": GRID.y + ORIGIN[1], "x": GRID.x + ORIGIN[0]},
    ("y", "x"),
    "dem",
    {"crs": UTM},
)[::-1]


def test_targets_keep_their_system_index_and_columns():
    targets = layer(CELLS, name=[f"00{k}" for k in range(96)], MEAN=1, far=np.hypot(*CELLS.T))
    targets = targets.set_axis(np.arange(96)[::-1]).to_crs(4326)
    found = jk.krige(WELLS, "head", targets, MODEL, covariates="far").to_geodataframe(exceed=3)
    assert list(found) == ["mean", "std", "exceed_3", "name", "MEAN_in", "far", "geometry"]
    assert found.crs == targets.crs and found.geometry.equals(targets.geometry)
    assert found.name.equals(targets.name)
    expected = by_hand(CELLS, VALUES, WELLS.far, targets.far)
    np.testing.assert_allclose(found[["mean", "std"]].T, expected, atol=1e-6)


def test_a_raster_is_a_grid_and_its_system_is_the_one_to_work_in(tmp_path):
    found = jk.krige(WELLS.to_crs(4326), "head", DEM, MODEL)
    np.testing.assert_allclose(found.mean[::-1].ravel(), by_hand(CELLS)[0], atol=1e-6)
    assert "UTM zone 32N" in found.to_xarray().spatial_ref.crs_wkt
    with pytest.raises(ValueError, match="crs only labels"):
        found.to_xarray(crs=28992)
    jk.krige_to_file(tmp_path / "a.tif", WELLS, "head", DEM, MODEL)
    with pytest.importorskip("rasterio").open(tmp_path / "a.tif") as written:
        assert written.crs.to_epsg() == 32632
        np.testing.assert_allclose(written.read(1), found.mean, atol=1e-6)


def test_a_covariate_raster_is_sampled_at_sites_and_targets_and_its_gaps_are_counted():
    under = np.hypot(*(COORDS // 5 * 5 + 2.5).T)
    kept, far = under > 20, np.hypot(*CELLS.T)
    with pytest.warns(jk.KrigingWarning) as caught:
        found = jk.krige(WELLS, "head", layer(CELLS), MODEL, covariates=DEM.where(DEM > 20))
    text = " ".join(str(warning.message) for warning in caught)
    assert f"dem has no data at {(~kept).sum()} of the 32 sites" in text
    assert f"Left empty {(far <= 20).sum()} targets" in text
    expected = by_hand(CELLS, VALUES[kept], under[kept], far, COORDS[kept])
    np.testing.assert_allclose([found.mean, found.std], np.where(far > 20, expected, np.nan))


def test_clipping():
    disc = geopandas.GeoSeries([shapely.Point(ORIGIN + 20).buffer(12, 64)], crs=UTM)
    grid = jk.Grid.covering(disc, cell=2)
    np.testing.assert_array_equal(
        grid.mask.ravel(), np.hypot(*(grid.points() - ORIGIN - 20).T) < 12
    )
    np.testing.assert_array_equal(
        jk.Grid(*grid.axes, mask=disc.to_crs(4326), crs=UTM).mask, grid.mask
    )
    np.testing.assert_array_equal(np.isfinite(jk.krige(WELLS, "head", grid, MODEL).mean), grid.mask)
    hull = shapely.intersects_xy(shapely.MultiPoint(COORDS).convex_hull, *CELLS.T)
    near = np.linalg.norm(CELLS[:, None] - COORDS, axis=-1).min(axis=1) <= 4
    for within, kept in ("hull", hull), (4, near):
        found = jk.krige(COORDS, VALUES, GRID, MODEL, within=within).mean.ravel()
        np.testing.assert_allclose(found, np.where(kept, by_hand(CELLS)[0], np.nan))


def test_degrees_are_geographic_and_the_other_verbs_take_layers():
    wells, model = WELLS.to_crs(4326), jk.Nugget(0.05) + jk.Exponential(1, 0.03)
    plain = jk.cross_validate(COORDS, VALUES, MODEL)
    np.testing.assert_allclose(jk.cross_validate(wells, "head", model).mean, plain.mean, atol=5e-3)
    draws = jk.simulate(MODEL, wells[:2], seed=0, coords=WELLS, values="head", calibrate=False)
    np.testing.assert_allclose(draws[0], VALUES[:2], atol=1e-3)


def test_awkward_geometry():
    bowtie = shapely.Polygon([(0, 0), (20, 20), (20, 0), (0, 20)])
    halves = shapely.MultiPolygon([[[(0, 0), (10, 10), (0, 20)]], [[(20, 0), (10, 10), (20, 20)]]])
    with pytest.warns(jk.KrigingWarning, match=r"Repaired 1 invalid|2 targets with no geometry"):
        found = jk.krige(
            COORDS, VALUES, geopandas.GeoSeries([bowtie, None, halves, shapely.Polygon()]), MODEL
        )
    np.testing.assert_allclose(found.area, [200, np.nan, 200, np.nan])
    np.testing.assert_allclose(found.mean[:2], found.mean[2:])
    line = geopandas.GeoSeries([shapely.LineString([(0, 0), (9, 9)])])
    with pytest.raises(ValueError, match=r"is a LineString.* buffer"):
        jk.krige(COORDS, VALUES, line, MODEL)
    with pytest.raises(ValueError, match="Did you mean 'head'"):
        jk.krige(WELLS, "haed", WELLS, MODEL)
